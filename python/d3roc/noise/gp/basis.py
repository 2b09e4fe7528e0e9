"""A squared-exponential GP as linear regression on a few features, at a cost linear in rows."""

import numpy as np
from numpy.typing import NDArray

from d3roc import _core
from d3roc._checks import Array

Flags = NDArray[np.bool_]

# No fitted variance is below this, even where the residuals are exactly zero.
SMALLEST_VARIANCE = 1e-30


def embed(points: Array, lengths: Array, periodic: Flags) -> Array:
    """Coordinates in which the kernel is isotropic. An angle goes onto a circle."""
    if not periodic.any():
        return points / lengths
    angles, radii = points[:, periodic], 1 / lengths[periodic]
    plain = points[:, ~periodic] / lengths[~periodic]
    return np.hstack([plain, radii * np.cos(angles), radii * np.sin(angles)])


def kernel(points: Array, centers: Array, lengths: Array, periodic: Flags) -> Array:
    from scipy.spatial.distance import cdist

    exponent = cdist(
        embed(points, lengths, periodic), embed(centers, lengths, periodic), "sqeuclidean"
    )
    # The cap avoids subnormal numbers, on which arithmetic is very slow.
    np.minimum(exponent, 200.0, out=exponent)
    exponent *= -0.5
    result: Array = np.exp(exponent, out=exponent)
    return result


class Basis:
    """Features φ with φ(a)·φ(b) ≈ k(a, b) near the centres."""

    def __init__(self, centers: Array, lengths: Array, periodic: Flags) -> None:
        self.centers, self.lengths, self.periodic = centers, lengths, periodic
        spectrum, axes = np.linalg.eigh(kernel(centers, centers, lengths, periodic))
        kept = spectrum > 1e-11 * spectrum[-1]
        self._whitening = axes[:, kept] / np.sqrt(spectrum[kept])

    def features(self, points: Array) -> Array:
        features: Array = (
            kernel(points, self.centers, self.lengths, self.periodic) @ self._whitening
        )
        return features

    def process(
        self, offset: float, prior_variance: float, weights: Array, information: Array
    ) -> _core.GaussianProcess:
        """The posterior with these feature weights, after data that gave this precision."""
        spectrum, axes = np.linalg.eigh(information * prior_variance)
        # With more than two inputs each direction costs the solver time, and what the data barely
        # touched may as well keep its prior variance.
        kept = spectrum > (1e-9 if len(self.lengths) <= 2 else 0.02)
        explained = prior_variance * spectrum[kept] / (1 + spectrum[kept])
        projection = (self._whitening @ axes[:, kept] * np.sqrt(explained)).T
        return _core.GaussianProcess(
            offset,
            prior_variance,
            self.lengths,
            self.centers.T,
            self._whitening @ weights,
            # Only the length of its image counts, and the core skips a triangle's zeros.
            np.linalg.qr(projection).R,
        )


def constant_process(value: float, variance: float = 0.0) -> _core.GaussianProcess:
    nothing = np.empty(0)
    return _core.GaussianProcess(value, variance, nothing, nothing, nothing, nothing)


def posterior(channel: _core.NoiseChannel, points: Array) -> tuple[Array, Array]:
    """The mean and variance of a channel's variance process, at one (x, u) or a stack of them."""
    process, shape = channel.spread, points.shape[:-1]
    weights = np.array(process.weights)
    if not len(weights):
        return np.full(shape, process.offset), np.full(shape, process.prior_variance)
    similarity = kernel(
        np.atleast_2d(points)[:, channel.inputs],
        np.reshape(process.centers, (-1, len(weights))).T,
        np.array(process.length_scales),
        np.array(channel.periodic, dtype=bool),
    )
    projected = similarity @ np.reshape(process.projection, (-1, len(weights))).T
    uncertainty = np.maximum(process.prior_variance - np.sum(projected**2, axis=1), 0)
    return (process.offset + similarity @ weights).reshape(shape), uncertainty.reshape(shape)
