"""When a command is not known: while it is NaN, and where a steady stream of them has stopped."""

import numpy as np

from d3roc._checks import Array
from d3roc.data.signals.clock import COARSEST
from d3roc.data.signals.samples import Signal

# A pause of this many typical intervals, and model steps, is no jitter and no lost message.
PAUSE_INTERVALS, PAUSE_STEPS = 5, 2.5
MIN_MESSAGES = 20
# Commands that are sent only on change never repeat, and pause often.
REPEATS = 0.1
FEW_PAUSES = 3


def silences_of(signal: Signal, dt: float, last_time: float) -> Array:
    """Their starts and ends, as (count, 2). They rise, and the log goes on until `last_time`."""
    times = signal.times
    ends = np.append(times[1:], np.inf)
    # From each command to the next: when it stops being known.
    starts = np.full(len(times), np.inf)
    if len(signal.blanks):
        blank = np.append(signal.blanks, np.inf)[np.searchsorted(signal.blanks, times)]
        starts = np.where(blank < ends, blank, np.inf)
    if len(times) >= MIN_MESSAGES and not signal.is_logged_with_states:
        intervals = np.diff(times)
        typical = float(np.quantile(intervals, 0.75))
        longest = max(PAUSE_INTERVALS * typical, PAUSE_STEPS * dt)
        pauses = np.sum(intervals > longest)
        is_quick = typical <= COARSEST * dt and pauses <= max(FEW_PAUSES, len(times) / 1000)
        if signal.repeats > REPEATS or is_quick:
            has_stopped = np.append(intervals, last_time - times[-1]) > longest
            starts = np.minimum(starts, np.where(has_stopped, times + typical, np.inf))
    silences: Array = np.column_stack([starts, ends])[np.isfinite(starts)]
    return silences
