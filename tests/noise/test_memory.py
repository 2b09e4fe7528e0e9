import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import d3roc
import oracles

FIXTURES = Path(__file__).parents[1] / "fixtures"
RHO, KAPPA = np.array([0.95, 0.8, 0.0]), np.array([0.3, 0.8, 0.0])
KINDS = [{"kind": "stationary"}, {}, {"inputs": [0, 1], "correlated": True}]


def persistent(seed, rows=4000, bias=0.0):
    rng = np.random.default_rng(seed)
    shocks = 0.1 * rng.normal(size=(3, rows))
    noise = [lfilter([1, k - r], [1, -r], e) for r, k, e in zip(RHO, KAPPA, shocks, strict=True)]
    states = rng.normal(size=(rows, 3))
    return d3roc.NoiseData(states, np.transpose(noise) + bias)


@pytest.mark.slow
@pytest.mark.parametrize("options", KINDS, ids=str)
@pytest.mark.parametrize("mean", [False, True])
def test_rho_and_kappa_are_recovered_and_white_noise_gets_none(options, mean):
    noise = d3roc.fit_noise(persistent(0, bias=0.5 * mean), memory=True, mean=mean, **options)
    np.testing.assert_allclose([noise.rho, noise.kappa], [RHO, KAPPA], atol=0.04)
    assert noise.kappa[2] == 0
    np.testing.assert_allclose(np.diag(noise.covariance(np.zeros(3))), 0.01, rtol=0.15)
    np.testing.assert_allclose(noise.mean(np.zeros(3)), 0.5 * mean, atol=0.05)
    assert d3roc.kl_bound(persistent(1, bias=0.5 * mean), noise, horizon=10).value < 1.5


@pytest.mark.slow
def test_white_noise_of_any_shape_gets_no_memory():
    for seed in range(10):
        residuals = np.random.default_rng(seed).standard_t(3 + 10 * seed, (500, 3))
        assert not d3roc.fit_noise(
            d3roc.NoiseData(residuals, residuals), kind="stationary", memory=True
        ).kappa.any()


def test_one_glitch_does_not_set_the_memory():
    residuals = persistent(0).residuals.copy()
    residuals[2000:2002] += [[50], [-50]]
    noise = d3roc.fit_noise(d3roc.NoiseData(residuals, residuals), kind="stationary", memory=True)
    np.testing.assert_allclose([noise.rho, noise.kappa], [RHO, KAPPA], atol=0.04)


def test_the_likelihood_is_that_of_the_whole_gaussian_sequence_of_each_run():
    noise, rows = oracles.noise_with_memory([0.04], [0.9], [0.4]), 30
    settled = 0.4**2 / (1 - 0.81)
    covariance = 0.04 * toeplitz(
        [1 + settled, *((0.9 * settled + 0.4) * 0.9 ** np.arange(rows - 1))]
    )
    runs = multivariate_normal(cov=covariance).rvs(2, random_state=0)
    data = d3roc.NoiseData(runs.reshape(-1, 1), runs.reshape(-1, 1), runs=np.repeat([0, 1], rows))
    assert noise.log_likelihood(data) == pytest.approx(
        multivariate_normal(cov=covariance).logpdf(runs).mean() / rows
    )
    np.testing.assert_allclose(
        noise.standardize(data)[:rows, 0], np.linalg.solve(np.linalg.cholesky(covariance), runs[0])
    )
    drawn = [noise.sample(np.zeros((rows, 1)), rng=seed)[:, 0] for seed in range(1500)]
    np.testing.assert_allclose(np.cov(drawn, rowvar=False), covariance, atol=0.012)


def test_memory_needs_the_order_of_time():
    data = persistent(0, 400)
    for unordered in (
        data[::2],
        d3roc.NoiseData(data.states[:40], data.residuals.reshape(40, 10, 3)),
    ):
        with pytest.raises(ValueError, match="order of time"):
            d3roc.fit_noise(unordered, memory=True)


def test_the_variance_has_a_floor_where_the_robot_creeps():
    rng = np.random.default_rng(0)
    speed = np.append(np.zeros(1000), rng.uniform(0.5, 2, 1000))[:, None]
    data = d3roc.NoiseData(speed, (1e-5 + 0.02 * speed) * rng.normal(size=speed.shape))
    variance = d3roc.fit_noise(data).covariance([[0], [1]])[:, 0, 0]
    assert variance[0] > 0.009 * np.mean(data.residuals**2)
    # A Gaussian process rounds off the step between rest and motion, upwards.
    assert 0.02 <= np.sqrt(variance[1]) < 0.032


def test_a_version_2_file_opens_whole(tmp_path):
    path, expected = (
        FIXTURES / "noise_v2.d3roc",
        json.loads((FIXTURES / "noise_v2.json").read_text()),
    )
    noise = d3roc.load_noise(path)
    assert [noise.rho.tolist(), noise.kappa.tolist()] == [expected["rho"], expected["kappa"]]
    np.testing.assert_allclose(
        noise.covariance(expected["x"], expected["u"]), expected["covariance"], rtol=1e-7
    )
    noise.save(tmp_path / "again", bound=d3roc.load_bound(path))
    assert (tmp_path / "again").read_bytes() == path.read_bytes()
    assert path.read_bytes()[8] == 2
