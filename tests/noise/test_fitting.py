import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

import d3roc
from d3roc.noise.gp.repeats import regress


def repeated(scale=1.0):
    rng = np.random.default_rng(0)
    states = np.sort(rng.uniform(0, 5, (200, 1)), axis=0)
    deviation = scale * np.sqrt(2 + np.sin(2 * states))
    return d3roc.NoiseData(states, deviation[:, None] * rng.normal(size=(200, 300, 1)))


def logged(count=4000, seed=0):
    """The bias follows the first state; the noise grows with the second state and the control."""
    rng = np.random.default_rng(seed)
    states, controls = rng.uniform(-1, 1, (count, 2)), rng.uniform(-1, 1, (count, 1))
    mean = np.column_stack([np.sin(2 * states[:, 0]), np.zeros(count)])
    deviation = 0.2 * np.exp(0.6 * states[:, 1:] + 0.4 * controls)
    shocks = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], count)
    return d3roc.NoiseData(states, mean + deviation * shocks, controls=controls), mean, deviation


def test_the_papers_gp_agrees_with_scikit_learn():
    data = repeated()
    targets = np.mean(data.residuals[:, :, 0] ** 2, axis=1)
    fit = regress(data.states[:, 0], targets)
    signal = ConstantKernel(fit.process.prior_variance) * RBF(fit.process.length_scales[0])
    peer = GaussianProcessRegressor(signal, alpha=fit.noise_variance, optimizer=None)
    points = np.linspace(-1, 6, 300)[:, None]
    mean, deviation = peer.fit(data.states, targets - targets.mean()).predict(
        points, return_std=True
    )

    noise = d3roc.fit_noise(data)
    np.testing.assert_allclose(noise.covariance(points)[:, 0, 0], mean + targets.mean(), rtol=2e-5)
    lower, upper = noise.variance_band(points)
    np.testing.assert_allclose(
        (upper - lower)[50:250, 0] / (2 * 1.959964), deviation[50:250], rtol=1e-4
    )

    tuned = GaussianProcessRegressor(signal + WhiteKernel(fit.noise_variance), alpha=0)
    tuned.fit(data.states, targets - targets.mean())
    assert tuned.log_marginal_likelihood_value_ - peer.log_marginal_likelihood_value_ < 0.02


def test_the_gp_survives_tiny_and_constant_targets():
    points = np.linspace(-1, 6, 50)[:, None]
    usual, tiny = (d3roc.fit_noise(repeated(scale)).covariance(points) for scale in (1, 1e-3))
    np.testing.assert_allclose(tiny, 1e-6 * usual, rtol=1e-6)
    for level in (3.0, 0.0):
        for shape in [(50, 20, 1), (50, 1)]:
            noise = d3roc.fit_noise(d3roc.NoiseData(points, np.full(shape, level)))
            variance = noise.covariance(points)
            assert (variance > 0).all()
            np.testing.assert_allclose(variance, level**2, rtol=0.01, atol=1e-20)


def test_the_papers_variances_are_found(study):
    variances = np.diag(study["b"][1].covariance([2.5, 1, 0, 3]))
    np.testing.assert_allclose(variances, [0.012, 0.0015, 1.3e-4, 2.2e-3], rtol=0.04)


def test_stationary_noise_is_maximum_likelihood():
    data = logged(500)[0]
    noise = d3roc.fit_noise(data, kind="stationary")
    np.testing.assert_allclose(noise.covariance(), data.residuals.T @ data.residuals / 500)
    density = multivariate_normal(cov=noise.covariance())
    assert noise.log_likelihood(data) == pytest.approx(density.logpdf(data.residuals).mean())
    assert d3roc.fit_noise(data, kind="stationary", correlated=False).covariance()[0, 1] == 0
    biased = d3roc.fit_noise(data, kind="stationary", mean=True)
    np.testing.assert_allclose(biased.mean(), data.residuals.mean(axis=0))


@pytest.fixture(scope="module")
def fitted():
    return d3roc.fit_noise(logged()[0], inputs=[0, 1, 2], mean=True, correlated=True)


def test_mean_variance_and_correlation_are_learned_from_single_residuals(isa, fitted):
    data, mean, deviation = logged(2000, seed=1)
    covariance = fitted.covariance(data.states, data.controls)
    assert np.sqrt(np.mean((fitted.mean(data.states, data.controls) - mean) ** 2)) < 0.03
    assert np.median(np.abs(np.log(covariance[:, 0, 0] / deviation[:, 0] ** 2))) < 0.12
    correlation = covariance[:, 0, 1] / np.sqrt(covariance[:, 0, 0] * covariance[:, 1, 1])
    np.testing.assert_allclose(correlation, 0.6, atol=0.03)
    np.testing.assert_allclose(np.cov(fitted.standardize(data).T), np.eye(2), atol=0.1)


def test_samples_have_the_models_moments(fitted):
    x, u = np.tile([0.5, 0.2], (40_000, 1)), np.zeros((40_000, 1))
    draws = fitted.sample(x, u, rng=0)
    np.testing.assert_allclose(draws.mean(axis=0), fitted.mean(x[0], u[0]), atol=0.005)
    np.testing.assert_allclose(np.cov(draws.T), fitted.covariance(x[0], u[0]), rtol=0.04)


def test_far_from_the_data_the_variance_is_at_least_the_pooled_one(fitted):
    data = logged()[0]
    pooled = np.mean((data.residuals - fitted.mean(data.states, data.controls)) ** 2, axis=0)
    for far in (30, -1e6):
        assert (np.diag(fitted.covariance([far, far], [far])) >= pooled).all()
        np.testing.assert_allclose(fitted.mean([far, far], [far]), 0, atol=1e-9)
        assert d3roc.fit_noise(repeated()).covariance([far])[0, 0] == pytest.approx(
            np.mean(repeated().residuals ** 2)
        )
    with pytest.raises(ValueError, match="u is needed"):
        fitted.covariance([0, 0])


@pytest.mark.slow
def test_fitting_is_deterministic_and_pools_long_logs():
    data, _, deviation = logged(60_000)
    first, second = (d3roc.fit_noise(data, inputs=[1, 2]) for _ in range(2))
    covariance = first.covariance(data.states, data.controls)
    np.testing.assert_array_equal(covariance, second.covariance(data.states, data.controls))
    np.testing.assert_allclose(covariance[:, 1, 1], deviation[:, 0] ** 2, rtol=0.2)


def test_noise_is_periodic_in_an_angle():
    rng = np.random.default_rng(0)
    states = rng.uniform(-9, 9, (3000, 3))
    residuals = np.exp(np.sin(states[:, 2:])) * rng.normal(size=(3000, 3))
    noise = d3roc.fit_noise(
        d3roc.NoiseData(states, residuals, model=d3roc.Unicycle()), inputs=["yaw"]
    )
    yaws = np.array([np.pi - 1e-9, -np.pi + 1e-9, 1.5, 1.5 + 20 * np.pi])
    variance = noise.covariance(np.outer(yaws, [0, 0, 1]))[:, 0, 0]
    np.testing.assert_allclose(variance[::2], variance[1::2], rtol=1e-6)
    np.testing.assert_allclose(variance, np.exp(2 * np.sin(yaws)), rtol=0.25)
