"""The first fit, from several guesses."""

from functools import partial

import numpy as np

from d3roc._checks import Array
from d3roc.identification.coordinates import DYNAMICS, Kind, Point
from d3roc.identification.likelihood import Likelihood
from d3roc.identification.scoring import Optimum
from d3roc.identification.search import FAR, ROUGH, Search

FEWEST_STARTS, MOST_STARTS = 3, 7
FEW_READINGS = 2000
NEAR = 0.1  # in a coordinate of the dynamics


def try_starts(search: Search) -> None:
    """White noise and lags, from several guesses, until two reach the best optimum."""
    sample, rng, found = (
        Likelihood(search.coordinates, search.sample()),
        np.random.default_rng(0),
        list[Optimum](),
    )
    while len(found) < FEWEST_STARTS or (search.agreeing < 2 and len(found) < MOST_STARTS):
        search.report(f"fitting from start {len(found) + 1}")
        start = _approach(search, sample, _guess(search, sample, len(found), rng))
        found.append(search.optimum(sample, start, ROUGH, partial(_joins, found, sample)))
        best = min(found, key=lambda each: each.loss)
        search.agreeing = sum(_agree(each, best, sample) for each in found)
    if not np.isfinite(best.loss):
        raise ValueError(
            "the filter is not finite along these logs, from any start: check the guesses, "
            "and whether the model's integrator needs substeps"
        )
    search.point, search.starts = best.point, len(found)
    search.restart()


def _guess(search: Search, sample: Likelihood, number: int, rng: np.random.Generator) -> Point:
    coordinates, is_free = search.coordinates, search.point.is_free
    values = coordinates.values(coordinates.nominal)
    values[coordinates.where(Kind.LAG) & is_free] = [1, 0.2, 4][number % 3]
    if number:
        is_constant = coordinates.where(Kind.CONSTANT)
        values[is_constant] *= 3.0 ** rng.uniform(-1, 1, is_constant.sum())
    # A wrong model needs more process noise than the readings' roughness suggests.
    points = [
        coordinates.of(values * np.where(coordinates.where(Kind.PROCESS), factor, 1)).clip(
            coordinates.low, coordinates.high
        )
        for factor in 10.0 ** np.arange(-2, 7)
    ]
    return Point(points[np.argmin(sample.losses(points))], is_free)


def _approach(search: Search, sample: Likelihood, start: Point) -> Point:
    """With many sensors, a part of the rows is enough to lead towards the optimum."""
    if sample.size < 2 * FEW_READINGS:
        return start
    fewer = search.sample(len(sample.fit_data) * FEW_READINGS // sample.size)
    nearer = search.optimum(Likelihood(search.coordinates, fewer), start, FAR).point
    before, after = sample.losses([start.t, nearer.t])
    return nearer if after < before else start


def _joins(found: list[Optimum], sample: Likelihood, t: Array, loss: float) -> bool:
    """Whether a start is about to reach the best optimum so far, which it need not find again."""
    if (best := min(found, key=lambda each: each.loss, default=None)) is None:
        return False
    gaps = np.abs(t - best.point.t)[sample.coordinates.where(*DYNAMICS)]
    return bool(best.loss < loss < best.loss + _slack(sample) and gaps.max() < NEAR)


def _slack(sample: Likelihood) -> float:
    return 2 + 0.01 * sample.size


def _agree(one: Optimum, best: Optimum, sample: Likelihood) -> bool:
    """In the loss; or in the dynamics, since without noise the least change moves the loss far."""
    gaps = np.abs(one.point.t - best.point.t)[sample.coordinates.where(*DYNAMICS)]
    return bool(
        one.loss < best.loss + _slack(sample) or (np.isfinite(one.loss) and gaps.max() < 0.01)
    )
