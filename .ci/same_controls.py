"""Fails unless a C++ program gives Python's controls for saved controllers, over 200 steps."""

import argparse
import shlex
import subprocess
import sys

import numpy as np

import d3roc


def difference(program: str, saved: str) -> float:
    controller, rng = d3roc.load_controller(saved), np.random.default_rng(0)
    sensors, x = controller.problem.sensors, -np.eye(controller.problem.model.n)[0]
    lines, controls = [], []
    for step in range(200):
        if sensors is None:
            given, plan = x, controller.step(x)
        else:
            given = sensors.measure(x) + rng.normal(0, sensors.sigma) + (np.nan if step % 2 else 0)
            plan = controller.step(measurement=given)
        lines.append(" ".join(map(repr, given.tolist())))
        controls.append(plan.u[0])
        x = plan.x[1] - plan.disturbance[0] + rng.normal(0, 0.01, len(x))
    text = "\n".join(lines)
    output = subprocess.run(
        [*shlex.split(program), saved], input=text, text=True, capture_output=True, check=True
    )
    return np.abs(np.array(output.stdout.split(), dtype=float) - np.ravel(controls)).max()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("program", help="with its emulator, if it needs one")
parser.add_argument("controllers", nargs="+")
parser.add_argument("--tolerance", type=float, default=1e-9)
options = parser.parse_args()
differences = [difference(options.program, saved) for saved in options.controllers]
print("C++ and Python differ by", ", ".join(f"{each:.1e}" for each in differences))
sys.exit(not all(each <= options.tolerance for each in differences))
