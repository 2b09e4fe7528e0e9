"""Learning how one component of the noise persists: w = b + e, and b becomes ρ b + κ e."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from d3roc import _core
from d3roc._checks import Array
from d3roc.data.series import even_blocks
from d3roc.noise.gp.basis import constant_process

Flags = NDArray[np.bool_]

MAX_ROWS = 30_000
# A disturbance that lasts longer is as good as constant, and the estimate must still be able to
# move.
MAX_PERSISTENCE = 0.9999
# Of the Student's t that judges the innovations, so that one glitch cannot set ρ.
DEGREES_OF_FREEDOM = 4.0
# The median of |e| over the standard deviation, for Gaussian e.
MEDIAN_DEVIATIONS = 0.6745


@dataclass(frozen=True)
class Memory:
    rho: float = 0.0
    kappa: float = 0.0

    def innovations(self, errors: Array, follows: Flags, deviations: Array | None = None) -> Array:
        """Of a series, or of each column. Without `deviations` for glitches, this is linear."""
        if not self.kappa:
            return errors
        gates = np.full(len(errors), np.inf) if deviations is None else deviations
        return _core.innovations(errors, gates, follows, self.rho, self.kappa)[0].reshape(
            errors.shape
        )


def heavy_tailed_weights(standardized: Array) -> Array:
    """With these, least squares takes a step towards the Student's t fit."""
    weights: Array = (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM + standardized**2)
    return weights


def fit_memory(errors: Array, deviations: Array, follows: Flags) -> Memory:
    """By prediction error. `deviations` need be right only up to a factor. White if that does as
    well.
    """
    from scipy.optimize import minimize

    rows, follows = even_blocks(follows, MAX_ROWS)
    errors, deviations = errors[rows], deviations[rows]

    def memory_of(point: Array) -> Memory:
        # ρ, and ρ − κ, which is how fast the estimate's error dies away.
        rho, decay = MAX_PERSISTENCE * np.tanh(point[:2])
        return Memory(float(rho), float(rho - decay))

    def misfit(point: Array) -> float:
        memory, scale = memory_of(point), deviations * np.exp(np.clip(point[2], -50, 50))
        # Student's t has about this standard deviation, in units of its scale.
        innovations, log_spread = _core.innovations(
            errors, np.sqrt(2) * scale, follows, memory.rho, memory.kappa
        )
        tails = np.log1p((innovations[:, 0] / scale) ** 2 / DEGREES_OF_FREEDOM).sum()
        return float((DEGREES_OF_FREEDOM + 1) / 2 * tails + len(errors) * point[2] + log_spread)

    def start(rho: float, decay: float) -> Array:
        sizes = np.abs(Memory(rho, rho - decay).innovations(errors, follows)) / deviations
        # A robot at rest gives exact zeros, which would draw the scale to nothing.
        size = max(np.median(sizes) / MEDIAN_DEVIATIONS, 0.1 * sizes.mean(), 1e-20)
        return np.array([np.arctanh(rho), np.arctanh(decay), np.log(size)])

    def fit(first: Array, free: slice) -> tuple[float, Array]:
        def joined(some: Array) -> Array:
            point = first.copy()
            point[free] = some
            point[2] = max(point[2], first[2] - 2)
            return point

        simplex = np.vstack([first, first + np.diag([0.4, -0.4, 0.2])[free]])[:, free]
        options: Any = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 0.05}

        def objective(some: Array, /, *_: Any, **__: Any) -> float:
            return misfit(joined(some))

        found = minimize(objective, first[free].tolist(), method="Nelder-Mead", options=options)
        return found.fun, joined(found.x)

    pairs = [
        (-0.5, 0.0),
        (0.0, 0.5),
        (0.0, -0.5),
        (0.5, 0.0),
        (0.9, 0.0),
        (0.9, 0.6),
        (0.99, 0.0),
        (0.99, 0.9),
        (0.999, 0.98),
    ]
    value, point = fit(min((start(*pair) for pair in pairs), key=misfit), slice(0, 3))
    # BIC, raised by half because ρ is free to chase chance wherever κ is small.
    is_worth_it = fit(start(0, 0), slice(2, 3))[0] - value > 1.5 * np.log(len(errors))
    return memory_of(point) if is_worth_it else Memory()


def fit_constant_channel(
    residuals: Array, follows: Flags, with_mean: bool
) -> tuple[_core.NoiseChannel, Array]:
    """A component of stationary noise, with unit variance; and its innovations."""
    ones = np.ones(len(residuals))
    bias = float(np.median(residuals)) if with_mean else 0.0
    memory = fit_memory(residuals - bias, ones, follows) if np.ptp(residuals) > 0 else Memory()
    errors = memory.innovations(residuals - bias, follows)
    if with_mean:
        passed = memory.innovations(ones, follows)
        bias += float(passed @ errors / (passed @ passed))
    errors = memory.innovations(residuals - bias, follows, ones * max(errors.std(), 1e-150))
    channel = _core.NoiseChannel(
        [], [], False, 0.0, constant_process(1.0), constant_process(bias) if with_mean else None
    )
    return channel.with_memory(memory.rho, memory.kappa), errors
