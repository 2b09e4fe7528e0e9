"""Fails unless a C++ program gives Python's controls for a saved controller, over 200 steps."""

import subprocess
import sys

import numpy as np

import d3roc

program, saved = sys.argv[1:]
controller, rng = d3roc.load_controller(saved), np.random.default_rng(0)
states, controls = [np.array([-1.0, 0.0])], []
for _ in range(200):
    plan = controller.step(states[-1])
    controls.append(plan.u[0])
    states.append(plan.x[1] - plan.disturbance[0] + rng.normal(0, 0.01, 2))
lines = "\n".join(" ".join(map(repr, x.tolist())) for x in states[:-1])
output = subprocess.run([program, saved], input=lines, text=True, capture_output=True, check=True)
difference = np.abs(np.array(output.stdout.split(), dtype=float) - np.ravel(controls)).max()
print(f"C++ and Python differ by {difference:.1e}")
sys.exit(not difference <= 1e-9)
