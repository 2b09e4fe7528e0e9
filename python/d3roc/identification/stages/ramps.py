"""A delay that only stands in for the time that a rate-limited actuator takes to ramp."""

from dataclasses import replace

import numpy as np

from d3roc._checks import Array, Indices
from d3roc.identification.coordinates import Kind, Point
from d3roc.identification.fit_data import FitData
from d3roc.identification.likelihood import Likelihood
from d3roc.identification.search import ROUGH, Search
from d3roc.identification.selection import lowers_held_out_loss
from d3roc.identification.stages.timing import shorter_lags
from d3roc.models.delays import shared_if_alike

PARTS = 10  # of a step
LATE_PARTS = (2, 4, 6)


def shorten_ramp_delays(search: Search) -> None:
    """The model's rate limit acts at once, but a real drive ramps through the step.

    On logs of large changes that looks like half a step more of delay. A loop near its goal makes
    small ones, and oscillates if it is planned with that delay. So where a ramp and a part of a
    step fit better than the delay's last step, a lag takes its place.
    """
    coordinates, fit_data, point = search.coordinates, search.fit_data, search.point
    fitted = coordinates.hypothesis(point.t)
    delays = np.broadcast_to(fit_data.delay_steps, fit_data.model.m)
    is_suspect = np.isfinite(fitted.rate_limits) & (delays > 0)
    if not is_suspect.any() or fit_data.recording.delay:
        return
    sooner = replace(fit_data, delay_steps=shared_if_alike(delays - is_suspect))
    is_limit = coordinates.where(Kind.SLEW, Kind.FLOOR, Kind.CEILING)
    unlimited = Point(np.where(is_limit, coordinates.nominal, point.t), point.is_free & ~is_limit)
    outputs = _ramps(fit_data, fitted.rate_limits, fitted.saturation)
    tried = [
        Likelihood(coordinates, _late_by(sooner, outputs, parts * is_suspect))
        for parts in LATE_PARTS
    ]
    likelihood = min(tried, key=lambda each: each.losses([unlimited.t])[0])
    found = search.optimum(likelihood, unlimited, ROUGH).point
    gains = (search.likelihood.block_losses([point.t]) - likelihood.block_losses([found.t]))[0]
    if np.isfinite(gains).all() and lowers_held_out_loss(gains):
        is_free = point.is_free | (search.is_actuator & coordinates.where(Kind.LAG))
        search.fit_data = sooner
        search.point = Point(
            shorter_lags(search, point.t, np.where(is_suspect, -0.5, 0.0)), is_free
        )
        search.refit(ROUGH)
        search.restart()


def _ramps(fit_data: FitData, rates: Array, saturation: Array) -> Array:
    """(rows * PARTS, m): the commands as a drive that ramps lets them through."""
    commands = np.nan_to_num(fit_data.recording.controls).clip(*saturation)
    most, parts = rates * (np.arange(PARTS)[:, None] + 0.5) / PARTS, []
    for rows, _, _ in fit_data.stretches:
        reached = commands[rows.start]
        for command in commands[rows]:
            parts.append(reached + (command - reached).clip(-most, most))
            reached = reached + (command - reached).clip(-rates, rates)
    return np.concatenate(parts)


def _late_by(fit_data: FitData, outputs: Array, parts: Indices) -> FitData:
    """With each step's mean output for its command."""
    places = np.maximum(np.arange(len(outputs))[:, None] - parts, 0)
    late = np.take_along_axis(outputs, places, axis=0).reshape(len(fit_data), PARTS, -1)
    means = np.where(np.isnan(fit_data.recording.controls), np.nan, late.mean(axis=1))
    return replace(fit_data, recording=fit_data.recording.replace(controls=means))
