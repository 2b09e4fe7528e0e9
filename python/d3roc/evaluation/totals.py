"""Sums of costs that are correlated in time, with intervals from a bootstrap over blocks."""

import math

import numpy as np

from d3roc._checks import Array
from d3roc.data.series import correlation_time
from d3roc.evaluation.statistics import RESAMPLES, Estimate

MIN_BLOCK, MIN_BLOCKS = 10, 10


def block_length(series: Array) -> int:
    length = 2 * correlation_time(series, np.ones(1, dtype=bool))
    return int(min(max(length, MIN_BLOCK), len(series) / MIN_BLOCKS))


def resampled_totals(costs: Array) -> Array:
    """For each row of stage costs its sum, and then its sums over the same resamples of blocks."""
    has_failed = np.isnan(costs).any(axis=1)
    whole = costs[~has_failed]
    length = max(block_length(series) for series in [whole[0], *(whole - whole[0])])
    blocks = np.add.reduceat(costs, np.arange(0, costs.shape[1], length), axis=1)
    count = blocks.shape[1]
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES)
    totals: Array = blocks @ np.vstack([np.ones(count), draws]).T
    return totals


def total_with_interval(totals: Array) -> Estimate:
    if np.isnan(totals[0]):
        return Estimate(math.inf, math.inf, math.inf)
    low, high = np.quantile(totals[1:], [0.025, 0.975])
    return Estimate(float(totals[0]), float(low), float(high))
