"""The time of `identify`, beside another installation's. As a program, it times one fit."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import d3roc
import sensed_car as car
import sensed_drone as drone

ROUNDS = 3


def fit_times() -> None:
    """`identify` on one thread; D3ROC_OTHER_PYTHON names an interpreter with another release"""
    pythons = [sys.executable, *filter(None, [os.environ.get("D3ROC_OTHER_PYTHON")])]
    paths = {**os.environ, "PYTHONPATH": str(Path(car.__file__).parent)}
    for name in ("a", "b", "c", "drone"):
        logs = drone.logs() if name == "drone" else car.logs(name, (100, 101, 102, 103))
        with tempfile.NamedTemporaryFile() as file:
            Path(file.name).write_bytes(pickle.dumps(logs[:-1]))
            times = np.array(
                [
                    float(subprocess.check_output([python, __file__, name, file.name], env=paths))
                    for _ in range(ROUNDS)
                    for python in pythons
                ]
            ).reshape(ROUNDS, -1)
        shares = ", ".join(f"{each:.2f}" for each in np.sort(times[:, 0] / times[:, -1]))
        other = f"; the other {np.median(times[:, -1]):.1f} s; shares of {shares}"
        print(f"  {name}: {np.median(times[:, 0]):.1f} s{other * (len(pythons) > 1)}", flush=True)


def _seconds(name: str, logs: object) -> float:
    import scipy.optimize  # noqa: F401  # not a part of the fit

    sensors = (drone.user_model() if name == "drone" else car.user_model(name))[1]
    recording = d3roc.read_recording(logs, sensors)
    start = time.perf_counter()
    d3roc.identify(recording, list(drone.GUESS) if name == "drone" else ["length"], threads=1)
    return time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(_seconds(sys.argv[1], pickle.loads(Path(sys.argv[2]).read_bytes())))
