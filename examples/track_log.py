"""From a car's logs to a closed loop: learn the noise, tune on replay, and track a logged path.

    python examples/track_log.py [LOG ...]

The logs need the columns t, x, y, psi, v, a and df. The last is the path to track, and its
residuals are replayed as the true noise. The one before it is for tuning, and the others are
learned from; of two logs, the first is halved for that. Without any, three drives are simulated.
"""

import argparse

import numpy as np
import pandas as pd

import d3roc

COLUMNS = ["x", "y", "psi", "v", "a", "df"]


def simulated_drive(car: d3roc.Car, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    state, rows = np.array([0, 0, 0, 6.0]), []
    drift = np.zeros(4)
    for t in np.arange(800) * 0.1:
        control = np.array([0.5 * np.cos(t / 5 + seed), 0.02 + 0.2 * np.sin(t / 3)])
        rows.append([t, *state, *control])
        slip = [0, 0.01 * state[3] * control[1], 0, 0]
        drift = 0.9 * drift + rng.standard_normal(4) * [0.001, 0.001, 1e-4, 0.002] * (
            1 + state[3] / 3
        )
        noise = slip + drift
        state = car.step(state, control) + car.noise_map(state, control) @ noise
    return pd.DataFrame(rows, columns=["t", *COLUMNS])


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("logs", nargs="*")
parser.add_argument("--length", type=float, default=3.02, help="wheelbase in metres")
options = parser.parse_args()

car = d3roc.Car(options.length, dt=0.1, noise_frame="body")
logs = options.logs or [simulated_drive(car, seed) for seed in range(3)]
data = d3roc.read_log(logs, car, time="t", state=COLUMNS[:4], control=COLUMNS[4:])
# A single log has to serve three times over, so it is cut in three.
part = data.runs - len(logs) + 3 if len(logs) > 1 else np.arange(len(data)) * 3 // len(data)
if len(logs) == 2:
    part = np.where(np.arange(len(data)) < np.sum(part == 1) // 2, 0, part)
training, held_out, route = data[part < 1], data[part == 1], data[part == 2]
print(data)

cost = d3roc.QuadraticCost([10, 10, 5, 1], [0.1, 5])
limits = {"horizon": 10, "u_min": [-4, -0.5], "u_max": [3, 0.5]}
noise = d3roc.fit_noise(training, inputs=["v", "steer"], memory=True)
tuning = d3roc.tune(d3roc.Problem(car, cost, noise, **limits), held_out)
print(tuning, end="\n\n")

bare = d3roc.Problem(car, cost, d3roc.StationaryNoise(np.zeros(4)), **limits)
controllers = {"iLQG": d3roc.Controller(bare, kl_bound=0), "robust": tuning.controller()}
path = route.states
steps = min(len(path) - 11, 600)
evaluation = d3roc.evaluate(
    controllers,
    path[0],
    steps=steps,
    runs=8,
    noise=route,
    reference=path,
    u_reference=route.controls,
)
print(evaluation)
for name, runs in evaluation.items():
    errors = np.linalg.norm(runs.x[..., :2] - path[: steps + 1, :2], axis=-1)
    rms = np.sqrt(np.mean(errors**2))
    print(f"{name}: tracking error {rms:.3f} m RMS, {errors.max():.3f} m at most")
