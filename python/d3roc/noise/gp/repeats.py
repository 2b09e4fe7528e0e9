"""The paper's Algorithm 1: GP regression on the variance that was measured at each state."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from d3roc import _core
from d3roc._checks import Array
from d3roc._core import wrap_angle
from d3roc.noise.gp.basis import Basis, constant_process

# Length scales, as shares of the range of the inputs.
SHORTEST, LONGEST = 0.01, 2.0
SIGNAL_TO_NOISE = np.geomspace(1e-6, 1e6, 241)


@dataclass(frozen=True)
class Regression:
    process: _core.GaussianProcess
    noise_variance: float


def regress(inputs: Array, targets: Array, *, periodic: bool = False) -> Regression:
    """Fits the hyperparameters by marginal likelihood.

    The prior mean is the mean target, where the paper has zero: away from the data, a zero mean
    would predict no noise at all.
    """
    inputs = wrap_angle(inputs) if periodic else inputs
    pooled, scale, span = float(targets.mean()), float(targets.std()), float(np.ptp(inputs))
    if scale <= 1e-12 * abs(pooled) or span <= 1e-12 * np.abs(inputs).max():
        return Regression(constant_process(pooled), scale**2)
    scaled = (targets - pooled) / scale

    def misfit(log_length: float) -> float:
        return _Evidence(inputs, scaled, np.exp(log_length), periodic).misfit

    grid = np.linspace(np.log(SHORTEST * span), np.log(LONGEST * span), 12)
    best = int(np.argmin([misfit(value) for value in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(misfit, bounds=bounds, method="bounded", options={"xatol": 0.01})
    # A constant has misfit zero. The GP's two further hyperparameters must earn their place (BIC),
    # or the solver would chase the sampling noise.
    if found.fun > -np.log(len(targets)):
        return Regression(constant_process(pooled, scale**2 / len(targets)), scale**2)
    return _Evidence(inputs, scaled, np.exp(found.x), periodic).regression(pooled, scale)


class _Evidence:
    """The marginal likelihood at one length scale, maximised over the signal and noise levels."""

    def __init__(self, inputs: Array, targets: Array, length: float, periodic: bool) -> None:
        # Centres this dense reproduce the full kernel matrix to about 1e-10.
        centers = np.arange(inputs.min() - 2 * length, inputs.max() + 2.4 * length, 0.4 * length)
        self._basis = Basis(centers[:, None], np.array([length]), np.array([periodic]))
        self._gram, self._moment = 0.0 * np.eye(1), np.zeros(1)
        for start in range(0, len(inputs), 10_000):
            features = self._basis.features(inputs[start : start + 10_000, None])
            self._gram = self._gram + features.T @ features
            self._moment = self._moment + features.T @ targets[start : start + 10_000]

        spectrum, axes = np.linalg.eigh(self._gram)
        gains = SIGNAL_TO_NOISE[:, None] * np.maximum(spectrum, 0)
        explained = SIGNAL_TO_NOISE * np.sum((self._moment @ axes) ** 2 / (1 + gains), axis=1)
        noise = np.maximum(targets @ targets - explained, 1e-12) / len(targets)
        misfits = len(targets) * np.log(noise) + np.log1p(gains).sum(axis=1)
        best = np.argmin(misfits)
        self.misfit = float(misfits[best]) / 2
        self._ratio, self._noise = float(SIGNAL_TO_NOISE[best]), float(noise[best])

    def regression(self, offset: float, scale: float) -> Regression:
        noise = self._noise * scale**2
        ridge = np.eye(len(self._gram)) / self._ratio
        weights = scale * np.linalg.solve(self._gram + ridge, self._moment)
        process = self._basis.process(offset, self._ratio * noise, weights, self._gram / noise)
        return Regression(process, noise)
