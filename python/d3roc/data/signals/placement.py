"""From samples at any times to a row for each step, with nothing made up in between."""

from collections import Counter
from dataclasses import replace

import numpy as np

from d3roc._checks import Array
from d3roc.data.formats import table as tables
from d3roc.data.signals.clock import COARSEST, typical_step
from d3roc.data.signals.resample import Grid, resample
from d3roc.data.signals.samples import Signal

# Of a step. A sensor whose readings are usually further from their rows gets a note.
NEAR = 0.2


def place(
    sensors: dict[str, Signal], dt: float, bridge: float, dropped: Counter[str]
) -> tuple[Grid, list[str]]:
    """Each sensor's nearest reading in each row, or NaN. Gaps up to `bridge` seconds keep rows.

    The grid has a last point more than it has rows, at which the last command ends.
    """
    anchor = _anchor(list(sensors.values()), dt)
    bridge = max(bridge, 2.5 * typical_step(anchor.row_times))
    grid = resample([anchor], dt, bridge, dropped)
    values, notes = np.full((len(grid.times) + 1, len(sensors)), np.nan), []
    for j, (name, signal) in enumerate(sensors.items()):
        rows, distances = _nearest(grid.times, signal.times)
        order = np.lexsort((distances, rows))
        chosen = order[np.append(True, np.diff(rows[order]) > 0)]
        chosen = chosen[distances[chosen] <= 0.55 * dt]
        values[rows[chosen], j] = signal.values[chosen]
        if len(chosen) and (typical := np.quantile(distances[chosen], 0.75)) > NEAR * dt:
            notes.append(
                f"{signal.table.name}: {name!r} is read between the model's steps, often "
                f"{typical:.2g} s from the row that it is given to. A shorter dt makes that smaller"
            )
    times = np.append(grid.times, grid.times[-1] + dt)
    return Grid(times, values, np.append(grid.usable, False), anchor, COARSEST * dt), notes


def _nearest(grid: Array, times: Array) -> tuple["np.ndarray", Array]:
    rows = np.searchsorted((grid[1:] + grid[:-1]) / 2, times)
    return rows, np.abs(times - grid[rows])


def _anchor(sensors: list[Signal], dt: float) -> Signal:
    """The rows' clock: the slowest that keeps up with the model, or else the slowest of all."""
    steps = {id(each): typical_step(each.row_times) for each in sensors}
    slowest = max(sensors, key=lambda each: steps[id(each)])
    quick = [each for each in sensors if 0 < steps[id(each)] <= COARSEST * dt]
    anchor = max(quick, key=lambda each: steps[id(each)], default=slowest)
    first = min(each.row_times[0] for each in sensors)
    last = max(each.row_times[-1] for each in sensors)
    overhang = anchor.row_times[0] - first + last - anchor.row_times[-1]
    tables.require_size(anchor.table.name, int(overhang / dt), tables.MAX_ROWS, "model steps")
    # The rows go on while any sensor does, and meet the readings of the slowest if they can.
    times = anchor.row_times
    if steps[id(anchor)] < 0.7 * dt:
        phase = slowest.times[0] - dt * np.floor((slowest.times[0] - times[0]) / dt + 1e-6)
        times = times[np.abs(times - phase).argmin() :]
    before = times[0] - dt * np.arange(round((times[0] - first) / dt - 0.1), 0, -1)
    after = times[-1] + dt * np.arange(1, round((last - times[-1]) / dt - 0.1) + 1)
    times = np.concatenate([before, times, after])
    rows = anchor.rows[np.searchsorted(anchor.times, times).clip(max=len(anchor.rows) - 1)]
    return replace(anchor, times=times, values=np.zeros(len(times)), rows=rows, row_times=times)
