"""Planning on an estimate, against LQG and closed forms, and with every other feature."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are
from scipy.stats import norm

import d3roc
import oracles
from sensed_plants import CART, CART_NOISE, cart, simulate

A, B, W, C, Q, R = (
    CART.A,
    CART.B,
    CART_NOISE.covariance(),
    np.eye(2)[:1],
    np.diag([10.0, 1]),
    0.1 * np.eye(1),
)
PRIOR = solve_discrete_are(A.T, C.T, W, [[0.05**2]])
INNOVATION = C @ PRIOR @ C.T + 0.05**2
GAIN = PRIOR @ C.T / INNOVATION
WALL = d3roc.StateLimits(upper=[0, np.inf])
SEARCHES = ["bracket", "cross-entropy"]
FIXTURE = Path(__file__).parents[1] / "fixtures" / "controller_v2.controller"


def loop(controller, steps=30, seed=0, plant=None, x0=(-1, 0), **task):
    plans = []

    def act(t, y):
        plans.append(controller.step(measurement=y, **task))
        assert plans[-1].ok
        return plans[-1].u[0]

    return *simulate(plant or controller.problem, x0, (steps, act), seed), plans


def everything():
    noise = d3roc.StationaryNoise(W, rho=[0, 0.8], kappa=[0, 0.3])
    return cart(
        every=2,
        noise=noise,
        lags=0.2,
        drift=0.01,
        gains=0.9,
        offsets=0.05,
        delay_steps=1,
        du_max=2,
        constraints=[WALL],
        probability=0.9,
    )


def test_without_a_bound_the_loop_is_lqg():
    S = solve_discrete_are(A, B, Q, R)
    feedback = -np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A)
    controller = d3roc.Controller(cart().replace(cost=d3roc.QuadraticCost(Q, R, S)), kl_bound=0)
    controller.reset(state=[-1, 0], covariance=PRIOR)
    recording, x = loop(controller, 100)[0], np.array([-1.0, 0])
    for y, u in zip(recording.measurements, recording.controls, strict=True):
        x = x + GAIN @ (y - C @ x)
        assert_allclose(u, feedback @ x, atol=1e-9)
        x = A @ x + B @ u


@pytest.mark.parametrize("search", SEARCHES)
def test_the_risk_is_that_of_the_innovations(search):
    controller = d3roc.Controller(cart(), kl_bound=2, search=search)
    controller.reset(state=[-1, 0], covariance=PRIOR)
    plan = controller.step(measurement=[-0.95])
    twin = cart(noise=d3roc.StationaryNoise(GAIN @ INNOVATION @ GAIN.T)).replace(sensors=None)
    assert plan.theta > 0
    assert plan.risk == pytest.approx(
        oracles.entropic_risk(twin, plan.x[0], plan.x, plan.u, plan.K, plan.theta), rel=1e-9
    )
    assert_allclose(plan.covariance[0], PRIOR - GAIN @ C @ PRIOR, atol=1e-12)


def test_exact_sensors_are_the_memory_observer():
    known = cart(noise=d3roc.StationaryNoise(W, rho=0.9, kappa=0.5)).replace(sensors=None)
    sensed = known.replace(sensors=d3roc.Sensors(CART, [0, 1], sigma=0))
    recording, _, plans = loop(d3roc.Controller(sensed, kl_bound=1, search="bracket"), 80)
    controller = d3roc.Controller(known, kl_bound=1, search="bracket")
    sent = [None, *recording.controls[:-1]]
    last = [
        controller.step(y, applied=u) for y, u in zip(recording.measurements, sent, strict=True)
    ][-1]
    assert_allclose(plans[-1].disturbance, last.disturbance, atol=1e-9)
    assert_allclose(plans[-1].u, last.u, atol=1e-4)


def test_a_lag_is_planned_for_as_a_state_would_be():
    decay = np.exp(-0.1 / 0.3)
    share = (1 - decay) * 3
    model = d3roc.Linear(
        np.block([[A, share * B], [0, 0, decay]]), np.vstack([(1 - share) * B, 1 - decay])
    )
    written_out = d3roc.Problem(
        model,
        d3roc.QuadraticCost([10, 1, 0], R),
        d3roc.StationaryNoise(np.pad(W, (0, 1))),
        horizon=15,
    )
    controller, x = (
        d3roc.Controller(cart(lags=0.3).replace(sensors=None), kl_bound=0),
        np.array([-1.0, 0, 0]),
    )
    for _ in range(10):
        plan, expected = controller.step(x[:2]), d3roc.solve(written_out, x)
        assert_allclose(plan.x, expected.x[:, :2], atol=1e-9)
        x = expected.x[1]


@pytest.mark.parametrize("has_sensors", [False, True])
def test_a_drift_removes_a_steady_error(has_sensors):
    def error(**options):
        problem = cart(**options) if has_sensors else cart(**options).replace(sensors=None)
        controllers = {"own": d3roc.Controller(problem, kl_bound=0)}
        study = d3roc.evaluate(
            controllers, [0, 0], steps=300, runs=4, hardware=cart(offsets=1), workers=1
        )
        return abs(study["own"].x[:, 150:, 0].mean())

    assert error(drift=0.02) < 0.015 < 0.1 < error()


@pytest.mark.parametrize("every", [1, 4])
def test_a_chance_constraint_holds_for_the_true_state(every):
    controller = d3roc.Controller(
        cart(every=every, constraints=[WALL], probability=0.95), kl_bound=0
    )
    true = loop(controller, 3000, reference=[0.3, 0])[1]
    assert 0.005 < np.mean(true[50:, 0] > 0) < 0.06


def test_an_estimate_of_the_users_own_widens_the_margin():
    problem = cart(constraints=[WALL], probability=0.95).replace(sensors=None)
    plan = d3roc.Controller(problem, kl_bound=0).step(
        [-1, 0], covariance=[0.04, 0], reference=[1, 0]
    )
    assert plan.covariance[0, 0, 0] == pytest.approx(0.04)
    assert plan.x[-1, 0] == pytest.approx(
        -norm.ppf(0.95) * plan.covariance[-1, 0, 0] ** 0.5, abs=1e-4
    )
    assert plan.x[-1, 0] < -1.645 * 0.2


def test_a_breach_that_is_there_is_worked_off_gently_and_reported():
    def first_plan(**given):
        problem = cart(constraints=[WALL]).replace(sensors=None)
        return d3roc.Controller(problem, kl_bound=0).step([0.1, 0], reference=[0.1, 0], **given)

    exact, gentle = first_plan(), first_plan(covariance=[1e-3, 1e-3])
    assert abs(gentle.u).max() < 0.25 * abs(exact.u).max()
    assert gentle.breach is not None
    assert gentle.x[5:, 0].max() < 1e-4


def test_a_long_silence_shows_in_the_plan():
    controller = d3roc.Controller(cart(), kl_bound=1)
    before = loop(controller)[2][-1]
    after = [controller.step(measurement=[np.nan]) for _ in range(40)][-1]
    assert (before.belief.silence[0], after.belief.silence[0], after.ok) == (0, 40, True)
    assert after.covariance[-1, 0, 0] > after.covariance[0, 0, 0] > 50 * before.covariance[0, 0, 0]


@pytest.mark.parametrize("search", SEARCHES)
def test_copies_and_files_give_the_same_commands(search, tmp_path):
    controller = d3roc.Controller(everything(), kl_bound=0.5, search=search, adapt=True)
    controller.save(tmp_path / "cart.controller")
    loaded = d3roc.load_controller(tmp_path / "cart.controller")
    assert_allclose(loop(loaded)[0].controls, loop(controller)[0].controls, atol=1e-9)
    twins = [
        copy.copy(controller),
        pickle.loads(pickle.dumps(controller)),
        pickle.loads(pickle.dumps(loaded)),
        controller,
    ]
    commands = [loop(each, 5, x0=(-0.2, 0))[0].controls for each in twins]
    assert_allclose(commands, [commands[-1]] * 4, atol=1e-9)
    plan = controller.step(measurement=[-0.2])
    assert_array_equal(pickle.loads(pickle.dumps(plan)).belief.x, plan.x[0])


def test_a_file_of_version_2_opens():
    saved, own = (
        d3roc.load_controller(FIXTURE),
        d3roc.Controller(everything(), kl_bound=0.5, search="bracket"),
    )
    assert_allclose(loop(saved)[0].controls, loop(own)[0].controls, atol=1e-9)


@pytest.mark.parametrize("search", SEARCHES)
def test_a_deadline_does_not_stop_the_filter(search):
    problem = cart(lags=0.1, constraints=[WALL], probability=0.9)
    controller, estimator = (
        d3roc.Controller(problem, kl_bound=0.5, search=search, deadline=1e-9),
        d3roc.Estimator(problem),
    )
    for each in (controller, estimator):
        each.reset(state=[-1, 0], covariance=PRIOR)
    recording, true, plans = loop(controller, 60)
    for y, u, plan in zip(recording.measurements, [None, *recording.controls], plans, strict=False):
        assert_allclose(estimator.update(y, applied=u).x, plan.x[0], atol=1e-12)
    assert -0.4 < true[-1, 0] < 0


def test_update_keeps_the_estimate():
    controller = d3roc.Controller(cart(), kl_bound=0)
    last = loop(controller)[2][-1]
    controller.update(problem=cart(sigma=0.1, drift=0.01))
    assert_allclose(controller.step(measurement=[np.nan]).x[0], last.x[1], atol=1e-12)


def test_adapt_follows_the_size_of_the_innovations():
    plant = cart(sigma=0.15, noise=d3roc.StationaryNoise(9 * W))
    plans = loop(
        d3roc.Controller(cart(), kl_bound=0.5, adapt=True, search="bracket"), 400, plant=plant
    )[2]
    assert np.mean([plan.noise_scale for plan in plans[100:]]) == pytest.approx(3, rel=0.15)


def test_the_bound_surrounds_the_innovations():
    recording = loop(d3roc.Controller(cart(), kl_bound=0), 3000)[0]
    assert d3roc.kl_bound(recording, cart(), horizon=15).value < 0.3
    too_sure = cart(sigma=0.05 / 1.3, noise=d3roc.StationaryNoise(W / 1.3**2))
    exact = 15 * (1.3**2 - 1 - np.log(1.3**2)) / 2
    assert exact < d3roc.kl_bound(recording, too_sure, horizon=15).value < 2 * exact


@pytest.mark.slow
def test_evaluate_simulates_the_sensors_and_scores_the_true_state(tmp_path):
    controllers = {str(sigma): d3roc.Controller(cart(sigma), kl_bound=0) for sigma in (0.01, 0.3)}
    study = d3roc.evaluate(controllers, [0, 0], steps=100, runs=40, workers=1)
    for name, controller in controllers.items():
        runs = [loop(copy.copy(controller), 101, seed, x0=(0, 0)) for seed in range(40)]
        costs = [
            controller.problem.trajectory_cost(true, log.controls[:-1]) for log, true, _ in runs
        ]
        assert np.log(study[name].costs).mean() == pytest.approx(np.log(costs).mean(), abs=0.3)
    study.plot(tmp_path / "study.png")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"measurement": [0, 0]}, r"measurement must have shape \(1,\)"),
        ({"measurement": [np.inf]}, "measurement"),
        ({"measurement": [0], "reference": [np.nan, 0]}, "reference"),
        ({"measurement": [0], "covariance": [1, 1]}, "covariance"),
        ({"x": [0, 0], "covariance": [[1, 2], [2, 1]]}, "covariance"),
        ({"x": [0, 0], "measurement": [0]}, "either"),
    ],
)
def test_a_bad_step_names_its_cause_and_leaves_no_trace(given, message):
    controller = d3roc.Controller(everything(), kl_bound=0.5)
    loop(controller, 5)
    twin = copy.copy(controller)
    with pytest.raises((ValueError, TypeError), match=message):
        controller.step(**given)
    oracles.assert_same_plan(*(each.step(measurement=[-0.5]) for each in (controller, twin)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": -1}, "sigma"),
        ({"sigma": None}, "no sigma"),
        ({"lags": -1}, "lags"),
        ({"drift": [1, 1]}, "drift"),
        ({"drift": -1}, "drift"),
        ({"every": 0}, "every"),
    ],
)
def test_a_bad_problem_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        cart(**options)
