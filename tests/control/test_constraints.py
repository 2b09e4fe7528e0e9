import copy
import pickle
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy.stats import binom, norm

import d3roc
import oracles
import problems
from d3roc import Status
from d3roc._core import chance_margin

slow = pytest.mark.slow
searches = pytest.mark.parametrize("search", ["cross-entropy", "bracket"])
CAR = problems.CONSTRAINED["car"]
SPEED_LIMIT = d3roc.StateLimits(upper={"v": 3})
PILLAR = d3roc.Obstacle([2.6, 2.3], 0.8)


def constrained_car(constraints=(SPEED_LIMIT, PILLAR), **options):
    noise = d3roc.StationaryNoise(np.square(CAR.deviation))
    return d3roc.Problem(
        d3roc.Car(),
        CAR.cost,
        noise,
        horizon=20,
        u_min=CAR.u_min,
        u_max=CAR.u_max,
        constraints=constraints,
        **options,
    )


def calm_run(controller, x0, steps):
    calm = d3roc.StationaryNoise(np.zeros(controller.problem.noise.size))
    return d3roc.evaluate({"": controller}, x0, steps=steps, runs=1, noise=calm)[""]


@slow
@pytest.mark.parametrize("name", problems.CONSTRAINED)
def test_it_matches_ipopt_whatever_the_constraints_units(name):
    task, exact = problems.CONSTRAINED[name], None
    for factor in (1, 1e-4, 1e4):
        problem = task.problem(factor)
        plan = d3roc.solve(problem, task.x0)
        exact = exact or task.ipopt(plan)
        assert (plan.status, plan.breach) == (Status.CONVERGED, None)
        assert plan.cost == pytest.approx(exact, rel=1e-5)
        assert (
            plan.cost
            > 1.0001 * d3roc.solve(problem.replace(constraints=[], probability=None), task.x0).cost
        )
        oracles.assert_true_rollout(problem, task.x0, plan)
        runs = calm_run(d3roc.Controller(problem, kl_bound=0), task.x0, task.steps)
        assert runs.converged >= 0.99
        assert max(plan.violation, runs.excesses.max()) < 1e-3 * factor


def test_built_in_constraints_are_the_symbolic_ones(isa):
    built_in, symbolic = (
        d3roc.solve(problem, CAR.x0, theta=[0, 0.5])
        for problem in (constrained_car(), CAR.problem())
    )
    for plan, twin in zip(built_in, symbolic, strict=True):
        assert plan.risk == pytest.approx(twin.risk, rel=1e-6)


def against_a_limit(order=1, **options):
    """A chain of integrators, whose goal lies beyond a limit on the first."""
    A, B = np.eye(order) + 0.1 * np.eye(order, k=1), 0.1 * np.eye(order, 1, k=1 - order)
    cost = d3roc.QuadraticCost([1, 0.1][:order], 0.1, goal=[1, 0][:order])
    noise, limit = d3roc.StationaryNoise([1e-4] * order), d3roc.StateLimits(upper={0: 0})
    return d3roc.Problem(
        d3roc.Linear(A, B), cost, noise, horizon=15, constraints=[limit], **options
    )


def test_multipliers_neither_raise_the_risk_nor_bring_breakdown():
    problem, x0 = against_a_limit(2), [-0.3, 0]
    shifted = d3roc.Problem(
        problem.model, d3roc.QuadraticCost([1, 0.1], 0.1), problem.noise, horizon=15
    )
    theta = oracles.safe_theta(shifted, np.array([-1.3, 0]))
    plan = d3roc.solve(problem, x0, theta=theta)
    assert plan.x[:, 0].max() == pytest.approx(0, abs=1e-7)
    exact = oracles.entropic_risk(
        shifted, plan.x[0] - [1, 0], plan.x - [1, 0], plan.u, plan.K, theta
    )
    assert plan.risk == pytest.approx(exact, rel=1e-9)


def test_the_margin_is_that_of_the_kl_ball():
    assert [round(chance_margin(0.95, d), 2) for d in (0, 0.1, 1)] == [1.64, 2.78, 6.50]
    for probability, d in [(0.95, 5), (0.99, 0.1), (0.999, 60), (0.5, 1e-3)]:
        z, risk = chance_margin(probability, d), 1 - probability
        divergence = risk * (np.log(risk) - norm.logsf(z)) + probability * (
            np.log(probability) - norm.logcdf(z)
        )
        assert divergence == pytest.approx(d, rel=1e-6)


@searches
@pytest.mark.parametrize("memory", [False, True])
def test_each_stage_is_tightened_by_the_policys_own_covariance(search, memory):
    problem = against_a_limit(2, probability=0.95, delay_steps=1)
    if memory:
        problem = problem.replace(noise=oracles.noise_with_memory([1e-4] * 2, [0.9] * 2, [0.5] * 2))
    for margin, z in [(None, chance_margin(0.95, 0.1)), (2.0, 2.0)]:
        controller = d3roc.Controller(
            problem, kl_bound=0.1, search=search, margin=margin, adapt=True
        )
        plan = controller.step(controller.step([-0.5, 0]).x[1] + 0.03)
        assert (plan.x[:, 0] + z * np.sqrt(plan.covariance[:, 0, 0])).max() == pytest.approx(
            0, abs=1e-4
        )


@slow
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("probability", [0.95, 0.99])
def test_the_breach_rate_is_the_promised_one(order, probability):
    controller = d3roc.Controller(against_a_limit(order, probability=probability), kl_bound=0)
    rate = d3roc.evaluate({"": controller}, [-0.05, 0][:order], steps=2500, runs=8)[
        ""
    ].violated_steps
    assert (1 - probability) / 5 <= rate.value
    assert rate.low <= 1 - probability


def test_the_default_margin_holds_under_the_worst_noise_for_the_constraint():
    # The worst case scales the density on each side of the limit: by the most that d allows beyond
    # it.
    risk, d, rng = 0.05, 0.1, np.random.default_rng(0)
    controller, x, outside = (
        d3roc.Controller(against_a_limit(probability=1 - risk), kl_bound=d, search="bracket"),
        np.array([-0.1]),
        0,
    )
    for _ in range(2000):
        planned = controller.step(x).x[1]
        tail, shares = norm.sf(-planned[0] / 0.01), np.linspace(1e-4, 0.5, 5000)
        worst = shares[
            shares * np.log(shares / tail) + (1 - shares) * np.log((1 - shares) / (1 - tail)) <= d
        ].max()
        x = planned + 0.01 * norm.isf(
            rng.uniform(0, tail) if rng.random() < worst else rng.uniform(tail, 1)
        )
        outside += x[0] > 0
    assert binom.ppf(0.005, 2000, 0.9 * risk) <= outside <= binom.ppf(0.995, 2000, risk)


@slow
def test_a_chance_constraint_keeps_the_car_out_of_the_obstacle_for_little(tmp_path):
    controllers = {
        "hard": d3roc.Controller(constrained_car(), kl_bound=0),
        "chance": d3roc.Controller(
            constrained_car(probability=0.99), kl_bound=0.1, search="bracket"
        ),
    }
    evaluation = d3roc.evaluate(controllers, CAR.x0, steps=40)
    entered = {
        name: (np.linalg.norm(runs.x[..., :2] - PILLAR.center, axis=2) < 0.8).any(axis=1).mean()
        for name, runs in evaluation.items()
    }
    assert (
        entered["chance"] <= 0.01 < 0.5 < entered["hard"] <= evaluation["hard"].violated_runs.value
    )
    assert evaluation["chance"].converged >= 0.99
    assert "violated runs" in repr(evaluation)
    evaluation.plot(tmp_path / "figure.png")
    d3roc.plot_plan(
        controllers["chance"].problem, controllers["chance"].step(CAR.x0), tmp_path / "plan.png"
    )


def test_a_version_2_evaluation_opens_whole(tmp_path):
    path = Path(__file__).parents[1] / "fixtures" / "evaluation_v2.json"
    evaluation = d3roc.load_evaluation(path)
    np.testing.assert_array_equal(evaluation["hard"].excesses, evaluation["hard"].x)
    assert evaluation["hard"].violated_steps.value == np.mean(evaluation["hard"].x[:, 1:] > 0)
    evaluation.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == path.read_bytes()


@searches
def test_a_start_inside_an_obstacle_is_named_and_left(search):
    controller, x, plans = (
        d3roc.Controller(constrained_car(probability=0.95), kl_bound=0.1, search=search),
        [2.7, 2.3, -2.4, 0],
        [],
    )
    for _ in range(15):
        plans.append(controller.step(x))
        x = plans[-1].x[1]
    assert (plans[0].ok, plans[0].status, plans[0].breach) == (
        True,
        Status.INFEASIBLE,
        (1, "the obstacle", 2),
    )
    assert plans[0].violation == pytest.approx(
        0.8 - np.linalg.norm(plans[0].x[2, :2] - PILLAR.center)
    )
    assert abs(plans[0].u[0, 0]) == 4
    assert (plans[-1].status, plans[-1].breach) == (Status.CONVERGED, None)


def test_a_stage_that_no_control_can_move_is_not_held_against_the_plan():
    plan = d3roc.solve(against_a_limit(2), [0.01, 0])
    assert (plan.status, plan.x[1, 0]) == (Status.CONVERGED, 0.01)
    assert plan.violation < 1e-7


@searches
def test_contradictory_constraints_are_broken_least_and_the_controller_carries_on(search):
    sound = against_a_limit()
    torn = sound.replace(
        constraints=[*sound.constraints, d3roc.StateLimits(lower=[1])], probability=None
    )
    controller = d3roc.Controller(torn, kl_bound=1, search=search)
    for _ in range(3):
        plan = controller.step([0.2])
        assert (plan.ok, plan.status) == (True, Status.INFEASIBLE)
        np.testing.assert_allclose(plan.x[1:], 0.5, atol=1e-4)
    controller.update(problem=sound)
    assert controller.step([0.2]).status is Status.CONVERGED


def test_margins_give_way_before_constraints():
    corridor = [d3roc.StateLimits(upper=[0]), d3roc.StateLimits(lower=[-0.01])]
    problem = against_a_limit().replace(constraints=corridor, probability=[0.999, None])
    with pytest.warns(UserWarning, match="too wide"):
        plan = d3roc.Controller(problem, kl_bound=0).step([0])
    assert (plan.status, plan.breach.constraint) == (Status.CONVERGED, 0)
    np.testing.assert_allclose(plan.x[1:], -0.01, atol=2e-5)


@pytest.mark.parametrize("start", [[0, 0, 0, 0], [1, 0, 0, 2], [-6, 0, 0, 0]])
def test_a_hard_obstacle_head_on_is_passed(start):
    cost = d3roc.QuadraticCost([1, 1, 0, 0.3], [0.1, 1], goal=[5, 0, 0, 0])
    problem = constrained_car([d3roc.Obstacle([2.5, 0], 0.6)]).replace(cost=cost, horizon=10)
    runs = calm_run(d3roc.Controller(problem, kl_bound=1, search="bracket"), start, 120)
    assert runs.excesses.max() < 1e-3
    assert np.hypot(*(runs.x[0, -1, :2] - [5, 0])) < 0.1


@searches
def test_copies_and_deadlines_work_with_constraints(search):
    controller = d3roc.Controller(
        constrained_car(probability=0.99, du_max=[2, 0.2], delay_steps=1),
        kl_bound=0.1,
        search=search,
    )
    x = controller.step(controller.step(CAR.x0).x[1]).x[1]
    twins = [copy.copy(controller), pickle.loads(pickle.dumps(controller))]
    plan = controller.step(x)
    for twin in twins:
        oracles.assert_same_plan(twin.step(x), plan)
    hurried = d3roc.Controller(controller.problem, kl_bound=0.1, search=search, deadline=1e-9).step(
        CAR.x0
    )
    assert (hurried.ok, hurried.status) == (True, Status.DEADLINE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": [CAR.cost]}, r"constraints\[0\] must be"),
        ({"constraints": [], "probability": 0.9}, "probability must be"),
        ({"probability": [0.9]}, "probability must be"),
        ({"probability": 1}, "probability must be"),
        ({"du_max": [1, 0]}, "du_max must be"),
        ({"delay_steps": 20}, "delay_steps must be"),
        (
            {"constraints": [d3roc.Obstacle(np.zeros((5, 2)), 1)]},
            r"center must have shape \(21, 2\)",
        ),
        (
            {
                "constraints": [
                    d3roc.SymbolicConstraint(ca.Function("h", [z := ca.SX.sym("z", 3)], [z]))
                ]
            },
            "h must take",
        ),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=f"^{message}"):
        constrained_car(**options)
