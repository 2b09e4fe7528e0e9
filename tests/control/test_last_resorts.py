"""The safeguards for a derivative that is not finite, and for slow convergence."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

import d3roc
from d3roc import Safeguard, Status

X, U = ca.SX.sym("x", 2), ca.SX.sym("u", 2)
NO_NOISE = d3roc.StationaryNoise([0, 0])


def least_cost(problem, x0, start):
    def cost(flat):
        x, u = [np.array(x0, float)], flat.reshape(start.shape)
        for command in u:
            x.append(problem.model.step(x[-1], command))
        return problem.trajectory_cost(x, u)

    return minimize(cost, start.ravel(), method="BFGS").fun


def test_drag_at_rest_is_differentiated_beside_its_kink():
    """The derivative of |v| v is 0 / 0 at rest, where this plan starts."""
    drag = d3roc.SymbolicModel(ca.Function("f", [X, U], [X + 0.1 * (U - ca.norm_2(X) * X)]))
    problem = d3roc.Problem(
        drag, d3roc.QuadraticCost([5, 5], [1, 1], goal=[1, 2]), NO_NOISE, horizon=6
    )
    plan = d3roc.solve(problem, [0, 0], u_init=[0, 0], history=True)
    assert plan.status is Status.CONVERGED
    assert plan.cost == pytest.approx(least_cost(problem, [0, 0], np.ones((6, 2))), rel=1e-7)
    assert Safeguard.BESIDE_KINK in [row.safeguard for row in plan.history]


def test_a_far_goal_converges_once_the_dynamics_curvature_is_measured():
    """The residual stays large, so Gauss-Newton steps alone converge only linearly."""
    cost = d3roc.QuadraticCost([1, 1, 0], [1, 1], goal=[0, 10, 0])
    problem = d3roc.Problem(d3roc.Unicycle(), cost, d3roc.StationaryNoise([0] * 3), horizon=15)
    plan = d3roc.solve(problem, [0, 0, 0], u_init=[1, 1], max_iterations=30, history=True)
    assert plan.status is Status.CONVERGED
    assert plan.cost == pytest.approx(least_cost(problem, [0, 0, 0], plan.u), rel=1e-7)
    assert Safeguard.CURVATURE in [row.safeguard for row in plan.history]
