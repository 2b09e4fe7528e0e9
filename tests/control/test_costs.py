import pickle

import casadi as ca
import numpy as np
import pytest

import cart_pole
import d3roc
import oracles
import quadrotor
from d3roc import _core

QUIET = d3roc.StationaryNoise([1e-4, 1e-4])
POINT = d3roc.Linear(np.eye(2), 0.2 * np.eye(2), state_names=["x", "y"])
X, U, REFERENCE = ca.SX.sym("x", 2), ca.SX.sym("u", 2), ca.SX.sym("reference", 2)


def ipopt_cost(problem, plan, rate, stage, terminal):
    opti, dt = ca.Opti(), problem.model.dt
    x, u = opti.variable(*plan.x.T.shape), opti.variable(*plan.u.T.shape)
    total = terminal(x[:, -1])
    for t in range(problem.horizon):
        slopes = [rate(x[:, t], u[:, t])]
        for share in (0.5, 0.5, 1):
            slopes.append(rate(x[:, t] + share * dt * slopes[-1], u[:, t]))
        opti.subject_to(x[:, t + 1] == x[:, t] + dt * ca.horzcat(*slopes) @ ca.DM([1, 2, 2, 1]) / 6)
        opti.subject_to(opti.bounded(problem.u_min, u[:, t], problem.u_max))
        total += stage(x[:, t], u[:, t])
    opti.subject_to(x[:, 0] == plan.x[0])
    opti.minimize(total)
    opti.set_initial(x, plan.x.T)
    opti.set_initial(u, plan.u.T)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "mu_init": 1e-6})
    return opti.solve().value(total)


def test_ipopt_cannot_improve_the_cart_poles_plan():
    problem = cart_pole.problem
    plan = d3roc.solve(problem, cart_pole.HANGING + np.array([0, 0.05, 0, 0]))
    assert plan.status is d3roc.Status.CONVERGED
    best = ipopt_cost(problem, plan, cart_pole.rate, cart_pole.stage, cart_pole.terminal)
    assert problem.trajectory_cost(plan.x, plan.u) == pytest.approx(best, rel=1e-6)


def test_ipopt_cannot_improve_the_quadrotors_plan():
    def terminal(x):
        depth = ca.fmax(0.6 - ca.norm_2(x[:2] - quadrotor.PILLAR), 0)
        return ca.bilin(ca.DM(quadrotor.tracking.Q), x) / 2 + 150 * depth**2

    def stage(x, u):
        return terminal(x) + ca.sumsqr(u - quadrotor.HOVER) / 2

    problem = quadrotor.problem
    plan = d3roc.solve(problem, quadrotor.START + np.eye(12)[0] * 0.8)
    assert plan.status is d3roc.Status.CONVERGED
    assert np.linalg.norm(plan.x[:, :2] - quadrotor.PILLAR, axis=1).min() < 0.6
    best = ipopt_cost(problem, plan, quadrotor.rate, stage, terminal)
    assert problem.trajectory_cost(plan.x, plan.u) == pytest.approx(best, rel=1e-6)


def test_a_symbolic_quadratic_cost_follows_the_reference_like_the_built_in(isa):
    end = ca.sumsqr(X - REFERENCE)
    taped = d3roc.SymbolicCost(
        ca.Function("stage", [X, U, REFERENCE], [end + ca.sumsqr(U) / 2]),
        ca.Function("terminal", [X, REFERENCE], [end]),
        goal=[1, 1],
    )
    costs = [d3roc.QuadraticCost([2, 2], [1, 1], goal=[1, 1]), pickle.loads(pickle.dumps(taped))]
    for reference in (None, [3, 0], np.linspace([0, 0], [2, 1], 6)):
        first, second = (
            d3roc.solve(
                d3roc.Problem(POINT, cost, QUIET, horizon=5),
                [0, 0],
                theta=[3, 9],
                reference=reference,
            )[1]
            for cost in costs
        )
        assert first.risk == pytest.approx(second.risk, rel=1e-12)
        np.testing.assert_allclose(first.u, second.u, atol=1e-12)


def test_a_cross_term_is_the_same_as_a_change_of_controls():
    # With v = u + C x, the cost |x|² + |u + C x|² has no cross term.
    C = np.array([[0.5, -1], [2, 0.3]])
    stage = ca.Function("stage", [X, U], [(ca.sumsqr(X) + ca.sumsqr(U + C @ X)) / 2])
    crossed = d3roc.Problem(POINT, d3roc.SymbolicCost(stage), QUIET, horizon=6)
    shifted = d3roc.Linear(POINT.A - POINT.B @ C, POINT.B)
    plain = d3roc.Problem(shifted, d3roc.QuadraticCost([1, 1], [1, 1], [0, 0]), QUIET, horizon=6)
    first, second = (d3roc.solve(problem, [1, 2], theta=50) for problem in (crossed, plain))
    assert first.risk == pytest.approx(second.risk, rel=1e-12)
    np.testing.assert_allclose(first.K + C, second.K, atol=1e-10)


def test_the_joint_hessian_is_made_convex(isa):
    root = np.random.default_rng(0).normal(size=(4, 4))
    stage = ca.Function("stage", [X, U], [ca.bilin(ca.DM(root + root.T), ca.vertcat(X, U)) / 2])
    problem = d3roc.Problem(POINT, d3roc.SymbolicCost(stage), QUIET, horizon=1)
    hessian = _core.expand(problem.native, np.ones(2), None, np.zeros((1, 2)), 0.0)["hessian"][0]
    spectrum, axes = np.linalg.eigh(root + root.T)
    assert spectrum[0] < 0
    np.testing.assert_allclose(hessian, axes * np.maximum(spectrum, 0) @ axes.T, atol=1e-12)


def test_soft_terms_have_their_documented_values_and_add():
    limits = d3roc.StateLimits({"x": 0}, [np.inf, 1], weight=[4, 6])
    problem = d3roc.Problem(
        POINT, sum([limits, d3roc.Obstacle([0, 0], 5, weight=2)]), QUIET, horizon=1
    )
    assert problem.trajectory_cost([[-3, 4], [0, 0]], [[9, 9]]) == pytest.approx(2 * 9 + 3 * 9 + 25)


def test_soft_terms_bend_the_plan(isa):
    base = d3roc.QuadraticCost([1, 1], [0.1, 0.1], goal=[4, 0])
    cost = (
        base
        + d3roc.Obstacle([2, 0.1], 1, weight=1e4)
        + d3roc.StateLimits(upper={"x": 3.5}, weight=1e4)
    )
    problem = d3roc.Problem(POINT, cost, QUIET, horizon=25, u_min=-2, u_max=2)
    for plan in [d3roc.solve(problem, [0, 0]), *d3roc.solve(problem, [0, 0], theta=[0, 0])]:
        oracles.assert_true_rollout(problem, [0, 0], plan)
        assert np.linalg.norm(plan.x - [2, 0.1], axis=1).min() == pytest.approx(1, abs=0.01)
        assert plan.x[-1, 0] == pytest.approx(3.5, abs=0.01)
