"""Rows that would mislead the fit: the ends of runs that diverged, outliers and jumps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from d3roc._checks import Array, Flags, Indices
from d3roc.data import Recording
from d3roc.identification.fit_data import FitData
from d3roc.identification.hypothesis import Hypothesis
from d3roc.identification.scales import robust_deviation
from d3roc.noise.gp.memory import MEDIAN_DEVIATIONS

# Of the typical size of the innovations: over a run's last rows, and for one reading.
DIVERGED, OUTLIER = 4.0, 8.0
WINDOW = 10


class Cleaned(NamedTuple):
    fit_data: FitData
    divergences: list[str]  # what to say of them
    outliers: int = 0  # with the jumps
    jumps: Indices | int = 0  # of each sensor


def cleaned(fit_data: FitData, hypothesis: Hypothesis) -> Cleaned:
    white = fit_data.whitened(hypothesis.native())
    sizes = np.array([robust_deviation(column[np.isfinite(column)]) for column in white.T])
    is_kept, divergences = _before_divergence(fit_data.recording, white)
    if divergences:
        return Cleaned(fit_data.part(is_kept), divergences)

    # Outliers inflate the fitted noise, so the gate follows the size of the others.
    gate = float(np.clip(OUTLIER * sizes.min(), OUTLIER / 2, OUTLIER))
    gated = replace(hypothesis, sigma=np.maximum(hypothesis.sigma, 1e-100)).native(gate)
    states, whitened, is_rejected = fit_data.smooth(gated)
    is_rejected &= fit_data.counts
    jumps = fit_data.counts & np.isnan(whitened) & ~is_rejected
    has_jumped = jumps.any(axis=1)
    if not (count := int(is_rejected.sum() + has_jumped.sum())):
        return Cleaned(fit_data, [])
    old = fit_data.recording
    recording = old.replace(
        measurements=np.where(is_rejected, np.nan, old.measurements),
        follows=old.follows & ~has_jumped,
    )
    return Cleaned(
        replace(fit_data, recording=recording, states=states), [], count, jumps.sum(axis=0)
    )


def _before_divergence(recording: Recording, white: Array) -> tuple[Flags, list[str]]:
    """A run has diverged if it ends with errors far larger than the logs' typical ones."""
    typical = np.nanmedian(np.abs(white), axis=0) / MEDIAN_DEVIATIONS
    misfit = np.fmax.reduce(np.abs(white) / np.maximum(typical, 0.1), axis=1)
    is_kept, divergences = np.ones(len(recording), dtype=bool), []
    for run in np.unique(recording.runs):
        rows = np.flatnonzero((recording.runs == run) & ~np.isnan(misfit))
        windows = [rows[max(end - WINDOW, 0) : end] for end in range(len(rows), 0, -WINDOW)]
        levels = np.array([np.median(misfit[each]) for each in windows])
        if not len(levels) or levels[0] < 2 * DIVERGED:
            continue
        # Back to where the errors began to grow.
        first = windows[int(np.argmax(np.append(levels[1:], 0) < DIVERGED / 2))][0]
        has_diverged = (recording.runs == run) & (np.arange(len(recording)) >= first)
        if (is_kept & ~has_diverged).sum() < len(recording) / 2:
            continue
        is_kept &= ~has_diverged
        own = recording[recording.runs == run]
        divergences.append(
            f"{own.source.name} seems to have been lost from "
            f"{recording.times[first] - own.times[0]:.3g} s on: its errors end {levels[0]:.0f} "
            f"times their typical size, so it has diverged from the model. "
            f"Those {has_diverged.sum()} rows were left out."
        )
    return is_kept, divergences
