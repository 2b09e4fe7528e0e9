"""From a car's logs to a closed loop: learn the noise, bound it, and track a logged path.

    python examples/track_log.py [LOG ...]

The logs need the columns t, x, y, psi, v, a and df. The last is the path to track, and its
residuals are replayed as the true noise; the others are learned from. Without any, two drives
are simulated.
"""

import argparse

import numpy as np
import pandas as pd

import d3roc

COLUMNS = ["x", "y", "psi", "v", "a", "df"]


def simulated_drive(car: d3roc.Car, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    state, rows = np.array([0, 0, 0, 6.0]), []
    for t in np.arange(800) * 0.1:
        control = np.array([0.5 * np.cos(t / 5 + seed), 0.02 + 0.2 * np.sin(t / 3)])
        rows.append([t, *state, *control])
        slip = [0, 0.01 * state[3] * control[1], 0, 0]
        noise = slip + rng.standard_normal(4) * [0.002, 0.002, 2e-4, 0.004] * (1 + state[3] / 3)
        state = car.step(state, control) + car.noise_map(state, control) @ noise
    return pd.DataFrame(rows, columns=["t", *COLUMNS])


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("logs", nargs="*")
parser.add_argument("--length", type=float, default=3.02, help="wheelbase in metres")
options = parser.parse_args()

car = d3roc.Car(options.length, dt=0.1, noise_frame="body")
logs = options.logs or [simulated_drive(car, seed) for seed in range(2)]
data = d3roc.read_log(logs, car, time="t", state=COLUMNS[:4], control=COLUMNS[4:])
route = data[data.runs == len(logs) - 1]
training = data[data.runs < len(logs) - 1] if len(logs) > 1 else route

noise = d3roc.fit_noise(training, inputs=["v", "steer"], mean=True)
bound = d3roc.kl_bound(training, noise, horizon=10)
print(data, f"KL bound over 10 steps: {bound.value:.1f}", sep="\n")

cost = d3roc.QuadraticCost([10, 10, 5, 1], [0.1, 5])
problem = d3roc.Problem(car, cost, noise, horizon=10, u_min=[-4, -0.5], u_max=[3, 0.5])
controllers = {
    "iLQG": d3roc.Controller(problem, kl_bound=0),
    "robust": d3roc.Controller(problem, kl_bound=bound, search="bracket"),
}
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
