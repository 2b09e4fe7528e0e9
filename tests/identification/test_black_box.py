"""A `BlackBox`, on plants whose transfer functions are known."""

import pickle
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import d3roc
from rough_models import cart_pole, pendulum

FIXTURE = Path(__file__).parents[1] / "fixtures" / "identification_v1_black_box.fit"
POLES, LEVEL, VALVE = [0.7, 0.9], 300, 50
COST = d3roc.QuadraticCost([1], [0.01], goal=[301], u_ref="steady")


def blank(k=1, m=1, dt=1.0):
    model = d3roc.BlackBox([f"y{i}" for i in range(k)], [f"u{i}" for i in range(m)], dt=dt)
    return d3roc.Sensors(model, model.state_names)


def tank_log(delay=0, rows=1000, poles=POLES, seed=0):
    """Its gain is one, about a level of 300 at a valve of 50."""
    rng = np.random.default_rng(seed)
    u = lfilter([0.5], [1, -0.5], rng.normal(size=(rows, 1)), axis=0)
    y = lfilter([0] * (delay + 1) + [0.03], np.poly(poles), u, axis=0)
    return d3roc.Recording(np.arange(rows), LEVEL + rng.normal(y, 0.01), VALVE + u)


@cache
def tank():
    """The fixture is this."""
    return d3roc.identify(tank_log(), sensors=blank())


def step_response(fit, steps=60):
    estimator = fit.estimator()
    for _ in range(100):
        estimator.update([LEVEL], applied=[VALVE])
    return [estimator.update([np.nan], applied=[VALVE + 1]).x[0] - LEVEL for _ in range(steps)]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("delay", [0, 4, 15])
def test_it_finds_the_order_the_poles_and_the_dead_time(delay):
    fit = d3roc.identify(tank_log(delay), sensors=blank())
    assert isinstance(fit.model, d3roc.BlackBox)
    assert fit.model.state_names == ("y0", "hidden 1")
    assert_allclose(np.sort(np.linalg.eigvals(fit.model.A)), POLES, atol=0.02)
    true = lfilter([0] * delay + [0.03], np.poly(POLES), np.ones(60))
    assert_allclose(step_response(fit), true, atol=0.03)


@pytest.mark.filterwarnings("ignore:The fitted model is unstable")
@pytest.mark.parametrize("make", [pendulum, cart_pole])
def test_from_a_closed_loop_it_controls_nearly_as_well_as_the_true_model(make):
    plant = make()
    k, true = plant.sensors.k, plant.problem()
    sensors = blank(k, 1, plant.sensors.model.dt)
    fit = d3roc.identify(plant.log(0, 2000), sensors=sensors)
    weights = np.diag(true.cost.Q) * (np.arange(true.model.n) < k)
    problems = [
        each.problem(d3roc.QuadraticCost(weights[:n], true.cost.R, "riccati"), horizon=25)
        for each, n in [(true.system, true.model.n), (fit, k)]
    ]
    costs = []
    for problem in problems:
        controller, rng, x = (
            d3roc.Controller(problem, kl_bound=0),
            np.random.default_rng(1),
            plant.x0,
        )
        controller.reset(state=np.zeros(len(problem.cost.goal)))
        costs.append(0.0)
        for goal in (0.5 * plant.goals * rng.uniform(-1, 1, (10, 1))).repeat(100, 0):
            y = rng.normal(x[:k], plant.sensors.sigma)
            u = controller.step(measurement=y, reference=goal[: len(problem.cost.goal)]).u[0]
            costs[-1] += weights @ (x - goal) ** 2 + u @ true.cost.R @ u
            x = true.model.step(x, u) + plant.noise.sample(x[None], rng=rng)[0]
    assert costs[1] < 1.2 * costs[0]


def test_the_hidden_state_stays_out_of_costs_references_limits_and_starts():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    symbolic = d3roc.SymbolicCost(ca.Function("l", [x, u], [0.01 * (x - 301) ** 2]))
    below = d3roc.SymbolicConstraint(ca.Function("h", [x], [x - 302]))
    limits = [d3roc.StateLimits(upper=[300.8]), below]
    problem = tank().problem(COST + symbolic, horizon=30, constraints=limits)
    assert d3roc.solve(problem, [LEVEL], theta=0).x[-1, 0] == pytest.approx(300.8, abs=1e-3)
    problem = tank().problem(COST, horizon=15)
    tuning = d3roc.tune(
        problem, tank_log(rows=200, seed=1), reference=np.full((200, 1), 299), workers=1
    )
    (controller := tuning.controller()).reset(state=[LEVEL], covariance=[1e-4])
    plan = controller.step(measurement=[LEVEL], reference=np.full((16, 1), 299.0))
    assert plan.x[-1, 0] == pytest.approx(299, abs=0.05)
    runs = d3roc.evaluate(
        {"mpc": controller}, [LEVEL], steps=60, runs=1, reference=[299], workers=1
    )
    assert runs["mpc"].x[0, -1, 0] == pytest.approx(299, abs=0.05)
    with pytest.raises(ValueError, match="Q is 3×3, but the model needs 1×1"):
        tank().problem(d3roc.QuadraticCost([1, 1, 1], [1]), horizon=5)


def test_files_and_pickles_keep_the_center_and_the_hidden_states(tmp_path):
    def command(controller):
        return [controller.step(measurement=[LEVEL], reference=[301]).u[0] for _ in range(3)]

    def controller_of(fit):
        return d3roc.Controller(fit.problem(COST, horizon=10), kl_bound=0.1)

    tank().save(tmp_path / "fit")
    controller_of(tank()).save(tmp_path / "controller")
    fits = [d3roc.load_identification(tmp_path / "fit"), pickle.loads(pickle.dumps(tank()))]
    assert [str(each) for each in fits] == [str(tank())] * 2
    for other in [*map(controller_of, fits), d3roc.load_controller(tmp_path / "controller")]:
        assert_allclose(command(other), command(controller_of(tank())))


def test_the_fixture_opens():
    true = lfilter([0.03], np.poly(POLES), np.ones(60))
    assert_allclose(step_response(d3roc.load_identification(FIXTURE)), true, atol=0.03)


def test_an_entry_can_be_given_at_a_step_about_the_same_center():
    model, x, u = tank().model, [301, 0.5], [52]
    changed = {"A[0,0]": 0.5, "B[1,0]": 0.1}
    assert_allclose(model.step(x, u, parameters=changed), model.with_parameters(changed).step(x, u))
    assert_allclose(model.step(model.center[:2], model.center[2:]), model.center[:2])


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_integrator_is_never_left_unstable_by_chance():
    for seed in range(6):
        fit = d3roc.identify(tank_log(rows=400, poles=[0.7, 1], seed=seed), sensors=blank())
        assert np.abs(np.linalg.eigvals(fit.model.A)).max() == pytest.approx(1, abs=1e-3)


def test_an_unstable_plant_is_named():
    plant = cart_pole()
    with pytest.warns(UserWarning, match=r"unstable: .* doubles in 0\.1[345]"):
        d3roc.identify(plant.log(0, 1500), sensors=blank(2, 1, 0.02))


def test_a_command_without_effect_is_named():
    log = tank_log()
    idle = np.random.default_rng(1).normal(size=(len(log), 1))
    with pytest.warns(UserWarning, match="do not show what u1 does") as said:
        d3roc.identify(log.replace(controls=np.hstack([log.controls, idle])), sensors=blank(1, 2))
    assert len(said) == 1


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_slow_sensor_gives_the_same_response():
    log = tank_log(rows=2000)
    readings = np.where(np.arange(len(log))[:, None] % 3, np.nan, log.measurements)
    fit = d3roc.identify(log.replace(measurements=readings), sensors=blank())
    assert_allclose(step_response(fit), step_response(tank()), atol=0.05)


@pytest.mark.filterwarnings("ignore:The innovations")
def test_a_blank_linear_model_is_told_that_it_lacks_a_state():
    log, model = tank_log(), d3roc.Linear([[0.9]], [[0]], dt=1)
    log = log.replace(measurements=log.measurements - LEVEL, controls=log.controls - VALVE)
    with pytest.warns(UserWarning, match=r"1 state\(s\) more .* Use a BlackBox"):
        d3roc.identify(log, ["A", "B"], sensors=d3roc.Sensors(model, [0]), actuators=False)


def test_learning_adds_a_valves_curve():
    log = tank_log()
    curved = log.replace(controls=VALVE + np.sinh(0.8 * (log.controls - VALVE)))
    plain, fit = (d3roc.identify(curved, sensors=blank(), learn=each) for each in (False, True))
    assert "u0" in fit.terms[0].formula
    assert fit.held_out.errors[0] < 0.8 * plain.held_out.errors[0]


def test_misuse_is_named():
    with pytest.raises(ValueError, match="readings must be a list"):
        d3roc.BlackBox("level", ["valve"], dt=1)
    with pytest.raises(ValueError, match="controls must be a list"):
        d3roc.BlackBox(["level"], [], dt=1)
    with pytest.raises(ValueError, match="must be its readings, in order: y0, y1"):
        d3roc.identify(tank_log(), sensors=d3roc.Sensors(blank(2).model, [1]))
    with pytest.raises(ValueError, match="fitted whole"):
        d3roc.identify(tank_log(), ["A[0,0]"], sensors=blank())
    with pytest.raises(ValueError, match="too few rows in unbroken stretches"):
        d3roc.identify(tank_log().replace(follows=np.arange(1000) % 6 > 0), sensors=blank())
    problem = d3roc.Problem(blank().model, COST, d3roc.StationaryNoise([1]), horizon=5)
    with pytest.raises(ValueError, match="the model that `identify` returns"):
        d3roc.Controller(problem, kl_bound=0)
