import numpy as np
import pytest

import d3roc
import oracles
from d3roc import _core

searches = pytest.mark.parametrize("search", ["tree", "brute-force"])


@searches
@pytest.mark.parametrize(("dimension", "k"), [(1, 1), (2, 3), (3, 10), (4, 10), (9, 40), (44, 10)])
def test_it_equals_brute_force(isa, search, dimension, k):
    rng = np.random.default_rng(dimension)
    p, q = rng.normal(size=(613, dimension)), rng.normal(0.3, 1.2, (397, dimension))
    results = [d3roc.knn_divergence(p, q, k=k, search=search, threads=count) for count in (1, 3)]
    assert results[0] == results[1] == pytest.approx(oracles.knn_divergence(p, q, k), abs=1e-12)


def test_it_approaches_the_analytic_value():
    rng = np.random.default_rng(0)
    exact = 2 * (np.log(1.5) + (1 + 0.5**2) / (2 * 1.5**2) - 0.5)
    p, q = rng.normal(size=(100_000, 2)), rng.normal(0.5, 1.5, (100_000, 2))
    assert d3roc.knn_divergence(p, q) == pytest.approx(exact, abs=0.01)
    assert d3roc.knn_divergence(np.round(5 * p), np.round(5 * q)) == pytest.approx(exact, abs=0.02)


@searches
def test_ties_give_finite_values(search):
    rng, same = np.random.default_rng(0), -np.ones((1000, 4))
    smooth = rng.normal(size=(1000, 4))
    at_rest = np.vstack([same, smooth])
    assert d3roc.knn_divergence(same, same, search=search) == 0
    assert 10 < d3roc.knn_divergence(same, smooth, search=search) < np.inf
    for p, q in [
        (smooth, same),
        (same, -same),
        (at_rest, smooth),
        (np.sign(smooth), np.sign(smooth)),
    ]:
        assert np.isfinite(d3roc.knn_divergence(p, q, search=search))


def test_a_coordinate_that_never_varies_is_left_out():
    p, q = np.random.default_rng(0).normal(size=(2, 300, 2))
    padded = [np.column_stack([samples, np.full(300, 7)]) for samples in (p, q)]
    assert d3roc.knn_divergence(*padded) == d3roc.knn_divergence(p, q)


@pytest.mark.parametrize("loudness", [1, 1e7])
def test_sliding_windows_equal_brute_force(isa, loudness):
    rng = np.random.default_rng(0)
    residuals, references = rng.normal(size=(80, 53, 2)), rng.normal(size=(77, 20, 8))
    residuals[10] *= loudness
    expected = [
        oracles.knn_divergence(np.hstack(residuals[j : j + 4]), references[j], 5) for j in range(77)
    ]
    np.testing.assert_allclose(
        _core.window_divergences(residuals, references, 5, 2), expected, atol=1e-9
    )
