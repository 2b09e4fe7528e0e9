"""Alternatives in time: a latency for some sensors, or another delay for one control.

A delay of the commands looks just like a latency of all the sensors. So the earliest sensor counts
as prompt, and the others are late by what they have beyond it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.identification.coordinates import Kind, Point
from d3roc.identification.diagnosis import moving_states
from d3roc.identification.fit_data import FitData
from d3roc.identification.screening import Alternative
from d3roc.identification.search import Search
from d3roc.identification.selection import WORTHWHILE
from d3roc.models.delays import shared_if_alike

# In steps, beyond the present value. A latency is then fitted, and the next round may add more.
LATENCIES = (1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48)
DELAYS = (1, 2, 3, 5, 8, 12, 20)
# Less is the work of the model's integrator, or of putting each reading in its nearest row.
LEAST_LATENCY = 0.75
SPARE_ROWS = 3
LONGEST = 0.2  # of a stretch


def alternatives(search: Search, sample: FitData, has_changed: bool) -> Iterator[list[Alternative]]:
    """In families, of which the best one each is worth a fit."""
    now, room = _latency(search, search.point), np.array(sample.unscored_rows) - SPARE_ROWS
    m, is_open = sample.model.m, ~search.coordinates.first.sensors.has_known_latency
    delays = np.broadcast_to(sample.delay_steps, m)
    seeks_delays = search.has_actuators and not sample.recording.delay

    def moved(latency: Array, sooner: int = 0, is_likely: bool = False) -> list[Alternative]:
        """With the commands that much sooner, and so all the sensors later."""
        later = latency + sooner
        if seeks_delays and is_open.all():
            sooner, later = sooner - math.floor(later.min()), later - math.floor(later.min())
        if (
            (later > room).any()
            or (later < 0).any()
            or (later.min() >= 1 and is_open.all())
            or sooner > delays.min()
        ):
            return []
        fit_data = (
            replace(sample, delay_steps=shared_if_alike(delays - sooner)) if sooner else sample
        )
        return [Alternative(fit_data, _with_latency(search, later), is_likely)]

    for group in _groups(search, is_open):
        family = [each for more in LATENCIES for each in moved(now + more * group)]
        for less in LATENCIES:
            sooner = math.ceil(less - now[group].min())
            if sooner <= 0 or (seeks_delays and is_open.all()):
                family += moved(now - less * group, max(sooner, 0))
        yield family
        shared = np.unique(now[(now > 0) & ~group & ~now[group].any()])
        yield [each for own in shared for each in moved(now + own * group, is_likely=True)]

    controls = [*np.eye(m, dtype=bool)] * (m > 1) + [np.ones(m, dtype=bool)] * has_changed
    for group in controls if seeks_delays else ():
        yield [
            Alternative(
                replace(sample, delay_steps=shared_if_alike(delays + more * group)),
                Point(shorter_lags(search, search.point.t, more * group), search.point.is_free),
                is_likely=has_changed and abs(more) == 1 and (group.all() or np.ptp(delays) > 0),
            )
            for more in (*DELAYS, *(-each for each in DELAYS))
            if delays[group].min() + more >= 0 and more < LONGEST * _longest(sample)
        ]


def _groups(search: Search, is_open: Flags) -> list[Flags]:
    """Each sensor, those that read together, and the positions. A quaternion stays whole."""
    fit_data, sensors = search.fit_data, search.coordinates.first.sensors
    has_read = ~np.isnan(fit_data.recording.measurements)
    together = np.mean(has_read[:2000, :, None] == has_read[:2000, None, :], axis=0) > 0.98
    groups = [*np.eye(sensors.k, dtype=bool), *together]
    if sensors.states and fit_data.states is not None:
        is_moving = moving_states(fit_data.model, fit_data.states, fit_data.controls)
        groups.append(~is_moving[list(sensors.states)])
    for parts in map(list, sensors.quaternions):
        for group in groups:
            group[parts] = group[parts].any()
    unique = np.unique(np.array(groups) & is_open, axis=0)
    return [each for each in unique if each.any() and not each.all()]


def shorter_lags(search: Search, t: Array, steps: Array | int) -> Array:
    """With the lags shorter by the steps that the delays are longer."""
    coordinates = search.coordinates
    is_lag, values = coordinates.where(Kind.LAG), coordinates.values(t)
    values[is_lag] = np.maximum(values[is_lag] - steps, 0)
    return np.where(is_lag & search.is_actuator, coordinates.of(values), t)


def with_room(search: Search, fit_data: FitData) -> FitData:
    """Every alternative must be judged on the same readings, so none counts that one lacks."""
    now = _latency(search, search.point)
    more = min(LATENCIES[-1], LONGEST * _longest(fit_data))
    return fit_data.with_latency(np.full(len(now), now.max() + more + SPARE_ROWS))


def with_room_for(search: Search, fit_data: FitData, *points: Point) -> FitData:
    latency = np.max([_latency(search, each) for each in points], axis=0)
    return fit_data.with_latency((1.2 * latency + SPARE_ROWS) * (latency > 0))


def is_plausible(search: Search, point: Point) -> bool:
    is_new = _latency(search, search.point) == 0
    is_fitted = point.is_free[search.coordinates.where(Kind.LATENCY)]
    return bool((_latency(search, point)[is_new & is_fitted] >= LEAST_LATENCY).all())


def round_latency(search: Search) -> None:
    """To whole steps where the logs allow it, since most loops deliver in whole steps."""
    coordinates = search.coordinates
    for i in np.flatnonzero(search.point.is_free & coordinates.where(Kind.LATENCY)):
        point, is_own = search.point, np.arange(len(search.point.t)) == i
        t = np.where(is_own, coordinates.of(coordinates.values(point.t).round()), point.t)
        before, after = search.likelihood.losses([point.t, t])
        if after < before + WORTHWHILE:
            search.point = Point(t, point.is_free & ~is_own)


def _longest(fit_data: FitData) -> int:
    return max(len(each.controls) for each in fit_data.stretches)


def _latency(search: Search, point: Point) -> Array:
    return np.compress(search.coordinates.where(Kind.LATENCY), search.coordinates.values(point.t))


def _with_latency(search: Search, latency: Array) -> Point:
    coordinates = search.coordinates
    is_latency, values = coordinates.where(Kind.LATENCY), coordinates.values(search.point.t)
    values[is_latency], is_free = latency, search.point.is_free.copy()
    is_free[is_latency] = (latency > 0) & ~coordinates.first.sensors.has_known_latency
    return Point(np.where(is_latency, coordinates.of(values), search.point.t), is_free)
