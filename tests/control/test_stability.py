"""The Riccati terminal cost against SciPy, the warning of an unstable loop, and steady commands."""

import copy
import pickle
import warnings
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm, solve_discrete_are

import d3roc
import sensed_drone
from loops import CAR, LIMITS, UNICYCLE, drive, task
from rough_models import cart_pole, heater

FIXTURE = Path(__file__).parents[1] / "fixtures" / "controller_v4.controller"
RATES = [[0, 0, 1, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1], [0, 20, 0, 0, -2], [0] * 5]
POLE = d3roc.Linear(*np.hsplit(expm(0.02 * np.array(RATES))[:4], [4]), dt=0.02)
HEATER = d3roc.Linear([[0.95]], [[0.05]], dt=1)


def lqr_gain(A, B, Q, R, cross=None):
    cross = np.zeros_like(B) if cross is None else cross
    S = solve_discrete_are(A, B, Q, R, s=cross)
    return -np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A + cross.T)


def random_plant(seed):
    """Almost every such plant can be controlled, and most are unstable by themselves."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 7), rng.integers(1, 3)
    A = np.eye(n) + rng.uniform(0.02, 0.3) * rng.normal(size=(n, n))
    root = rng.normal(size=(n, n))
    weights = root @ root.T + 0.1 * np.eye(n), np.diag(10 ** rng.uniform(-2, 2, m))
    return d3roc.Linear(A, 0.1 * rng.normal(size=(n, m)), dt=0.1), *weights, rng


def step_and_warnings(controller, *given, **more):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plans = [controller.step(*given, **more) for _ in range(3)]
    return plans[0], [str(each.message) for each in caught]


@pytest.mark.parametrize("horizon", [1, 3, 40])
@pytest.mark.parametrize("seed", range(8))
def test_the_first_gain_is_the_lqrs_at_any_horizon(seed, horizon):
    model, Q, R, rng = random_plant(seed)
    problem = task(model, d3roc.QuadraticCost(Q, R, "riccati"), horizon=horizon)
    plan = d3roc.Controller(problem, kl_bound=0).step(x := rng.normal(size=model.n))
    gain = lqr_gain(model.A, model.B, Q, R)
    assert_allclose(plan.K[0], gain, rtol=1e-6, atol=1e-6)
    assert plan.cost == pytest.approx(x @ solve_discrete_are(model.A, model.B, Q, R) @ x / 2)
    assert problem.trajectory_cost(plan.x, plan.u) == pytest.approx(plan.cost)
    assert_allclose(d3roc.solve(problem, x).u[0], gain @ x, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("horizon", [4, 25])
@pytest.mark.parametrize(("lag", "delay", "change"), [(0.1, 0, 0), (0, 3, 0), (0.05, 2, 30)])
def test_with_a_lag_a_delay_and_a_change_cost_the_loop_is_the_lqrs(lag, delay, change, horizon):
    # Over (x, the actuator, the last three commands, the oldest first).
    decay = np.exp(-0.02 / lag) if lag else 0
    share = (1 - decay) * lag / 0.02
    joint = np.zeros((8, 9))
    joint[:4, :4], joint[5:, 6:] = POLE.A, np.eye(3)
    joint[:5, 4] = *share * POLE.B[:, 0], decay
    joint[:5, 8 - delay] = *(1 - share) * POLE.B[:, 0], 1 - decay
    A, B = np.hsplit(joint, [8])
    Q, cross = np.diag([1, 1, 1, 1, 0, 0, 0, change]), -change * np.eye(8)[:, 7:]
    gain = lqr_gain(A, B, Q, np.array([[1.0 + change]]), cross)

    cost = d3roc.QuadraticCost([1] * 4, [1], "riccati")
    cost = cost + d3roc.ChangeCost([change]) if change else cost
    problem = task(POLE, cost, horizon=horizon, lags=lag, delay_steps=delay)
    controller, z = d3roc.Controller(problem, kl_bound=0), np.eye(8)[1] / 100
    for _ in range(20):
        plan = controller.step(z[:4])
        assert_allclose(plan.K[0], gain[:, :4], rtol=1e-6)
        assert_allclose(plan.u[0], gain @ z, rtol=1e-6)
        z = A @ z + B @ plan.u[0]


def test_an_unstable_mode_without_a_weight_is_stabilised():
    A, B, Q = np.diag([0.5, 1.2]), np.ones((2, 1)), np.diag([1.0, 0])
    problem = task(d3roc.Linear(A, B), d3roc.QuadraticCost(Q, [1], "riccati"), horizon=2)
    assert_allclose(d3roc.solve(problem, [1, 1]).K[0], lqr_gain(A, B, Q, np.eye(1)), rtol=1e-6)


@pytest.mark.parametrize("u_ref", [[0.0], [0.3], "steady"])
def test_a_goal_that_needs_a_command_gets_the_long_horizons_plan(u_ref):
    """The first state has no weight, and its goal of zero is no steady state."""
    model = d3roc.Linear([[0.8, 0], [0.1, 0.9]], [[0.2], [0]])

    def first(horizon, Qf):
        cost = d3roc.QuadraticCost([0, 1], [0.5], Qf, goal=[0, 2], u_ref=u_ref)
        return d3roc.solve(task(model, cost, horizon=horizon), [1, 0]).u[0]

    assert_allclose(first(2, "riccati"), first(300, None), rtol=1e-6)


def test_it_is_linearised_at_each_steps_reference():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    step = ca.vertcat(x[0] + 0.05 * x[1], x[1] + 0.05 * (u - 9 * ca.sin(x[0])))
    model = d3roc.SymbolicModel(ca.Function("f", [x, u], [step]), angles=[0])
    cost = d3roc.QuadraticCost([1, 1], [1], "riccati", u_ref="steady")
    controller = d3roc.Controller(task(model, cost, horizon=3), kl_bound=0, tolerance=1e-12)
    for angle in (0.0, 1.0, np.pi):
        plan = controller.step([angle, 0], reference=[angle, 0])
        A = np.array([[1, 0.05], [-0.45 * np.cos(angle), 1]])
        gain = lqr_gain(A, np.array([[0], [0.05]]), np.eye(2), np.eye(1))
        assert_allclose(plan.u[0], 9 * np.sin(angle), atol=1e-5)
        assert_allclose(plan.K[0], gain, rtol=1e-4)


def test_a_short_horizon_holds_a_drone():
    model = sensed_drone.user_model(sensed_drone.TRUTH)[0]
    goal = np.r_[1, 0, 0, 1, np.zeros(9)]
    cost = d3roc.QuadraticCost(sensed_drone.Q, sensed_drone.R, "riccati", goal=goal, u_ref="steady")
    x = drive(task(model, cost, horizon=3, **sensed_drone.LIMITS), -np.eye(13)[3], 250)[0]
    assert abs(model.difference(x[-1], goal)).max() < 0.01


def test_a_robot_that_has_no_lqr_at_rest_still_gets_there():
    cost = d3roc.QuadraticCost([10, 10, 1], [1, 1], "riccati")
    problem, x = task(UNICYCLE, cost, horizon=10, u_min=-2, u_max=2), np.array([0, 0.2, 0])
    controller, path = d3roc.Controller(problem, kl_bound=0), d3roc.Path([(0, 0), (4, 0)], 0.5)
    for _ in range(150):
        x = UNICYCLE.step(x, controller.step(x, reference=path).u[0])
    assert abs(x - [4, 0, 0]).max() < 0.02


def test_the_warning_comes_just_when_the_loop_is_unstable():
    unstable = 0
    for seed in range(100):
        model, Q, R, rng = random_plant(seed)
        problem = task(model, d3roc.QuadraticCost(Q, R), horizon=(horizon := rng.integers(1, 25)))
        A, B, S = model.A, model.B, Q
        for _ in range(horizon):
            gain = -np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A)
            S = Q + gain.T @ R @ gain + (A + B @ gain).T @ S @ (A + B @ gain)
        radius = abs(np.linalg.eigvals(A + B @ gain)).max()
        controller = d3roc.Controller(problem, kl_bound=0)
        said = step_and_warnings(controller, rng.normal(size=model.n))[1]
        assert controller.closed_loop_radius() == pytest.approx(radius, rel=1e-6)
        assert len(said) == (radius > 1)
        assert all('Qf="riccati"' in each for each in said)
        unstable += radius > 1
    assert 20 < unstable < 80


def test_a_saturated_plan_or_a_delay_does_not_hide_it():
    problem = task(POLE, d3roc.QuadraticCost([1] * 4, [1]), u_min=-1, u_max=1, delay_steps=2)
    assert (
        "unstable" in step_and_warnings(d3roc.Controller(problem, kl_bound=0), [0, 2, 0, 0])[1][0]
    )


def test_a_nonlinear_plant_is_judged_at_its_goal():
    plant = cart_pole()

    def said(Qf):
        problem = plant.problem(horizon=10).replace(cost=d3roc.QuadraticCost([1] * 4, [1], Qf))
        return step_and_warnings(d3roc.Controller(problem, kl_bound=0), measurement=[0, 0.3])[1]

    assert (len(said(None)), said("riccati")) == (1, [])


def test_new_weights_are_checked_again():
    problem = task(POLE, d3roc.QuadraticCost([1] * 4, [1], "riccati"))
    controller = d3roc.Controller(problem, kl_bound=0)
    assert step_and_warnings(controller, [0, 0.01, 0, 0])[1] == []
    controller.update(problem=problem.replace(cost=d3roc.QuadraticCost([1] * 4, [1])))
    assert len(step_and_warnings(controller, [0, 0.01, 0, 0])[1]) == 1


@pytest.mark.parametrize("speed", [0.3, 3])
def test_a_vehicle_on_a_bend_or_at_its_goal_gets_no_warning(speed):
    turn = np.linspace(0, 6, 60)
    path = d3roc.Path(np.c_[np.sin(turn), 1 - np.cos(turn)], speed)
    for model, limits in [(CAR, LIMITS), (UNICYCLE, {})]:
        for horizon in (5, 40):
            cost = d3roc.QuadraticCost([10, 10, 5, 1][: model.n], [0.1, 1])
            problem = task(model, cost, horizon=horizon, lags=0.2, drift=1e-3, **limits)
            for reference in (path, None):
                controller = d3roc.Controller(problem, kl_bound=0)
                assert not step_and_warnings(controller, [0.1] * model.n, reference=reference)[1]


def balanced_log():
    rng, x, rows = np.random.default_rng(0), np.zeros(4), []
    gain = lqr_gain(POLE.A, POLE.B, np.eye(4), np.eye(1))
    for _ in range(300):
        rows.append([*(x + 1e-3 * rng.normal(size=4)), *gain @ x])
        x = POLE.step(x, gain @ x) + 1e-3 * rng.normal(size=4)
    return d3roc.Recording(np.arange(300) / 50, *np.hsplit(np.array(rows), [4]))


def tune_pole(Qf):
    noise, sensors = d3roc.StationaryNoise([1e-6] * 4), d3roc.Sensors(POLE, range(4), sigma=1e-3)
    problem = task(POLE, d3roc.QuadraticCost([1] * 4, [1], Qf), noise=noise, sensors=sensors)
    return d3roc.tune(problem, balanced_log(), kl_bound=1, workers=1)


@pytest.mark.filterwarnings("error")
def test_tune_tries_the_riccati_cost_before_it_raises_the_bound():
    tuning = tune_pole(None)
    assert (tuning.kl_bound, tuning.plain.diverges, tuning.best.diverges) == (0, True, False)
    assert np.isnan(tuning.share.value)
    assert 'Qf="riccati"' in str(tuning).splitlines()[-4]
    controller = tuning.controller()
    controller.step(measurement=[0, 0.01, 0, 0])
    assert controller.closed_loop_radius() < 1


def test_tune_keeps_the_users_own_terminal_cost_and_says_that_it_diverges(tmp_path):
    with pytest.warns(UserWarning, match=r'unstable.*Qf="riccati"') as caught:
        tuning = tune_pole([1] * 4)
    assert len(caught) == 1
    assert tuning.candidates[0].diverges
    assert "diverges" in str(tuning)
    tuning.plot(tmp_path / "tuning.png")


@pytest.mark.parametrize("has_sensors", [True, False])
@pytest.mark.parametrize("effort", [0.3, 30])
@pytest.mark.parametrize("load", [-0.5, 3])
def test_a_steady_command_meets_a_set_point_under_any_load(load, effort, has_sensors):
    cost = d3roc.QuadraticCost([1], [effort], u_ref="steady")
    sensors = d3roc.Sensors(HEATER, [0], sigma=0.01) if has_sensors else None
    noise, x = d3roc.StationaryNoise([1e-6]), np.zeros(1)
    problem = task(HEATER, cost, noise=noise, sensors=sensors, drift=0.01, gains=2, offsets=0.1)
    controller = d3roc.Controller(problem, kl_bound=0)
    for _ in range(500):
        plan = controller.step(**{"measurement" if has_sensors else "x": x}, reference=[1])
        x = HEATER.step(x, 2 * plan.u[0] + 0.1 + load)
    assert x[0] == pytest.approx(1, abs=1e-3)
    assert plan.faults == ()


def test_the_steady_command_finds_the_states_that_have_no_weight():
    plant = heater()
    cost = d3roc.QuadraticCost([0, 1], [1], goal=[0, 325], u_ref="steady")
    x, plans = drive(plant.problem(lags=5, delay_steps=2).replace(cost=cost), plant.x0, 2500)
    assert x[-1, 1] == pytest.approx(325, abs=1e-3)
    assert plans[-1].u[0, 0] == pytest.approx(0.004 * 30 / 0.3 / 0.01, rel=1e-3)


def test_a_cruise_control_is_steady_though_its_position_is_not():
    model = d3roc.Linear([[1, 0.1], [0, 0.9]], [[0], [0.05]])
    cost = d3roc.QuadraticCost([0, 1], [100], goal=[0, 3], u_ref="steady")
    assert_allclose(d3roc.solve(task(model, cost), [50, 3]).u, 6, rtol=1e-6)


def test_a_ramp_gets_its_command_and_a_step_gets_no_spike():
    cost = d3roc.QuadraticCost([1e-9], [1], u_ref="steady")
    problem, ramp = task(HEATER, cost, horizon=6), 0.1 * np.arange(7)[:, None]
    assert_allclose(d3roc.solve(problem, [0], reference=ramp).u, ramp[:-1] + 2, atol=1e-6)
    step = 1.0 * (ramp > 0.25)
    assert_allclose(d3roc.solve(problem, [0], reference=step).u, step[:-1], atol=1e-6)


def test_a_path_is_followed_without_an_offset():
    def off(u_ref):
        cost = d3roc.QuadraticCost([1, 1, 1], [10, 10], u_ref=u_ref)
        controller = d3roc.Controller(task(UNICYCLE, cost, drift=0.002), kl_bound=0)
        x, path = np.zeros(3), d3roc.Path([(0, 0), (100, 0)], 1)
        for _ in range(500):
            x = UNICYCLE.step(x, controller.step(x, reference=path).u[0] + [0, 0.05])
        return abs(x[1])

    assert off("steady") < 1e-3 < 0.05 < off(None)


def everything():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    rate = ca.Function("f", [x, u], [ca.vertcat(x[1], u + 9 * ca.sin(x[0]))])
    model = d3roc.SymbolicModel(rate, dt=0.05, integrator="rk4", substeps=2)
    cost = d3roc.QuadraticCost([10, 1], [0.1], "riccati", goal=[0.3, 0], u_ref="steady")
    sensors = d3roc.Sensors(model, [0], sigma=0.01)
    return task(model, cost, horizon=4, sensors=sensors, lags=0.05, drift=0.01, delay_steps=1)


def uneven_commands(controller):
    readings = 0.2 + 0.01 * np.arange(8)[:, None]
    return [controller.step(measurement=y, elapsed=0.07).u[0] for y in readings]


@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
def test_copies_and_files_keep_the_derived_costs_and_the_rates(search, tmp_path):
    controller = d3roc.Controller(everything(), kl_bound=0.5, search=search)
    controller.save(tmp_path / "own")
    loaded = d3roc.load_controller(tmp_path / "own")
    twins = [copy.copy(controller), loaded, pickle.loads(pickle.dumps(loaded))]
    twins.append(pickle.loads(pickle.dumps(controller)))
    assert_allclose(list(map(uneven_commands, twins)), [uneven_commands(controller)] * 4, atol=1e-9)


def test_a_file_of_version_4_opens():
    own = uneven_commands(d3roc.Controller(everything(), kl_bound=0.5))
    assert_allclose(uneven_commands(d3roc.load_controller(FIXTURE)), own, atol=1e-9)


def test_the_order_of_a_sum_does_not_matter():
    a = d3roc.QuadraticCost([1, 1, 0, 0], [1], "riccati", goal=[1, 0, 0, 0])
    b = d3roc.QuadraticCost([3, 0, 1, 1], [2])
    gain = lqr_gain(POLE.A, POLE.B, block_diag(4, 1, 1, 1), np.array([[3.0]]))
    for cost in (a + b, b + a):
        assert_allclose(d3roc.solve(task(POLE, cost), [0] * 4).u[0], -gain[0, 0] / 4, rtol=1e-6)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"Qf": "lqr"}, {}, 'Qf must be numbers or "riccati"'),
        ({"u_ref": "hover"}, {}, 'u_ref must be numbers or "steady"'),
        ({"Qf": "riccati"}, {"Qf": [2]}, "no other term may have a Qf"),
        ({"u_ref": "steady"}, {"u_ref": [2]}, "no other term may have a u_ref"),
    ],
)
def test_a_word_that_cannot_hold_is_refused(first, second, message):
    with pytest.raises(ValueError, match=message):
        task(HEATER, sum(d3roc.QuadraticCost([1], [1], **each) for each in (first, second)))
