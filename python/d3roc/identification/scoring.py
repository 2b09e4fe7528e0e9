"""Fisher scoring within bounds, in a trust region."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from d3roc._checks import Array
from d3roc.identification.coordinates import Coordinates, Kind, Point
from d3roc.identification.likelihood import Expansion, Likelihood

MAX_ITERATIONS = 60
LONGEST_STEP = 3.0


@dataclass(frozen=True)
class Optimum:
    point: Point
    loss: float
    has_converged: bool
    gain: float  # of the last iteration


def totals(expansion: Expansion, coordinates: Coordinates) -> tuple[Array, Array]:
    """The gradient and the information of all blocks and the prior."""
    which = expansion.which
    precision = coordinates.widths[which] ** -2.0
    pull = precision * (expansion.t - coordinates.nominal)[which]
    return expansion.gradients.sum(axis=0) + pull, expansion.informations.sum(axis=0) + np.diag(
        precision
    )


def minimize(
    likelihood: Likelihood,
    start: Point,
    tolerance: float,
    iterations: int = MAX_ITERATIONS,
    is_enough: Callable[[Array, float], bool] | None = None,
) -> Optimum:
    """`tolerance` is the gain, in nats, for which no iteration is worth its time.

    It also ends at a point and a loss that `is_enough`.
    """
    coordinates, t, radius = likelihood.coordinates, start.t, 1.0
    loss, gain = float(likelihood.losses([t])[0]), 0.0
    for _ in range(iterations if np.isfinite(loss) and start.is_free.any() else 0):
        gradient, information = totals(likelihood.expand(t, start.is_free), coordinates)
        if not np.isfinite(gradient).all():
            break
        room = (coordinates.low - t)[start.is_free], (coordinates.high - t)[start.is_free]
        while True:
            step = bounded_step(
                gradient, information, np.maximum(room[0], -radius), np.minimum(room[1], radius)
            )
            promised = -gradient @ step - step @ information @ step / 2
            # The information is not the curvature where the model is wrong, so both sides are
            # tried.
            shares, whole = [1.0, 0.4, 2.0], np.zeros(len(t))
            whole[start.is_free] = step
            trials = [
                np.clip(t + share * whole, coordinates.low, coordinates.high) for share in shares
            ]
            losses = likelihood.losses(trials)
            while losses.min() < loss and _is_chaotic(
                likelihood, trials[np.argmin(losses)], losses.min()
            ):
                losses[np.argmin(losses)] = np.inf
            best = int(np.argmin(losses))
            gain, length = loss - losses[best], shares[best] * np.abs(step).max()
            if gain > 0 or promised < tolerance or radius < 1e-4:
                break
            radius = length / 5 if best == 1 else np.abs(step).max() / 10
        if gain > 0:
            t, loss = trials[best], float(losses[best])
        is_hemmed_in = best != 1 and np.abs(step).max() > 0.99 * radius
        if gain <= 0 or (gain < tolerance and not (is_hemmed_in and radius < 0.3)):
            return Optimum(Point(t, start.is_free), loss, True, gain)
        if is_enough is not None and is_enough(t, loss):
            break
        radius = 1.3 * length if best == 1 else min(max(2 * length, radius), LONGEST_STEP)
    return Optimum(Point(t, start.is_free), loss, not start.is_free.any(), gain)


def _is_chaotic(likelihood: Likelihood, t: Array, loss: float) -> bool:
    """A filter that hops between a model's branches may score well, but only by chance."""
    nudged = np.where(likelihood.coordinates.where(Kind.PROCESS), t + 1e-8, t)
    return not abs(likelihood.losses([nudged])[0] - loss) < 1e-7 * likelihood.size


def bounded_step(gradient: Array, information: Array, low: Array, high: Array) -> Array:
    from scipy.linalg.lapack import dtrtrs
    from scipy.optimize import lsq_linear

    units = np.diag(information) ** -0.5
    factor = np.linalg.cholesky(information * np.outer(units, units) + 1e-12 * np.eye(len(units)))
    target = -dtrtrs(factor, gradient * units, lower=1)[0]
    step: Array = units * dtrtrs(factor, target, lower=1, trans=1)[0]
    if not ((low <= step) & (step <= high)).all():
        bounds = low / units, high / units + 1e-12
        step = units * lsq_linear(factor.T, target, bounds, method="bvls").x
    return step
