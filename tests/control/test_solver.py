import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import d3roc
import oracles
from d3roc import Status
from d3roc.studies import car

CASES = [
    *({"n": n, "m": m} for n, m in [(1, 1), (2, 3), (3, 2), (4, 1), (4, 2), (12, 4), (30, 8)]),
    {"n": 4, "m": 2, "noise_rank": 1},
    {"n": 7, "m": 3, "noise_rank": 2},
    {"n": 4, "m": 2, "R": [[0.5, 0], [0, 5e-7]]},
    {"n": 3, "m": 2, "horizon": 1},
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_risk_is_the_closed_form_and_no_perturbation_lowers_it(isa, case):
    problem, x0 = oracles.random_lq(1, **case)
    thetas = oracles.safe_theta(problem, x0) * np.array([1, 0, 1e-9, 0.3])
    plans = [d3roc.solve(problem, x0, theta=thetas[0]), *d3roc.solve(problem, x0, theta=thetas)]
    rng = np.random.default_rng(0)
    for plan in plans:
        assert plan.status is Status.CONVERGED
        exact = oracles.entropic_risk(problem, x0, plan.x, plan.u, plan.K, plan.theta)
        assert plan.risk == pytest.approx(exact, rel=1e-10)
        for size in (1e-4, -1e-2):
            u, K = (array + size * rng.normal(size=array.shape) for array in (plan.u, plan.K))
            assert oracles.entropic_risk(problem, x0, plan.x, u, K, plan.theta) > exact


def test_diagonal_singular_noise_matches_the_closed_form(isa):
    dense, x0 = oracles.random_lq(2, 4, 2)
    noise = d3roc.StationaryNoise([0.02, 0, 0.01, 0])
    problem = d3roc.Problem(dense.model, dense.cost, noise, horizon=dense.horizon)
    theta = oracles.safe_theta(problem, x0)
    for plan in [
        d3roc.solve(problem, x0, theta=theta),
        *d3roc.solve(problem, x0, theta=[theta] * 2),
    ]:
        exact = oracles.entropic_risk(problem, x0, plan.x, plan.u, plan.K, theta)
        assert plan.risk == pytest.approx(exact, rel=1e-10)


def test_breakdown_begins_exactly_where_theory_says(isa):
    # With one stage, S is Qf and breakdown is at θ Qf W = 1.
    cost, noise = d3roc.QuadraticCost(1, 1, 4), d3roc.StationaryNoise(0.5)
    problem = d3roc.Problem(d3roc.Linear([[1]], [[1]]), cost, noise, horizon=1)
    before, past = d3roc.solve(problem, [1], theta=[0.4999, 0.5001])
    assert before.ok
    assert (past.status, past.ok, past.risk) == (Status.BREAKDOWN, False, np.inf)


def test_small_theta_meets_lqg():
    problem, x0 = oracles.random_lq(3, 4, 2)
    neutral, near = (d3roc.solve(problem, x0, theta=theta) for theta in (0, 1e-12))
    assert near.risk == pytest.approx(neutral.risk, rel=1e-11)
    np.testing.assert_allclose(near.K, neutral.K, atol=1e-10)


def test_a_long_horizon_near_breakdown_does_not_underflow():
    model, cost = d3roc.Linear([[0]], [[1]]), d3roc.QuadraticCost(1, 1)
    problem = d3roc.Problem(model, cost, d3roc.StationaryNoise(1), horizon=2000)
    assert d3roc.solve(problem, [0], theta=0.9).risk == pytest.approx(-2000 * np.log(0.1) / 1.8)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("n", "m"), [(4, 1), (4, 2), (6, 5)])
def test_active_limits_match_a_qp_solver(isa, seed, n, m):
    problem, x0 = oracles.random_lq(seed, n, m, u_min=-0.15, u_max=0.1)
    size = problem.horizon * m
    state, rows = np.column_stack([5 * x0, np.zeros((n, size))]), []
    for t in range(problem.horizon):
        control = np.eye(m, 1 + size, 1 + t * m)
        rows += [state, control]
        state = problem.model.A @ state + problem.model.B @ control
    spectrum, axes = np.linalg.eigh(oracles.stacked_weights(problem))
    errors = (axes * np.sqrt(np.maximum(spectrum, 0))).T @ np.vstack([*rows, state])
    exact = lsq_linear(errors[:, 1:], -errors[:, 0], (-0.15, 0.1), method="bvls", tol=1e-14)
    assert exact.active_mask.any()
    for plan in [d3roc.solve(problem, 5 * x0), *d3roc.solve(problem, 5 * x0, theta=[0, 0])]:
        assert plan.status is Status.CONVERGED
        np.testing.assert_allclose(plan.u.ravel(), exact.x, atol=1e-7)
        assert not plan.K.reshape(size, n)[exact.active_mask != 0].any()


def test_lanes_and_threads_do_not_change_the_plans(isa, car_problem):
    x0, thetas = [1.2, 0.8, -2.4, 1], np.geomspace(1e-3, 1, 150)
    batch = d3roc.solve(car_problem, x0, theta=thetas, threads=1)
    for plan, twin in zip(
        batch, d3roc.solve(car_problem, x0, theta=thetas, threads=3), strict=True
    ):
        oracles.assert_same_plan(plan, twin)
    for plan in batch[::21]:
        alone = d3roc.solve(car_problem, x0, theta=plan.theta)
        np.testing.assert_allclose(plan.u, alone.u, atol=1e-6)


def test_a_first_guess_that_breaks_down_is_not_the_last_word():
    problem = car.make_problem(d3roc.StationaryNoise([1e-2, 1e-2, 1e-4, 1e-3]))
    x0, theta = [0.0, 0.0, 0.0, 0.0], 2.4
    goal = [3, 0.5, 0, 0]
    # At rest the car cannot steer, so nothing corrects noise across its heading.
    neutral = d3roc.solve(problem, x0, reference=goal)
    assert d3roc.solve(problem, x0, theta=theta, reference=goal, max_iterations=0).ok is False
    plan = d3roc.solve(problem, x0, theta=theta, reference=goal)
    assert plan.ok
    assert plan.risk > neutral.risk


def test_a_solve_that_stalls_near_breakdown_has_still_lowered_its_objective(isa):
    problem = car.make_problem(d3roc.StationaryNoise([1e-2, 1e-2, 1e-4, 1e-3]))
    stalled = 0
    for x0 in np.random.default_rng(0).normal(size=(30, 4)) * [1, 1, 1, 3]:
        options = {"theta": np.geomspace(1, 6, 24), "u_init": d3roc.solve(problem, x0).u}
        starts = d3roc.solve(problem, x0, max_iterations=0, **options)
        for start, plan in zip(starts, d3roc.solve(problem, x0, **options), strict=True):
            if start.ok and plan.status is not Status.CONVERGED:
                stalled += plan.status is Status.STALLED
                assert plan.objective <= start.objective
                oracles.assert_true_rollout(problem, x0, plan)
    assert stalled > 0


def test_a_cost_that_ignores_a_control_is_damped_not_fatal():
    model = d3roc.Linear(np.eye(2), [[1, 0], [0, 0]])
    problem = d3roc.Problem(
        model, d3roc.StateLimits(upper=[0, 9]), d3roc.StationaryNoise([0, 0]), horizon=3
    )
    plan = d3roc.solve(problem, [1, 0])
    assert plan.ok
    assert plan.risk == pytest.approx(50)  # only the first state, which no control can change


def test_overflow_is_a_status(isa):
    model, cost = d3roc.Linear([[1e30]], [[1]]), d3roc.QuadraticCost(1, 1)
    problem = d3roc.Problem(model, cost, d3roc.StationaryNoise(1), horizon=20, u_min=-1, u_max=1)
    for plan in [d3roc.solve(problem, [1]), *d3roc.solve(problem, [1], theta=[0, 1])]:
        assert (plan.status, plan.ok) == (Status.NUMERICAL_ERROR, False)


@pytest.mark.slow
def test_an_ok_plan_is_finite_within_limits_and_a_true_rollout():
    verdicts = []

    @settings(max_examples=300)
    @given(
        seed=st.integers(0, 10**6),
        kind=st.sampled_from(["linear", "car", "unicycle"]),
        exponent=st.integers(-3, 12),
        bound=st.sampled_from([0, 0.01, 3, 300]),
        search=st.sampled_from(["bracket", "cross-entropy"]),
    )
    def check(seed, kind, exponent, bound, search):
        verdicts.extend(checked_steps(seed, kind, exponent, bound, search))

    check()
    assert np.mean(verdicts) > 0.9


def checked_steps(seed, kind, exponent, bound, search):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 7), rng.integers(1, 4)
    linear = d3roc.Linear(
        rng.normal(size=(n, n)) * 10 ** rng.uniform(-1, 2), rng.normal(size=(n, m))
    )
    model = {"linear": linear, "car": d3roc.Car(noise_frame="body"), "unicycle": d3roc.Unicycle()}[
        kind
    ]
    n, m = model.n, model.m
    cost = d3roc.QuadraticCost(10 ** rng.uniform(-4, 4, n), 10 ** rng.uniform(-7, 2, m))
    cost += d3roc.Obstacle(rng.normal(size=1), 0.5)
    noise = d3roc.StationaryNoise(10 ** rng.uniform(-8, 0, n), mean=0.01 * rng.normal(size=n))
    lower = rng.uniform(-1.5, 0.2, m)
    upper = lower + rng.choice([0, 1, np.inf], m)
    problem = d3roc.Problem(
        model, cost, noise, horizon=rng.integers(1, 25), u_min=lower, u_max=upper
    )
    controller = d3roc.Controller(problem, kl_bound=bound, search=search)
    for x0 in rng.normal(size=(3, n)) * 10.0**exponent:
        plan = controller.step(x0)
        if plan.ok:
            oracles.assert_true_rollout(problem, x0, plan)
        else:
            assert plan.status in (Status.BREAKDOWN, Status.NUMERICAL_ERROR)
        yield plan.ok
