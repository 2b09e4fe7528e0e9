"""How many steps ahead the dynamics are judged."""

import numpy as np

from d3roc.identification.coordinates import DYNAMICS, Point
from d3roc.identification.fit_data import BLOCKS
from d3roc.identification.likelihood import ForecastError
from d3roc.identification.scoring import minimize
from d3roc.identification.search import ROUGH, Search
from d3roc.identification.selection import Folds, lowers_held_out_loss

# A longer forecast must gain this much a reading. The likelihood may lose this share of the gain.
LONG_GAIN, SHORT_LOSS = 0.15, 0.25
LONG, SHORT = 100, 10  # steps


def judged_ahead(search: Search, ahead: int | None) -> tuple[Point, ForecastError]:
    """The dynamics by their forecasts, and then the noise by the likelihood."""
    search.report("judging forecasts")
    point, is_dynamic = search.point, search.coordinates.where(*DYNAMICS)
    error = ForecastError(search.coordinates, search.fit_data, ahead, point.t)
    t = minimize(error, Point(point.t, point.is_free & is_dynamic), 0.01).point.t
    t = search.optimum_of_all(Point(t, point.is_free & ~is_dynamic), ROUGH).point.t
    point = Point(t, point.is_free)
    return point, ForecastError(search.coordinates, search.fit_data, ahead, point.t)


def choose_ahead(search: Search) -> None:
    """One step, unless a long forecast settles what that can hardly tell apart.

    In a closed loop the later commands answer the noise, which biases a long forecast's fit.
    So the innovations must show that the model is wrong, and the likelihood must not lose much.
    """
    likelihood, fit_data = search.likelihood, search.fit_data
    is_free = search.point.is_free & search.coordinates.where(*DYNAMICS)
    if not is_free.any() or not search.has_input_correlation():
        return
    # A block that is held out must be as long as a forecast.
    most = min(max(len(each.controls) for each in fit_data.stretches) // 4, len(fit_data) // BLOCKS)
    for ahead in [min(LONG, most)] * (2 * most >= LONG) + [SHORT] * (most >= SHORT):
        error = ForecastError(search.coordinates, search.fit_data, ahead, search.point.t)
        if not np.isfinite(error.losses([search.point.t])[0]):
            continue
        folds = Folds(error.expand(search.point.t, is_free), search.coordinates)
        gains = -folds.held_out_losses(folds.steps(is_free[is_free])) * ahead
        if not lowers_held_out_loss(gains, LONG_GAIN * error.size):
            continue
        point, better = judged_ahead(search, ahead)
        gain = (
            error.counts.sum(axis=0)
            @ np.log((error.sizes + 1e-100) / (better.sizes + 1e-100))
            / error.size
        )
        before, after = likelihood.losses([search.point.t, point.t]) / likelihood.size
        if after - before < SHORT_LOSS * gain:
            search.point, search.ahead = point, ahead
            return
