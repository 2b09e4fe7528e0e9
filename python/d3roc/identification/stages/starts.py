"""The first fit, from several guesses."""

import numpy as np

from d3roc.identification.coordinates import DYNAMICS, Kind, Point
from d3roc.identification.likelihood import Likelihood
from d3roc.identification.scoring import Optimum
from d3roc.identification.search import ROUGH, Search

FEWEST_STARTS, MOST_STARTS = 3, 7


def try_starts(search: Search) -> None:
    """White noise and lags, from several guesses, until two reach the best optimum."""
    sample, rng, found = (
        Likelihood(search.coordinates, search.sample()),
        np.random.default_rng(0),
        list[Optimum](),
    )
    while len(found) < FEWEST_STARTS or (search.agreeing < 2 and len(found) < MOST_STARTS):
        search.report(f"fitting from start {len(found) + 1}")
        found.append(search.optimum(sample, _guess(search, sample, len(found), rng), ROUGH))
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
    return with_best_process_noise(sample, Point(coordinates.of(values), is_free))


def with_best_process_noise(sample: Likelihood, start: Point) -> Point:
    """A wrong model needs far more of it than the readings' roughness suggests."""
    coordinates, values = sample.coordinates, sample.coordinates.values(start.t)
    points = [
        coordinates.of(values * np.where(coordinates.where(Kind.PROCESS), factor, 1)).clip(
            coordinates.low, coordinates.high
        )
        for factor in 10.0 ** np.arange(-2, 7)
    ]
    return Point(points[np.argmin(sample.losses(points))], start.is_free)


def _agree(one: Optimum, best: Optimum, sample: Likelihood) -> bool:
    """In the loss; or in the dynamics, since without noise the least change moves the loss far."""
    gaps = np.abs(one.point.t - best.point.t)[sample.coordinates.where(*DYNAMICS)]
    return bool(
        one.loss < best.loss + 2 + 0.01 * sample.size
        or (np.isfinite(one.loss) and gaps.max() < 0.01)
    )
