"""Finds a column in the wrong unit or place, or a wrong scale in the model, and names it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from d3roc._checks import Array
from d3roc._core import wrap_angle
from d3roc.models import Model

MAX_TRANSITIONS = 500
MIN_TRANSITIONS = 40
# How many times too large a column in each unit is.
UNITS = {
    "miles an hour": 3600 / 1609.344,
    "km/h": 3.6,
    "knots": 3600 / 1852,
    "feet": 1 / 0.3048,
    "centimetres or percent": 100.0,
    "millimetres": 1000.0,
    "degrees": 180 / np.pi,
    "revolutions a minute": 30 / np.pi,
    "multiples of g": 1 / 9.81,
}
# A state is suspect if it moves this many times faster or slower than the model says.
SUSPECT = 1.3
# Of the gain. A reversed speed explains as much as two reversed positions, and is likelier.
PER_COLUMN = 0.1
FAMILIAR = 0.5  # likewise: a factor that is a known unit's is likelier than any other
# A vehicle's slip angle turns its motion by less.
LEAST_ROTATION = np.radians(15)


@dataclass(frozen=True)
class ColumnFault:
    words: str
    columns: tuple[int, ...]  # in (x, u)
    factor: float | None  # by which they are too large; None if they are swapped or rotated
    is_familiar: bool = True
    misfit: float = np.nan  # what is left once it is corrected; see `misfit_of`


@dataclass(frozen=True)
class _Fit:
    """The size of the errors and of the motion, in the log's own units."""

    errors: Array
    motion: Array

    def gain(self, other: "_Fit") -> float:
        return float(np.sum(np.log(other.errors / self.errors)))

    def cures(self, other: "_Fit", is_sign: bool) -> bool:
        """Feedback against a steady push also shrinks the motion, but leaves it unexplained.

        A factor can mimic such a push. A sign cannot, so for that it is enough to remove most of a
        motion that did not happen.
        """
        is_cured = (self.errors < 0.6 * other.errors) & (self.errors < 0.55 * self.motion)
        is_cured |= is_sign & (self.errors < 0.4 * other.errors) & (other.errors > 4 * self.motion)
        return bool(is_cured.any()) and self.gain(other) > 0.4


class _Sample:
    """If it `is_centered`, steady errors and steady motion are left out."""

    def __init__(
        self,
        model: Model,
        states: Array,
        controls: Array,
        changes: Array,
        is_centered: bool = False,
    ) -> None:
        rows = np.linspace(0, len(states) - 1, min(len(states), MAX_TRANSITIONS)).astype(int)
        self.model, self.is_centered = model, is_centered
        self.changes = self._centered(changes[rows])
        self.points = np.hstack([states[rows], controls[rows]])
        self.size, self.motion = self.points.shape[1], _size(self.changes)

    def errors(self, order: list[int], factors: Array) -> Array:
        n = self.model.n
        points = self.points[:, order] / factors
        points[:, self.model.angles] = wrap_angle(points[:, self.model.angles])
        # The errors are not wrapped: a factor could then fold a sensor's noise away.
        x = points[:, :n]
        predicted = self.model.difference(self.model.step(x, points[:, n:]), x)
        errors: Array = self.changes[:, order[:n]] - self._centered(predicted) * factors[:n]
        return errors

    def _centered(self, changes: Array) -> Array:
        return changes - changes.mean(axis=0) if self.is_centered else changes

    def fit(self, swap: tuple[int, ...] = (), scaled: tuple[int, ...] = (), by: float = 1) -> _Fit:
        order, factors = list(range(self.size)), np.ones(self.size)
        factors[list(scaled)] = by
        if swap:
            order[swap[0]], order[swap[1]] = swap[1], swap[0]
        back = order[: self.model.n]
        errors = np.nan_to_num(_size(self.errors(order, factors)), nan=np.inf)[back]
        return _Fit(np.clip(errors, 1e-6 * self.motion + 1e-300, 1e100), self.motion)

    def predicted(self) -> Array:
        changes: Array = self.changes - self.errors(list(range(self.size)), np.ones(self.size))
        return changes

    def speeds(self) -> Array:
        """How many times as fast as the model says each state moves; one where it says nothing."""
        predicted = self.predicted()
        energy = np.sum(predicted**2, axis=0)
        speeds: Array = np.where(
            energy > 1e-14 * np.sum(self.changes**2, axis=0),
            np.sum(predicted * self.changes, axis=0) / energy,
            1,
        )
        return speeds

    def best_factor(self, scaled: tuple[int, ...], guesses: list[float]) -> tuple[float, _Fit]:
        from scipy.optimize import minimize_scalar

        def score(factor: float) -> float:
            return float(np.sum(np.log(self.fit(scaled=scaled, by=factor).errors)))

        guess = min(guesses, key=score)
        best = minimize_scalar(
            lambda x: score(guess * x),
            bounds=(0.8, 1.25),
            method="bounded",
            options={"xatol": 2e-3},
        )
        factor = float(guess * best.x)
        return factor, self.fit(scaled=scaled, by=factor)


def _size(values: Array) -> Array:
    """The mean of three quantiles. One sort is several times faster than `np.quantile`."""
    ordered = np.sort(np.abs(values.T))
    places = np.multiply([0.5, 0.7, 0.9], len(values) - 1)
    below, above = (ordered[:, each(places).astype(int)] for each in (np.floor, np.ceil))
    size = (below + places % 1 * (above - below)).mean(axis=1)
    return np.where(np.isnan(ordered[:, -1]), np.nan, size)


def misfit_of(model: Model, states: Array, controls: Array, changes: Array) -> float:
    """The sum of the logarithms of the states' errors in a step."""
    with np.errstate(all="ignore"):
        return float(np.log(_Sample(model, states, controls, changes).fit().errors).sum())


def find_unit_fault(
    model: Model, keys: list[str], states: Array, controls: Array, changes: Array
) -> ColumnFault | None:
    """One change that would explain much of the error. Angles must not be wrapped."""
    if len(states) < MIN_TRANSITIONS:
        return None
    # A guess that is a little off can give a slow state a steady error, which hides a wrong unit.
    samples = (_Sample(model, states, controls, changes, each) for each in (False, True))
    return next(filter(None, (_best_fault(each, keys) for each in samples)), None)


def _best_fault(sample: _Sample, keys: list[str]) -> ColumnFault | None:
    with np.errstate(all="ignore"):
        as_given, speeds = sample.fit(), sample.speeds()
        is_suspect = ~((speeds > 1 / SUSPECT) & (speeds < SUSPECT)) & np.isfinite(speeds)
        explanations = [] if sample.is_centered else [*_rotations(sample, keys)]
        if is_suspect.any():
            explanations += _explanations(sample, keys, speeds, is_suspect)
        found = [
            (
                fit.gain(as_given) - PER_COLUMN * len(fault.columns) + FAMILIAR * fault.is_familiar,
                replace(fault, misfit=float(np.log(fit.errors).sum())),
            )
            for fit, fault in explanations
            if fit.cures(as_given, fault.factor == -1)
        ]
    return max(found, key=lambda each: (each[0], each[1].words))[1] if found else None


def _rotations(sample: _Sample, keys: list[str]) -> Iterator[tuple[_Fit, ColumnFault]]:
    """Of two neighbouring columns, such as a position in a map that is not the heading's."""
    model, predicted = sample.model, sample.predicted()
    for i in range(model.n - 1):
        pair = [i, i + 1]
        expected, seen = predicted[:, pair] @ [1, 1j], sample.changes[:, pair] @ [1, 1j]
        angle = float(np.angle(np.vdot(expected, seen)))
        # A half turn is two wrong signs.
        if {*pair} & {*model.angles} or not LEAST_ROTATION < abs(angle) < np.pi - LEAST_ROTATION:
            continue
        points, changes = sample.points.copy(), sample.changes.copy()
        for table in (points, changes):
            turned = table[:, pair] @ [1, 1j] * np.exp(-1j * angle)
            table[:, pair] = np.c_[turned.real, turned.imag]
        words = (
            f"{keys[i]!r} and {keys[i + 1]!r} seem to be rotated by {np.degrees(angle):.0f} "
            "degrees from the model's axes. Turn them back by that, or correct the heading's zero"
        )
        fit = _Sample(model, points[:, : model.n], points[:, model.n :], changes).fit()
        yield fit, ColumnFault(words, (i, i + 1), None)


def _explanations(
    sample: _Sample, keys: list[str], speeds: Array, is_suspect: "np.ndarray"
) -> Iterator[tuple[_Fit, ColumnFault]]:
    n, size = sample.model.n, sample.size
    for group in (range(n), range(n, size)):
        for i, j in itertools.combinations(group, 2):
            if j - i <= 3:
                words = f"{keys[i]!r} and {keys[j]!r} seem to be swapped. Check the columns' order"
                yield sample.fit(swap=(i, j)), ColumnFault(words, (i, j), None)

    guesses = [-1.0, *UNITS.values(), *(x for s in speeds[is_suspect] if s for x in (s, 1 / s))]
    suspects = tuple(int(j) for j in np.flatnonzero(is_suspect))
    for scaled in dict.fromkeys([*((j,) for j in range(size)), suspects, suspects[:2]]):
        if len(scaled) == 1:
            words = f"{keys[scaled[0]]!r} seems to have the wrong sign"
            yield sample.fit(scaled=scaled, by=-1), ColumnFault(words, scaled, -1)
        factor, fit = sample.best_factor(scaled, guesses)
        if 1 / SUSPECT < factor < SUSPECT:
            continue
        names = " and ".join(repr(keys[j]) for j in scaled)
        seem = "seems" if len(scaled) == 1 else "seem"
        unit = min(UNITS, key=lambda name: abs(np.log(abs(factor) / UNITS[name])))
        is_familiar = True
        if abs(factor + 1) < 0.15:
            words, factor = f"{names} {seem} to have the wrong sign (a factor of {factor:.3g})", -1
        elif abs(factor / UNITS[unit] - 1) < 0.05:
            words = f"{names} {seem} to be {factor:.3g} times what the model expects, as in {unit}"
            words += f" (a factor of {UNITS[unit]:.3g}). If it is, convert it"
        else:
            j, is_familiar = int(np.argmax(sample.fit().errors / fit.errors)), False
            words = (
                f"{keys[j]!r} changes {speeds[j]:.2g} times as fast as the model predicts. Either "
                "a parameter that scales it, such as a wheelbase or a mass, is off by that "
                f"factor, or {names} {seem} to be {factor:.3g} times what the model expects"
            )
        yield fit, ColumnFault(words, scaled, factor, is_familiar)
