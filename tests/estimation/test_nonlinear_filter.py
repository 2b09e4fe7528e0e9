"""The filter's bands, its start, and what it makes of faults."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest

import d3roc
from sensed_plants import cart, filtered, simulate, tumbling_body

CAR = d3roc.Car(2.5, noise_frame="body")


def car(seen=("x", "y", "v"), sigma=0.1, every=1):
    noise = d3roc.StationaryNoise(np.square([0.01, 0.02, 0.003, 0.02]))
    sensors = d3roc.Sensors(CAR, seen, sigma=sigma, every=every)
    return d3roc.Problem(
        CAR, d3roc.QuadraticCost([1] * 4, [1, 1]), noise, horizon=10, sensors=sensors
    )


def drive(problem, rows, seed=0, yaw=1.0):
    steering = 0.1 + 0.1 * np.sin(0.05 * np.arange(rows))  # many full turns
    return simulate(problem, [300, -200, yaw, 10], np.c_[0 * steering, steering], seed)


def coverage(problem, x, covariance, true, first=50):
    error = problem.model.difference(x, true)[first:]
    return np.mean(error**2 < 1.96**2 * np.einsum("tii->ti", covariance)[first:], axis=0)


def estimates(problem, recording):
    beliefs = filtered(d3roc.Estimator(problem), recording)
    return np.array([b.x for b in beliefs]), np.array([b.covariance for b in beliefs]), beliefs


def tumble(rows, seed):
    rng = np.random.default_rng(seed)
    attitude = rng.normal(size=4)
    torques = rng.normal(size=(rows // 20, 3)).repeat(20, axis=0)
    return simulate(tumbling_body(), [*attitude / np.linalg.norm(attitude), 0, 0, 0], torques, seed)


@pytest.mark.parametrize("plant", ["car", "body"])
def test_the_bands_hold_95_percent_of_the_time(plant):
    problem = car(every=[5, 5, 1]) if plant == "car" else tumbling_body()
    recording, true = drive(problem, 6000) if plant == "car" else tumble(6000, 0)
    smoothed = d3roc.Estimator(problem).smooth(recording)
    for x, covariance in [estimates(problem, recording)[:2], (smoothed.x, smoothed.covariance)]:
        held = coverage(problem, x, covariance, true)
        assert 0.92 < held.min() <= held.max() < 0.98
    assert abs(np.nanstd(smoothed.whitened) - 1) < 0.03


@pytest.mark.parametrize("yaw", np.linspace(-3, 3, 7))
def test_it_finds_a_heading_that_no_sensor_reads(yaw):
    problem = car(every=[5, 5, 1])
    recording, true = drive(problem, 30, yaw=yaw)
    assert abs(CAR.difference(estimates(problem, recording)[0], true)[10:]).max() < 0.4
    assert abs(CAR.difference(d3roc.Estimator(problem).smooth(recording).x, true)[0, 2]) < 0.05


@pytest.mark.parametrize("seed", range(6))
def test_it_finds_any_attitude(seed):
    recording, true = tumble(40, seed)
    x = estimates(tumbling_body(), recording)[0]
    assert abs(np.sum(x * true * [1, 1, 1, 1, 0, 0, 0], axis=1))[3:].min() > 0.995
    np.testing.assert_allclose(np.linalg.norm(x[:, :4], axis=1), 1, atol=1e-12)


def test_it_says_while_a_heading_is_a_guess():
    problem = car(every=[5, 5, 1])
    guesses = [bool(belief.is_guess) for belief in estimates(problem, drive(problem, 30)[0])[2]]
    assert guesses[:5] + guesses[15:] == [True] * 5 + [False] * 15


def test_a_heading_may_wrap():
    problem = car(["x", "y", "yaw", "v"], [0.1, 0.1, 0.02, 0.1])
    recording, _ = drive(problem, 300)
    wrapped = recording.measurements.copy()
    wrapped[:, 2] = (wrapped[:, 2] + np.pi) % (2 * np.pi) - np.pi
    assert abs(wrapped - recording.measurements).max() > 6
    x = estimates(problem, d3roc.Recording(recording.times, wrapped, recording.controls))[0]
    assert abs(CAR.difference(x, estimates(problem, recording)[0])).max() < 1e-9


def spoiled(change, every=1):
    problem = car(every=[every, every, 1])
    recording, true = drive(problem, 200)
    readings = recording.measurements.copy()
    change(readings, true)
    x, _, beliefs = estimates(
        problem, d3roc.Recording(recording.times, readings, recording.controls)
    )
    return np.hypot(*(x - true)[:, :2].T), beliefs


def test_an_outlier_is_rejected_and_named():
    def spoil(readings, true):
        readings[[60, 100, 101], 0] += [5, 1e6, -5]

    errors, beliefs = spoiled(spoil)
    assert np.argwhere([b.rejected for b in beliefs]).tolist() == [[60, 0], [100, 0], [101, 0]]
    assert errors[20:].max() < 0.25


@pytest.mark.parametrize("every", [1, 5])
def test_a_real_jump_is_followed_within_two_seconds(every):
    def relocalise(readings, true):
        readings[100:, 1] += 2
        true[100:, 1] += 2

    errors, _ = spoiled(relocalise, every)
    assert errors[100] > 1.5
    assert errors[120:].max() < 0.4


@pytest.mark.parametrize("every", [1, 5])
def test_a_silence_shows_and_passes(every):
    def lose_fix(readings, true):
        readings[101:131, :2] = np.nan

    errors, beliefs = spoiled(lose_fix, every)
    assert beliefs[130].silence.tolist() == [30, 30, 0]
    assert np.trace(beliefs[130].covariance) > 10 * np.trace(beliefs[100].covariance)
    assert errors[150:].max() < 0.4


def test_noise_that_depends_on_the_state_widens_the_band_there():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    model = d3roc.SymbolicModel(
        ca.Function("f", [x, u], [x + u]), noise_map=ca.Function("g", [x, u], [x])
    )
    sensors = d3roc.Sensors(model, [0], sigma=1)
    problem = d3roc.Problem(
        model,
        d3roc.QuadraticCost([1], [1]),
        d3roc.StationaryNoise([0.01]),
        horizon=3,
        sensors=sensors,
    )
    estimator = d3roc.Estimator(problem)
    estimator.reset(state=[3])
    estimator.update([np.nan])
    assert estimator.update([np.nan], applied=[0]).covariance.item() == pytest.approx(0.09)


@pytest.mark.slow
def test_the_covariance_stays_positive_for_a_million_steps():
    """A fine sensor and little noise, where the textbook update loses the sign."""
    estimator = d3roc.Estimator(
        cart(sigma=1e-9, noise=d3roc.StationaryNoise([1e-30, 1e-4]), drift=1e-3)
    )
    readings = np.cumsum(np.cumsum(np.random.default_rng(0).normal(0, 1e-3, (10**6, 1)), 0), 0)
    for step, reading in enumerate(readings):
        if step % 10**4 < 9999:
            estimator._native.update(reading, None, None, 1.0, None, None)
        else:
            belief = estimator.update(reading)
            np.linalg.cholesky(belief.covariance)
            assert belief.x[0] == pytest.approx(reading[0], abs=1e-7)


def test_a_copy_carries_on_even_among_the_first_guesses():
    problem = car(every=[5, 5, 1])
    recording, estimator = drive(problem, 30)[0], d3roc.Estimator(problem)
    filtered(estimator, recording[:3])
    twins = [copy.copy(estimator), pickle.loads(pickle.dumps(estimator)), estimator]
    ends = [filtered(each, recording[3:])[-1].x for each in twins]
    np.testing.assert_array_equal(ends, [ends[-1]] * 3)


def test_a_state_that_no_sensor_reveals_is_warned_of():
    with pytest.warns(UserWarning, match="no sensor can reveal x, y,"):
        d3roc.Estimator(car(["yaw", "v"]))
    with pytest.warns(UserWarning, match="no sensor can reveal y,"):
        d3roc.Controller(car(["x", "yaw"]), kl_bound=0)
