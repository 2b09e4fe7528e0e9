"""Plans that no small step improves, though a good one exists."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest

import d3roc
import oracles
from d3roc import Obstacle, QuadraticCost, StateLimits, Status
from loops import CAR, LIMITS, UNICYCLE, Q, R, drive, task

controllers = pytest.mark.parametrize(
    "options", [{}, {"kl_bound": 1}, {"kl_bound": 1, "search": "cross-entropy"}], ids=str
)


def dead_zone(width, **limits):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    force = ca.if_else(ca.fabs(u) > width, u - width * ca.sign(u), 0)
    model = d3roc.SymbolicModel(ca.Function("f", [x, u], [x + 0.1 * ca.vertcat(x[1], force)]))
    return task(model, QuadraticCost([1, 0.1], 0.01), **limits)


@controllers
@pytest.mark.parametrize("limits", [LIMITS, {"u_min": [-np.inf, -0.5], "u_max": [np.inf, 0.5]}])
def test_a_car_parked_outside_its_lane_comes_back(options, limits):
    lane = StateLimits({"y": -0.5}, {"y": 0.5})
    x, plans = drive(task(CAR, QuadraticCost(Q, R), lane, **limits), [0, 1, 0, 0], 30, **options)
    assert np.abs(x[15:, 1]).max() < 0.501
    assert (plans[-1].status, plans[-1].breach) == (Status.CONVERGED, None)


@pytest.mark.parametrize("limits", [{"u_min": -1, "u_max": 1}, {}], ids=str)
@pytest.mark.parametrize("guess", [None, 0])
@pytest.mark.parametrize("speed", [0, 0.05])
def test_a_solve_leaves_a_dead_zone(limits, guess, speed):
    problem, x0 = dead_zone(0.3, **limits), [0.2, speed]
    pushed = d3roc.solve(problem, x0, u_init=[-1], max_iterations=50)
    assert d3roc.solve(problem, x0, u_init=guess).cost < 1.25 * pushed.cost < 0.35


@controllers
def test_a_controller_at_its_goal_leaves_the_dead_zone_when_the_goal_creeps_away(options):
    problem = dead_zone(0.3, u_min=-1, u_max=1)
    controller, x = d3roc.Controller(problem, **{"kl_bound": 0, **options}), np.zeros(2)
    for goal in np.linspace(0.02, 1, 100):
        x = controller.step(x, reference=[goal, 0]).x[1]
    assert x[0] > 0.7


def blocked(horizon=10):
    cost = QuadraticCost([1, 1, 0.1], [1, 1], goal=[10, 0, 0])
    return task(UNICYCLE, cost, Obstacle([2, 0], 0.3), horizon=horizon, u_min=-2, u_max=2)


@controllers
@pytest.mark.parametrize("horizon", [10, 14, 20])
def test_a_unicycle_gets_past_an_obstacle_dead_ahead(options, horizon):
    x = drive(blocked(horizon), [0, 0, 0], 80, **options)[0]
    assert x[-1, 0] > 3
    assert np.hypot(x[:, 0] - 2, x[:, 1]).min() > 0.3 - 1e-5


def against_a_wall():
    """Nothing helps here. The model counts its calls."""
    calls = []
    model = d3roc.CallbackModel(lambda x, u: calls.append(1) or x + u, 1, 1)
    return task(model, QuadraticCost(1, 1, goal=[5]), StateLimits(upper=[0]), horizon=5), calls


def test_escapes_that_fail_come_ever_more_rarely():
    problem, calls = against_a_wall()
    controller, counts = d3roc.Controller(problem, kl_bound=0), []
    for _ in range(70):
        calls.clear()
        controller.step([0])
        counts.append(len(calls))
    assert list(np.flatnonzero(np.array(counts) > 2 * min(counts)) + 1) == [1, 2, 4, 8, 16, 32, 64]


@pytest.mark.parametrize("clone", [copy.copy, lambda c: pickle.loads(pickle.dumps(c))])
def test_a_copy_escapes_when_and_as_its_original_does(clone):
    controller, x = d3roc.Controller(blocked(), kl_bound=0), np.zeros(3)
    for _ in range(30):
        twin, plan = clone(controller), controller.step(x)
        oracles.assert_same_plan(twin.step(x), plan)
        x = plan.x[1]


def test_a_robot_that_a_new_constraint_corners_gets_out_at_once():
    problem = task(CAR, QuadraticCost(Q, R), StateLimits({"y": -2}), **LIMITS)
    controller = d3roc.Controller(problem, kl_bound=0)
    controller.step(np.zeros(4))
    controller.update(problem=problem.replace(constraints=[StateLimits({"y": 0.5})]))
    plan = controller.step(np.zeros(4))
    assert plan.fallback is d3roc.Fallback.SAFEGUARD
    assert plan.x[-1, 1] > 0.499
