"""Late sensors, limits of the actuators, and a delay for each control.

None of these shows in a gradient, since each has no effect until it is nearly right. So they are
tried on a grid, and the most promising are fitted.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from d3roc.identification.coordinates import DYNAMICS, Kind, Point
from d3roc.identification.likelihood import Likelihood
from d3roc.identification.screening import Alternative, Screen
from d3roc.identification.search import ROUGH, Search
from d3roc.identification.selection import WORTHWHILE, lowers_held_out_loss
from d3roc.identification.stages import limits, timing
from d3roc.identification.stages.starts import with_best_process_noise

MOST_ROUNDS = 12
FITTED_A_ROUND = 3
# In nats, and in nats a reading. The best of many alternatives gains a few nats by chance.
CLEAR, NOTABLE = 10.0, 0.01
# In a parameter's coordinate, which is about its logarithm.
FAR_FROM_GUESS = np.log(2)


def try_alternatives(search: Search) -> bool:
    """Returns whether any was better. Each round adopts the best one."""
    for rounds in range(MOST_ROUNDS):
        search.report("trying late sensors and the actuators' limits")
        if not any(_adopt_best(search, each, rounds > 0) for each in _origins(search)):
            return rounds > 0
    return True


def _origins(search: Search) -> Iterator[Search]:
    """The fit; and then the best one that holds its most strayed parameter at the guess.

    A fit can explain a late sensor by a state that hardly moves, and then no latency helps it.
    """
    yield search
    coordinates, point = search.coordinates, search.point
    is_constant = point.is_free & coordinates.where(Kind.CONSTANT)
    gaps = np.abs(point.t - coordinates.nominal) * is_constant
    if gaps.max() < FAR_FROM_GUESS:
        return
    sample = Likelihood(coordinates, search.sample())
    guesses = np.where(is_constant, coordinates.nominal, point.t)
    start = with_best_process_noise(sample, Point(guesses, point.is_free & (gaps < gaps.max())))
    found = search.optimum(sample, start, ROUGH)
    if np.isfinite(found.loss):
        origin = copy(search)
        origin.point = Point(found.point.t, point.is_free)
        yield origin


def _adopt_best(search: Search, origin: Search, has_changed: bool) -> bool:
    """The alternatives start from `origin`, and must beat the fit of `search`."""
    sample = timing.with_room(origin, origin.sample())
    screen = Screen(origin, sample)
    if not screen.is_usable:
        return False
    screened = [
        *(screen.best(each) for each in timing.alternatives(origin, sample, has_changed) if each),
        *limits.alternatives(origin, sample, screen),
    ]
    least, ranked = _least_gain(screen.size), sorted(screened, key=lambda each: -each.gain)
    # A sensor often shares the latency of another, as the axes of a fix do. That needs less proof.
    promising = [each for each in ranked if each.gain > least / 2 or _is_likely(each)]
    fitted = [_fitted(search, each) for each in promising[:FITTED_A_ROUND]]
    for _, each in sorted(fitted, key=lambda pair: pair[0]):
        if _adopt_if_better(search, each, screen.likelihood):
            return True
    return False


def _least_gain(readings: int) -> float:
    return max(CLEAR, NOTABLE * readings)


def _is_likely(alternative: Alternative) -> bool:
    return alternative.is_likely and alternative.gain > WORTHWHILE


def _fitted(search: Search, start: Alternative) -> tuple[float, Alternative]:
    optimum = search.optimum(Likelihood(search.coordinates, start.fit_data), start.point, ROUGH)
    return optimum.loss, replace(start, point=optimum.point)


def _adopt_if_better(search: Search, tried: Alternative, on_sample: Likelihood) -> bool:
    coordinates, old_data, old_point = search.coordinates, search.fit_data, search.point

    def least(size: int) -> float:
        return WORTHWHILE if tried.is_likely else _least_gain(size)

    gain = on_sample.losses([old_point.t]) - Likelihood(coordinates, tried.fit_data).losses(
        [tried.point.t]
    )
    if not gain[0] > least(on_sample.size) or not timing.is_plausible(search, tried.point):
        return False
    search.fit_data = timing.with_room_for(
        search, replace(old_data, delay_steps=tried.fit_data.delay_steps), tried.point, old_point
    )
    before = Likelihood(coordinates, replace(search.fit_data, delay_steps=old_data.delay_steps))
    point = search.optimum_of_all(tried.point, ROUGH).point
    gains = (before.block_losses([old_point.t]) - search.likelihood.block_losses([point.t]))[0]
    if (
        np.isfinite(gains).all()
        and lowers_held_out_loss(gains, least(before.size))
        and timing.is_plausible(search, point)
        and not _mimics_linear_dynamics(search, point, gains.sum())
    ):
        search.point = point
        search.restart()
        return True
    search.fit_data = old_data
    return False


def _mimics_linear_dynamics(search: Search, point: Point, gain: float) -> bool:
    coordinates, fit_data = search.coordinates, search.fit_data
    if not (point.is_free & ~search.point.is_free & coordinates.where(*limits.KINDS)).any():
        return False
    before, after = (
        fit_data.whitened(coordinates.hypothesis(each.t).native()) for each in (search.point, point)
    )
    return not limits.is_nonlinear(before, after, fit_data, gain)


def retry_guesses(search: Search) -> None:
    """While a lag stood in for a limit, it may have changed places with one of the model's own."""
    coordinates, point = search.coordinates, search.point
    start = np.where(point.is_free & coordinates.where(*DYNAMICS), coordinates.nominal, point.t)
    start[point.is_free & coordinates.where(Kind.LAG)] = np.arcsinh(0.5)
    found = search.optimum_of_all(Point(start, point.is_free), ROUGH).point
    before, after = search.likelihood.losses([point.t, found.t])
    if after < before:
        search.point = found


def drop_needless(search: Search) -> None:
    """Those that were adopted early may have stood in for the ones that came after them."""
    coordinates = search.coordinates
    for i in np.flatnonzero(search.point.is_free & coordinates.where(*limits.KINDS, Kind.LATENCY)):
        point, is_own = search.point, np.arange(len(search.point.t)) == i
        start = Point(np.where(is_own, coordinates.nominal, point.t), point.is_free & ~is_own)
        likelihood = Likelihood(coordinates, search.sample())
        without = search.optimum(likelihood, start, ROUGH).point
        kept, dropped = search.likelihood.losses([point.t, without.t])
        if dropped < kept + (WORTHWHILE if coordinates.kinds[i] == Kind.LATENCY else CLEAR):
            search.point = without
    timing.round_latency(search)
