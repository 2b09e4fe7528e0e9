"""Summaries of many runs, with confidence intervals."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._checks import Array

RESAMPLES = 1000
TAIL_SHARE = 0.1


@dataclass(frozen=True)
class Estimate:
    """A value with its confidence interval. Formats as `value [low, high]`."""

    value: float
    low: float
    high: float

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        spec = spec or ".4g"
        return f"{self.value:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"


@dataclass(frozen=True)
class Summary:
    """`tail` is the mean of the largest tenth."""

    mean: Estimate
    std: Estimate
    tail: Estimate


def summarize(values: ArrayLike, *, confidence: float = 0.95) -> Summary:
    """The mean, spread and tail of one number for each run, with percentile bootstrap intervals.

    NaN, which marks a failed run, is left out. Deterministic.
    """
    samples = np.asarray(values, dtype=float)
    if samples.ndim != 1:
        raise ValueError(f"values must have one number for each run, not shape {samples.shape}")
    samples = samples[~np.isnan(samples)]
    outside = (1 - _checks.probability(confidence, "confidence")) / 2
    count = len(samples)
    if count < 2:
        only = Estimate(float(samples[0]) if count else math.nan, math.nan, math.nan)
        return Summary(only, Estimate(math.nan, math.nan, math.nan), only)

    def estimate(statistic: Callable[[Array], float]) -> Estimate:
        rng = np.random.default_rng(0)
        trials = [statistic(samples[rng.integers(count, size=count)]) for _ in range(RESAMPLES)]
        low, high = np.quantile(trials, [outside, 1 - outside])
        return Estimate(float(statistic(samples)), float(low), float(high))

    worst = math.ceil(TAIL_SHARE * count)
    return Summary(
        estimate(lambda sample: float(sample.mean())),
        estimate(lambda sample: float(sample.std(ddof=1))),
        estimate(lambda sample: float(np.sort(sample)[-worst:].mean())),
    )
