"""Where a GP puts its centres, and the cells into which it pools long logs."""

from bisect import bisect_left

import numpy as np

from d3roc._checks import Array, Indices
from d3roc._core import wrap_angle
from d3roc.noise.gp.basis import Flags, embed

SEARCH_CELLS = 1500
FINAL_CELLS = 20_000


class Cells:
    """A grid just fine enough that about `limit` of its cells hold rows."""

    def __init__(self, points: Array, scale: Array, limit: int) -> None:
        self._columns = points.T
        self._cell: Indices = np.arange(len(points))
        if len(points) <= limit:
            return
        scaled = (points - points.mean(axis=0)) / scale
        sample = scaled[:: max(1, len(points) // (8 * limit))]
        widths = 1e-3 * 1.25 ** np.arange(100)
        width = widths[
            bisect_left(widths[:-1], True, key=lambda w: len(np.unique(_keys(sample, w))) <= limit)
        ]
        self._cell = np.unique(_keys(scaled, width), return_inverse=True)[1]

    def pool(self, values: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Each cell's weighted mean point and mean value, and its total weight."""
        total = np.bincount(self._cell, weights).astype(float)
        *point, value = (
            np.bincount(self._cell, weights * column) / total for column in [*self._columns, values]
        )
        return np.column_stack(point), value, total

    def spread(self, values: Array) -> Array:
        """From a value for each cell to one for each row."""
        rows: Array = values[self._cell]
        return rows


class Layout:
    def __init__(self, points: Array, periodic: Flags) -> None:
        # Column by column in memory, which is how the cells read them.
        self.points = np.asfortranarray(np.where(periodic, wrap_angle(points), points))
        self.periodic = periodic
        spread = self.points.std(axis=0)
        self.scale = np.where(spread > 1e-12 * np.abs(self.points).max(axis=0), spread, 1.0)
        self.search = Cells(self.points, self.scale, SEARCH_CELLS)
        self.final = Cells(self.points, self.scale, FINAL_CELLS)
        ones = np.ones(len(points))
        candidates = self.search.pool(ones, ones)[0]
        count = 32 if points.shape[1] == 1 else 64
        self.centers = candidates[_spread_out(embed(candidates, self.scale, periodic), count)]


def _keys(scaled: Array, width: float) -> Indices:
    """One whole number for each grid cell: a hash of its coordinates."""
    keys = np.zeros(len(scaled), dtype=np.intp)
    for column in scaled.T:
        keys = keys * 1_000_003 + np.floor(column / width).astype(np.intp)
    return keys


def _spread_out(points: Array, count: int) -> list[int]:
    """Farthest-point sampling: covers rare corners of the data as well as its bulk."""
    chosen = [int(np.argmin(np.sum((points - points.mean(axis=0)) ** 2, axis=1)))]
    gaps = np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        if gaps.max() < 1e-12:
            break
        chosen.append(int(np.argmax(gaps)))
    return chosen
