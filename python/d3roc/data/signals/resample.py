"""From samples at any times to transitions one model step apart."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from d3roc._checks import Array, Flags, Indices
from d3roc.data.formats import table as tables
from d3roc.data.recording import SLACK
from d3roc.data.signals.clock import COARSEST, typical_step
from d3roc.data.signals.samples import Signal, slowest
from d3roc.data.signals.silences import silences_of

# Interpolating between rows h apart takes about h / 3 dt off the noise's variance. With rows this
# share of a step apart or more, the rows themselves are the grid.
SPARSE = 0.28
SHORTEST = 0.55
# A control that changes more often than this in a step is a continuous signal, not a command.
CONTINUOUS = 2.5


@dataclass(frozen=True)
class Grid:
    """`usable` says of each point if it and the next make a transition."""

    times: Array
    states: Array
    usable: Flags
    anchor: Signal
    gap: float

    def lines(self) -> Indices:
        """For each point, the first row of the log that is not before it."""
        at = np.searchsorted(self.anchor.times, self.times - 1e-6)
        lines: Indices = self.anchor.table.lines[
            self.anchor.rows[at.clip(max=len(self.anchor.rows) - 1)]
        ]
        return lines


def resample(states: list[Signal], dt: float, max_gap: float | None, dropped: Counter[str]) -> Grid:
    """Each state is interpolated over its own cells, but never across a gap."""
    anchor = slowest(states)
    rows, steps = anchor.row_times, np.diff(anchor.row_times)
    typical = float(np.median(steps)) if len(steps) else dt
    gap = COARSEST * max(dt, min(typical, COARSEST * dt)) if max_gap is None else max_gap
    breaks = steps > gap + SLACK * dt
    dropped["gaps in time"] += int(breaks.sum()) - dropped["jumps back in time"]
    first = np.flatnonzero(np.append(True, breaks))
    last = np.append(first[1:], len(rows)) - 1
    spans = rows[last] - rows[first]
    tables.require_size(anchor.table.name, int(spans.sum() / dt), tables.MAX_ROWS, "model steps")

    if min(typical, typical_step(rows)) >= SPARSE * dt:
        times, joined = _along_rows(rows, np.repeat(last, last - first + 1), dt)
    else:
        counts = np.floor(spans / dt + SLACK).astype(np.intp) + 1
        within = _positions(counts)
        times, joined = (
            np.repeat(rows[first], counts) + within * dt,
            np.append(within[1:] > 0, False),
        )
    usable = joined.copy()
    for signal in states:
        if signal.row_times is not rows or len(signal.times) < len(rows):
            usable &= _clear_of_holes(signal.times, times, dt, gap)
    dropped["transitions over missing cells"] += int((joined & ~usable).sum())
    values = np.column_stack([np.interp(times, each.times, each.values) for each in states])
    return Grid(times, values, usable, anchor, gap)


def _positions(counts: Indices) -> Indices:
    """0 to count - 1, for each count in turn."""
    within: Indices = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return within


def _along_rows(rows: Array, ends: Indices, dt: float) -> tuple[Array, Flags]:
    """From each row to the one nearest a step later. `ends` has the last row of each's stretch."""
    later = np.searchsorted(rows, rows + dt).clip(max=ends)
    is_overshot = (rows[later] - rows - dt > dt + rows - rows[later - 1]) & (
        rows[later - 1] - rows >= SHORTEST * dt
    )
    later -= is_overshot & (later > np.arange(len(rows)))
    is_joined = rows[later] - rows >= np.where(later == ends, 0.75, SHORTEST) * dt
    following, chain, row = np.where(is_joined, later, ends + 1).tolist(), [], 0
    while row < len(rows):
        chain.append(row)
        row = following[row]
    # Among steady rows, a stray length more likely means a wrong stamp.
    spans = rows[later] - rows
    is_stray = is_joined & (np.abs(np.abs(spans - dt) - 0.5 * dt) < 0.1 * dt)
    if is_stray.mean() < 0.02:
        is_joined &= ~is_stray
    # A gap that the user lets be bridged is cut into steps.
    lengths = np.where(is_joined[chain], rows[later[chain]] - rows[chain], 0)
    counts = np.maximum(np.round(lengths / dt - 0.01), 1).astype(np.intp)
    times = np.repeat(rows[chain], counts) + _positions(counts) * np.repeat(
        lengths / counts, counts
    )
    return times, np.repeat(is_joined[chain], counts)


def _clear_of_holes(known: Array, grid: Array, dt: float, gap: float) -> Flags:
    edges = np.concatenate([[-np.inf], known, [np.inf]])
    holes_before = np.append(0, np.cumsum(np.diff(edges) > gap + SLACK * dt))
    start = np.searchsorted(edges, grid + SLACK * dt, side="right") - 1
    end = np.searchsorted(edges, np.append(grid[1:], grid[-1] + dt) - SLACK * dt)
    clear: Flags = holes_before[end] == holes_before[start]
    return clear


class Control:
    """What acted in each transition. A command holds until the next, and is averaged over it."""

    def __init__(self, signal: Signal, dt: float) -> None:
        self.signal, self.dt = signal, dt
        changes = np.flatnonzero(np.append(True, np.diff(signal.values) != 0))
        self.starts, self.levels = signal.times[changes], signal.values[changes]
        self.is_continuous = len(changes) > 2 and np.median(np.diff(self.starts)) < dt / CONTINUOUS
        self.areas = np.append(0, np.cumsum(self.levels[:-1] * np.diff(self.starts)))

    def _is_lost(self, start: Array, end: Array, last_time: float) -> Flags:
        silences = silences_of(self.signal, self.dt, last_time)
        following = np.searchsorted(silences[:, 1], start + SLACK * self.dt, side="right")
        lost: Flags = np.append(silences[:, 0], np.inf)[following] < end - SLACK * self.dt
        return lost

    def during(self, grid: Grid, at: Indices, delay: float) -> Array:
        """For the transitions that start at these points. NaN where it is not known."""
        signal, slack = self.signal, SLACK * self.dt
        start, end = grid.times[at] - delay, grid.times[at + 1] - delay
        if signal.is_logged_with_states and abs(delay / self.dt - round(delay / self.dt)) < SLACK:
            # Whole steps are counted in points, which need not be exactly dt apart.
            earlier = (at - round(delay / self.dt)).clip(min=0)
            is_near = np.abs(grid.times[earlier] - start) < 0.45 * self.dt
            start = np.where(is_near, grid.times[earlier], start)
            end = np.where(is_near & grid.usable[earlier], grid.times[earlier + 1], end)
        first = np.searchsorted(self.starts, start + slack, side="right") - 1
        last = np.searchsorted(self.starts, end - slack, side="right") - 1
        area = self.areas[last] + self.levels[last] * (end - self.starts[last])
        area -= self.areas[first] + self.levels[first] * (start - self.starts[first])
        values = np.where(first == last, self.levels[first], area / (end - start))

        is_known = (first >= 0) & ~self._is_lost(start, end, grid.times[-1])
        if self.is_continuous or signal.is_logged_with_states:
            after = np.searchsorted(signal.times, start - slack).clip(max=len(signal.times) - 1)
            is_close = (
                signal.times[after] - signal.times[(after - 1).clip(min=0)] <= grid.gap + slack
            )
            is_close &= start <= signal.times[-1]
            if self.is_continuous:
                values = np.where(is_close, np.interp(start, signal.times, signal.values), values)
            if signal.is_logged_with_states:  # so a hole is a lost value, not a pause in commands
                is_known &= is_close | (np.abs(signal.times[after] - start) <= slack)
        return np.where(is_known, values, np.nan)
