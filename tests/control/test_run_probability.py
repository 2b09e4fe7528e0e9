"""A probability for a whole run, and plans that slow down until their margins fit."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import d3roc
import shifts

SLIDER = d3roc.Linear([[1]], [[1]])


def corridor(**options):
    return d3roc.Problem(
        SLIDER,
        d3roc.QuadraticCost([1], [1], goal=[1]),
        d3roc.StationaryNoise([1e-4]),
        horizon=3,
        **{"constraints": [d3roc.StateLimits(upper=[0])], "probability": 0.9} | options,
    )


def test_the_risk_is_shared_among_the_steps_and_the_limits():
    limits = [d3roc.StateLimits([-1], [0]), d3roc.StateLimits(upper=[2]), d3roc.StateLimits([-3])]
    problem = corridor(constraints=limits, probability=[0.9, 0.9, None], probability_steps=50)
    each = 1 - 0.1 / (50 * 3)
    assert problem.step_probability == (pytest.approx(each), pytest.approx(each), None)
    plan = d3roc.Controller(problem, kl_bound=0).step([-0.1])
    np.testing.assert_allclose(plan.margins, [norm.ppf(each)] * 2 + [0], atol=1e-6)
    assert problem.replace(horizon=4).probability_steps == 50
    assert problem.replace(probability=None).probability_steps is None


def test_the_asked_share_of_runs_has_no_breach():
    """The errors are independent and the wall is always pressed, so Boole's bound is close."""
    controller = d3roc.Controller(corridor(probability_steps=20), kl_bound=0)
    runs = d3roc.evaluate({"": controller}, [-0.1], steps=20, runs=600, workers=1)[""]
    share, exact = shifts.breaches(runs.x[:, :, 0]).any(axis=1).mean(), 1 - (1 - 0.1 / 20) ** 20
    assert share == pytest.approx(exact, abs=3 * np.sqrt(0.09 / 600))


WIDTH, HORIZON, PROBABILITY = 0.05, 6, 0.99
BETWEEN_LIMITS = d3roc.StateLimits({"y": -WIDTH}, {"y": WIDTH})


def runner(lane=BETWEEN_LIMITS):
    """It wants a speed of 4, and is shaken sideways in proportion to its speed."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u", 2)
    model = d3roc.SymbolicModel(
        ca.Function("f", [x, u], [x + u]),
        noise_map=ca.Function("g", [x, u], [ca.vertcat(x[1], 0)]),
        state_names=["y", "v"],
    )
    return d3roc.Problem(
        model,
        d3roc.QuadraticCost([1, 1], [1e-9, 1], Qf=[1, 1], goal=[0, 4]),
        d3roc.StationaryNoise([1e-4]),
        horizon=HORIZON,
        constraints=[lane],
        probability=PROBABILITY,
    )


@pytest.mark.parametrize(
    "options",
    [
        {"kl_bound": 0},
        {"kl_bound": 0, "margin": "online"},
        {"kl_bound": 1e-3, "margin": "online", "search": "cross-entropy"},
    ],
)
@pytest.mark.parametrize("lane", [BETWEEN_LIMITS, d3roc.NormLimit(["y"], WIDTH)])
def test_the_plan_is_the_fastest_whose_margins_fit(options, lane):
    """The steering is free, so each stage's deviation is 0.01 times the speed before it."""
    fastest = WIDTH / (0.01 * norm.ppf(PROBABILITY))
    best = minimize(
        lambda v: np.sum((v - 4) ** 2) + np.sum(np.diff(v, prepend=1) ** 2),
        np.ones(HORIZON),
        bounds=[(0, fastest)] * (HORIZON - 1) + [(0, None)],
    )
    plan = d3roc.Controller(runner(lane), **options).step([0, 1])
    assert plan.breach is None
    np.testing.assert_allclose(plan.x[1:, 1], best.x, atol=0.01)


def test_it_slows_down_with_sensors_too():
    problem = runner()
    problem = problem.replace(sensors=d3roc.Sensors(problem.model, ["y", "v"], sigma=1e-3))
    runs = d3roc.evaluate({"": shifts.online(problem)}, [0, 1], steps=2000, runs=1, workers=1)[""]
    assert shifts.breaches(runs.excesses).mean() <= 2 * (1 - PROBABILITY)  # for its two sides
    assert runs.x[0, :, 1].mean() > 0.7 * WIDTH / (0.01 * norm.ppf(PROBABILITY))
