"""Models that are finite only in a part of their space."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

import d3roc
from loops import drive, task


def model_of(rates, n, dt):
    x, u = ca.SX.sym("x", n), ca.SX.sym("u")
    f = ca.Function("f", [x, u], [ca.vertcat(*rates(*x.elements(), u))])
    return d3roc.SymbolicModel(f, dt=dt, integrator="rk4")


TANKS = model_of(lambda a, b, u: [u - 0.5 * a**0.5, 0.5 * a**0.5 - 0.4 * b**0.5], 2, 0.5)


@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
@pytest.mark.parametrize("limits", [{"u_min": 0, "u_max": 1}, {"u_min": 0}, {}])
@pytest.mark.parametrize("horizon", [20, 60])
def test_tanks_are_drained_though_the_usual_guesses_empty_them(horizon, limits, search):
    cost, floor = d3roc.QuadraticCost([0, 10], [0.01], goal=[0, 0.3]), d3roc.StateLimits([0.05] * 2)
    x = drive(task(TANKS, cost, floor, horizon=horizon, **limits), [1, 1], 50, 0.1, search)[0]
    assert x[-1, 1] == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("u_init", [None, [-1.0]])
def test_a_logarithm_of_the_command_is_solved_from_outside_its_domain(u_init):
    model = model_of(lambda x, u: [ca.log(u) - x], 1, 0.2)
    problem = task(model, d3roc.QuadraticCost([1], [0.1], goal=[0.5]), horizon=5)

    def cost(logarithms):
        x, u = [np.zeros(1)], np.exp(logarithms)[:, None]
        for each in u:
            x.append(model.step(x[-1], each))
        return problem.trajectory_cost(x, u)

    best = minimize(cost, np.zeros(5)).fun
    assert d3roc.solve(problem, [0], u_init=u_init).cost == pytest.approx(best, rel=1e-6)
    controller = d3roc.Controller(problem, kl_bound=0)
    controller.reset(u_init=u_init)
    assert controller.step([0]).cost == pytest.approx(best, rel=1e-4)
