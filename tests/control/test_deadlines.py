"""A deadline that has always passed, so that no test depends on the machine's speed."""

import numpy as np
import pytest

import d3roc
import problems
from d3roc import Status
from loops import drive, swerve

HURRY = {"deadline": 1e-9}
searches = pytest.mark.parametrize("search", ["cross-entropy", "bracket"])


def named(name):
    task = problems.CONSTRAINED[name]
    return task.problem(), task.x0, task.steps


@pytest.mark.slow
@searches
@pytest.mark.parametrize("bound", [0, 1])
@pytest.mark.parametrize("name", ["swerve", "car", "pillars"])
def test_every_step_iterates_and_keeps_clear_of_obstacles(search, bound, name):
    problem, x0, steps = swerve() if name == "swerve" else named(name)
    x, plans = drive(problem, x0, steps, bound, search, **HURRY)
    u = np.array([plan.u[0] for plan in plans])
    assert problem.constraint_values(x, u).max() < 1e-5
    assert {plan.iterations for plan in plans[:20]} == {1}
    calm, free = drive(problem, x0, steps, bound)
    assert problem.trajectory_cost(x, u) < 1.03 * problem.trajectory_cost(
        calm, [p.u[0] for p in free]
    )


@searches
def test_steps_from_one_state_add_up_to_a_whole_solve(search, car_problem):
    x0 = [0.3, 0.1, 0, 0]
    hurried = d3roc.Controller(car_problem, kl_bound=1, search=search, **HURRY)
    plan = [hurried.step(x0) for _ in range(10)][-1]
    whole = d3roc.Controller(car_problem, kl_bound=1, search=search).step(x0)
    assert (plan.status, whole.status) == (Status.DEADLINE, Status.CONVERGED)
    assert plan.theta == pytest.approx(whole.theta, rel=0.2)


@pytest.mark.parametrize("updates", [False, True])
def test_a_cold_start_carries_on_over_later_steps(updates):
    # The first guess, to hang still, is a saddle.
    problem = problems.problem("pole hanging, 20")
    controller, x = d3roc.Controller(problem, kl_bound=0, **HURRY), np.array([0, np.pi, 0, 0])
    for _ in range(250):
        if updates:
            controller.update(problem=problem)
        x = controller.step(x).x[1]
    assert np.cos(x[1]) > 0.99
