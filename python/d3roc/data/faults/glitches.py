"""Transitions that no motion could explain. Heavy tails are the bound's business, and stay.

Sizes are multiples of each state's 95th percentile of error, which for Gaussian noise is two
standard deviations. On rough ground they are multiples of the errors nearby.
"""

from itertools import pairwise

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.data.series import ROUGH_WINDOW, rough_size

# Student's t with 3 degrees of freedom passes this once in 200,000 draws.
IMPOSSIBLE = 25
# Noise in the motion stays, but a bad measurement is taken back in the next step.
SPIKE = 6
# Beside a reading that repeats exactly.
FROZEN = 3
MAX_EXCURSION_STEPS = 50
MIN_TRANSITIONS = 30


def find_glitches(errors: Array, changes: Array, follows: Flags) -> Flags:
    """`changes` is each state's own, and `errors` what the model missed of it."""
    is_glitch = np.zeros(len(errors), dtype=bool)
    if len(errors) < MIN_TRANSITIONS:
        return is_glitch
    for error, change in zip(errors.T, changes.T, strict=True):
        # Interpolation leaves rounding errors in a value that repeats.
        is_still = np.abs(change) <= 1e-9 * np.mean(np.abs(change))
        if np.mean(is_still) > 0.9:
            continue
        error = error - np.median(error[~is_still])
        quartile, tail = np.quantile(np.abs(error[~is_still]), [0.75, 0.95])
        motion = _usual(np.abs(change[~is_still]))
        scale = max(min(tail, 10 * quartile), 1e-3 * motion)
        size = np.abs(error) / _scales(error, scale)
        is_glitch |= _excursions(error, (size > IMPOSSIBLE) & (np.abs(error) > 2 * motion), follows)
        is_out = (np.minimum(size[:-1], size[1:]) > SPIKE) & _cancel(error[:-1], error[1:])
        is_out &= follows[1:]
        is_glitch |= np.append(is_out, False) | np.append(False, is_out)
        if np.mean(is_still) < 0.2:  # else the sensor is coarse, or slower than the model
            is_glitch |= _freezes(is_still, size > FROZEN, follows)
    return is_glitch


def _scales(error: Array, typical: float) -> Array:
    """They are larger on rough ground, but not in a burst of bad readings, which is taken back."""
    scales = rough_size(error, typical)
    rough = np.flatnonzero(scales > typical)
    for rows in np.split(rough, np.flatnonzero(np.diff(rough) > ROUGH_WINDOW) + 1):
        if len(rows):
            around = slice(max(rows[0] - ROUGH_WINDOW, 0), rows[-1] + ROUGH_WINDOW + 1)
            own = error[around]
            alternates = own[1:] @ own[:-1] < -0.3 * own @ own
            if alternates and abs(own.sum()) < min(
                1.5 * typical * np.sqrt(len(own)), 0.1 * np.linalg.norm(own)
            ):
                scales[around] = typical
    return scales


def _usual(sizes: Array) -> float:
    quartile, tail = np.quantile(sizes, [0.75, 0.95])
    return float(min(tail, 10 * quartile))


def _cancel(out: Array, back: Array) -> Flags:
    return np.abs(out + back) < 0.5 * np.minimum(np.abs(out), np.abs(back))


def _excursions(error: Array, is_jump: Flags, follows: Flags) -> Flags:
    """The jumps, and all that lies between one and another that takes it back."""
    found, jumps = is_jump.copy(), np.flatnonzero(is_jump)
    stretch, returned = np.cumsum(~follows), -1
    for out, back in pairwise(jumps):
        is_near = back - out <= MAX_EXCURSION_STEPS and stretch[out] == stretch[back]
        if out > returned and is_near and error[out] * error[back] < 0:
            found[out:back], returned = True, int(back)
    return found


def _freezes(is_still: Flags, is_large: Flags, follows: Flags) -> Flags:
    """A reading that stands, with the steps into and out of it, if it then has to catch up."""
    is_after = np.append(False, is_still[:-1]) & ~is_still & follows
    is_before = np.append(is_still[1:] & follows[1:], False) & is_large
    is_near = is_still | is_after | is_before
    stretch = np.cumsum(~is_near | ~follows)
    found: Flags = is_near & (np.bincount(stretch, is_after & is_large)[stretch] > 0)
    return found
