"""The parameters that the user asked for: their names, bounds and sizes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from d3roc.identification.fit_data import FitData
from d3roc.identification.hypothesis import Hypothesis
from d3roc.models import Model
from d3roc.models.base import entries_named, positive_parameters

Bounds = tuple[float, float]
NO_EFFECT = 1e-5  # of a whole guess on the innovations, in standard deviations


class Unknown(NamedTuple):
    place: int  # among the model's constants
    unit: float
    bounds: Bounds
    given: Bounds  # by the user; the integrator may allow less


def parse(unknown: Any, model: Model) -> tuple[dict[str, list[str]], dict[int, Bounds]]:
    """The numbers that each name stands for, and each number's bounds by its position."""
    listed = [unknown] if isinstance(unknown, str) else unknown
    if not isinstance(listed, Sequence | Mapping) or not all(isinstance(n, str) for n in listed):
        raise TypeError('unknown must list names, or map them to bounds: {"mass": (0.5, 2)}')
    guesses, groups, bounds = model.parameter_values(), {}, {}
    for name in listed:
        ends = listed[name] if isinstance(listed, Mapping) else None
        try:
            low, high = (
                float(side if end is None else end)
                for end, side in zip(
                    (None, None) if ends is None else ends, (-np.inf, np.inf), strict=True
                )
            )
        except (TypeError, ValueError):
            raise ValueError(f"unknown[{name!r}] must be (low, high), not {ends!r}") from None
        groups[name] = entries_named(name, guesses)
        for entry in groups[name]:
            if not (low < high and low <= guesses[entry] <= high):
                raise ValueError(
                    f"unknown[{name!r}] is ({low:g}, {high:g}), which must be a range that holds "
                    f"the model's guess, {guesses[entry]:g}"
                )
            if (place := list(guesses).index(entry)) in bounds:
                raise ValueError(f"unknown names {entry!r} twice")
            # A car of no length is refused, and not merely wrong.
            is_length = model.native.is_car or entry in positive_parameters(model)
            bounds[place] = max(low, 1e-3 * guesses[entry]) if is_length else low, high
    return groups, bounds


def describe(fit_data: FitData, first: Hypothesis, place: int, bounds: Bounds) -> Unknown:
    low, high = sorted(_before_stiffness(fit_data, place, way) for way in (-1, 1))
    if low == high:
        low, high = bounds
    return Unknown(
        place,
        _unit(fit_data, first, place, bounds),
        (max(low, bounds[0]), min(high, bounds[1])),
        bounds,
    )


def _before_stiffness(fit_data: FitData, place: int, way: int) -> float:
    """How far a guess may shrink or grow. Beyond, a fit would use the integrator's own errors."""
    model, states = fit_data.model, fit_data.states
    name, guess = list(model.parameter_values().items())[place]
    assert states is not None

    def is_stiff(octaves: float) -> bool:
        changed = model.with_parameters({name: guess * 2 ** (way * octaves)})
        return changed.stiffness(states, fit_data.controls) is not None

    if not guess or is_stiff(0):
        return float(guess)
    sound, stiff = 0.0, 7.0
    if not is_stiff(stiff):
        return float(np.copysign(np.inf, way * guess))
    for _ in range(6):
        middle = (sound + stiff) / 2
        sound, stiff = (sound, middle) if is_stiff(middle) else (middle, stiff)
    return float(guess * 2 ** (way * sound))


def _unit(fit_data: FitData, first: Hypothesis, place: int, bounds: Bounds) -> float:
    """The size below which a parameter is small.

    For a guess of zero, or one too small to have any effect, it is a size that the logs show.
    """
    guess = abs(first.constants[place])
    if (
        guess
        and not _effect(fit_data, first, place, first.constants[place] / 10) * guess < NO_EFFECT
    ):
        return float(guess / 10)
    effect = _effect(fit_data, first, place, 1e-6 if bounds[1] > 0 else -1e-6)
    shown = 1 / effect if effect > 1e-6 else guess / 10 or 1.0
    return float(max(min(shown, (bounds[1] - bounds[0]) / 4), guess / 10))


def _effect(fit_data: FitData, first: Hypothesis, place: int, step: float) -> float:
    """The standard deviations by which a unit of it moves the innovations."""
    moved = replace(
        first, constants=first.constants + step * (np.arange(len(first.constants)) == place)
    )
    (before, deviations), (after, _) = fit_data.predict([first.native(), moved.native()])
    squares = np.nansum(((after - before) / deviations)[fit_data.counts] ** 2)
    return float(np.sqrt(squares / len(fit_data)) / abs(step))
