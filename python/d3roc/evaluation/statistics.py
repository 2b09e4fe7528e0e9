"""Summaries of many runs, with confidence intervals."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
    """The mean, the standard deviation and the tail of some values, each with its interval.

    `tail` is the mean of the largest tenth: the conditional value at risk (CVaR) at 90%.
    """

    mean: Estimate
    std: Estimate
    tail: Estimate


def summarize(values: ArrayLike, *, confidence: float = 0.95) -> Summary:
    """The mean, spread and tail of one number for each run, with percentile bootstrap intervals.

    NaN, which marks a failed run, is left out. Deterministic.

    Returns:
        The mean, the standard deviation and the tail (CVaR) of the values.

    Raises:
        ValueError: If the values are not a list of finite numbers.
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


def share(count: float, total: float, *, confidence: float = 0.95) -> Estimate:
    """Of independent trials, with Clopper and Pearson's interval. The numbers need not be whole."""
    from scipy.special import betaincinv

    if total <= 0:
        return Estimate(math.nan, math.nan, math.nan)
    outside = (1 - confidence) / 2
    low = betaincinv(count, total - count + 1, outside) if count > 0 else 0.0
    high = betaincinv(count + 1, total - count, 1 - outside) if count < total else 1.0
    return Estimate(count / total, float(low), float(high))


def clustered_share(counts: Array, sizes: Array, *, confidence: float = 0.95) -> Estimate:
    """The same for events that come in bursts, from their counts in independent groups."""
    total = float(sizes.sum())
    rate = float(counts.sum()) / max(total, 1)
    scatter = float(np.sum((counts - rate * sizes) ** 2))
    # By how much the groups vary more than independent trials would (Kish's design effect).
    inflation = max(scatter / (total * rate * (1 - rate)), 1.0) if 0 < rate < 1 else 1.0
    return share(rate * total / inflation, total / inflation, confidence=confidence)


def breaches(excesses: Array) -> NDArray[np.bool_]:
    """Where h, along the last axis but one, is above zero by more than a solver's tolerance."""
    sizes = np.where(np.isfinite(excesses), np.abs(excesses), 0)
    is_above: NDArray[np.bool_] = excesses > 2e-5 * sizes.max(axis=-2, keepdims=True)
    return is_above
