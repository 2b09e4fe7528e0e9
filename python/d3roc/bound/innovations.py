"""The bound for a filter: how far its whitened innovations are from standard normal ones."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from d3roc.bound.calibrated import TooFewSamplesError, calibrated_bound, samples_needed
from d3roc.data import NoiseData, Recording
from d3roc.estimation import Estimator
from d3roc.estimation.estimator import HasSystem
from d3roc.noise import KLBound, StationaryNoise
from d3roc.system import System

PARTS = ("value", "estimate", "margin", "moments", "shape", "correlation")


def innovation_bound(
    recording: Recording,
    problem: System | HasSystem,
    horizon: int,
    confidence: float,
    seed: int,
    k: int,
    threads: int,
) -> KLBound:
    """Sensors that read together are taken together, and the groups' bounds are added."""
    estimator = Estimator(problem)
    beliefs, sensors = estimator.smooth(recording), estimator.system.sensors
    has_read = ~np.isnan(beliefs.whitened)
    stretch, bounds = np.cumsum(~recording.follows), []
    for group in _groups(has_read):
        rows = np.flatnonzero(has_read[:, group].all(axis=1))
        if len(rows) < (needed := samples_needed(len(group), k)):
            assert sensors is not None
            raise TooFewSamplesError(
                f"data has {len(rows)} readings of {sensors.names[group[0]]} after the "
                f"filter's start, where the bound needs {needed}"
            )
        gaps = np.diff(rows, prepend=-len(recording))
        period = np.median(gaps)
        # The worst region is then the worst period of time.
        innovations = NoiseData(
            np.tile(rows[:, None], len(group)),
            beliefs.whitened[rows][:, group],
            runs=stretch[rows],
            follows=gaps <= period,
        )
        reference = StationaryNoise(np.ones(len(group)))
        bounds.append(
            calibrated_bound(
                innovations, reference, math.ceil(horizon / period), confidence, seed, k, threads
            )
        )
    sums: dict[str, Any] = {part: sum(getattr(each, part) for each in bounds) for part in PARTS}
    return replace(bounds[0], horizon=horizon, **sums)


def _groups(has_read: "np.ndarray") -> list[list[int]]:
    groups: list[list[int]] = []
    for j in np.flatnonzero(has_read.any(axis=0)):
        for group in groups:
            pair = has_read[:, [group[0], int(j)]]
            if pair.all(axis=1).sum() > 0.8 * pair.any(axis=1).sum():
                group.append(int(j))
                break
        else:
            groups.append([int(j)])
    if not groups:
        raise ValueError("data has no reading that the filter could predict")
    return groups
