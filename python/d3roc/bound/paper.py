"""The paper's Algorithm 2, and its stationary form."""

import numpy as np

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.data import NoiseData
from d3roc.noise import KLBound, NoiseModel

MAX_REPEATS = 20_000
# Reference samples held at once.
MAX_NUMBERS = 2**23


def paper_bound(
    data: NoiseData, noise: NoiseModel, horizon: int, seed: int, k: int, draws: int, threads: int
) -> KLBound:
    rng = np.random.default_rng(seed)
    joint = noise.size * (horizon + 1 if any(noise.inputs) else 1)
    _checks.require_memory(
        24 * joint * (draws + joint), f"draws × horizon, {draws:,} × {horizon:,},"
    )
    if not any(noise.inputs):
        residuals = data.residuals.reshape(-1, data.residuals.shape[-1])
        _require_samples(len(residuals), k)
        references = noise.sample(np.repeat(data.states[:1], draws, axis=0), rng=rng)
        if references.shape[1] != residuals.shape[1]:
            raise ValueError(f"data has {residuals.shape[1]} noise components, not {noise.size}")
        estimates = [_core.knn_divergence(residuals, references, k, 0, threads)]
    else:
        estimates = _window_estimates(data, horizon + 1, k, draws, rng, threads)
    worst = max(estimates)
    return KLBound(
        value=max(worst, 0.0),
        horizon=horizon,
        method="paper",
        estimate=worst,
        regions=len(estimates),
    )


def _require_samples(count: int, k: int) -> None:
    if count <= k:
        raise ValueError(f"data has too few samples: {count}, where k = {k} needs {k + 1}")


def _window_estimates(
    data: NoiseData, width: int, k: int, draws: int, rng: np.random.Generator, threads: int
) -> list[float]:
    if not k < data.repeats <= MAX_REPEATS:
        raise ValueError(
            f'method="paper" needs data with {k + 1} to {MAX_REPEATS:,} repeats at each state, not '
            f"{data.repeats}; the default method takes any number"
        )
    if len(data) < width:
        raise ValueError(f"data has too few states: {len(data)}, where this horizon needs {width}")
    size = data.residuals.shape[-1]
    residuals = data.residuals
    # A first coordinate that repeats is the cheap sign that whole rows may.
    if (np.diff(np.sort(residuals[:, :, 0], axis=1), axis=1) == 0).any():
        residuals = _core.spread_ties(residuals.reshape(-1, size)).reshape(residuals.shape)

    estimates: list[float] = []
    windows = max(1, MAX_NUMBERS // (draws * width * size))
    for first in range(0, len(data) - width + 1, windows):
        part = residuals[first : first + windows + width - 1]
        references = _draw_references(part, width, draws, rng)
        estimates += _core.window_divergences(part, references, k, threads)
    return estimates


def _draw_references(residuals: Array, width: int, draws: int, rng: np.random.Generator) -> Array:
    """Samples from each window's maximum-likelihood Gaussian, of zero mean and full covariance."""
    states, repeats, size = residuals.shape
    joint = width * size
    coordinates = np.ascontiguousarray(residuals.transpose(0, 2, 1)).reshape(-1, repeats)
    references = rng.standard_normal((states - width + 1, draws, joint))
    covariance = coordinates[:joint] @ coordinates[:joint].T / repeats
    for window, shocks in enumerate(references):
        if window > 0:
            rows = coordinates[window * size : window * size + joint]
            covariance[:-size, :-size] = covariance[size:, size:]
            covariance[-size:] = rows[-size:] @ rows.T / repeats
            covariance[:, -size:] = covariance[-size:].T
        # The ridge lets a window with fewer repeats than coordinates be factorised.
        ridge = np.diag(1e-10 * np.diag(covariance) + 1e-300)
        shocks[:] = shocks @ np.linalg.cholesky(covariance + ridge).T
    return references
