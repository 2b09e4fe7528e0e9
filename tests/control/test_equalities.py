import casadi as ca
import numpy as np
import pytest

import d3roc
from equalities import CASES
from loops import CART, drive, task

X = ca.SX.sym("x", 2)
COST = d3roc.QuadraticCost([1, 0.1], 0.1)


def ends_at(*rows):
    return d3roc.SymbolicConstraint(
        terminal=ca.Function("end", [X], [ca.vertcat(*rows)]), equal=True
    )


@pytest.mark.parametrize("name", CASES)
def test_a_cold_start_costs_what_ipopt_does(name):
    case = CASES[name]
    plan = d3roc.solve(case.problem(), case.x0)
    assert plan.status is d3roc.Status.CONVERGED
    assert plan.cost == pytest.approx(case.ipopt(), rel=1e-4)


@pytest.mark.parametrize(
    "constraints",
    [
        [ends_at(X[0] - 1, X[0] - 2)],
        [ends_at(X[0] - 1), ends_at(X[0] ** 2 - 4)],
        [ends_at(X[0] - 1), d3roc.StateLimits(upper=[0.5, np.inf])],
    ],
)
def test_a_contradiction_is_infeasible(constraints):
    problem = task(CART, COST, *constraints)
    for plan in (d3roc.solve(problem, [0, 0]), d3roc.Controller(problem, kl_bound=1).step([0, 0])):
        assert plan.status is d3roc.Status.INFEASIBLE
        assert plan.ok
        assert plan.breach.stage == 20


def test_an_equality_that_is_said_twice_is_no_contradiction():
    plan = d3roc.solve(task(CART, COST, ends_at(X[0] - 1, 2 * X[0] - 2)), [0, 0])
    assert plan.status is d3roc.Status.CONVERGED
    assert plan.x[-1, 0] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
def test_an_equality_takes_no_margin_beside_a_limit_that_does(search):
    limit = d3roc.StateLimits(upper=[np.inf, 0.8])
    problem = task(CART, COST, ends_at(X[0], X[1]), limit, probability=0.99)
    x, plans = drive(problem, [-1.2, 0], 60, kl_bound=0.1, search=search)
    assert max(abs(plan.x[-1]).max() for plan in plans) < 1e-4
    assert 0.7 < x[:, 1].max() < 0.795
    assert not any(plan.breach for plan in plans)
    with pytest.raises(ValueError, match="probability"):
        problem.replace(probability=[0.9, 0.9])


def test_other_constraints_take_the_probability_that_the_old_ones_shared():
    limit, end = d3roc.StateLimits(upper=[1, 1]), ends_at(X[0])
    assert task(CART, COST).replace(constraints=[limit]).probability == (None,)
    likely = task(CART, COST, limit, probability=0.9)
    assert likely.replace(constraints=[end, limit, limit]).probability == (None, 0.9, 0.9)
    assert likely.replace(constraints=[]).probability == ()
    with pytest.raises(ValueError, match="one for each constraint"):
        task(CART, COST, limit, limit, probability=[0.9, None]).replace(constraints=[limit])


@pytest.mark.parametrize("is_hard", [False, True])
def test_limits_given_to_a_step_act_as_rows_in_the_problem_do(is_hard):
    def problem(limits):
        return task(CART, COST, limits) if is_hard else task(CART, COST + limits)

    rows = np.where(np.arange(21) < 12, 0.3, 2.0)
    named = d3roc.Controller(problem(d3roc.StateLimits(upper={1: 5}, name="top")), kl_bound=0)
    assert named.step([-1, 0]).x[:12, 1].max() > 0.6
    plan = named.step([-1, 0], parameters={f"top.upper.{CART.state_names[1]}": rows})
    expected = d3roc.solve(problem(d3roc.StateLimits(upper={1: rows})), [-1, 0])
    np.testing.assert_allclose(plan.x, expected.x, atol=1e-3)
    assert plan.x[:12, 1].max() == pytest.approx(0.3, abs=1e-4 if is_hard else 0.05)


def test_commands_rise_and_fall_at_their_own_rates():
    _, plans = drive(task(CART, COST, du_max=0.1, du_min=-0.4), [-5, 0], 60, kl_bound=0.1)
    changes = np.diff([0, *(plan.u[0, 0] for plan in plans)])
    np.testing.assert_allclose([changes.min(), changes.max()], [-0.4, 0.1], atol=1e-6)


@pytest.mark.parametrize("has_sensors", [False, True])
def test_each_control_acts_after_its_own_delay(has_sensors):
    """Two integrators side by side behave as each does alone."""

    def run(delays):
        count = len(delays)
        model = d3roc.Linear(np.eye(count), 0.1 * np.eye(count))
        sensors = d3roc.Sensors(model, range(count), sigma=0) if has_sensors else None
        cost = d3roc.QuadraticCost([10] * count, [0.1] * count)
        controller = d3roc.Controller(
            task(model, cost, delay_steps=delays, sensors=sensors), kl_bound=0
        )
        quiet = {"noise": lambda x, u, rng: np.zeros(count), "runs": 1, "workers": 1}
        return d3roc.evaluate({"": controller}, np.ones(count), steps=15, **quiet)[""].x[0]

    both = run([0, 3])
    np.testing.assert_allclose(both, np.c_[run([0]), run([3])], atol=1e-6)
    assert both[1, 0] < 0.5
    assert both[3, 1] == 1
    assert 0 < both[4, 1] < 0.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: task(CART, COST, du_min=0.1), "du_min"),
        (lambda: task(CART, COST, delay_steps=[1, 2]), "delay_steps"),
        (lambda: task(CART, COST, d3roc.StateLimits(upper=np.ones((7, 2)))), "stage"),
        (lambda: task(CART, COST, d3roc.StateLimits({0: np.arange(21)}, {0: 4.5})), "stage 5"),
    ],
)
def test_limits_that_do_not_fit_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
