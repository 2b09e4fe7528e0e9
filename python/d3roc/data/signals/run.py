"""One log on the model's grid, with commands that can still be shifted in time."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from d3roc._checks import Array, Indices
from d3roc.data.recording import Provenance, Recording, Source
from d3roc.data.signals.resample import Control, Grid


@dataclass
class Run:
    grid: Grid
    commands: list[Control]
    dropped: Counter[str]
    parameters: dict[str, Array] = field(default_factory=dict)  # at the points of the grid
    sigma: Array | None = None  # likewise

    def controls(self, points: Indices, delay: float) -> Array:
        return np.column_stack([each.during(self.grid, points, delay) for each in self.commands])

    def record(self, delay: float, *, to_the_end: bool = False) -> Recording:
        """With `to_the_end`, the last row of each stretch has its command too."""
        grid, table = self.grid, self.grid.anchor.table
        points = np.arange(len(grid.times) - 1) if to_the_end else np.flatnonzero(grid.usable)
        controls = np.full((len(grid.times), len(self.commands)), np.nan)
        controls[points] = self.controls(points, delay)
        return Recording(
            grid.times,
            grid.states,
            controls,
            follows=np.append(False, grid.usable[:-1]),
            delay=delay,
            provenance=Provenance({0: Source(table.name, table.unit, self.dropped)}, grid.lines()),
            parameters=self.parameters,
            sigma=self.sigma,
        )
