import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import logsumexp

import d3roc
import oracles
from d3roc.bound.paper import _draw_references
from d3roc.studies import car

WHITE = d3roc.StationaryNoise(np.ones(4))


def bound(residuals, noise=WHITE, **options):
    states = np.random.default_rng(9).uniform(size=(len(residuals), 4))
    return d3roc.kl_bound(d3roc.NoiseData(states, residuals), noise, horizon=10, **options)


def autoregressive(rng, count, rho):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(count + 200, 4)), axis=0)[
        200:
    ]


def standardized_mixture(name, s):
    """A sampler of the mixture at x = y = s, and its divergence over ten steps by Monte Carlo."""
    mixture, state = car.MIXTURES[name], np.array([[s, s, 0, 0]])
    total = mixture.total_variance(state)[0]

    def sample(rng, count):
        return mixture.sample(state, count, rng)[0] / np.sqrt(total)

    w, variances = sample(np.random.default_rng(0), 400_000), mixture.variances(state)[0] / total
    exponents = -np.sum(w[:, None] ** 2 / variances + np.log(variances), axis=-1) / 2
    return sample, 10 * np.mean(
        logsumexp(exponents, b=mixture.weights, axis=1) + np.sum(w**2, axis=1) / 2
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "true"), [("a", 0.23), ("b", 1.20), ("c", 0.79)])
def test_the_bound_brackets_the_studys_true_divergence(study, name, true):
    result = d3roc.kl_bound(*study[name], horizon=10)
    assert true <= result.value <= 2 * true + 0.3
    assert result.value == pytest.approx(
        result.moments + result.shape + result.correlation + result.margin
    )


@pytest.mark.slow
def test_on_gaussian_noise_it_is_small_and_the_papers_is_not(study):
    states = study["b"][0].states
    deviation = np.sqrt(car.MIXTURES["b"].total_variance(states))[:, None]
    data = d3roc.NoiseData(
        states, deviation * np.random.default_rng(0).normal(size=(1000, 1000, 4))
    )
    noise = d3roc.fit_noise(data)
    assert d3roc.kl_bound(data, noise, horizon=10).value < 0.3
    assert 3.5 < d3roc.kl_bound(data[:100], noise, horizon=10, method="paper").value < 5


def test_correlation_in_time_is_counted_within_runs_only():
    residuals = autoregressive(np.random.default_rng(0), 20_000, 0.9)
    assert 29.9 <= bound(residuals).value <= 1.1 * 29.9
    apart = d3roc.NoiseData(residuals, residuals, runs=np.arange(20_000))
    assert d3roc.kl_bound(apart, WHITE, horizon=10).correlation == 0


@pytest.mark.slow
def test_bursts_count_as_dependence_though_they_are_uncorrelated():
    rng = np.random.default_rng(0)
    bursts = rng.choice([0.3, 1.38], 400).repeat(50)[:, None] * rng.normal(size=(20_000, 4))
    assert bound(bursts).correlation > 2
    assert bound(rng.permutation(bursts)).correlation < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        lambda: standardized_mixture("a", 1),
        lambda: standardized_mixture("b", 2.9),
        lambda: (lambda rng, count: autoregressive(rng, count, 0.9), -18 * np.log(1 - 0.81)),
        lambda: (lambda rng, count: autoregressive(rng, count, 0.3), -18 * np.log(1 - 0.09)),
        lambda: (lambda rng, count: rng.normal(0.1, 1.2, (count, 4)), 20 * (0.45 - np.log(1.44))),
        lambda: (
            lambda rng, count: rng.uniform(-(3**0.5), 3**0.5, (count, 4)),
            20 * np.log(2 * np.pi * np.e / 12),
        ),
    ],
    ids=["mixture a", "mixture b", "AR 0.9", "AR 0.3", "wrong moments", "uniform"],
)
def test_it_covers_the_true_value_at_2000_rows(case, request):
    sample, true = case()
    values = [bound(sample(np.random.default_rng(i), 2000), seed=i).value for i in range(40)]
    # On uniform noise the bound has no slack: it covers 96%, so up to 4 misses in 40 are chance.
    assert np.sum(np.array(values) >= true) >= (36 if "uniform" in request.node.name else 38)
    assert np.mean(values) < 2 * true + 0.6


def test_the_worst_region_decides():
    rng = np.random.default_rng(0)
    states = rng.uniform(size=(64_000, 4))
    residuals = rng.normal(size=(64_000, 4)) * np.where(states[:, 2:3] > 0.75, 2, 1)
    result = d3roc.kl_bound(d3roc.NoiseData(states, residuals), WHITE, horizon=10)
    assert result.value == pytest.approx(20 * (3 - np.log(4)), rel=0.1)


@pytest.mark.slow
def test_units_and_threads_do_not_matter():
    data = car.training_data(car.MIXTURES["c"], seed=0, states=6000, repeats=1)
    values = []
    for scale, threads in [(1, 1), (1, 2), (np.array([1000, 1, 1, 1]), 2)]:
        scaled = d3roc.NoiseData(data.states * scale, data.residuals * scale)
        values.append(
            d3roc.kl_bound(scaled, d3roc.fit_noise(scaled), horizon=10, threads=threads).value
        )
    assert values[0] == values[1] == pytest.approx(values[2], rel=1e-3)


def test_quantised_and_noiseless_components_are_harmless():
    residuals = np.round(np.random.default_rng(0).normal(size=(4000, 4)) * 8) * [1, 1, 1, 0]
    data = d3roc.NoiseData(np.zeros((4000, 4)), residuals)
    assert d3roc.kl_bound(data, d3roc.fit_noise(data, kind="stationary"), horizon=10).value < 0.8


@pytest.mark.slow
def test_the_papers_method_is_the_worst_window(study):
    data, noise = study["a"][0][:30], study["a"][1]
    references = _draw_references(data.residuals, 4, 100, np.random.default_rng(5))
    joined = [np.hstack(data.residuals[j : j + 4]) for j in range(27)]
    shocks = np.random.default_rng(5).standard_normal(references.shape)[-1]
    factor = np.linalg.cholesky(joined[-1].T @ joined[-1] / 1000)
    np.testing.assert_allclose(references[-1], shocks @ factor.T, atol=1e-9)
    expected = max(
        oracles.knn_divergence(p, q, 10) for p, q in zip(joined, references, strict=True)
    )
    assert d3roc.kl_bound(data, noise, horizon=3, method="paper", seed=5).value == pytest.approx(
        expected
    )


def test_the_papers_stationary_form_is_one_estimate():
    residuals = np.random.default_rng(1).normal(1, 1, (500, 4))
    references = np.random.default_rng(0).standard_normal((100, 4))
    assert bound(residuals, method="paper").value == pytest.approx(
        oracles.knn_divergence(residuals, references, 10)
    )
