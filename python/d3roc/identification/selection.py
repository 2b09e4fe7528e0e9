"""Model selection by cross-validation, and the standard errors of a fit.

Both leave out one block at a time. On the blocks' expansions that needs no new fit.
"""

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.identification.coordinates import DYNAMICS, Coordinates, Point
from d3roc.identification.likelihood import Expansion
from d3roc.identification.scoring import totals

# In nats on held-out rows. A term that is not there gains this much about once in seventy.
WORTHWHILE = 2.0
# A term that the others mimic so well would only make their values meaningless.
INDISTINCT = 300.0


def lowers_held_out_loss(gains: Array, least: float = WORTHWHILE) -> bool:
    """Whether the blocks' gains sum to more than `least`, and than their standard error."""
    return bool(gains.sum() > max(least, gains.std(ddof=1) * np.sqrt(len(gains))))


class Folds:
    def __init__(self, expansion: Expansion, coordinates: Coordinates) -> None:
        self.expansion, self.coordinates = expansion, coordinates
        self._gradient, self._information = totals(expansion, coordinates)
        which = expansion.which
        self._room = (coordinates.low - expansion.t)[which], (coordinates.high - expansion.t)[which]
        self._to_usual = (coordinates.nominal - expansion.t)[which]
        self.is_at_bound: Flags = ((self._room[0] > -1e-9) & (self._gradient > 0)) | (
            (self._room[1] < 1e-9) & (self._gradient < 0)
        )

    def steps(self, is_in: Flags) -> Array:
        """(blocks, p): to the optimum without each block. The rest go to their nominal values."""
        expansion, moves = self.expansion, is_in & ~self.is_at_bound
        steps = np.tile(np.where(is_in, 0, self._to_usual), (len(expansion.gradients), 1))
        informations = self._information - expansion.informations
        gradients = self._gradient - expansion.gradients + informations @ steps[0]
        own = informations[:, moves][:, :, moves]
        own *= 1 + 1e-11 * np.eye(moves.sum())  # the prior may have drowned in rounding
        steps[:, moves] = -np.linalg.solve(own, gradients[:, moves, None])[..., 0]
        return steps

    def held_out_losses(self, steps: Array) -> Array:
        bends = (self.expansion.informations @ steps[..., None])[..., 0]
        losses: Array = np.sum(steps * (self.expansion.gradients + bends / 2), axis=1)
        return losses

    def choose(self, point: Point, is_optional: Flags, least: float) -> Flags:
        """Adds and drops optional coordinates, the clearest first. Returns those to fit."""
        which = self.expansion.which
        is_in, optional, changes = (
            point.is_free[which],
            np.flatnonzero(is_optional[which]),
            np.zeros(len(which)),
        )
        is_dynamic = self.coordinates.where(*DYNAMICS)[which]
        while True:
            present, worth = self.held_out_losses(steps := self.steps(is_in)), {}
            for i in optional[changes[optional] < 2]:
                other = self.steps(is_in ^ (np.arange(len(which)) == i))
                gains = (present - self.held_out_losses(other)) * (-1 if is_in[i] else 1)
                # A lag or a memory that would have to be negative is none.
                is_possible = (steps if is_in[i] else other)[:, i].mean() > self._room[0][i]
                is_possible &= (is_in[i] and not is_dynamic[i]) or self.inflation(
                    i, is_in
                ) < INDISTINCT
                if (is_possible and lowers_held_out_loss(gains, least)) != is_in[i]:
                    worth[i] = (is_in[i], -gains.sum() if is_in[i] else gains.sum())
            if not worth:
                break
            toggled = max(worth, key=worth.__getitem__)
            is_in[toggled] ^= True
            changes[toggled] += 1
        is_free = point.is_free.copy()
        is_free[which] = is_in
        return is_free

    def inflation(self, i: int, is_in: Flags) -> float:
        """Of a coordinate's variance, because the others are not known."""
        others, information = (
            is_in & ~self.is_at_bound & (np.arange(len(is_in)) != i),
            self._information,
        )
        mimic = np.linalg.lstsq(
            information[others][:, others], information[others, i], rcond=1e-15
        )[0]
        return float(
            information[i, i] / max(information[i, i] - information[i, others] @ mimic, 1e-100)
        )

    def covariance(self) -> Array:
        """Of the coordinates: the blocks' sandwich, but never less than the information implies."""
        steps = self.steps(np.ones(len(self._gradient), dtype=bool))
        sandwich = np.atleast_2d(np.cov(steps.T, bias=True)) * (len(steps) - 1)
        units = np.diag(self._information) ** -0.5
        spectrum, axes = np.linalg.eigh(self._information * np.outer(units, units))
        implied = (axes / np.maximum(spectrum, 1e-14)) @ axes.T * np.outer(units, units)
        # Twenty blocks cannot give the correlations of many coordinates, but do give each size.
        ratios = np.sqrt(np.maximum(np.diag(sandwich) / np.diag(implied), 1))
        covariance: Array = implied * np.outer(ratios, ratios)
        return covariance
