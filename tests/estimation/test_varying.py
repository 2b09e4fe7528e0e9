import casadi as ca
import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter

import d3roc
from loops import task

X, U, P = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p")
COST = d3roc.QuadraticCost([10, 1], 0.1)


def cart(push, **parameters):
    after = ca.vertcat(X[0] + 0.1 * X[1], X[1] + 0.1 * push)
    names = {"state_names": ["p", "v"], "control_names": ["u"]}
    model = d3roc.SymbolicModel(
        ca.Function("f", [X, U, P], [after]), dt=0.1, parameters=parameters, **names
    )
    return model, d3roc.Sensors(model, ["p"], sigma=0.01)


def test_a_parameter_that_enters_linearly_gets_the_kalman_filters_estimate():
    (model, sensors), rng = cart(U + P, slope=0.5), np.random.default_rng(0)
    varying = {"slope": d3roc.Varying(drift=0.02, error=0.3)}
    estimator = d3roc.Estimator(
        task(model, COST, sensors=sensors.replace(gate=None), varying=varying)
    )
    estimator.reset(state=[0, 0], covariance=[0.1, 0.1])
    peer = KalmanFilter(3, 1, 1)
    peer.x, peer.P = np.array([0, 0, 0.5]), np.diag([0.1, 0.1, 0.09])
    peer.F, peer.B = np.eye(3) + 0.1 * np.eye(3, k=1), np.array([[0], [0.1], [0]])
    peer.H, peer.R, peer.Q = np.eye(1, 3), 1e-4, np.diag([1e-5, 1e-5, 4e-4])
    for t, (y, u) in enumerate(rng.normal(0, 0.02, (30, 2, 1))):
        if t:
            peer.predict(u)
        peer.update(y)
        belief = estimator.update(y, applied=u)
        assert belief.parameters["slope"] == pytest.approx(peer.x[2], abs=1e-6)
        assert belief.parameter_errors["slope"] == pytest.approx(peer.P[2, 2] ** 0.5, abs=1e-6)


def carry(problem, mass, steps=120):
    """Between two goals. The mass is 1 for 40 steps."""
    controller, x, rows, plans = d3roc.Controller(problem, kl_bound=0.1), np.zeros(2), [], []
    for t, error in enumerate(np.random.default_rng(0).normal(0, 0.01, steps)):
        given = {"measurement": [x[0] + error]} if problem.sensors else {"x": x}
        plans.append(controller.step(**given, reference=[t // 20 % 2, 0]))
        rows.append([t / 10, x[0] + error, u := plans[-1].u[0, 0]])
        x = x + 0.1 * np.array([x[1], u / (mass if t >= 40 else 1)])
    return plans, pd.DataFrame(rows, columns=["t", "p", "u"])


@pytest.mark.parametrize("has_sensors", [False, True])
def test_the_plan_uses_and_reports_the_estimate(has_sensors):
    model, sensors = cart(U / P, mass=1.0)
    problem = task(model, COST, sensors=sensors if has_sensors else None, varying=["mass"])
    plan = carry(problem, 1.5)[0][-1]
    assert plan.parameters["mass"] == pytest.approx(1.5, rel=0.05)
    expected = model.with_parameters(plan.parameters).step(plan.x[3], plan.u[3])
    np.testing.assert_allclose(plan.x[4], expected, atol=1e-12)


def test_the_estimate_keeps_its_limits():
    model, sensors = cart(U / P, mass=1.0)
    problem = task(model, COST, sensors=sensors, varying={"mass": d3roc.Varying(upper=1.2)})
    assert max(plan.parameters["mass"] for plan in carry(problem, 1.5)[0]) == 1.2


def test_a_fit_gives_the_start_and_the_smoother_the_change():
    model, sensors = cart(U / P, mass=1.2)
    steady, changed = (
        d3roc.read_recording(carry(task(model, COST, sensors=sensors), mass, 300)[1], sensors)
        for mass in (1, 1.5)
    )
    fit = d3roc.identify(steady, ["mass"], actuators=False)
    problem = fit.problem(COST, horizon=10, varying=["mass"])
    assert problem.varying["mass"].error == fit.errors["mass"]
    masses = d3roc.Estimator(problem).smooth(changed).parameters["mass"]
    np.testing.assert_allclose(masses[[5, 200]], [1, 1.5], rtol=0.08)


def test_misuse_is_refused_by_name():
    model, _ = cart(U / P, mass=1.0)
    with pytest.raises(ValueError, match="weight"):
        task(model, COST, varying=["weight"])
    with pytest.raises(ValueError, match="mass"):
        task(model, COST, varying={"mass": d3roc.Varying(lower=2)})
    with pytest.raises(ValueError, match="needs a drift"):
        task(cart(U + P, slope=0.0)[0], COST, varying=["slope"])
    controller = d3roc.Controller(task(model, COST, varying=["mass"]), kl_bound=0)
    with pytest.raises(ValueError, match="is varying"):
        controller.step([0, 0], parameters={"mass": 2})
