"""An upper confidence bound on the KL divergence over a horizon. docs/kl-bound.md explains it.

For standardised residuals e, and dependence on the last step only, the chain rule gives
    horizon × D(e ‖ N(0, I)) + (horizon − 1) × I(e now; e before).
Each term has a Gaussian part, which is exact, and a rest, which is taken from neighbour distances.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from d3roc import _core
from d3roc._checks import Array, Indices
from d3roc.data import NoiseData
from d3roc.noise import KLBound, NoiseModel

MIN_SAMPLES = 100
MAX_REGIONS = 32
# Beyond these counts a random subset is used: more would cost time, and hardly narrow the margin.
MAX_POOL = 20_000
MAX_PAIRS = 30_000
# Pairs are searched in groups of about this size, since the cost grows with its square.
PAIR_GROUP = 10_000
CALIBRATION_SAMPLES = 200_000
SPLIT_SAMPLES = 4000
BATCHES = 50
# Neighbours share distances, so the mean of their terms varies more than if they were independent.
NEIGHBOR_INFLATION = 1.25
HALF_NORMAL_DEVIATION = (1 - 2 / np.pi) ** 0.5


class TooFewSamplesError(ValueError):
    """`tune` can do without the bound."""


@dataclass(frozen=True)
class _Part:
    """An estimate, with the variance of its error."""

    value: float = 0.0
    variance: float = 0.0


@dataclass(frozen=True)
class _Region:
    moments: float
    shape: float
    variance: float
    gaussian_memory: _Part


def samples_needed(size: int, k: int = 10) -> int:
    return max(MIN_SAMPLES, 10 * size, 4 * k)


def calibrated_bound(
    data: NoiseData,
    noise: NoiseModel,
    horizon: int,
    confidence: float,
    seed: int,
    k: int,
    threads: int,
) -> KLBound:
    count, size = len(data) * data.repeats, data.residuals.shape[-1]
    needed = samples_needed(size, k)
    if count < needed:
        raise TooFewSamplesError(
            f"data has too few samples: {count}, where the bound needs {needed}"
        )
    estimator = _Estimator(k, threads, np.random.default_rng(seed))
    white = _standardize(data, noise)
    regions = _split(data.points, white, min(int(np.sqrt(count / max(1000, needed))), MAX_REGIONS))
    pool_size = min(min(map(len, regions)) * data.repeats, MAX_POOL)
    baseline, axis_baseline = estimator.gaussian_baselines(pool_size, white.shape[-1])

    parts, pairs = [], []
    for rows in regions:
        pool = estimator.subset(white[rows].reshape(-1, white.shape[-1]), pool_size)
        moments, moment_terms = _moment_divergence(pool)
        shape_terms = estimator.shape_terms(pool)
        later = rows[data.follows[rows]]
        memory = _Part()
        if horizon > 1 and len(later) >= needed // 2:
            pairs.append(np.hstack([white[later, 0], white[later - 1, 0]]))
            memory = _gaussian_information(pairs[-1])
        terms = moment_terms + shape_terms
        variance = NEIGHBOR_INFLATION * (
            _mean_variance(terms) if len(later) else float(terms.var()) / len(terms)
        )
        # The axes' own divergences add up to a lower limit. It sees hard edges, as of uniform
        # noise, which neighbours in several dimensions blur.
        shape = max(
            float(shape_terms.mean()) - baseline.value, estimator.axis_shape(pool) - axis_baseline
        )
        parts.append(_Region(moments, shape, variance + baseline.variance, memory))
    further = estimator.further_information(pairs)

    # The true worst region is a fixed one, so its own limit covers it: no union bound is needed.
    quantile = NormalDist().inv_cdf(confidence)
    bounds = []
    for part in parts:
        moments, shape = horizon * part.moments, horizon * max(part.shape, 0.0)
        correlation = (horizon - 1) * (part.gaussian_memory.value + max(further.value, 0.0))
        memory_variance = part.gaussian_memory.variance + further.variance
        margin = quantile * float(
            np.sqrt(horizon**2 * part.variance + (horizon - 1) ** 2 * memory_variance)
        )
        estimate = moments + shape + correlation
        bounds.append(
            KLBound(
                value=estimate + margin,
                horizon=horizon,
                method="calibrated",
                estimate=estimate,
                regions=len(regions),
                margin=margin,
                confidence=confidence,
                moments=moments,
                shape=shape,
                correlation=correlation,
            )
        )
    return max(bounds, key=float)


def _standardize(data: NoiseData, noise: NoiseModel) -> Array:
    """(k, repeats, c), without the components that are zero in both the data and the model."""
    flat = data.residuals.reshape(-1, data.residuals.shape[-1])
    white = noise.standardize(
        NoiseData(
            data.states,
            _core.spread_ties(flat).reshape(data.stacked.shape),
            controls=data.controls,
            model=data.model,
            follows=data.follows,
        )
    )
    first = data[:1]
    modelled = np.diag(noise.covariance(first.states, first.controls)[0])
    live = flat.any(axis=0) | (modelled > 1e-24)
    if not live.any():
        raise ValueError("data has no noise: every residual is zero")
    return white if live.all() else white[:, :, live]


def _split(points: Array, white: Array, limit: int) -> list[Indices]:
    """Halves the rows, again and again, across whichever coordinate parts the noise most.

    Only ranks are used, so units play no part.
    """
    # A shift shows in e, and a wrong spread in |e|. Both get the same sampling noise.
    features = np.hstack([white.mean(axis=1), np.abs(white).mean(axis=1) / HALF_NORMAL_DEVIATION])
    regions = [np.arange(len(points))]
    while 2 * len(regions) <= min(limit + limit // 2, MAX_REGIONS, len(points)):
        regions = [half for rows in regions for half in _halve(points, features, rows)]
    return regions


def _halve(points: Array, features: Array, rows: Indices) -> list[Indices]:
    sample = rows[:: max(1, len(rows) // SPLIT_SAMPLES)]
    places, noise = points[sample], features[sample]

    def contrast(axis: int) -> float:
        # Eighths, not halves: a band in the middle must count, or it would never be isolated.
        order = np.argsort(places[:, axis], kind="stable")
        means = [noise[part].mean(axis=0) for part in np.array_split(order, min(8, len(order)))]
        return float(np.var(means, axis=0).sum())

    axis = max(range(points.shape[1]), key=contrast)
    values, half = points[rows, axis], (len(rows) + 1) // 2
    median = np.partition(values, half - 1)[half - 1]
    is_lower = values < median
    is_lower[np.flatnonzero(values == median)[: half - is_lower.sum()]] = True
    return [rows[is_lower], rows[~is_lower]]


def _mean_variance(terms: Array) -> float:
    """Of the mean of terms that may be correlated in time, by batch means."""
    means = [batch.mean() for batch in np.array_split(terms, BATCHES)]
    return max(float(np.var(means, ddof=1)) / BATCHES, float(terms.var()) / len(terms))


def _squared_norms(rows: Array) -> Array:
    norms: Array = np.einsum("ij,ij->i", rows, rows)
    return norms


def _whiten(samples: Array) -> tuple[Array, float]:
    """To zero mean and unit covariance. Also the logarithm of the covariance's determinant."""
    centered = samples - np.einsum("ij->j", samples) / len(samples)
    spectrum, axes = np.linalg.eigh(centered.T @ centered / len(samples))
    spectrum = np.maximum(spectrum, max(1e-14 * spectrum[-1], 1e-200))
    return centered @ (axes / np.sqrt(spectrum) @ axes.T), float(np.log(spectrum).sum())


def _moment_divergence(pool: Array) -> tuple[float, Array]:
    """D(the Gaussian with the pool's moments ‖ N(0, I)), and each sample's share in it."""
    count, size = pool.shape
    white, log_determinant = _whiten(pool)
    terms = (_squared_norms(pool) - _squared_norms(white) - log_determinant) / 2
    fitted_parameters = size * (size + 3) / 2
    return max(float(terms.mean()) - fitted_parameters / (2 * count), 0.0), terms


def _gaussian_information(pairs: Array) -> _Part:
    """The mutual information of the two halves of each row, were they jointly Gaussian."""
    count, size = len(pairs), pairs.shape[1] // 2
    terms = np.zeros(count)
    for sign, samples in [(1, pairs[:, :size]), (1, pairs[:, size:]), (-1, pairs)]:
        white, log_determinant = _whiten(samples)
        terms += sign * (_squared_norms(white) + log_determinant) / 2
    return _Part(max(float(terms.mean()) - size**2 / (2 * count), 0.0), _mean_variance(terms))


@dataclass(frozen=True)
class _Estimator:
    k: int
    threads: int
    rng: np.random.Generator

    def subset(self, samples: Array, count: int) -> Array:
        if len(samples) <= count:
            return samples
        return samples[np.sort(self.rng.choice(len(samples), count, replace=False))]

    def shape_terms(self, samples: Array) -> Array:
        """Their mean is the divergence from the best Gaussian, plus a constant and a bias."""
        white = _whiten(samples)[0]
        log_distances = _core.log_neighbor_distances(white, self.k, self.threads)
        terms: Array = _squared_norms(white) / 2 - white.shape[1] * log_distances
        return terms

    def axis_shape(self, samples: Array) -> float:
        """The same, summed over the axes one at a time, from the spacing of sorted values."""
        deviation = np.maximum(samples.std(axis=0), 1e-100)
        scaled = (samples - samples.mean(axis=0)) / deviation
        correlation = np.triu(scaled.T @ scaled / len(samples), 1)
        # Removing a correlation that is only chance would mix the axes, and blur their edges.
        is_chance = np.abs(correlation).max() < 4 / np.sqrt(len(samples))
        ordered = np.sort(scaled if is_chance else _whiten(samples)[0], axis=0)
        ranks, reach = np.arange(len(ordered)), (self.k + 1) // 2
        spacings = (
            ordered[np.minimum(ranks + reach, ranks[-1])] - ordered[np.maximum(ranks - reach, 0)]
        )
        return float(-np.log(np.maximum(spacings, 1e-15)).mean(axis=0).sum())

    def gaussian_baselines(self, count: int, size: int) -> tuple[_Part, float]:
        """The constant and bias of both, measured on Gaussian samples of the same size."""
        trials = min(max(CALIBRATION_SAMPLES // (count * max(1, size // 4) ** 2), 2), 16)
        samples = self.rng.standard_normal((trials, count, size))
        terms = np.concatenate([self.shape_terms(trial) for trial in samples])
        joint = _Part(float(terms.mean()), NEIGHBOR_INFLATION * float(terms.var()) / len(terms))
        return joint, float(np.mean([self.axis_shape(trial) for trial in samples]))

    def further_information(self, regions: list[Array]) -> _Part:
        """Dependence between steps beyond their linear correlation, such as bursts of noise.

        What is left of each step after regression on the last is compared with the same values
        paired at random, which have the same shape, and so the same estimator bias.
        """
        joined, shuffled = [], []
        for pairs in regions:
            size = pairs.shape[1] // 2
            now, before = pairs[:, :size], _whiten(pairs[:, size:])[0]
            innovation = _whiten(now - before @ (before.T @ now / len(now)))[0]
            kept = self.subset(np.hstack([innovation, before]), MAX_PAIRS // len(regions))
            joined.append(kept)
            shuffled.append(np.hstack([kept[:, :size], self.rng.permutation(kept[:, size:])]))
        if not joined:
            return _Part()
        real, chance = (self._grouped_terms(np.vstack(samples)) for samples in (joined, shuffled))
        return _Part(
            float(np.mean(real - chance)), NEIGHBOR_INFLATION * _mean_variance(real - chance)
        )

    def _grouped_terms(self, pairs: Array) -> Array:
        terms, groups = np.empty(len(pairs)), max(1, round(len(pairs) / PAIR_GROUP))
        for first in range(groups):
            terms[first::groups] = self.shape_terms(pairs[first::groups])
        return terms
