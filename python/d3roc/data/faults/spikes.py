"""Faults of sensors that show without a model: single outliers, and standstills."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.data.faults.transitions import MAX_NAMED, standstills
from d3roc.data.recording import Recording
from d3roc.data.series import rough_size

# Of the 90th percentile of a reading's distance from the middle of its neighbours. For Gaussian
# noise that is twenty standard deviations.
SPIKE = 10
MIN_READINGS = 30


def cleaned(
    run: Recording, names: list[str], drops_spikes: Sequence[bool], still_steps: int | None
) -> Recording:
    """Without its spikes, its standstills, and the rows that hold nothing at all."""
    values, dropped = run.measurements.copy(), Counter(run.source.dropped)
    warnings = []
    for name, column, drops in zip(names, values.T, drops_spikes, strict=False):
        rows = np.flatnonzero(~np.isnan(column))
        spikes = (
            rows[_spikes(column[rows], rows, np.cumsum(~run.follows)[rows])] if drops else rows[:0]
        )
        if len(spikes):
            column[spikes] = np.nan
            dropped["wild readings"] += len(spikes)
            places = ", ".join(run.place(row, row) for row in spikes[:MAX_NAMED])
            more = f" and {len(spikes) - MAX_NAMED} more" * (len(spikes) > MAX_NAMED)
            warnings.append(
                f"{run.source.name}: {name!r} leaps out and back at {places}{more}, so those "
                'readings were dropped. outliers="keep" keeps them'
            )
    is_kept = ~(np.isnan(values).all(axis=1) & np.isnan(run.controls.sum(axis=1)))
    if still_steps is not None:
        is_still = standstills(_changes(values), run.follows, still_steps, run.controls)
        dropped["rows at a standstill"] += int(np.sum(is_still & is_kept))
        is_kept &= ~is_still
    if np.isnan(run.controls[is_kept].sum(axis=1)).all():
        raise ValueError(
            f"{run.source.name} has no row with both a time for its readings and a command"
        )
    known = replace(
        run.provenance, sources={0: replace(run.source, dropped=dropped)}, warnings=warnings
    )
    return run.replace(measurements=values, provenance=known)[is_kept]


def _spikes(values: Array, rows: "np.ndarray", stretches: "np.ndarray") -> Flags:
    if len(values) < MIN_READINGS:
        return np.zeros(len(values), dtype=bool)
    before, now, after, gaps = values[:-2], values[1:-1], values[2:], np.diff(rows)
    bends = np.abs(now - (before + after) / 2)
    is_even = (stretches[:-2] == stretches[2:]) & (gaps[:-1] + gaps[1:] <= 3 * np.median(gaps))
    # A coarse sensor at rest bends by nothing, and then by its resolution.
    moves = np.abs(np.diff(values))
    typical = max(np.quantile(bends, 0.9), np.median(moves[moves > 0]) if moves.any() else 0)
    is_spike = (
        is_even
        & (bends > SPIKE * rough_size(bends, typical))
        & (np.abs(after - before) < 0.5 * bends)
    )
    return np.pad(is_spike, 1)


def _changes(values: Array) -> Array:
    """From each sensor's last reading; zero where it has none."""
    changes = np.zeros_like(values)
    for change, column in zip(changes.T, values.T, strict=True):
        rows = np.flatnonzero(~np.isnan(column))
        change[rows[1:]] = np.diff(column[rows])
    return changes
