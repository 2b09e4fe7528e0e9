"""Fitted numbers that no sound log of a sound model would give."""

import numpy as np

from d3roc._checks import Array
from d3roc.identification.coordinates import Kind
from d3roc.identification.search import Search
from d3roc.models import Linear

SURE = 3.0  # standard errors
WIDEST_GAIN = 3.0
LONGEST_LAG = 0.25  # of the longest unbroken stretch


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
