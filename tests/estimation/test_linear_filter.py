"""On linear systems, the filter and the smoother against filterpy's."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, update
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import d3roc
from sensed_plants import CART, CART_NOISE, cart, filtered, linear_sensors, simulate


def by_filterpy(A, B, W, C, sigma, x0, P0, recording):
    """The filter's means and covariances, and then the smoother's."""
    peer = KalmanFilter(len(A), len(C))
    peer.x, peer.P, peer.F, peer.B, peer.Q = x0.copy(), P0.copy(), A, B, W
    means, covariances, driven = [], [], [np.zeros(len(A))]
    for y, u in zip(recording.measurements, recording.controls, strict=True):
        if (has := np.isfinite(y)).any():
            peer.x, peer.P = update(peer.x, peer.P, y[has], np.diag(sigma[has] ** 2), C[has])
        means.append(peer.x)
        covariances.append(peer.P)
        peer.predict(u)
        driven.append(A @ driven[-1] + B @ u)
    # Its smoother takes no controls, so their response is taken out and put back.
    means, covariances, driven = np.array(means), np.array(covariances), np.array(driven[:-1])
    smoothed, spreads, *_ = peer.rts_smoother(means - driven, covariances)
    return means, covariances, smoothed + driven, spreads


def assert_same_beliefs(problem, x0, P0, recording, expected):
    estimator, n = d3roc.Estimator(problem), problem.model.n
    estimator.reset(state=x0, covariance=P0)
    smoothed, beliefs = estimator.smooth(recording), filtered(estimator, recording)
    ours = [b.x for b in beliefs], [b.covariance for b in beliefs], smoothed.x, smoothed.covariance
    for own, other in zip(ours, expected, strict=True):
        assert_allclose(
            own, other[:, :n] if other.ndim == 2 else other[:, :n, :n], rtol=0, atol=1e-9
        )
    return beliefs


@pytest.mark.parametrize("missing", [0, 0.4])
@pytest.mark.parametrize(("n", "m", "k"), [(1, 1, 1), (3, 2, 1), (4, 1, 6), (9, 3, 4)])
def test_filter_and_smoother_are_filterpys(n, m, k, missing):
    rng = np.random.default_rng([n, k])
    A, B, C, root, P0 = (rng.normal(size=s) for s in [(n, n), (n, m), (k, n), (n, n), (n, n)])
    A, W, P0 = A * 0.97 / abs(np.linalg.eigvals(A)).max(), 0.01 * root @ root.T, P0 @ P0.T
    model, sigma, x0 = d3roc.Linear(A, B), rng.uniform(0.05, 0.5, k), rng.normal(size=n)
    cost, sensors = d3roc.QuadraticCost([1] * n, [1] * m), linear_sensors(model, C, sigma=sigma)
    problem = d3roc.Problem(model, cost, d3roc.StationaryNoise(W), horizon=5, sensors=sensors)
    whole = simulate(problem, x0, rng.normal(size=(150, m)))[0]
    readings = np.where(rng.random((150, k)) < missing, np.nan, whole.measurements)
    recording = d3roc.Recording(whole.times, readings, whole.controls)
    assert_same_beliefs(
        problem, x0, P0, recording, by_filterpy(A, B, W, C, sigma, x0, P0, recording)
    )


def test_a_lag_a_drift_and_memory_are_states_of_the_filter():
    lag, drift, rho, kappa, x0, P0 = 0.3, 0.02, 0.9, 0.4, np.array([1.0, 0]), np.diag([0.1, 0.2])
    noise = d3roc.StationaryNoise(CART_NOISE.covariance(), rho=[0, rho], kappa=[0, kappa])
    problem = cart(noise=noise, lags=lag, drift=drift, every=2, gate=None)
    recording = simulate(problem, x0, np.random.default_rng(0).normal(size=(100, 1)))[0]
    # Over (x, the actuator, the offset, the disturbance). The model gets the step's mean push.
    decay = np.exp(-0.1 / lag)
    share, push = (1 - decay) * lag / 0.1, CART.B[:, 0]
    A = block_diag(CART.A, decay, 1, rho)
    A[:2, 2:] = np.c_[share * push, push, [0, 1]]
    B = np.r_[(1 - share) * push, 1 - decay, 0, 0][:, None]
    shocks = np.array([[1, 0, 0, 0, 0], [0, 1, 0, 0, kappa], [0, 0, 0, 1, 0]]).T
    W = shocks @ np.diag([1e-5, 4e-4, drift**2]) @ shocks.T
    start = block_diag(P0, 0, 100 * drift**2, 4e-4 * kappa**2 / (1 - rho**2))
    # A zero command first, since the filter by itself has seen none before its first reading.
    controls = np.vstack([[0], recording.controls[1:]])
    recording = d3roc.Recording(recording.times, recording.measurements, controls)
    W[2, 2] = start[2, 2] = 1e-24  # filterpy's smoother inverts the covariance
    expected = by_filterpy(
        A, B, W, np.eye(5)[:1], np.array([0.05]), np.r_[x0, 0, 0, 0], start, recording
    )
    last = assert_same_beliefs(problem, x0, P0, recording, expected)[-1]
    assert_allclose(
        [last.actuators[0], last.offsets[0], last.disturbance[1]], expected[0][-1, 2:], atol=1e-9
    )


def test_a_delayed_command_acts_later():
    commands, x0, P0 = np.random.default_rng(0).normal(size=(60, 1)), np.zeros(2), np.eye(2)
    commands[0] = 0
    acted = simulate(cart(), x0, np.vstack([[[0]] * 3, commands[:-3]]))[0]
    sent = d3roc.Recording(acted.times, acted.measurements, commands)
    expected = by_filterpy(
        CART.A, CART.B, CART_NOISE.covariance(), np.eye(2)[:1], np.array([0.05]), x0, P0, acted
    )
    assert_same_beliefs(cart(delay_steps=3), x0, P0, sent, expected)


def test_a_sensor_may_read_the_last_command():
    sensors = linear_sensors(CART, [[1, 0]], [[2]], sigma=0.05)
    commands = np.vstack([[0], np.random.default_rng(0).normal(size=(40, 1))])
    recording = simulate(cart().replace(sensors=sensors), [0, 0], commands)[0]
    plain = simulate(cart(), [0, 0], commands)[0]
    expected = by_filterpy(
        CART.A,
        CART.B,
        CART_NOISE.covariance(),
        np.eye(2)[:1],
        np.array([0.05]),
        np.zeros(2),
        np.eye(2),
        plain,
    )
    assert_same_beliefs(
        cart().replace(sensors=sensors), np.zeros(2), np.eye(2), recording, expected
    )


def test_exact_sensors_that_repeat_each_other_are_harmless():
    sensors = d3roc.Sensors(CART, [0, 0, 1], names=["a", "b", "v"], sigma=0)
    problem = cart().replace(sensors=sensors)
    recording, true = simulate(problem, [1, 0], np.ones((50, 1)))
    smoothed = d3roc.Estimator(problem).smooth(recording)
    assert_allclose(smoothed.x, true, atol=1e-9)
    assert_allclose(smoothed.covariance, 0, atol=1e-18)
