"""Fails unless a C++ program gives Python's controls for saved controllers, over 200 steps."""

import subprocess
import sys

import numpy as np

import d3roc


def difference(program: str, saved: str) -> float:
    controller, rng = d3roc.load_controller(saved), np.random.default_rng(0)
    sensors, x = controller.problem.sensors, np.array([-1.0, 0.0])
    lines, controls = [], []
    for step in range(200):
        if sensors is None:
            given, plan = x, controller.step(x)
        else:
            given = sensors.measure(x) + rng.normal(0, sensors.sigma) + (np.nan if step % 2 else 0)
            plan = controller.step(measurement=given)
        lines.append(" ".join(map(repr, given.tolist())))
        controls.append(plan.u[0])
        x = plan.x[1] - plan.disturbance[0] + rng.normal(0, 0.01, 2)
    text = "\n".join(lines)
    output = subprocess.run(
        [program, saved], input=text, text=True, capture_output=True, check=True
    )
    return np.abs(np.array(output.stdout.split(), dtype=float) - np.ravel(controls)).max()


differences = [difference(sys.argv[1], saved) for saved in sys.argv[2:]]
print("C++ and Python differ by", ", ".join(f"{each:.1e}" for each in differences))
sys.exit(not all(each <= 1e-9 for each in differences))
