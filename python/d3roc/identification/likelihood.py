"""The prediction error of a log, and its expansion, block by block."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from d3roc._checks import Array, Flags, Indices
from d3roc.identification.coordinates import Coordinates
from d3roc.identification.fit_data import BLOCKS, FitData, lead_for

STEP = 1e-5
BATCH = 16
STEEPEST = 1e100  # the squares of steeper slopes could overflow


@dataclass(frozen=True)
class Expansion:
    """Of each block's loss about `t`, in the coordinates `which`. The prior is not in it."""

    t: Array
    which: Indices
    gradients: Array  # (blocks, p)
    informations: Array  # (blocks, p, p): Fisher's

    def restricted(self, is_kept: Flags) -> "Expansion":
        informations = self.informations[:, is_kept][:, :, is_kept]
        return Expansion(self.t, self.which[is_kept], self.gradients[:, is_kept], informations)


class Likelihood:
    """Minus the log-likelihood of the filter's innovations."""

    def __init__(self, coordinates: Coordinates, fit_data: FitData) -> None:
        self.coordinates, self.fit_data, self.counts = coordinates, fit_data, fit_data.counts

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    def block_losses(self, points: Sequence[Array]) -> Array:
        """(points, blocks); infinite where the filter fails."""
        with np.errstate(all="ignore"):
            errors, deviations = self.errors(points).swapaxes(0, 1)
            losses = np.add.reduceat(
                (errors / deviations) ** 2 / 2 + np.log(deviations), self._edges()[:-1], axis=1
            )
        return np.where(np.isfinite(losses), losses, np.inf)

    def losses(self, points: Sequence[Array]) -> Array:
        """With the prior."""
        totals: Array = self.block_losses(points).sum(axis=1) + [
            self.coordinates.prior(t) for t in points
        ]
        return totals

    def expand(self, t: Array, is_wanted: Flags) -> Expansion:
        which = np.flatnonzero(is_wanted)
        steps = np.where(t[which] + STEP > self.coordinates.high[which], -STEP, STEP)
        points = np.tile(t, (len(which) + 1, 1))
        points[np.arange(len(which)) + 1, which] += steps
        with np.errstate(all="ignore"):
            slopes = np.concatenate(
                [self.errors(list(points[i : i + BATCH])) for i in range(0, len(points), BATCH)]
            )
            (errors, deviations), slopes = slopes[0], slopes[1:]
            slopes -= [errors, deviations]
            slopes *= [1 / deviations, np.sqrt(2) / deviations]
            slopes /= steps[:, None, None]
            slopes[~(np.abs(slopes) < STEEPEST).all(axis=(1, 2))] = 0
        # With these, the gradient and the information are those of a sum of squares.
        white = errors / deviations
        residuals, edges = np.array([white, (1 - white**2) / np.sqrt(2)]), self._edges()
        gradients, informations = [], []
        for block in map(slice, edges[:-1], edges[1:]):
            own = slopes[:, :, block].reshape(len(which), 2 * (block.stop - block.start))
            gradients.append(own @ residuals[:, block].ravel())
            informations.append(own @ own.T)
        return Expansion(t, which, np.array(gradients), np.array(informations))

    def _edges(self) -> Indices:
        return np.linspace(0, self.size, min(BLOCKS, self.size) + 1, dtype=np.intp)

    def errors(self, points: Sequence[Array]) -> Array:
        """(points, 2, readings): the errors, and their deviations."""
        both = self._predict(points).reshape(len(points), 2, -1)
        return both.take(np.flatnonzero(self.counts), axis=2)

    def _predict(self, points: Sequence[Array], lead: tuple[int, int] | None = None) -> Array:
        """NaN at a point that is no valid system, as when a variance has overflowed."""
        systems = {}
        with np.errstate(all="ignore"):
            for i, t in enumerate(points):
                with suppress(ValueError):
                    systems[i] = self.coordinates.hypothesis(t).native()
        if len(systems) == len(points):
            return self.fit_data.predict(list(systems.values()), lead, lead is None)
        found = np.full((len(points), 1 + (lead is None), *self.counts.shape), np.nan)
        if systems:
            found[list(systems)] = self.fit_data.predict(list(systems.values()), lead, lead is None)
        return found


class ForecastError(Likelihood):
    """The squared errors of forecasts, with each sensor weighted by its own at `t`."""

    def __init__(
        self,
        coordinates: Coordinates,
        fit_data: FitData,
        ahead: int | None,
        t: Array,
        stride: int = 0,
    ) -> None:
        super().__init__(coordinates, fit_data)
        self._lead = (ahead, stride) if ahead and stride else lead_for(ahead, len(fit_data), False)
        ages = np.concatenate([np.arange(len(each.controls)) for each in fit_data.stretches])
        self.counts = self.counts & (ages[:, None] >= np.add(ahead or 0, fit_data.unscored_rows))
        self.sizes: Array = self.sizes_at([t])[0]
        # Forecasts that overlap repeat one another.
        overlap = ahead or len(fit_data) / len(fit_data.stretches)
        weighted = (self.sizes + 1e-3 * coordinates.scales.readings) * np.sqrt(overlap)
        self._deviations = np.broadcast_to(weighted, self.counts.shape)[self.counts]

    def sizes_at(self, points: Sequence[Array]) -> Array:
        """(points, k): the root mean square of each sensor's errors."""
        errors = np.where(self.counts, self._gaps(points), 0)
        with np.errstate(all="ignore"):
            sizes: Array = np.sqrt(
                np.sum(errors**2, axis=1) / np.maximum(self.counts.sum(axis=0), 1)
            )
        return sizes

    def _gaps(self, points: Sequence[Array]) -> Array:
        expected = self._predict(points, self._lead)[:, 0]
        return self.coordinates.first.sensors.difference(
            self.fit_data.recording.measurements, expected
        )

    def errors(self, points: Sequence[Array]) -> Array:
        errors = self._gaps(points)[:, self.counts]
        return np.stack([errors, np.broadcast_to(self._deviations, errors.shape)], axis=1)
