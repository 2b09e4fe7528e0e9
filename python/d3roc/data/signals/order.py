"""Puts rows in the order of time, and gives those that share a stamp their own times."""

import numpy as np

from d3roc._checks import Array, Indices
from d3roc.data.signals.clock import typical_step

# Rows on each side of a jump back, most of which must agree that the clock was reset.
WITNESSES = 9


def resets(times: Array, gap: float) -> Indices:
    """The rows at which the clock starts again. After a row that came late, it catches up."""
    steps = np.diff(times)
    jumps = np.flatnonzero(steps < -gap) + 1
    if not len(jumps):
        return jumps
    typical = steps[np.abs(steps) <= gap]
    lag = times - np.arange(len(times)) * (typical.mean() if len(typical) else 0)
    around = np.clip(jumps[:, None] + np.arange(-WITNESSES, WITNESSES), 0, len(times) - 1)
    before, after = np.split(lag[around], 2, axis=1)
    stays_back = np.median(after, axis=1) - np.median(before, axis=1) < -gap
    # Where the rate has just risen, the rows lag too. But only after late ones does the time leap.
    later = times[around[:, WITNESSES:]]
    is_leap = np.diff(later) > np.maximum(gap, -steps[jumps - 1, None] / 2)
    catches_up = (is_leap & (later[:, 1:] > times[jumps - 1, None])).any(axis=1)
    found: Indices = jumps[stays_back & ~catches_up]
    return found


def spread_bursts(times: Array) -> Array:
    """Rows that were stamped together, beside a hole that they fit, are spread over the hole."""
    typical, steps = typical_step(times), np.diff(times)
    first = np.flatnonzero(np.append(True, steps > 0.15 * typical))
    counts = np.diff(first, append=len(times))
    if counts.max() == 1:
        return times
    last = first + counts - 1
    between = np.diff(times[last])
    before, after = np.append(np.inf, between), np.append(between, np.inf)
    needed = (counts - 0.5) * typical
    fits_before, fits_after = before >= needed, after >= needed
    is_common = np.mean(np.repeat(counts > 1, counts)) > 0.3
    # A late stamp is likelier than an early one. A lone burst at an end has no hole to show for it.
    backwards = fits_before & (is_common | np.isfinite(before))
    forwards = ~backwards & fits_after & (is_common | np.isfinite(after))
    back, forth, size = (np.repeat(each, counts) for each in (backwards, forwards, counts))
    within = np.arange(len(times)) - np.repeat(first, counts)
    spread = np.where(back, np.repeat(times[last], counts) - (size - 1 - within) * typical, times)
    spread = np.maximum.accumulate(
        np.where(forth, np.repeat(times[first], counts) + within * typical, spread)
    )
    return _evened(spread, typical * np.quantile(counts, 0.99)) if is_common else spread


def _evened(times: Array, burst: float) -> Array:
    """Between holes, a steady rate if that explains the stamps to within a burst."""
    pieces = np.split(times, np.flatnonzero(np.diff(times) > 2 * burst) + 1)
    for i, piece in enumerate(pieces):
        if len(piece) > 10:
            rows = np.arange(len(piece))
            line = np.polyval(np.polyfit(rows, piece - piece[0], 1), rows) + piece[0]
            pieces[i] = line if np.abs(line - piece).max() < burst else piece
    return np.maximum.accumulate(np.concatenate(pieces))
