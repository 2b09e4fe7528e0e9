"""One value for runs that disagree about a parameter.

The best guess for a new run is then near the runs' mean, however many rows each has. This is
DerSimonian and Laird's random-effects estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from d3roc._checks import Array
from d3roc.identification.coordinates import Kind, Point
from d3roc.identification.fit_data import BLOCKS
from d3roc.identification.likelihood import Likelihood
from d3roc.identification.selection import Folds

# The chance that runs which agree are taken not to.
FALSE_ALARM = 1e-3


@dataclass(frozen=True)
class Pooled:
    """Of all the coordinates, but `ranges` has only those that the runs disagree about."""

    t: Array
    variances: Array  # zero for those that were left as they were
    ranges: dict[int, tuple[float, float]]


def pool(runs: Sequence[Likelihood], point: Point) -> Pooled | None:
    """None if the runs agree, or if their expansions cannot be trusted that far."""
    from scipy.special import chdtri

    coordinates, moves = runs[0].coordinates, point.is_free.copy()
    # Near its bound a number, such as a lag, acts too far from linearly.
    expansions = [run.expand(point.t, moves) for run in runs]
    folds = [Folds(each, coordinates) for each in expansions]
    own = np.array([fold.steps(moves[moves]).mean(axis=0) for fold in folds])
    room = np.minimum(point.t - coordinates.low, coordinates.high - point.t)[moves]
    is_near = np.abs(own).max(axis=0) < room / 2
    which = np.flatnonzero(moves)[is_near]
    if not len(which):
        return None
    folds = [Folds(each.restricted(is_near), coordinates) for each in expansions]
    # In the values, since a parameter's effect is more often linear in them.
    values, slopes = coordinates.values(point.t), (coordinates.knees * np.cosh(point.t))[which]
    steps = np.array([fold.steps(is_near[is_near]).mean(axis=0) for fold in folds])
    covariances = np.array([fold.covariance() for fold in folds])
    weights = 1 / np.einsum("rii->ri", covariances)
    total = weights.sum(axis=0)
    scatter = np.sum(weights * (steps - np.sum(weights * steps, axis=0) / total) ** 2, axis=0)
    differs = coordinates.where(Kind.CONSTANT)[which] & (
        scatter > chdtri(len(runs) - 1, FALSE_ALARM)
    )
    if not differs.any():
        return None
    between = (scatter - len(runs) + 1) / (total - np.sum(weights**2, axis=0) / total)
    precisions = np.linalg.inv(covariances + np.diag(between * differs))
    covariance = np.linalg.inv(precisions.sum(axis=0))
    step = covariance @ np.einsum("rij,rj->i", precisions, steps)
    ends = values[which] + slopes * np.array([steps.min(axis=0), steps.max(axis=0)])
    values[which] += slopes * step
    t, variances = (
        coordinates.of(values).clip(coordinates.low, coordinates.high),
        np.zeros(len(values)),
    )
    variances[which] = np.diag(covariance) * (np.cosh(point.t) / np.cosh(t))[which] ** 2

    expected = sum(fold.held_out_losses(np.tile(step, (BLOCKS, 1))).sum() for fold in folds)
    rise = sum(np.diff(run.losses([point.t, t])).item() for run in runs)
    if not rise < 2 * abs(expected) + 10:
        return None
    return Pooled(t, variances, {int(which[i]): tuple(ends[:, i]) for i in np.flatnonzero(differs)})
