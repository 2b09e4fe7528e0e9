import copy
import pickle

import casadi as ca
import numpy as np
import pytest

import cart_pole
import d3roc
import oracles
import problems
from d3roc import Status

CONTROLLERS = [(0, "bracket"), (1, "bracket"), (1, "cross-entropy")]


@pytest.mark.slow
@pytest.mark.parametrize("name", problems.TASKS)
def test_a_cold_start_finds_the_optimum(name):
    task, problem = problems.TASKS[name], problems.problem(name)
    states, trim = task.guess()
    guessed = d3roc.solve(problem, task.x0, x_init=states, u_init=trim)
    plan = d3roc.solve(problem, task.x0)
    assert plan.status is Status.CONVERGED
    assert plan.cost <= 1.01 * min(task.ipopt(), guessed.cost)
    assert plan.cost == pytest.approx(problem.trajectory_cost(plan.x, plan.u))
    oracles.assert_true_rollout(problem, task.x0, plan)


@pytest.mark.slow
@pytest.mark.parametrize("name", problems.TASKS)
def test_the_closed_loop_reaches_and_holds_the_goal(name):
    task, problem = problems.TASKS[name], problems.problem(name)
    controllers = {
        f"{d}": d3roc.Controller(problem, kl_bound=d, search=search)
        for d, search in [(0, "bracket"), (1, "cross-entropy"), (10, "bracket")]
    }
    for runs in d3roc.evaluate(controllers, task.x0, steps=task.steps, runs=1).values():
        end = runs.x[0, -20:]
        error = problem.model.difference(
            end, np.broadcast_to(np.array(task.goal, float), end.shape)
        )
        assert (np.abs(error) < task.reach).all()


def test_a_pole_near_upright_stays_there():
    plan = d3roc.solve(cart_pole.problem, [0, 0.01, 0, 0])
    assert plan.cost == pytest.approx(0.0083, abs=5e-5)
    assert np.abs(plan.x[:, 1]).max() < 0.02


def linear_pole():
    A = np.eye(4) + 0.05 * np.array(
        [[0, 0, 1, 0], [0, 0, 0, 1], [0, -0.981, 0, 0], [0, 13.48875, 0, 0]]
    )
    model = d3roc.Linear(A, 0.05 * np.array([[0], [0], [1], [-1.25]]))
    noise = d3roc.StationaryNoise([1e-6] * 4)
    cost = d3roc.QuadraticCost(np.ones(4), 0.1)
    return d3roc.Problem(model, cost, noise, horizon=200, u_min=-20, u_max=20)


@pytest.mark.parametrize("guess", [{}, {"u_init": 0}, {"x_init": np.zeros(4)}], ids=str)
def test_an_unstable_linear_plant_gets_its_lqr_cost(isa, guess):
    problem, x0 = linear_pole(), np.array([0, 0.1, 0, 0])
    A, B, S = problem.model.A, problem.model.B, np.eye(4)
    for _ in range(problem.horizon):
        S = np.eye(4) + A.T @ S @ (A - B @ np.linalg.solve(0.1 + B.T @ S @ B, B.T @ S @ A))
    assert d3roc.solve(problem, x0, **guess).cost == pytest.approx(x0 @ S @ x0 / 2)
    for d, search in CONTROLLERS:
        controller = d3roc.Controller(problem, kl_bound=d, search=search)
        controller.reset(**guess)
        assert controller.step(x0).cost == pytest.approx(x0 @ S @ x0 / 2, rel=1e-2)


def test_even_an_impossible_deadline_keeps_the_pole_up():
    controller = d3roc.Controller(cart_pole.problem, kl_bound=1, deadline=1e-9)
    assert np.abs(controller.step([0, 0.01, 0, 0]).x[:, 1]).max() < 0.02


def test_a_jump_in_the_state_is_treated_as_a_cold_start():
    task, problem = (
        problems.TASKS["quadrotor at 170 degrees"],
        problems.problem("quadrotor at 170 degrees"),
    )
    controller = d3roc.Controller(problem, kl_bound=0)
    controller.step(task.goal)
    assert controller.step(task.x0).cost <= 1.02 * d3roc.solve(problem, task.x0).cost


def obstacle_ahead(heading=0.0, horizon=10):
    ahead = np.array([np.cos(heading), np.sin(heading)])
    cost = d3roc.QuadraticCost([1, 1, 0, 0.3], [0.1, 1], goal=[*5 * ahead, 0, 0])
    cost += d3roc.Obstacle(2.5 * ahead, 0.6, weight=300)
    noise, limits = d3roc.StationaryNoise([1e-4] * 4), {"u_min": [-4, -0.5], "u_max": [3, 0.5]}
    return d3roc.Problem(d3roc.Car(), cost, noise, horizon=horizon, **limits), ahead


@pytest.mark.parametrize(("bound", "search"), CONTROLLERS)
@pytest.mark.parametrize("heading", [0, np.pi / 4])
@pytest.mark.parametrize(("start", "speed"), [(0, 0), (1, 2), (-5, 0)])
def test_a_car_that_meets_an_obstacle_head_on_steers_round(bound, search, heading, start, speed):
    problem, ahead = obstacle_ahead(heading)
    controllers = {name: d3roc.Controller(problem, kl_bound=bound, search=search) for name in "ab"}
    x0, calm = [*start * ahead, heading, speed], d3roc.StationaryNoise(np.zeros(4))
    first, again = d3roc.evaluate(controllers, x0, steps=100, runs=1, noise=calm).values()
    assert np.linalg.norm(first.x[0, :, :2] - 2.5 * ahead, axis=1).min() > 0.5
    assert np.linalg.norm(first.x[0, -1, :2] - 5 * ahead) < 0.05
    np.testing.assert_array_equal(first.x, again.x)


def test_a_unicycle_sets_off_for_a_goal_that_creeps_to_its_side():
    cost, noise = d3roc.QuadraticCost([5, 5, 0.1], [1, 1]), d3roc.StationaryNoise([1e-6] * 3)
    problem = d3roc.Problem(d3roc.Unicycle(), cost, noise, horizon=20)
    assert d3roc.solve(problem, [0, -1, 0], u_init=[0, 0]).cost < 40  # standing still costs 52.5
    controller, x = d3roc.Controller(problem, kl_bound=1), np.zeros(3)
    for offset in np.linspace(0.1, 2, 100):
        x = problem.model.step(x, controller.step(x, reference=[0, offset, 0]).u[0])
    assert x[1] > 1


@pytest.mark.parametrize("side", [1, -1])
def test_a_guess_chooses_the_side_and_survives_copies_and_evaluate(side):
    problem, x0 = obstacle_ahead(horizon=25)[0], [0, 0, 0, 2]
    progress = np.linspace(0, 1, 26)
    states = np.column_stack(
        [
            5 * progress,
            side * np.sin(np.pi * progress),
            side * 0.5 * np.cos(np.pi * progress),
            2 + 0 * progress,
        ]
    )
    controller = d3roc.Controller(problem, kl_bound=1)
    controller.reset(x_init=states)
    paths = [
        d3roc.solve(problem, x0, x_init=states).x,
        d3roc.solve(problem, x0, u_init=np.outer(np.cos(7 * progress[:-1]), [0, side * 0.2])).x,
        *d3roc.evaluate({"": controller}, x0, steps=25, runs=2)[""].x,
        *(
            c.step(x0).x
            for c in (copy.copy(controller), pickle.loads(pickle.dumps(controller)), controller)
        ),
    ]
    for path in paths:
        assert side * path[np.abs(path[:, 0] - 2.5).argmin(), 1] > 0.4


def test_a_bad_guess_is_named_and_changes_nothing():
    controller = d3roc.Controller(obstacle_ahead()[0], kl_bound=1)
    x = controller.step([0, 0, 0, 1]).x[1]
    twin = copy.copy(controller)
    for name, value in [
        ("u_init", [1, 2, 3]),
        ("x_init", np.zeros((10, 4))),
        ("u_init", [np.nan, 0]),
    ]:
        with pytest.raises(ValueError, match=f"^{name} must"):
            controller.reset(**{name: value})
    oracles.assert_same_plan(controller.step(x), twin.step(x))


@pytest.mark.parametrize("in_cost", [False, True])
def test_quadratic_drag_is_differentiated_at_rest(isa, in_cost):
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)

    def make(speed):
        rate = ca.Function("rate", [x, u], [ca.vertcat(x[2:], u - 0.5 * speed * x[2:])])
        cost = d3roc.QuadraticCost([1, 1, 0.1, 0.1], [0.1, 0.1])
        if in_cost:
            cost += d3roc.SymbolicCost(ca.Function("power", [x, u], [speed**3]))
        model = d3roc.SymbolicModel(rate, dt=0.1, integrator="rk4")
        return d3roc.Problem(model, cost, d3roc.StationaryNoise([1e-4] * 4), horizon=15)

    sharp, smooth = make(ca.norm_2(x[2:])), make(ca.sqrt(ca.sumsqr(x[2:]) + 1e-20))
    for x0 in ([2, 1, 0, 0], [0, 0, 0, 0]):
        for plan, twin in zip(
            *(d3roc.solve(p, x0, theta=[0, 0.5]) for p in (sharp, smooth)), strict=True
        ):
            assert plan.status is Status.CONVERGED
            np.testing.assert_allclose(plan.u, twin.u, atol=1e-4)
            np.testing.assert_allclose(plan.K, twin.K, atol=1e-4)
        assert d3roc.Controller(sharp, kl_bound=1).step(x0).status is Status.CONVERGED
