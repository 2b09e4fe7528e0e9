"""Simulated logs."""

import numpy as np
import pandas as pd

import d3roc

CAR = d3roc.Car(2.5)


def drive(steps=60, seed=0, car=CAR):
    """A log whose true noise is known. Its yaw wraps, and x passes 1000."""
    rng = np.random.default_rng(seed)
    noise, controls = rng.normal(0, 0.01, (steps, 4)), rng.uniform(0, 0.4, (steps, 2))
    states = [np.array([1001, -2, 2.9, 4.0])]
    for u, w in zip(controls[:-1], noise, strict=False):
        states.append(car.step(states[-1], u) + w)
    frame = pd.DataFrame(
        np.hstack([states, controls]), columns=["x", "y", "yaw", "v", "a", "steer"]
    )
    frame["yaw"] = np.angle(np.exp(1j * frame["yaw"]))
    frame.insert(0, "t", np.arange(steps) / 10)
    return frame, noise[:-1]
