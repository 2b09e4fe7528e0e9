"""Steps of any length against the matrix exponential, and the warnings about them."""

import warnings

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import d3roc
from loops import task

COST = d3roc.QuadraticCost([1, 1], [1])
# The Jacobians by (x, u), and how each is integrated in steps of 0.1 s.
PLANTS = {
    "spring": ([[0, 1, 0], [-100, -1, 100]], {"integrator": "rk4", "substeps": 8}),
    "fast spring": ([[0, 1, 0], [-2500, -1, 2500]], {"integrator": "rk4", "substeps": 50}),
    "servo": ([[0, 1, 0], [0, -1000, 1000]], {"integrator": "implicit", "substeps": 4}),
}


def make_model(plant, kind):
    rates, options = np.array(PLANTS[plant][0], float), PLANTS[plant][1]
    if kind == "callback":
        return d3roc.CallbackModel(lambda x, u: rates @ [*x, *u], 2, 1, dt=0.1, **options)
    x, u, scale = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("scale")
    rate = ca.Function("f", [x, u, scale], [scale * ca.DM(rates) @ ca.vertcat(x, u)])
    model = d3roc.SymbolicModel(rate, dt=0.1, parameters={"scale": 3.0}, **options)
    return model.with_parameters({"scale": 1.0})


def exact_step(plant, seconds):
    return expm(np.vstack([PLANTS[plant][0], np.zeros(3)]) * seconds)[:2]


def coast(problem, seconds, covariance=None):
    estimator = d3roc.Estimator(problem)
    estimator.reset(state=[0.1, 0.2], covariance=covariance)
    estimator.update([np.nan])
    return estimator.update([np.nan], applied=[1], elapsed=seconds)


@pytest.mark.parametrize("seconds", [0.03, 0.05, 0.17])
@pytest.mark.parametrize("kind", ["symbolic", "callback"])
@pytest.mark.parametrize("plant", PLANTS)
def test_the_filter_integrates_over_the_true_time(plant, kind, seconds):
    model, step = make_model(plant, kind), exact_step(plant, seconds)
    sensors, noise = d3roc.Sensors(model, [0], sigma=0.01), d3roc.StationaryNoise([0, 0])
    belief = coast(task(model, COST, noise=noise, sensors=sensors), seconds, np.eye(2))
    assert_allclose(belief.x, step @ [0.1, 0.2, 1], rtol=1e-3, atol=1e-3)
    assert_allclose(belief.covariance, step[:, :2] @ step[:, :2].T, rtol=2e-3, atol=1e-3)


def test_a_fast_state_has_all_its_noise_after_a_part_of_a_step():
    model = make_model("servo", "symbolic")
    sensors, noise = d3roc.Sensors(model, [0], sigma=0.01), d3roc.StationaryNoise([1, 1])
    belief = coast(task(model, COST, noise=noise, sensors=sensors), 0.03)
    assert_allclose(np.diag(belief.covariance), [0.3, 1], rtol=1e-6)


def test_a_fast_actuator_follows_exactly():
    model = make_model("spring", "symbolic")
    problem = task(model, COST, sensors=d3roc.Sensors(model, [0], sigma=0.01), lags=0.02)
    assert coast(problem, 0.03).actuators[0] == pytest.approx(1 - np.exp(-1.5))


def test_evaluate_integrates_the_plant_over_each_period():
    periods = np.random.default_rng(0).uniform(0.05, 0.2, 10)
    controllers = {"": d3roc.Controller(task(make_model("spring", "symbolic"), COST), kl_bound=0)}
    quiet = {"noise": lambda x, u, rng: np.zeros(2), "runs": 1, "workers": 1}
    runs = d3roc.evaluate(controllers, [1, 0], steps=10, elapsed=periods, **quiet)[""]
    for t, period in enumerate(periods):
        expected = exact_step("spring", period) @ [*runs.x[0, t], *runs.u[0, t]]
        assert_allclose(runs.x[0, t + 1], expected, atol=1e-3)


@pytest.mark.parametrize(("dt", "count"), [(0.1, 1), (0.01, 0)])
def test_a_discrete_model_with_a_fast_mode_says_once_what_is_assumed(dt, count):
    model = d3roc.Linear(*np.hsplit(exact_step("spring", dt), [2]), dt=dt)
    problem = task(model, COST, sensors=d3roc.Sensors(model, [0], sigma=0.01), horizon=100)
    controller = d3roc.Controller(problem, kl_bound=0)
    for step in (
        d3roc.Estimator(problem).update,
        lambda y, **k: controller.step(measurement=y, **k),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for share in (1, 2, 1.001):
                step([0], elapsed=share * dt)
            assert not caught
            for share in (0.5, 1.4):
                step([0], elapsed=share * dt)
        assert ["assumed to be smooth" in str(each.message) for each in caught] == [True] * count


def test_the_implicit_integrator_asks_for_the_substeps_that_make_it_accurate(tmp_path):
    x, u = ca.SX.sym("x", 6), ca.SX.sym("u", 2)
    push, hoist = (u[0] - x[1]) / 0.002, (u[1] - x[3]) / 0.003
    swing = -(9.81 * ca.sin(x[4]) + push * ca.cos(x[4]) + 2 * x[3] * x[5]) / x[2]
    crane = ca.Function("f", [x, u], [ca.vertcat(x[1], push, x[3], hoist, x[5], swing)])
    x0, most = [0, 0, 0.5, 0, 0, 0], np.array([1, 0.3])

    def problem(substeps):
        model = d3roc.SymbolicModel(crane, dt=0.1, integrator="implicit", substeps=substeps)
        cost = d3roc.QuadraticCost([10, 0, 10, 0, 0, 0], [0.1, 0.1], goal=[3, 0, 2, 0, 0, 0])
        return task(model, cost, horizon=5, u_min=-most, u_max=most)

    with pytest.warns(UserWarning, match=r"not accurate.*substeps=\d+$") as caught:
        d3roc.solve(problem(1), x0)
    d3roc.Controller(problem(1), kl_bound=0).save(tmp_path / "crane")
    with pytest.warns(UserWarning, match="not accurate"):
        d3roc.load_controller(tmp_path / "crane").step(x0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plan = d3roc.solve(problem(int(str(caught[0].message).rpartition("=")[2])), x0)
    exact = solve_ivp(lambda _, x: crane(x, most).full().ravel(), (0, 0.1), x0, "Radau", rtol=1e-8)
    assert_allclose(plan.x[1], exact.y[:, -1], rtol=0.02)
