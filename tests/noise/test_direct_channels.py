"""Gaussian processes with too many inputs for a table, against their formula."""

import numpy as np
import pytest

from d3roc import _core

LENGTHS = np.array([0.7, 1.5, 1.0])


def posterior(points, centers, weights, projection):
    kernel = np.exp(-0.5 * (((points[:, None] - centers) / LENGTHS) ** 2).sum(axis=2))
    return 0.3 + kernel @ weights, 2 - ((kernel @ projection.T) ** 2).sum(axis=1)


@pytest.mark.parametrize("shape", [np.asarray, np.triu], ids=["dense", "triangular"])
@pytest.mark.parametrize(("rank", "count"), [(0, 5), (1, 1), (13, 19), (23, 23), (9, 6), (40, 64)])
def test_any_number_of_points_gets_the_posterior(isa, shape, rank, count):
    rng = np.random.default_rng(count)
    centers, weights = rng.normal(size=(count, 3)), rng.normal(size=count)
    projection = shape(rng.normal(size=(rank, count)) / (3 * count))
    process = _core.GaussianProcess(0.3, 2, LENGTHS, centers.T, weights, projection)
    channel = _core.NoiseChannel([0, 1, 2], [False] * 3, True, 0.01, process, process)
    noise = _core.Noise([channel], [1.0], _core.NoiseLabels(0, 0, [], "", 0))
    for size in range(1, 10):
        points = rng.normal(size=(size, 3))
        level, doubt = posterior(points, centers, weights, projection)
        mean, variance = noise.evaluate(points)
        np.testing.assert_allclose(mean[:, 0], level, atol=1e-13)
        np.testing.assert_allclose(variance[:, 0], 0.01 + np.exp(level + doubt / 2) + doubt, 1e-12)
