"""The numbers that are fitted, as one vector.

Each value is knee × sinh(its coordinate). So it moves by factors while it is large, and can still
reach zero, or cross it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.identification.hypothesis import Basis, Hypothesis
from d3roc.identification.scales import Scales
from d3roc.identification.unknowns import Unknown
from d3roc.models.correction import Correction

# Of a scale: below this a noise is as good as none, and it is never quite that.
SMALL_NOISE, LEAST_NOISE = 0.03, 1e-4
MAX_HISTORY = 900  # steps of latency over all the sensors, which the core's filter can hold


class Kind(IntEnum):
    CONSTANT = 0
    SENSOR = 1  # a variance
    PROCESS = 2  # likewise
    LAG = 3
    GAIN = 4
    OFFSET = 5
    MEMORY = 6  # κ, as a share of the most that ρ allows
    PERSISTENCE = 7  # ρ / (1 − ρ)
    CORRELATION = 8  # an entry of a triangular factor with a unit diagonal
    BUMP = 9
    DRIFT = 10
    LATENCY = 11
    SLEW = 12  # the steps that a rate limit takes over the commands' spread
    FLOOR = 13  # how far a saturation lies above the least command
    CEILING = 14  # and below the greatest
    WEIGHT = 15  # of a learned term


DYNAMICS = (Kind.CONSTANT, Kind.LAG, Kind.GAIN, Kind.OFFSET)


class Entry(NamedTuple):
    """`nominal` is the middle of a weak prior, and the value of an entry that is not fitted."""

    kind: Kind
    place: int
    knee: float
    nominal: float
    width: float  # of the prior, in the coordinate
    low: float = -np.inf
    high: float = np.inf


@dataclass(frozen=True, eq=False)
class Point:
    t: Array
    is_free: Flags


class Coordinates:
    def __init__(
        self,
        first: Hypothesis,
        scales: Scales,
        unknowns: Sequence[Unknown],
        basis: Basis | None,
        correction: Correction | None = None,
        weights: Sequence[Entry] = (),
    ) -> None:
        """`weights` are those of the correction's terms, and come last."""
        self.unknowns, self.correction = unknowns, correction
        self.first, self.scales = replace(first, basis=basis), scales
        c, bumps = len(first.variances), 0 if basis is None else len(basis.centers)
        entries = [
            Entry(Kind.CONSTANT, i, unit, first.constants[i], 3, *bounds)
            for i, unit, bounds, _ in unknowns
        ]
        for kind, sizes, places in [
            (Kind.SENSOR, scales.readings, np.flatnonzero(np.isnan(first.sensors.sigma))),
            (Kind.PROCESS, scales.noise, np.arange(c)),
        ]:
            entries += [
                Entry(
                    kind,
                    i,
                    (SMALL_NOISE * sizes[i]) ** 2,
                    0.25 * sizes[i] ** 2 * (kind is Kind.SENSOR or not scales.is_quiet[i]),
                    10,
                    0,
                )
                for i in places.tolist()
            ]
        for j, size in enumerate(scales.controls):
            entries += [
                Entry(Kind.LAG, j, 1, 0, 3, 0, 1e4),
                Entry(Kind.GAIN, j, 0.1, 1, 1),
                Entry(Kind.OFFSET, j, size, 0, 2),
                Entry(Kind.DRIFT, j, 1e-4 * size, 0, 10, 0),
            ]
        for j in range(c):
            entries += [
                Entry(Kind.MEMORY, j, 0.03, 0, 4, 0, 1),
                Entry(Kind.PERSISTENCE, j, 1, 9, 2, 0.05, 1000),
            ]
        entries += [
            Entry(Kind.CORRELATION, i * c + j, 1, 0, 1.5, -20, 20)
            for i in range(c)
            for j in range(i)
        ]
        entries += [Entry(Kind.BUMP, i, 4, 0, 0.4, -10, 10) for i in range(c * bumps)]
        most = MAX_HISTORY / len(first.latency)
        entries += [
            Entry(Kind.LATENCY, i, 4, age, 3, 0, max(most, age))
            for i, age in enumerate(first.latency)
        ]
        for j, width in enumerate(np.ptp(scales.command_range, axis=0)):
            knee = 0.2 * max(width, 1e-4 * scales.controls[j])
            entries += [
                Entry(Kind.SLEW, j, 1, 0, 3, 0, 1e4),
                Entry(Kind.FLOOR, j, knee, 0, 3, 0, 0.9 * width),
                Entry(Kind.CEILING, j, knee, 0, 3, 0, 0.9 * width),
            ]
        kinds, places, self.knees, nominal, self.widths, low, high = map(
            np.array, zip(*entries, *weights, strict=True)
        )
        self.kinds, self.places = kinds.astype(int), places.astype(int)
        self.nominal, self.low, self.high = (self.of(each) for each in (nominal, low, high))
        self._nominal_values = nominal
        # A fit makes thousands of hypotheses.
        self._of_kind = [np.flatnonzero(self.kinds == kind) for kind in Kind]
        self._least_sensor = (LEAST_NOISE * scales.readings) ** 2 * np.isnan(first.sensors.sigma)
        self._least_process = (LEAST_NOISE * scales.noise) ** 2

    def of(self, values: Array | float) -> Array:
        t: Array = np.arcsinh(values / self.knees)
        return t

    def values(self, t: Array) -> Array:
        values: Array = self.knees * np.sinh(t)
        return values

    def where(self, *kinds: Kind) -> Flags:
        is_chosen = np.zeros(len(self.kinds), dtype=bool)
        for kind in kinds:
            is_chosen[self._of_kind[kind]] = True
        return is_chosen

    def prior(self, t: Array) -> float:
        return float(np.sum(((t - self.nominal) / self.widths) ** 2) / 2)

    def hypothesis(self, t: Array) -> Hypothesis:
        # A gain that is not fitted must be exactly one, whatever the rounding of sinh.
        values = np.where(t == self.nominal, self._nominal_values, self.values(t))
        first, c = self.first, len(self.first.variances)
        (
            constants, sensors, process, lags, gains, offsets, memory, persistence,
            correlations, bumps, drift, latency, slew, floors, ceilings, weights,
        ) = (values[each] for each in self._of_kind)  # fmt: skip

        def filled(kind: Kind, own: Array, nominal: Array) -> Array:
            nominal.put(self.places[self._of_kind[kind]], own)
            return nominal

        correlation, rho = first.correlation, 1 - 1 / (1 + persistence)
        if correlations.any():
            factor = filled(Kind.CORRELATION, correlations, np.eye(c))
            factor /= np.linalg.norm(factor, axis=1, keepdims=True)
            correlation = factor @ factor.T
        rate_limits, saturation = first.rate_limits, first.saturation
        if slew.any():
            rate_limits = np.where(slew > 0, self.scales.controls / (slew + 1e-100), np.inf)
        if floors.any() or ceilings.any():
            saturation = self._saturation(np.array([floors, ceilings]))
        return Hypothesis(
            sensors=first.sensors,
            constants=filled(Kind.CONSTANT, constants, first.constants.copy()),
            sigma=np.sqrt(filled(Kind.SENSOR, sensors, first.sigma**2) + self._least_sensor),
            variances=process + self._least_process,
            correlation=correlation,
            rho=rho,
            kappa=memory * (rho + 0.95),
            lags=lags,
            gains=gains,
            offsets=offsets,
            drift=drift,
            latency=latency,
            rate_limits=rate_limits,
            saturation=saturation,
            basis=first.basis,
            weights=bumps.reshape(c, -1),
            correction=self.correction.native.with_weights(weights) if self.correction else None,
        )

    def _saturation(self, cuts: Array) -> Array:
        inward = np.array([[1], [-1]])
        low, high = np.where(cuts > 0, self.scales.command_range + inward * cuts, -inward * np.inf)
        return np.array([np.minimum(low, high - 1e-6 * self.scales.controls), high])
