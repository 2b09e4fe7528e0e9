"""Rows that would mislead the fit: the ends of runs that were lost, wild readings and jumps."""

from dataclasses import replace

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.data import Recording
from d3roc.identification.evidence import Evidence
from d3roc.identification.hypothesis import Hypothesis
from d3roc.identification.scales import usual_size
from d3roc.noise.gp.memory import MEDIAN_DEVIATIONS

# Of the usual size of the innovations: over a run's last rows, and for one reading.
LOST, WILD = 4.0, 8.0
WINDOW = 10


def cleaned(evidence: Evidence, hypothesis: Hypothesis) -> tuple[Evidence, list[str], int]:
    """The evidence without them, what to say of lost runs, and the count of the rest."""
    white = evidence.whitened(hypothesis.native())
    sizes = np.array([usual_size(column[np.isfinite(column)]) for column in white.T])
    is_kept, lost = _before_losses(evidence.recording, white)
    if lost:
        return evidence.part(is_kept), lost, 0

    # Wild readings inflate the fitted noise, so the gate follows the size of the others.
    gate = float(np.clip(WILD * sizes.min(), WILD / 2, WILD))
    gated = replace(hypothesis, sigma=np.maximum(hypothesis.sigma, 1e-100)).native(gate)
    states, whitened, is_rejected = evidence.smooth(gated)
    is_rejected &= evidence.counts
    has_jumped = (evidence.counts & np.isnan(whitened) & ~is_rejected).any(axis=1)
    if not (count := int(is_rejected.sum() + has_jumped.sum())):
        return evidence, [], 0
    old = evidence.recording
    recording = Recording(
        old.times,
        np.where(is_rejected, np.nan, old.measurements),
        old.controls,
        runs=old.runs,
        follows=old.follows & ~has_jumped,
        delay=old.delay,
        provenance=old.provenance,
    )
    return replace(evidence, recording=recording, states=states), [], count


def _before_losses(recording: Recording, white: Array) -> tuple[Flags, list[str]]:
    """A run was lost if it ends with errors far larger than the logs' usual ones."""
    typical = np.nanmedian(np.abs(white), axis=0) / MEDIAN_DEVIATIONS
    surprise = np.fmax.reduce(np.abs(white) / np.maximum(typical, 0.1), axis=1)
    is_kept, lost = np.ones(len(recording), dtype=bool), []
    for run in np.unique(recording.runs):
        rows = np.flatnonzero((recording.runs == run) & ~np.isnan(surprise))
        windows = [rows[max(end - WINDOW, 0) : end] for end in range(len(rows), 0, -WINDOW)]
        levels = np.array([np.median(surprise[each]) for each in windows])
        if not len(levels) or levels[0] < 2 * LOST:
            continue
        # Back to where the errors began to grow.
        first = windows[int(np.argmax(np.append(levels[1:], 0) < LOST / 2))][0]
        is_lost = (recording.runs == run) & (np.arange(len(recording)) >= first)
        if (is_kept & ~is_lost).sum() < len(recording) / 2:
            continue
        is_kept &= ~is_lost
        own = recording[recording.runs == run]
        lost.append(
            f"{own.source.name} seems to have been lost from "
            f"{recording.times[first] - own.times[0]:.3g} s on: its errors end {levels[0]:.0f} "
            f"times the usual. Those {is_lost.sum()} rows were left out."
        )
    return is_kept, lost
