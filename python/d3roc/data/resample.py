"""From samples at any times to transitions one model step apart."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from d3roc._checks import Array, Indices
from d3roc.data.table import MAX_ROWS, require_size

Flags = NDArray[np.bool_]

# Of a step. Clocks that count from 1970 round to a few tenths of a microsecond.
SLACK = 1e-4


@dataclass(frozen=True)
class Grid:
    """`values` has a row for each point; `usable` says if it and the next make a transition."""

    values: Array
    usable: Flags


def resample(
    seconds: Array,
    columns: list[Array],
    dt: float,
    max_gap: float | None,
    name: str,
    dropped: Counter[str],
) -> Grid:
    """Interpolates linearly, each column over its own cells, but never across a gap."""
    steps = np.diff(seconds)
    is_last = np.append(steps != 0, True)
    dropped["rows with a repeated time"] += int((~is_last).sum())
    usual = float(np.median(steps[steps > 0]))
    gap = 1.5 * max(dt, usual) if max_gap is None else max_gap

    breaks = (steps < 0) | (steps > gap)
    dropped["gaps in time"] += int((steps > gap).sum())
    dropped["jumps back in time"] += int((steps < 0).sum())
    first = np.flatnonzero(np.append(True, breaks))
    last = np.append(first[1:], len(seconds)) - 1
    spans = seconds[last] - seconds[first]
    require_size(name, int(spans.sum() / dt), MAX_ROWS, "model steps")

    # The stretches are laid end to end, well apart, so that one interpolation serves them all.
    origins = np.append(0, np.cumsum(spans + 2 * (gap + dt))[:-1])
    times = seconds + np.repeat(origins - seconds[first], last - first + 1)
    counts = np.floor(spans / dt + SLACK).astype(np.intp) + 1
    within: Indices = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    grid = np.repeat(origins, counts) + within * dt
    joined = np.append(within[1:] > 0, False)

    values = np.empty((len(grid), len(columns)))
    usable = joined.copy()
    for j, column in enumerate(columns):
        known = np.flatnonzero(~np.isnan(column))
        known = known[np.append(np.diff(times[known]) != 0, True)]
        values[:, j] = np.interp(grid, times[known], column[known])
        if len(known) < is_last.sum():
            usable &= _clear_of_holes(times[known], grid, dt, gap)
    dropped["transitions over missing cells"] += int((joined & ~usable).sum())
    return Grid(values, usable)


def _clear_of_holes(known: Array, grid: Array, dt: float, gap: float) -> Flags:
    edges = np.concatenate([[-np.inf], known, [np.inf]])
    holes_before = np.append(0, np.cumsum(np.diff(edges) > gap))
    start = np.searchsorted(edges, grid + SLACK * dt, side="right") - 1
    end = np.searchsorted(edges, grid + (1 - SLACK) * dt)
    clear: Flags = holes_before[end] == holes_before[start]
    return clear


def standstills(changes: Array, follows: Flags, steps: int) -> Flags:
    """Transitions in a stretch of at least `steps` in which no state moves beyond sensor jitter."""
    sizes = np.abs(changes)
    is_still = np.all(sizes <= 0.01 * np.quantile(sizes, 0.99, axis=0), axis=1)
    starts = np.append(True, is_still[1:] != is_still[:-1]) | ~follows
    stretch = np.cumsum(starts)
    long: Flags = is_still & (np.bincount(stretch)[stretch] >= steps)
    return long
