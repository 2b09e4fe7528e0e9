"""The car study of Liu, Shi and Tokekar (arXiv 2303.02293): its task and its true noise.

The paper gives no weights, limits or training grid; docs/studies.md says how these were chosen.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import d3roc
from d3roc._checks import Array

MODEL = d3roc.Car(length=0.3, dt=0.1)
COST = d3roc.QuadraticCost([1, 1, 0, 0.26], [0.1, 1])
START = np.array([5, 5, -0.75 * np.pi, 0])
HORIZON = 10
STEPS = 22

# The published final distances and bounds.
PAPER = {
    "a": {
        "iLQG": {"mean": 0.37, "std": 0.14, "d": 0},
        "D3ROC": {"mean": 0.25, "std": 0.08, "d": 5.65},
    },
    "b": {
        "iLQG": {"mean": 0.36, "std": 0.11, "d": 0},
        "D3ROC": {"mean": 0.17, "std": 0.09, "d": 7.28},
    },
    "c": {
        "iLQG": {"mean": 0.33, "std": 0.15, "d": 0},
        "D3ROC": {"mean": 0.28, "std": 0.10, "d": 6.22},
    },
}


@dataclass(frozen=True)
class Mixture:
    """Zero-mean Gaussians with diagonal covariances; one is drawn for the whole vector."""

    weights: tuple[float, ...]
    variances: Callable[[Array], Array]  # states (..., 4) -> (..., components, 4)

    def total_variance(self, states: Array) -> Array:
        total: Array = np.array(self.weights) @ self.variances(states)
        return total

    def sample(self, states: Array, repeats: int, rng: np.random.Generator) -> Array:
        """Residuals of shape (k, repeats, 4)."""
        components = rng.choice(len(self.weights), (len(states), repeats), p=self.weights)
        deviations = np.sqrt(self.variances(states))[np.arange(len(states))[:, None], components]
        residuals: Array = deviations * rng.standard_normal(deviations.shape)
        return residuals

    def __call__(self, x: Array, u: Array, rng: np.random.Generator) -> Array:
        component = int(np.searchsorted(np.cumsum(self.weights)[:-1], rng.random()))
        noise: Array = np.sqrt(self.variances(x)[component]) * rng.standard_normal(4)
        return noise


def _components(states: Array, *rows: tuple[Array | float, float, float]) -> Array:
    """Each row holds the variances of the position, the yaw and the speed."""
    variances = np.empty((*states.shape[:-1], len(rows), 4))
    for i, (position, yaw, speed) in enumerate(rows):
        variances[..., i, :2] = position
        variances[..., i, 2:] = yaw, speed
    return variances


def _banded(s: Array, inside: Array, outside: float) -> Array:
    return np.where((s >= 2) & (s <= 3), inside, outside)


def _mixture_a(states: Array) -> Array:
    s = states[..., :2]
    factor = _banded(s, np.sin(s) + np.array([1, 0.5]), 1)
    return _components(states, (0.002 * factor, 1e-4, 1e-3), (0.003 * factor, 1e-4, 4e-3))


def _mixture_b(states: Array) -> Array:
    s = states[..., :2]
    return _components(
        states,
        (_banded(s, 0.001 * (2 * s + 1), 0.001), 1e-4, 1e-3),
        (_banded(s, 0.003 * (2 * s + 1), 0.002), 1e-4, 4e-3),
        (_banded(s, 0.005 * (2 * s + 1), 0.003), 4e-4, 4e-3),
    )


def _mixture_c(states: Array) -> Array:
    s = states[..., :2]
    return _components(
        states,
        (0.001 * np.maximum(5 - np.sqrt(np.abs(s)), 0), 1e-4, 1e-3),
        # An overshooting car could reach this term's pole at s = -1.
        (0.012 / (np.maximum(s, -0.5) + 1), 1e-4, 4e-3),
        (_banded(s, 0.003 * (s + 1), 0.003), 1e-4, 4e-3),
        (0.004, 4e-4, 4e-3),
    )


MIXTURES = {
    "a": Mixture((0.5, 0.5), _mixture_a),
    "b": Mixture((0.6, 0.3, 0.1), _mixture_b),
    "c": Mixture((0.3, 0.3, 0.2, 0.2), _mixture_c),
}


def training_data(
    mixture: Mixture, seed: int, states: int = 1000, repeats: int = 1000
) -> d3roc.NoiseData:
    grid = np.linspace([0, 0, -np.pi, 0], [5, 5, np.pi, 8], states)
    residuals = mixture.sample(grid, repeats, np.random.default_rng(seed))
    return d3roc.NoiseData(grid, residuals, model=MODEL)


def make_problem(
    noise: d3roc.NoiseModel, max_acceleration: float = 20.0, model: d3roc.Model = MODEL
) -> d3roc.Problem:
    limits = np.array([max_acceleration, 0.6])
    return d3roc.Problem(model, COST, noise, horizon=HORIZON, u_min=-limits, u_max=limits)
