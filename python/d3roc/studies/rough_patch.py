"""The same car, with a patch of rough ground beside the straight path, which it can drive round."""

import numpy as np

import d3roc
from d3roc._checks import Array
from d3roc.studies import car

STEPS = 40
MAX_ACCELERATION = 5.0
KL_BOUND = 3.0


def _variances(states: Array) -> Array:
    bump = np.exp(-((states[..., 0] - 2.7) ** 2 + (states[..., 1] - 2.3) ** 2) / 0.72)
    base = np.array([2e-4, 2e-4, 1e-4, 1e-3]) + bump[..., None] * np.array([0.15, 0.15, 0.03, 0])
    variances: Array = base[..., None, :] * np.array([[1.0], [4.0]])
    return variances


NOISE = car.Mixture((0.8, 0.2), _variances)


def training_data(seed: int, rows: int = 20_000) -> d3roc.NoiseData:
    """One residual at each of many states, scattered over the field."""
    rng = np.random.default_rng(seed)
    states = rng.uniform([-1, -1, -np.pi, 0], [6, 6, np.pi, 8], (rows, 4))
    return d3roc.NoiseData(states, NOISE.sample(states, 1, rng)[:, 0], model=car.MODEL)


def make_problem(data: d3roc.NoiseData) -> d3roc.Problem:
    return car.make_problem(d3roc.fit_noise(data, inputs=["x", "y"]), MAX_ACCELERATION)


def exposure(paths: Array) -> Array:
    """The true variance of x, summed over the steps of each path (runs, steps + 1, 4)."""
    total: Array = NOISE.total_variance(paths[:, :-1])[..., 0].sum(axis=1)
    return total
