"""Alternatives in which an actuator has a rate limit or a saturation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from d3roc._checks import Array
from d3roc.identification.coordinates import Kind, Point
from d3roc.identification.fit_data import FitData
from d3roc.identification.misfit import explained_shares, past_commands
from d3roc.identification.screening import Alternative, Screen
from d3roc.identification.search import Search

KINDS = (Kind.SLEW, Kind.FLOOR, Kind.CEILING)
# Of the commands' greatest changes in a step.
RATES = (0.6, 0.35, 0.2, 0.12, 0.07, 0.04, 0.02)
# Of the way from the middle of the commands' range to its ends.
CLIPPED = (0.15, 0.3, 0.45, 0.6, 0.75)


def alternatives(search: Search, sample: FitData, screen: Screen) -> Iterator[Alternative]:
    """The best of each family, with its gain."""
    coordinates, controls = search.coordinates, sample.controls
    changes = np.abs(np.diff(controls, axis=0)[sample.recording.follows[1:]])
    varies = np.ptp(controls, axis=0) > 1e-3 * coordinates.scales.controls
    for j in np.flatnonzero(varies & search.has_actuators).tolist():
        slew, floor, ceiling = (np.flatnonzero(coordinates.where(kind))[j] for kind in KINDS)
        if not search.point.is_free[slew] and (own := changes[:, j][changes[:, j] > 0]).size:
            slowness = coordinates.scales.controls[j] / np.quantile(own, 0.98)
            rates = [_with(search, {slew: slowness / each}) for each in RATES]
            yield screen.best([Alternative(sample, each) for each in rates])
        low, high = np.quantile(controls[:, j], [0.005, 0.995])
        ends = coordinates.scales.command_range[:, j]
        cuts = [
            {
                floor: low - ends[0] + share * (high - low) / 2,
                ceiling: ends[1] - high + share * (high - low) / 2,
            }
            for share in CLIPPED
        ]
        open_sides = [side for side in (floor, ceiling) if not search.point.is_free[side]]
        choices = [[side] for side in open_sides] + [open_sides] * (len(open_sides) == 2)
        family = [
            Alternative(sample, _with(search, {side: cut[side] for side in sides}))
            for sides in choices
            for cut in cuts
        ]
        if family and (best := screen.best(family)).gain > 0:
            # A response that only flattens, as a tyre's does, is no reason to limit the commands.
            bends = [_bent(search, each, j) for each in family]
            if screen.best(bends).gain < best.gain:
                yield best


def is_nonlinear(before: Array, after: Array, fit_data: FitData, gain: float) -> bool:
    """Whether a new limit does more than stand in for linear dynamics that the model lacks.

    `before` and `after` are the whitened innovations, and `gain` is in nats.
    """
    commands, counts = past_commands(fit_data), fit_data.counts.sum(axis=0)
    old, new = (
        -counts @ np.log(1 - explained_shares(each, commands)) / 2 for each in (before, after)
    )
    return bool(gain + new - old > gain / 2 and gain > new / 2)


def _with(search: Search, changes: dict[int, float]) -> Point:
    coordinates, is_own = search.coordinates, np.zeros(len(search.point.t), dtype=bool)
    values: Array = np.zeros(len(is_own))
    values[list(changes)], is_own[list(changes)] = list(changes.values()), True
    return Point(
        np.where(is_own, coordinates.of(values), search.point.t), search.point.is_free | is_own
    )


def _bent(search: Search, clipped: Alternative, j: int) -> Alternative:
    """Beyond the limits, the command keeps half of its effect."""
    recording = clipped.fit_data.recording
    low, high = search.coordinates.hypothesis(clipped.point.t).saturation[:, j]
    controls = recording.controls.copy()
    controls[:, j] = (controls[:, j] + controls[:, j].clip(low, high)) / 2
    fit_data = replace(clipped.fit_data, recording=recording.replace(controls=controls))
    return Alternative(fit_data, search.point)
