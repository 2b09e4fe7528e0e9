"""Fitted numbers that no sound log of a sound model would give."""

import numpy as np

from d3roc._checks import Array
from d3roc.identification.coordinates import Kind
from d3roc.identification.fit_data import FitData
from d3roc.identification.hypothesis import Hypothesis
from d3roc.identification.search import Search
from d3roc.models import Linear, Model

SURE = 3.0  # standard errors
WIDEST_GAIN = 3.0
LONGEST_LAG = 0.25  # of the longest unbroken stretch
LEAST_REVERSED = 0.02  # of the rows
FEWEST_COUNTED = 0.5  # of a sensor's readings


def implausible(search: Search, errors: Array) -> list[str]:
    """`errors` are the standard errors of all the coordinates' values."""
    coordinates, model = search.coordinates, search.fit_data.model
    values, found = coordinates.values(search.point.t), []
    constants, dt = list(model.parameter_values()), model.dt or 1.0
    longest = max(len(each.controls) for each in search.fit_data.stretches)
    for i in np.flatnonzero(search.point.is_free).tolist():
        kind, place, value = coordinates.kinds[i], coordinates.places[i], values[i]
        # A matrix's entries have no meaning that their signs could lose.
        if kind == Kind.CONSTANT and not isinstance(model, Linear):
            guess = coordinates.first.constants[place]
            if value * guess < 0 and abs(value) > SURE * errors[i]:
                found.append(
                    f"{constants[place]} has changed sign: it was guessed as {guess:.3g}, and "
                    f"fitted as {value:.3g} ± {errors[i]:.2g}. If it cannot have that sign, it "
                    "stands in for something that the model lacks, or a column has the wrong sign. "
                    "Check those, or give it a bound."
                )
        elif kind == Kind.GAIN and not 1 / WIDEST_GAIN < value < WIDEST_GAIN:
            found.append(
                f"The gain of {model.control_names[place]} is {value:.3g}, which is far from one. "
                "Check that command's sign and unit, and the model's parameters."
            )
        elif kind == Kind.LAG and value > LONGEST_LAG * longest:
            found.append(
                f"The lag of {model.control_names[place]} is {value * dt:.3g} s, so that command "
                "hardly acts within these logs. Check its sign, its column and its time stamps."
            )
    return found


def reversed_commands(
    fit_data: FitData, fitted: Hypothesis, model: Model, states: Array
) -> list[str]:
    """Where the fitted `model` has a command act against the guessed one, a planner gets stuck.

    A command that is reversed everywhere has a wrong sign, which other checks name.
    """
    rows = np.linspace(0, len(states) - 1, min(len(states), 400), dtype=int)
    x, u, found = states[rows], fit_data.controls[rows] * fitted.gains + fitted.offsets, []
    for j, name in enumerate(model.control_names):
        step = 1e-4 * (u[:, j].std() or 1) * np.eye(model.m)[j]
        guessed, own = (e.step(x, u + step) - e.step(x, u - step) for e in (fit_data.model, model))
        # Each state counts by how far the command moves it, beside its own changes in the log.
        weights = np.maximum(np.abs(np.diff(states, axis=0)).mean(axis=0), 1e-100) ** -2.0
        agreement = (guessed * own) @ weights
        is_reversed = agreement < -0.01 * np.median(np.abs(agreement))
        if LEAST_REVERSED < is_reversed.mean() < 1 - LEAST_REVERSED:
            low, high = np.quantile(fit_data.controls[rows[is_reversed], j], [0, 1])
            found.append(
                f"With the fitted parameters, {name} has the opposite effect to the guessed "
                f"model's in {is_reversed.mean():.0%} of the rows, at values from {low:.3g} to "
                f"{high:.3g}. A planner gets stuck there. Bound the parameter that does it, such "
                "as the depth of a dead zone, so that the effect keeps its sign."
            )
    return found


def broken_by_jumps(search: Search) -> list[str]:
    """The filter starts again at each jump, and a slow sensor may then never get to count."""
    if not search.jumps.any():
        return []
    fit_data, names = search.fit_data, search.coordinates.first.sensors.names
    shares = fit_data.counts.sum(axis=0) / np.isfinite(fit_data.recording.measurements).sum(axis=0)
    if not shares.min() < FEWEST_COUNTED:
        return []
    return [
        f"{names[np.argmax(search.jumps)]} jumps {search.jumps.max()} times in a way that the "
        f"model does not explain. The filter starts again each time, so only {shares.min():.0%} of "
        f"the readings of {names[np.argmin(shares)]} count, and the fit is unsure. If it is a "
        "measured input, make it a parameter of the model, and read it with parameters=."
    ]
