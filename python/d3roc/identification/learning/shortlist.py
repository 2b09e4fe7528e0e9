"""Which of the library's many terms are worth a pass of the filter.

It regresses the smoother's residuals on them. That is quick but biased, so it decides nothing.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from d3roc._checks import Array
from d3roc.identification.learning.library import Library, values_of
from d3roc.identification.learning.motion import Motion
from d3roc.models.correction import Correction, Product

PICKS = 5  # for each target and each length of the average
AVERAGED = (1, 6)  # rows. An average favours what adds up over a forecast.
HALVES = 8  # blocks, of which every other one is held out
LEAST_EFFECT = 0.3  # of a command's usual one
RIDGE = 20.0  # rows


class Pick(NamedTuple):
    share: float  # of its target's residuals that it explains
    product: Product


class Regression:
    """`deviations` (c,) are those of the noise that the smoother assumed."""

    def __init__(self, motion: Motion, correction: Correction | None, deviations: Array) -> None:
        self.motion, self.deviations = motion, deviations
        directions = motion.directions / deviations
        residuals = np.nan_to_num(motion.residuals(correction)) / deviations
        # (targets, rows): how much each row shows of a target, and its residual in those units.
        self._weights = np.linalg.norm(directions, axis=2)
        self._scores = np.sum(directions * residuals, axis=2) / np.maximum(self._weights, 1e-100)

    def unit(self, target: int) -> float:
        """What does as much on this target as the noise."""
        return float(1 / np.sqrt(np.mean(self._weights[target] ** 2) + 1e-200))

    def residuals(self, target: int) -> Array:
        """In the target's own units. NaN where a command has next to no effect."""
        weights = self._weights[target]
        is_shown = weights * self.unit(target) > LEAST_EFFECT
        return np.asarray(self._scores[target] / np.where(is_shown, weights, np.nan))

    def picks(
        self,
        library: Library,
        kept: Sequence[Product],
        barred: Collection[Product],
        count: int = PICKS,
    ) -> list[Pick]:
        """By orthogonal matching pursuit, with the best first."""
        candidates = library.candidates(kept)
        values = values_of(self.motion.model, candidates, self.motion.points)
        values /= np.abs(values).max(axis=1, keepdims=True) + 1e-300
        table = values.astype(np.float32)
        places = {factors: i for i, factors in enumerate(candidates)}
        # Of two that explain about as much, the simpler one wins.
        merits = np.array([0.95 ** len(each) for each in candidates])
        found: dict[Product, float] = {}
        for target in library.targets:
            present, absent = (
                [places[e.factors] for e in products if e.target == target and e.factors in places]
                for products in (kept, barred)
            )
            own = merits.copy()
            own[absent] = 0
            weighted = table * (self._weights[target] * self.unit(target)).astype(np.float32)
            for rows in AVERAGED:
                columns, scores = _averaged(weighted, rows), _averaged(self._scores[target], rows)
                for i, share in _pursue(columns, scores, present, own, count):
                    product = Product(target, candidates[i])
                    found[product] = max(found.get(product, 0), share)
        return sorted((Pick(share, each) for each, share in found.items()), reverse=True)

    def explained(self, other: "Regression", product: Product) -> float:
        """The share of its averaged residuals that a term explains, with the weight of `other`."""
        (columns, scores), (own, wanted) = other.series(product), self.series(product)
        left = wanted - own * (columns @ scores) / (columns @ columns + 1e-300)
        return float(1 - left @ left / (wanted @ wanted + 1e-300))

    def series(self, product: Product) -> tuple[Array, Array]:
        """The term and its target's residuals, averaged."""
        values = values_of(self.motion.model, [product.factors], self.motion.points)[0]
        both = values * self._weights[product.target], self._scores[product.target]
        return _averaged(both[0], AVERAGED[-1]), _averaged(both[1], AVERAGED[-1])

    def held_out_share(self, values: Array, target: int) -> float:
        """Of the target's residuals: what these shrunk terms explain on blocks that they lack."""
        columns = values * self._weights[target] * self.unit(target)
        scores, rows = self._scores[target], np.arange(values.shape[1])
        is_odd, left = rows * HALVES // len(rows) % 2 == 1, 0.0
        for is_fitted in (is_odd, ~is_odd):
            own = columns[:, is_fitted]
            weights = np.linalg.solve(
                own @ own.T + RIDGE * np.eye(len(own)), own @ scores[is_fitted]
            )
            left += np.sum((scores - weights @ columns)[~is_fitted] ** 2)
        return float(1 - left / (scores @ scores + 1e-300))


def _averaged(series: NDArray[Any], rows: int) -> NDArray[Any]:
    end = series.shape[-1] // rows * rows
    return series if rows == 1 else np.asarray(sum(series[..., i:end:rows] for i in range(rows)))


def _pursue(
    columns: NDArray[np.float32], scores: Array, kept: list[int], merits: Array, picks: int
) -> list[tuple[int, float]]:
    whole = np.einsum("ij,ij->i", columns, columns).astype(float)
    left, found = whole.copy(), []
    residual = (scores / (np.linalg.norm(scores) + 1e-300)).astype(np.float32)
    axes = np.empty((0, len(scores)), dtype=np.float32)
    for count in range(len(kept) + picks):
        if count < len(kept):
            i = kept[count]
        else:
            shares = np.where(left > 1e-3 * whole, (columns @ residual) ** 2, 0) / (
                abs(left) + 1e-30
            )
            if not shares[i := int(np.argmax(merits * shares))] > 0:
                break
            found.append((i, float(shares[i])))
        axis = columns[i] - (axes @ columns[i]) @ axes
        axis /= np.linalg.norm(axis) + 1e-30
        axes = np.vstack([axes, axis])
        residual -= (axis @ residual) * axis
        left -= (columns @ axis) ** 2
    return found
