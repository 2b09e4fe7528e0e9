"""Real actuators, and what may change while a controller runs."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest

import d3roc
import oracles
import problems
from d3roc import Status
from d3roc.studies import car

NOISE = d3roc.StationaryNoise([1e-4] * 4)
START, RATES, CHANGE = np.array([3, 2, -2.0, 1]), np.array([1, 0.05]), np.array([0.1, 5])


def sluggish_car(model=car.MODEL, delay=2):
    cost = car.COST + d3roc.ChangeCost(CHANGE)
    return d3roc.Problem(
        model,
        cost,
        NOISE,
        horizon=20,
        u_min=[-2, -0.3],
        u_max=[2, 0.3],
        du_max=RATES,
        delay_steps=delay,
    )


def by_hand(problem, sent):
    program, horizon = ca.Opti(), problem.horizon
    x, u = program.variable(4, horizon + 1), program.variable(2, horizon)
    commands, cost = ca.horzcat(sent.T, u), ca.bilin(problem.cost.terms[0].Q, x[:, -1]) / 2
    program.subject_to(x[:, 0] == START)
    for t in range(horizon):
        change, acting = (
            u[:, t] - commands[:, t + len(sent) - 1],
            commands[:, t + len(sent) - problem.delay_steps],
        )
        program.subject_to(x[:, t + 1] == x[:, t] + 0.1 * problems.car_rate(x[:, t], acting))
        program.subject_to(
            [
                program.bounded(-RATES, change, RATES),
                program.bounded(problem.u_min, u[:, t], problem.u_max),
            ]
        )
        cost += (
            ca.bilin(car.COST.Q, x[:, t])
            + ca.bilin(car.COST.R, u[:, t])
            + ca.dot(CHANGE, change**2)
        ) / 2
    program.minimize(cost)
    program.set_initial(x, np.tile(START, (horizon + 1, 1)).T)
    program.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    solution = program.solve()
    return solution.value(cost), solution.value(u).T


@pytest.mark.parametrize("delay", [0, 2])
def test_delay_and_rate_limits_match_ipopt_on_the_problem_written_out(isa, delay):
    sent = np.array([[0.5, 0.1], [1, 0.12]])[-max(delay, 1) :]
    cost, controls = by_hand(sluggish_car(delay=delay), sent)
    for model in oracles.car_twins():
        plan = d3roc.solve(sluggish_car(model, delay), START, applied=sent)
        assert plan.status is Status.CONVERGED
        assert plan.cost == pytest.approx(cost, rel=1e-6)
        np.testing.assert_allclose(plan.u, controls, atol=2e-3)


@pytest.mark.parametrize("search", ["cross-entropy", "bracket"])
def test_a_closed_loop_never_breaks_either_limit(search):
    problem = sluggish_car()
    runs = d3roc.evaluate(
        {"": d3roc.Controller(problem, kl_bound=1, search=search)}, START, steps=60, runs=2
    )[""]
    changes = np.abs(np.diff(runs.u, axis=1, prepend=0))
    np.testing.assert_allclose(changes.max(axis=(0, 1)), RATES, rtol=1e-12)
    assert (np.abs(runs.u) <= problem.u_max).all()
    assert np.abs(runs.u[..., 0]).max() == 2
    assert runs.converged >= 0.99
    assert np.hypot(*runs.x[:, -1, :2].T).max() < 0.5
    np.testing.assert_allclose(np.diff(runs.x[:, 2:, 3]), 0.1 * runs.u[:, :-2, 0], atol=0.05)


def test_the_risk_under_a_delay_is_that_of_the_system_with_the_commands_as_states(isa):
    plain, x0 = oracles.random_lq(0, 3, 1)
    A = np.block([[plain.model.A, plain.model.B, np.zeros((3, 1))], [np.eye(2, 5, k=4)]])
    Q, Qf = np.pad(plain.cost.Q, [(0, 0), (0, 2), (0, 2)]), np.pad(plain.cost.Qf, (0, 2))
    noise = d3roc.StationaryNoise(np.pad(plain.noise.covariance(), (0, 2)))
    dense = d3roc.Problem(
        d3roc.Linear(A, np.eye(5, 1, k=-4)),
        d3roc.QuadraticCost(Q, plain.cost.R, Qf),
        noise,
        horizon=8,
    )
    for search in ("bracket", "cross-entropy"):
        plan = d3roc.Controller(plain.replace(delay_steps=2), kl_bound=1, search=search).step(
            x0, applied=[0.3]
        )
        twin = d3roc.solve(dense, [*x0, 0.3, 0.3], theta=plan.theta)
        assert plan.risk == pytest.approx(twin.risk, rel=1e-5)
        np.testing.assert_allclose(plan.covariance, twin.covariance[:, :3, :3], atol=1e-9)


def test_an_update_keeps_the_warm_start_and_a_bad_one_changes_nothing():
    task, problem = problems.TASKS["acrobot near the top"], problems.problem("acrobot near the top")
    heavier = problem.replace(
        cost=problem.cost + d3roc.QuadraticCost([1, 1, 0, 0], 0.001), u_max=19
    )
    controller, steady, x = *(d3roc.Controller(problem, kl_bound=0) for _ in range(2)), task.x0
    for _ in range(5):
        controller.update(problem=problem.replace())
        with pytest.raises(ValueError, match="same horizon"):
            controller.update(problem=problem.replace(horizon=5), kl_bound=3)
        plan = controller.step(x)
        oracles.assert_same_plan(plan, steady.step(x))
        x = plan.x[1]
    controller.update(problem=heavier, kl_bound=2)
    plan = controller.step(x)
    assert (controller.problem, controller.kl_bound) == (heavier, 2)
    assert plan.objective == pytest.approx(
        d3roc.Controller(heavier, kl_bound=2).step(x).objective, rel=2e-3
    )
    controller.update(kl_bound=0)
    assert controller.step(plan.x[1]).theta == 0


def test_an_obstacle_is_avoided_where_it_will_be():
    crossing = d3roc.Obstacle(np.linspace([2, -2], [2, 2], 21), 0.5)
    cost = d3roc.QuadraticCost([0, 1, 1, 1], [1, 1], goal=[0, 0, 0, 2])
    problem = d3roc.Problem(car.MODEL, cost, NOISE, horizon=20, constraints=[crossing])
    plan = d3roc.solve(problem, [0, 0, 0, 2])
    runs = d3roc.evaluate(
        {"": d3roc.Controller(problem, kl_bound=0)},
        plan.x[0],
        steps=20,
        runs=1,
        noise=lambda *_: np.zeros(4),
    )[""]
    for x in (plan.x, runs.x[0]):
        assert np.linalg.norm(x[:, :2] - crossing.center, axis=1).min() == pytest.approx(
            0.5, abs=1e-4
        )


def cart(mass=None, wind=None, wall=None, compile=False):
    """With numbers in place of the parameters where they are given."""
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p", 3)
    if mass is None:
        f = ca.Function("f", [x, u, p], [ca.vertcat(x[1], u / p[0]) + p[1:]])
        model = d3roc.SymbolicModel(
            f, dt=0.1, integrator="rk4", parameters={"mass": 1, "wind": [0, 0]}, compile=compile
        )
        h = d3roc.SymbolicConstraint(
            ca.Function("wall", [x, q := ca.SX.sym("q")], [x[0] - q]), parameters={"wall": 9}
        )
        cost = d3roc.SymbolicCost(
            ca.Function("l", [x, u, q], [(x[0] - 2) ** 2 + 0.1 * q * u**2]), parameters={"mass": 1}
        )
    else:
        model = d3roc.SymbolicModel(
            ca.Function("f", [x, u], [ca.vertcat(x[1], u / mass) + wind]), dt=0.1, integrator="rk4"
        )
        h = d3roc.StateLimits(upper={0: wall})
        cost = d3roc.SymbolicCost(ca.Function("l", [x, u], [(x[0] - 2) ** 2 + 0.1 * mass * u**2]))
    return d3roc.Problem(
        model, cost, d3roc.StationaryNoise([1e-4] * 2), horizon=20, constraints=[h]
    )


@pytest.mark.parametrize("compile", [False, True])
def test_parameters_reach_the_model_the_cost_and_the_constraints(isa, compile):
    given, problem = {"mass": 1.5, "wind": [0.1, -0.2], "wall": 1.0}, cart(compile=compile)
    plan, twin = (
        d3roc.solve(problem, [0, 0], theta=1, parameters=given),
        d3roc.solve(cart(**given), [0, 0], theta=1),
    )
    np.testing.assert_allclose(plan.x, twin.x, atol=1e-6)
    np.testing.assert_allclose(plan.covariance, twin.covariance, atol=1e-9)
    assert problem.trajectory_cost(plan.x, plan.u, parameters=given) == pytest.approx(plan.cost)

    masses, walls = np.linspace(1, 3, 20), np.linspace(0.2, 1, 21)
    controller = d3roc.Controller(problem, kl_bound=1)
    plan = controller.step([0, 0], parameters={"mass": masses, "wall": walls})
    np.testing.assert_allclose(np.diff(plan.x[:, 1]), 0.1 * plan.u[:, 0] / masses)
    assert (plan.x[:, 0] - walls).max() == pytest.approx(0, abs=1e-5)
    for bad, message in [
        ({"mass": np.nan}, "'mass'.* must be finite"),
        ({"weight": 1}, "'weight'.*mass, wind"),
        ({"wind": 1}, "'wind'"),
    ]:
        with pytest.raises(ValueError, match=f"^parameters.*{message}"):
            controller.step([0, 0], parameters=bad)
    assert controller.step(plan.x[1], parameters={"mass": 0}).status is Status.NUMERICAL_ERROR
    assert controller.step(plan.x[1]).status is Status.CONVERGED


@pytest.mark.parametrize("clone", [lambda c: c, copy.copy, lambda c: pickle.loads(pickle.dumps(c))])
@pytest.mark.parametrize("delay", [0, 2])
def test_a_new_guess_keeps_the_commands_that_were_sent(clone, delay):
    controller, x = d3roc.Controller(sluggish_car(delay=delay), kl_bound=0), START
    for _ in range(6):
        x = (last := controller.step(x)).x[1]
    unguided, fresh = copy.copy(controller), d3roc.Controller(controller.problem, kl_bound=0)
    for _ in range(2):
        controller.reset(u_init=last.u)
    plan = clone(controller).step(x)
    assert (np.abs(plan.u[0] - last.u[0]) <= RATES + 1e-12).all()
    np.testing.assert_allclose(plan.x[: delay + 1], unguided.step(x).x[: delay + 1], atol=1e-12)
    controller.reset()
    oracles.assert_same_plan(controller.step(x), fresh.step(x))


def test_each_run_from_a_guess_starts_without_the_last_runs_commands():
    controller = d3roc.Controller(sluggish_car(), kl_bound=0)
    controller.reset(u_init=[0, 0])
    calm = d3roc.StationaryNoise(np.zeros(4))
    runs = d3roc.evaluate({"": controller}, START, steps=5, runs=12, noise=calm, workers=1)[""]
    assert (runs.u == runs.u[0]).all()
