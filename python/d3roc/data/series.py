"""Statistics of residuals that are correlated in time."""

import numpy as np
from numpy.typing import NDArray

from d3roc._checks import Array

MAX_ROWS = 2**17
ROUGH_WINDOW = 7


def correlation_time(values: Array, follows: NDArray[np.bool_]) -> float:
    """How many successive values carry the evidence of one independent value.

    It sums the autocorrelation until that first falls into the noise. The rare pairs that span a
    gap are about uncorrelated, so they are left in.
    """
    centered = values[:MAX_ROWS] - values[:MAX_ROWS].mean()
    count = len(centered)
    if not follows.any() or not centered.any():
        return 1.0
    spectrum = np.fft.rfft(centered, 2 * count)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[: count // 4 + 2]
    correlation = np.append(covariance[1:] / covariance[0], 0)
    return float(1 + 2 * correlation[: np.argmax(correlation < 2 / np.sqrt(count))].sum())


def lag_one_correlation(values: Array, follows: NDArray[np.bool_]) -> Array:
    """For each column; zero where no row follows another."""
    later = np.flatnonzero(follows)
    centered = values - values.mean(axis=0)
    now, before = centered[later], centered[later - 1]
    norm = np.sqrt(np.sum(now**2, axis=0) * np.sum(before**2, axis=0))
    correlation: Array = np.sum(now * before, axis=0) / np.where(norm > 0, norm, 1)
    return correlation


def even_blocks(
    follows: NDArray[np.bool_], most: int
) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """About `most` rows, in evenly spread blocks that keep the order in time; and which follow."""
    stride, rows = -(-len(follows) // most), np.arange(len(follows))
    rows = rows[rows // min(1000, max(most // 10, 1)) % stride == 0]
    return rows, follows[rows] & (np.diff(rows, prepend=-2) == 1)


def rough_size(errors: Array, typical: float) -> Array:
    """How large errors are around each: `typical`, which is about their 95th percentile, or more on
    rough ground. The errors within two of each do not count, since a bad reading makes those.
    """
    reach, sizes = ROUGH_WINDOW + 2, np.abs(errors)
    size = np.full(len(errors), typical)
    # Only large errors are ever judged, and a median for all would take long.
    rows = np.flatnonzero(sizes > 2 * typical)
    padded, offsets = np.pad(sizes, reach), np.arange(3, reach + 1)
    sides = [np.median(padded[rows[:, None] + reach + way * offsets], axis=1) for way in (-1, 1)]
    local = 3 * np.maximum(*sides)
    size[rows] = np.where(local > 2.5 * typical, local, typical)
    return size
