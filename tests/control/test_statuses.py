"""What a plan says of its constraints is true."""

import casadi as ca
import numpy as np
import pytest
from scipy.stats import norm

import d3roc
import loops
import oracles
from d3roc import Obstacle, QuadraticCost, StateLimits, Status
from d3roc._core import chance_margin
from loops import CAR, CART, LIMITS, UNICYCLE, Q, R, drive, task

searches = pytest.mark.parametrize("search", ["cross-entropy", "bracket"])


def corridor(**options):
    """The limits lie one deviation of a step's noise either side of the goal."""
    model, noise = d3roc.Linear([[1]], [[1]]), d3roc.StationaryNoise([1.0])
    return task(model, QuadraticCost(1, 1e-6), StateLimits([-1], [1]), noise=noise, **options)


@searches
def test_a_probability_that_cannot_be_met_is_a_breach_and_is_warned_of_once(search):
    with pytest.warns(UserWarning, match="too wide.*0.841.*Try a lower probability") as caught:
        plans = drive(corridor(probability=0.99), [0], 3, search=search)[1]
    assert len(caught) == 1
    for plan in plans:
        assert (plan.status, plan.breach.name) == (Status.CONVERGED, "the limit on x0")
        assert plan.probability == pytest.approx(norm.cdf(1), abs=1e-4)
        assert plan.violation == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bound", "asked"), [(0, 0.6), (0, 0.999), (0.01, 0.95), (0.01, 0.999), (1, 0.6), (1, 0.95)]
)
def test_the_probability_is_the_least_in_the_ball(bound, asked):
    cost = QuadraticCost([1, 0.1], 0.1, goal=[1, 0])
    problem = task(CART, cost, StateLimits(upper={0: 0}), probability=asked)
    plan = drive(problem, [-0.3, 0], 1, bound)[1][0]
    clearance = (-plan.x[1:, 0] / np.sqrt(plan.covariance[1:, 0, 0])).min()
    assert plan.breach is None
    assert asked <= plan.probability < asked + 1e-3
    assert chance_margin(plan.probability, bound) == pytest.approx(clearance, abs=1e-2)


def test_without_a_chance_constraint_there_is_no_probability():
    assert d3roc.solve(corridor(), [0]).probability is None


@pytest.mark.parametrize("options", [{"max_iterations": 0}, {"deadline": 1e-9}, {}], ids=str)
def test_a_breach_is_named_whatever_the_status(options):
    problem = task(CART, QuadraticCost([1, 1], 1), StateLimits(upper={0: 0}), u_min=-1, u_max=1)
    plan = drive(problem, [-0.1, 1], 1, **options)[1][0]
    assert plan.breach.stage == plan.x[:, 0].argmax()
    assert plan.violation == plan.x[:, 0].max() > 0.4
    assert (plan.status is Status.INFEASIBLE) == (not options)


def test_the_last_plans_policy_names_its_breach_too():
    broken = []

    def jacobians(x, u):
        return np.full((1, 1), np.nan if broken else 1), np.ones((1, 1))

    model = d3roc.CallbackModel(lambda x, u: x + u, 1, 1, jacobians=jacobians)
    problem = task(model, QuadraticCost(1, 1), StateLimits(upper=[1]), u_min=-1, u_max=1)
    controller = d3roc.Controller(problem, kl_bound=0)
    controller.step([0])
    broken.append(True)
    plan = controller.step([5])
    assert (plan.fallback, plan.breach.stage) == (d3roc.Fallback.PREVIOUS_PLAN, 1)
    assert plan.violation == pytest.approx(3)


@pytest.mark.parametrize("origin", [(0, 0), (5e3, 5e6)])
@pytest.mark.parametrize("distance", [10, 1000, 1e5])
@pytest.mark.parametrize("weight", [1e-6, 1, 1e6])
def test_a_limit_holds_wherever_the_origin_and_whatever_the_cost(origin, distance, weight):
    model, (x, y) = d3roc.Linear(np.eye(4) + 0.1 * np.eye(4, k=2), 0.1 * np.eye(4, 2, k=-2)), origin
    cost = QuadraticCost([weight, 0, 0, 0], [0.1 * weight] * 2, goal=[x + distance, y, 0, 0])
    problem = task(model, cost, StateLimits(upper={1: y + 1}), horizon=40, u_min=-4, u_max=4)
    plan = drive(problem, [x, y, 5, 0.3], 1)[1][0]
    assert (plan.status, plan.breach) == (Status.CONVERGED, None)
    assert plan.x[:, 1].max() - y - 1 < 1e-5


@pytest.mark.parametrize("distance", [100, 1e4])
def test_a_far_goal_does_not_press_a_plan_into_its_margin(distance):
    cost = QuadraticCost([1, 0], 0.1, goal=[distance, 0])
    plan = drive(task(CART, cost, StateLimits(upper={1: 1}), probability=0.95), [0, 0], 1)[1][0]
    assert plan.breach is None
    assert plan.probability >= 0.95


@pytest.mark.parametrize("distance", [100, 1000])
def test_a_far_goal_past_an_obstacle_converges(distance):
    cost = QuadraticCost(Q, R, goal=[distance, 0, 0, 0])
    problem = task(CAR, cost, StateLimits(upper={"v": 2}), Obstacle([3, 0.1], 0.6), **LIMITS)
    x, plans = drive(problem, [0, 0, 0, 1], 40)
    assert loops.converged(plans) >= 0.9
    assert x[-1, 0] > 6
    assert np.hypot(x[:, 0] - 3, x[:, 1] - 0.1).min() > 0.6 - 1e-5


@pytest.mark.parametrize("excess", [3e-9, 1e-6])
def test_rounding_is_not_infeasible(excess):
    problem = task(CAR, QuadraticCost([1, 0, 0, 0.3], R), StateLimits(upper={"y": 0.5}), **LIMITS)
    plan = drive(problem, [0, 0.5 + excess, 0, 0], 1)[1][0]
    assert (plan.status, plan.breach) == (Status.CONVERGED, None)
    np.testing.assert_allclose(plan.u, 0, atol=1e-3)


@pytest.mark.slow
def test_a_limit_that_binds_at_1198_stages_is_met():
    model = d3roc.Linear([[1, 0.01], [0, 1]], [[0], [0.01]])
    problem = task(
        model, QuadraticCost([1, 0], 0.1, goal=[20, 0]), StateLimits(upper={1: 1}), horizon=1200
    )
    plan = d3roc.solve(problem, [0, 0])
    assert (plan.status, plan.breach) == (Status.CONVERGED, None)
    assert plan.cost == pytest.approx(125_390, rel=1e-5)  # IPOPT's


@pytest.mark.parametrize("guess", [None, [[0, 2]] * 8 + [[1, 0]] * 12], ids=["at rest", "feasible"])
def test_a_unicycle_at_rest_reaches_a_terminal_set_to_its_side(guess):
    x = ca.SX.sym("x", 3)
    end = d3roc.SymbolicConstraint(terminal=ca.Function("end", [x], [1 - x[1]]))
    cost = QuadraticCost([1, 1, 0.1], [0.1, 0.1])
    problem = task(UNICYCLE, cost, end, u_min=[-1, -2], u_max=[1, 2])
    plan = d3roc.solve(problem, [0, 0, 0], u_init=guess)
    assert (plan.status, plan.breach) == (Status.CONVERGED, None)
    assert plan.cost == pytest.approx(4.315, rel=1e-3)  # IPOPT's
    for count in (1, 2, 5) if guess else ():
        assert d3roc.solve(problem, [0, 0, 0], u_init=guess, max_iterations=count).breach is None


def test_a_margin_too_wide_for_the_task_is_warned_of_and_does_not_chatter():
    model, noise = loops.steering_noise()
    cost, floor = QuadraticCost([0, 10, 5, 1], [0.1, 5]), StateLimits({"v": 0})
    problem = task(model, cost, floor, horizon=10, noise=noise, probability=0.95, **LIMITS)
    with pytest.warns(UserWarning, match="too wide.*kl_bound of 60.*Try margin="):
        plans = drive(problem, [0, 0.3, 0, 3], 100, 60)[1]
    assert loops.converged(plans) >= 0.99
    assert np.abs(np.diff([plan.u[0, 0] for plan in plans[50:]])).mean() < 0.3


@pytest.mark.parametrize("limits", [{"du_max": 0.1}, {"u_min": -0.2, "u_max": 0.2}], ids=str)
def test_margins_widen_where_limits_blunt_the_feedback(limits):
    noise, wall = d3roc.StationaryNoise([1e-6, 1e-3]), StateLimits(upper={0: 0.1})
    cost = QuadraticCost([1, 0.1], 0.01)
    free, blunted = (
        d3roc.solve(task(CART, cost, wall, noise=noise, probability=0.95, **given), [0, 0])
        for given in ({}, limits)
    )
    assert np.abs(free.x).max() < 1e-9
    assert blunted.x[-1, 0] < -1e-3


@pytest.mark.slow
def test_with_memory_and_a_tight_rate_limit_the_breach_rate_is_near_the_promised():
    noise = oracles.noise_with_memory([1e-6, 0.013**2], [0, 0.9], [0, 0.9])
    cost, wall = QuadraticCost([1, 0.1], 0.01, goal=[0.5, 0]), StateLimits(upper={0: 0})
    problem = task(CART, cost, wall, noise=noise, probability=0.95, u_min=-3, u_max=3, du_max=0.2)
    controller = d3roc.Controller(problem, kl_bound=0)
    runs = d3roc.evaluate({"": controller}, [-0.3, 0], steps=400, runs=24, workers=1)[""]
    assert runs.violated_steps.value < 0.065
