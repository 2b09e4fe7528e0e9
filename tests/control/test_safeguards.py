"""Each of these fails without the part of the solver that its name gives."""

import casadi as ca
import numpy as np
import pytest

import d3roc
import loops
import oracles
from d3roc import Obstacle, QuadraticCost, StateLimits, Status
from d3roc.control.plan import to_plan
from d3roc.studies import car
from loops import CAR, CART, LIMITS, Q, R, drive, task


def test_corrections_let_one_iteration_take_a_long_step_along_a_curved_constraint():
    u = ca.SX.sym("u", 2)
    disc = d3roc.SymbolicConstraint(ca.Function("h", [ca.SX.sym("x", 2), u], [ca.sumsqr(u) - 1]))
    cost = QuadraticCost([0, 0], [1e-3] * 2, [1, 1], goal=[1.2, 0.3])
    problem = task(d3roc.Linear(np.eye(2), np.eye(2)), cost, disc, horizon=1)
    plan = d3roc.solve(problem, [0, 0], u_init=[1, 0], max_iterations=1)
    assert plan.breach is None
    assert plan.u[0, 1] > 0.2


def turning_at_a_wall():
    """The gains, and so the margins, change with the speed."""
    cost, wall = QuadraticCost(Q, R, goal=[4, 2, 0, 0]), StateLimits(upper={"y": 1})
    return task(CAR, cost, wall, noise=d3roc.StationaryNoise([1e-4] * 4), probability=0.95)


def test_margins_follow_the_plan_within_a_solve():
    plan = d3roc.solve(turning_at_a_wall(), [0, 0, 0, 1], u_init=[0, 0], tolerance=1e-6)
    assert plan.breach is None
    assert plan.probability == pytest.approx(0.95, abs=1e-3)


def test_a_conflict_of_curved_constraints_need_not_be_solved_to_the_last_digit():
    problem = task(CAR, QuadraticCost(Q, R), Obstacle([0, 0], 3), horizon=10, **LIMITS)
    starts = np.random.default_rng(0).normal(size=(20, 4)) * [0.3, 0.3, 2, 0.5]
    plans = [drive(problem, x0, 1)[1][0] for x0 in starts]
    assert all(plan.breach for plan in plans)
    assert np.mean([plan.status is Status.INFEASIBLE for plan in plans]) > 0.5


def test_a_warm_start_that_fails_is_replaced_by_a_cold_one():
    x, u, edge = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("edge")
    step = ca.Function("f", [x, u, edge], [x + u + 1e-9 * ca.sqrt(edge - x)])
    model = d3roc.SymbolicModel(step, parameters={"edge": 9})
    controller = d3roc.Controller(task(model, QuadraticCost(1, 1)), kl_bound=1)
    controller.step([0], reference=[2])
    plan = controller.step([0], reference=[0.5], parameters={"edge": 1})
    assert (plan.status, plan.fallback) == (Status.CONVERGED, d3roc.Fallback.SAFEGUARD)


def test_a_theta_that_breaks_down_on_the_guess_is_tried_on_ilqgs_plan():
    problem = car.make_problem(d3roc.StationaryNoise([1e-2, 1e-2, 1e-4, 1e-3]))
    options = {"theta": 2.4, "reference": [3, 0.5, 0, 0], "u_init": [0, 0]}
    assert not d3roc.solve(problem, np.zeros(4), max_iterations=0, **options).ok
    assert d3roc.solve(problem, np.zeros(4), **options).ok


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too wide")
def test_the_noise_gradient_rests_while_the_widest_margins_bind():
    (model, noise), cost = loops.steering_noise(), QuadraticCost([0, 10, 5, 1], [0.1, 5])
    problem = task(
        model, cost, StateLimits({"v": 0}), horizon=10, noise=noise, probability=0.95, **LIMITS
    )
    seeking, frozen = (
        d3roc.Controller(problem, kl_bound=60, search="bracket", noise_gradient=on)
        for on in (True, False)
    )
    first = seeking.step([0, 0.3, 0, 1])
    frozen._native.restore(to_plan(seeking._native.last_plan()).native)
    oracles.assert_same_plan(seeking.step(first.x[1]), frozen.step(first.x[1]))


@pytest.mark.filterwarnings("ignore:.*too wide")
def test_the_widest_margins_do_not_chatter_against_the_control_limits():
    cost, noise = QuadraticCost([1, 0.1], 0.01, goal=[0.5, 0]), d3roc.StationaryNoise([1e-6, 1e-3])
    problem = task(
        CART, cost, StateLimits(upper={0: 0}), noise=noise, probability=0.95, u_min=-3, u_max=3
    )
    plans = drive(problem, [-0.3, 0], 120, 20)[1]
    assert np.abs(np.diff([plan.u[0, 0] for plan in plans[60:]])).mean() < 0.01
