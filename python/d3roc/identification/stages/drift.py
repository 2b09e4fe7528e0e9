"""The drift of each control's offset, which is the controller's integral action."""

import numpy as np

from d3roc.identification.coordinates import Kind, Point
from d3roc.identification.likelihood import ForecastError
from d3roc.identification.search import ROUGH, Search
from d3roc.identification.selection import lowers_held_out_loss

# Whatever the logs say, the filter learns a new offset of a control in about this many steps.
LEARNING_STEPS = 15
LARGEST_DRIFT = 0.05  # of a control's spread
HARMLESS = 0.02  # of the error of forecasts


def add_drift(search: Search) -> bool:
    """Sets its floor, and fits it where the logs ask for more. Returns whether any do."""
    coordinates, likelihood, t = search.coordinates, search.likelihood, search.point.t
    is_offset, own = (coordinates.where(Kind.OFFSET), np.flatnonzero(coordinates.where(Kind.DRIFT)))
    # A random walk of deviation q, of which a row has the information I, is learned in 1 / q√I.
    # I is taken without the memory, which learns an offset by itself where it is strong.
    white = np.where(coordinates.where(Kind.MEMORY), 0, t)
    information = np.diag(likelihood.expand(white, is_offset).informations.sum(axis=0))
    per_row = (
        np.maximum(information / len(search.fit_data), 1e-100)
        / (coordinates.knees * np.cosh(t))[is_offset] ** 2
    )
    search.least_drift = np.minimum(
        per_row**-0.5 / LEARNING_STEPS, LARGEST_DRIFT * coordinates.scales.controls
    )

    chosen, is_free = t.copy(), search.point.is_free.copy()
    for i, least in zip(own, search.least_drift, strict=True):
        points = [
            np.where(np.arange(len(t)) == i, coordinates.of(size * least), t)
            for size in (0, 0.3, 1, 4, 16, 64)
        ]
        losses = likelihood.block_losses(points)
        best = np.argmin(losses.sum(axis=1))
        if lowers_held_out_loss(losses[0] - losses[best]):
            chosen[i], is_free[i] = points[best][i], True
    # Beside a drift, only a run's first rows would show the offset. It keeps its value.
    is_settled = np.zeros(len(t), dtype=bool)
    is_settled[is_offset] = is_free[own]
    if not is_settled.any():
        return False
    point = search.optimum(likelihood, Point(chosen, is_free & ~is_settled), ROUGH).point
    # A drift is carried ahead for good, which one step cannot judge.
    before, after = (
        ForecastError(coordinates, search.fit_data, 10, each).sizes + 1e-100
        for each in (t, point.t)
    )
    if not np.log(after / before).mean() < HARMLESS:
        return False
    search.point, search.is_actuator = point, search.is_actuator & ~is_settled
    return True
