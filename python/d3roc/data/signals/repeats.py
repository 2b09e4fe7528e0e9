"""A slow sensor whose last reading is written again in each of a log's fast rows."""

import numpy as np

from d3roc._checks import Array, Flags, Indices

MIN_READINGS = 20
# Of the rows between readings: fewer repeats than this are a sensor's hiccups.
SHARE = 0.15


def _changes(values: Array) -> Indices:
    return np.flatnonzero(np.diff(values) != 0) + 1


def find_repeats(values: Array) -> Flags | None:
    """Which rows hold no new reading, if the column is such a sensor's. It has no NaN."""
    changes = _changes(values)
    if len(changes) < MIN_READINGS:
        return None
    gaps, jumps = np.diff(changes), np.abs(values[changes] - values[changes - 1])
    low, typical, high = np.quantile(gaps, [0.1, 0.5, 0.8])
    period = float(gaps[gaps <= max(1.5 * typical, 2)].mean())
    is_regular = high - low <= max(1, 0.5 * typical)
    # A sensor that misses only some rows never misses two, as chance would.
    if typical < 2 and np.sum(gaps == 3) > 0.1 * np.sum(gaps == 2):
        return None
    # A coarse sensor repeats too, but then moves on by little more than its resolution.
    leaps = np.median(jumps) >= (1.9 if typical >= 3 else 8) * jumps.min()
    if not (is_regular and leaps and period >= 1 / (1 - SHARE)):
        return None
    # While the robot stands, new readings cannot be seen, and are taken to come as usual.
    starts = np.append(0, changes)
    lengths = np.diff(starts, append=len(values))
    age, length = np.arange(len(values)) - np.repeat(starts, lengths), np.repeat(lengths, lengths)
    spacing = length / np.maximum(np.round(length / period - 0.2), 1)
    is_new = np.floor(age / spacing + 1e-9) > np.floor((age - 1) / spacing + 1e-9)
    is_new[0] = lengths[0] >= period  # else it is older than the log
    is_repeat: Flags = ~is_new
    return is_repeat


def follows_a_command(values: Array, commands: list[Array]) -> bool:
    """Whether it changes just when a command does, as a state that is set outright would."""
    own = _changes(values)
    for changes in map(_changes, commands):
        if 0 < len(changes) <= 1.5 * len(own):
            delays = own - changes[np.searchsorted(changes, own, side="right") - 1]
            if np.mean(delays == np.median(delays)) > 0.9:
                return True
    return False
