"""Model selection by cross-validation, and the standard errors of a fit.

Both leave out one block at a time. On the blocks' expansions that needs no new fit.
"""

import numpy as np

from d3roc._checks import Array, Flags, Indices
from d3roc.identification.coordinates import DYNAMICS, Coordinates, Point
from d3roc.identification.likelihood import Expansion
from d3roc.identification.scoring import totals

# In nats on held-out rows. A term that is not there gains this much about once in seventy.
WORTHWHILE = 2.0
# A term that the others mimic so well would only make their values meaningless.
INDISTINCT = 300.0
RIDGE = 1e-11  # since the prior may have drowned in rounding


def lowers_held_out_loss(gains: Array, least: float = WORTHWHILE) -> bool:
    """Whether the blocks' gains sum to more than `least`, and than their standard error."""
    total = gains.sum()
    return bool(total > least and total > gains.std(ddof=1) * np.sqrt(len(gains)))


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


class Folds:
    def __init__(self, expansion: Expansion, coordinates: Coordinates) -> None:
        self.expansion, self.coordinates = expansion, coordinates
        self._gradient, self._information = totals(expansion, coordinates)
        self._without_block = self._information - expansion.informations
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
        informations = self._without_block
        gradients = self._gradient - expansion.gradients + informations @ steps[0]
        own = informations[:, moves][:, :, moves]
        own *= 1 + RIDGE * np.eye(moves.sum())
        steps[:, moves] = -np.linalg.solve(own, gradients[:, moves, None])[..., 0]
        return steps

    def held_out_losses(self, steps: Array) -> Array:
        bends = _times(self.expansion.informations, steps)
        losses: Array = np.sum(steps * (self.expansion.gradients + bends / 2), axis=1)
        return losses

    def toggle(self, is_in: Flags, chosen: Indices) -> tuple[Array, Array]:
        """Each chosen coordinate is added, or dropped if it is in, and the others make up for it.

        Returns (blocks, chosen) twice: its step while it is in, and the held-out loss it saves.
        One factorisation of each block serves them all.
        """
        expansion, steps = self.expansion, self.steps(is_in)
        moves = np.flatnonzero(is_in & ~self.is_at_bound)
        is_moving = moves[:, None] == chosen
        is_inside = is_moving.any(axis=0)

        def parts(matrices: Array) -> tuple[Array, Array, Array]:
            rows = matrices[:, moves]
            return rows[:, :, moves], rows[:, :, chosen], matrices[:, chosen, chosen]

        # How the others follow a unit change of each.
        own, across, diagonal = parts(self._without_block)
        own *= 1 + RIDGE * np.eye(len(moves))
        follow = np.linalg.solve(own, np.where(is_inside, is_moving, -across))
        follow /= np.where(is_inside, np.sum(follow * is_moving, axis=1), 1)[:, None]

        slopes = self._gradient - expansion.gradients + _times(self._without_block, steps)
        curvature = diagonal * (1 + RIDGE) + np.sum(across * follow, axis=1)
        best = steps[:, chosen] - slopes[:, chosen] / np.maximum(curvature, RIDGE * diagonal)
        added = np.where(self.is_at_bound[chosen], 0, best)
        changes = np.where(is_in[chosen], self._to_usual[chosen], added) - steps[:, chosen]

        own, across, diagonal = parts(expansion.informations)
        slopes = expansion.gradients + _times(expansion.informations, steps)
        slope = np.sum(slopes[:, moves, None] * follow, axis=1) + ~is_inside * slopes[:, chosen]
        curvature = np.sum(follow * (own @ follow + 2 * ~is_inside * across), axis=1)
        rise = changes * (slope + changes * (curvature + ~is_inside * diagonal) / 2)
        return np.where(is_in[chosen], steps[:, chosen], added), np.where(
            is_in[chosen], rise, -rise
        )

    def choose(self, point: Point, is_optional: Flags, least: float) -> Flags:
        """Adds and drops optional coordinates, the clearest first. Returns those to fit."""
        which = self.expansion.which
        is_in, changes = point.is_free[which], np.zeros(len(which))
        is_dynamic = self.coordinates.where(*DYNAMICS)[which]
        while len(optional := np.flatnonzero(is_optional[which] & (changes < 2))):
            steps, all_gains = self.toggle(is_in, optional)
            worth = {}
            for i, step, gains in zip(
                optional.tolist(), steps.mean(axis=0), all_gains.T, strict=True
            ):
                # A lag or a memory that would have to be negative is none.
                is_wanted = (
                    step > self._room[0][i]
                    and lowers_held_out_loss(gains, least)
                    and ((is_in[i] and not is_dynamic[i]) or self.inflation(i, is_in) < INDISTINCT)
                )
                if is_wanted != is_in[i]:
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
