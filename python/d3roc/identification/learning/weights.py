"""Fits the terms' weights by their errors one step and several steps ahead."""

import copy
from collections.abc import Sequence

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.identification.coordinates import Coordinates, Kind, Point
from d3roc.identification.fit_data import BLOCKS, FitData
from d3roc.identification.learning.limited import LimitedFolds
from d3roc.identification.likelihood import Expansion, ForecastError, Likelihood

# Forecasts start at every fourth row, and are scored from five to eight steps on.
AHEAD, STRIDE = 5, 4
FORECAST_WEIGHT = 2.0  # of a forecast's error, beside an innovation
LOST = 3.0  # times the error of the other forecasts
MOST_ITERATIONS = 5
SHARES = (0.0, 0.2, 0.6, 1.0)  # of a step
SLIGHT = 0.03  # of `PredictionError.unit`


class TolerantForecastError(ForecastError):
    """A forecast that leaves the model's domain, as one of a tank near empty does, is only poor."""

    def _gaps(self, points: Sequence[Array]) -> Array:
        gaps = super()._gaps(points)
        is_lost = self.counts & ~np.isfinite(gaps)
        if not is_lost.any():
            return gaps
        with np.errstate(all="ignore"):
            is_known = self.counts & ~is_lost
            sizes = np.sqrt(np.where(is_known, gaps**2, 0).sum(axis=1) / is_known.sum(axis=1))
        return np.where(is_lost, LOST * sizes[:, None], gaps)


class PredictionError:
    """Of one step and of several, with each sensor weighted by its own errors at `t`.

    One step hardly shows what adds up over a plan. Several steps alone are biased in a closed loop,
    whose later commands answer the noise. `unit` is the loss of one sensor's forecasts.
    """

    def __init__(self, coordinates: Coordinates, fit_data: FitData, t: Array) -> None:
        self.coordinates, self._short = coordinates, Likelihood(coordinates, fit_data)
        self._long = TolerantForecastError(coordinates, fit_data, AHEAD, t, STRIDE)
        self._weight = FORECAST_WEIGHT * AHEAD  # `ForecastError` divides by that
        self.has_forecasts = self._long.size >= BLOCKS
        self.unit = FORECAST_WEIGHT * self._long.size / self._long.counts.shape[1] / 2

    def folds(self, t: Array, is_wanted: Flags, inequalities: Array) -> LimitedFolds:
        short, long = (each.expand(t, is_wanted) for each in (self._short, self._long))
        both = Expansion(
            t,
            short.which,
            short.gradients + self._weight * long.gradients,
            short.informations + self._weight * long.informations,
        )
        rows, blocks = np.nonzero(self._short.counts)[0], len(both.gradients)
        middles = rows[(2 * np.arange(blocks) + 1) * len(rows) // (2 * blocks)]
        runs = self._short.fit_data.recording.runs[middles]
        return LimitedFolds(both, self.coordinates, inequalities, runs)

    def on(self, fit_data: FitData) -> "PredictionError":
        """With the same weights, for the same readings under other delays."""
        other = copy.copy(self)
        other._short, other._long = copy.copy(self._short), copy.copy(self._long)  # noqa: SLF001
        other._short.fit_data = other._long.fit_data = fit_data  # noqa: SLF001
        return other

    def losses(self, points: Sequence[Array]) -> Array:
        long = self._long.block_losses(points).sum(axis=1)
        totals: Array = self._short.losses(points) + self._weight * long
        return totals


def fit_weights(
    error: PredictionError,
    start: Point,
    inequalities: Array,
    first: Array,
    iterations: int = MOST_ITERATIONS,
) -> Array:
    """By Gauss-Newton steps within the inequalities. `first` is where the first one would end."""
    coordinates, t, is_free, end = error.coordinates, start.t, start.is_free, first
    is_weight = coordinates.where(Kind.WEIGHT)
    excess = -np.min(inequalities @ coordinates.values(t)[is_weight], initial=-1)
    t = np.where(is_weight, t / excess, t)
    for count in range(iterations if error.has_forecasts else 0):
        if count > 0:
            end = t.copy()
            end[is_free] = error.folds(t, is_free, inequalities).optimum(is_free[is_free])
        trials = [(t + s * (end - t)).clip(coordinates.low, coordinates.high) for s in SHARES]
        losses = error.losses(trials)
        t = trials[np.argmin(losses)]
        if count > 0 and not losses[0] - losses.min() > SLIGHT * error.unit:
            break
    return t
