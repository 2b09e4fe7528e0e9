"""What a changed model would gain after a fit of its own, from one pass of the filter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from d3roc._checks import Array
from d3roc.identification.coordinates import DYNAMICS, Point
from d3roc.identification.fit_data import FitData
from d3roc.identification.likelihood import STEP, Likelihood
from d3roc.identification.scoring import bounded_step
from d3roc.identification.search import Search

# Of the step that makes up for a change. It is linear in the parameters, and may go too far.
SHARES = (0.0, 0.5, 1.0)


@dataclass(frozen=True, eq=False)
class Alternative:
    """`fit_data` has its delays. One that `is_likely` beforehand needs less evidence."""

    fit_data: FitData
    point: Point
    is_likely: bool = False
    gain: float = 0.0


class Screen:
    """The fit so far has bent its parameters to make up for what it lacks.

    So a right alternative may look worse at first. Here the dynamics are refitted by least squares
    on the innovations' slopes, which all alternatives share, and the noise's size in closed form.
    """

    def __init__(self, search: Search, fit_data: FitData) -> None:
        coordinates, point = search.coordinates, search.point
        self.likelihood, self._coordinates = Likelihood(coordinates, fit_data), coordinates
        self.size = self.likelihood.size
        self._sensors = np.nonzero(fit_data.counts)[1]
        self._moves = (point.is_free | search.is_actuator) & coordinates.where(*DYNAMICS)
        steps = np.where(point.t + STEP > coordinates.high, -STEP, STEP)
        points = [point.t, *(point.t + np.diag(steps))[self._moves]]
        with np.errstate(all="ignore"):
            errors, deviations = self.likelihood.errors(points).swapaxes(0, 1)
            slopes = (errors[1:] - errors[0]) / deviations[0] / steps[self._moves, None]
        self.is_usable = self.size > 0 and bool(np.isfinite(slopes).all())
        if not self.is_usable:
            return
        prior = np.diag(coordinates.widths[self._moves] ** -2.0)
        self._slopes, self._information = slopes, slopes @ slopes.T + prior
        self._room = [(end - point.t)[self._moves] for end in (coordinates.low, coordinates.high)]
        self._loss = self._refitted(errors[0], deviations[0])[0]

    def best(self, alternatives: Sequence[Alternative]) -> Alternative:
        """Returns it with its gain, at a point from which to fit it."""
        found: list[tuple[float, Array]] = []
        for fit_data, group in groupby(alternatives, key=lambda each: each.fit_data):
            with np.errstate(all="ignore"):
                both = Likelihood(self._coordinates, fit_data).errors([e.point.t for e in group])
            found += [self._refitted(*each) for each in both]
        index = int(np.argmin([loss for loss, _ in found]))
        best, (loss, step) = alternatives[index], found[index]
        if not loss < self._loss:
            return replace(best, gain=self._loss - loss)
        coordinates, whole = self._coordinates, np.zeros(len(self._moves))
        whole[self._moves] = step
        starts = [
            (best.point.t + s * whole).clip(coordinates.low, coordinates.high) for s in SHARES
        ]
        t = starts[np.argmin(Likelihood(coordinates, best.fit_data).losses(starts))]
        point = Point(t, best.point.is_free | self._moves)
        return replace(best, point=point, gain=self._loss - loss)

    def _refitted(self, errors: Array, deviations: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            white = errors / deviations
            if not np.isfinite(white @ white):
                return np.inf, np.zeros(len(self._slopes))
        step = self._best_step(self._slopes @ white)
        squares = np.bincount(self._sensors, (white + step @ self._slopes) ** 2)
        counts = np.bincount(self._sensors)
        sizes = np.log(squares / np.maximum(counts, 1) + 1e-12)
        return float(counts @ sizes / 2 + np.log(deviations).sum()), step

    def _best_step(self, gradient: Array) -> Array:
        return bounded_step(gradient, self._information, *self._room) if len(gradient) else gradient
