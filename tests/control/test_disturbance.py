"""The controller under noise with memory, and noise whose size changes."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest

import d3roc
import oracles
from d3roc import _core

searches = pytest.mark.parametrize("search", ["cross-entropy", "bracket"])


def random_case(n, m):
    white, x0 = oracles.random_lq(1, n, m)
    rho, kappa = np.resize([0.9, 0.5, 0], n), np.resize([0.4, 0.9, 0], n)
    noise = oracles.noise_with_memory(white.noise.covariance(), rho, kappa)
    return d3roc.Problem(white.model, white.cost, noise, horizon=white.horizon), x0


@pytest.mark.parametrize(("n", "m"), [(1, 1), (4, 2), (4, 1), (9, 3)])
def test_the_risk_is_the_closed_form_for_correlated_gaussian_noise(isa, n, m):
    problem, x0 = random_case(n, m)
    dense, start = oracles.with_disturbance_as_states(problem), np.append(x0, np.zeros(n))
    thetas = oracles.safe_theta(dense, start) * np.array([1, 0.3, 0])
    for plan in [
        d3roc.solve(problem, x0, theta=thetas[0]),
        *d3roc.solve(problem, x0, theta=thetas),
    ]:
        twin = d3roc.solve(dense, start, theta=plan.theta)
        assert plan.risk == pytest.approx(
            oracles.entropic_risk(dense, start, twin.x, twin.u, twin.K, plan.theta), rel=1e-7
        )
        np.testing.assert_allclose(plan.u, twin.u, atol=1e-9)
        np.testing.assert_allclose(plan.K, twin.K[:, :, :n], atol=1e-9)
        np.testing.assert_allclose(plan.covariance, twin.covariance[:, :n, :n], atol=1e-10)


@searches
@pytest.mark.parametrize(("n", "m"), [(4, 2), (5, 2)])
def test_the_controller_finds_the_disturbance_and_plans_as_if_it_were_told(search, n, m):
    problem, x = random_case(n, m)
    noise, rng, b = problem.noise, np.random.default_rng(0), np.zeros(n)
    controller = d3roc.Controller(problem, kl_bound=2, search=search)
    applied = None
    for _ in range(60):
        plan = controller.step(x, applied=applied)
        known, applied = b, plan.u[0] + rng.normal(size=m)
        e = rng.multivariate_normal(np.zeros(n), noise.covariance())
        x, b = problem.model.step(x, applied) + b + e, noise.rho * b + noise.kappa * e
    np.testing.assert_allclose(
        plan.disturbance, known * noise.rho ** np.arange(8)[:, None], atol=1e-9
    )
    told = d3roc.Controller(oracles.with_disturbance_as_states(problem), kl_bound=2)
    assert plan.objective == pytest.approx(
        told.step(np.append(plan.x[0], known)).objective, rel=1e-3
    )
    worst = d3roc.worst_case_noise(problem, plan, kl_bound=2)
    assert worst.expected_cost == pytest.approx(plan.objective, rel=1e-3)


def test_the_covariance_and_the_worst_case_are_those_of_the_closed_loop():
    problem, x0 = random_case(2, 1)
    controller, dense = (
        d3roc.Controller(problem, kl_bound=0),
        oracles.with_disturbance_as_states(problem),
    )
    twin = d3roc.solve(dense, np.append(x0, [0, 0]))
    worst = d3roc.worst_case_noise(problem, controller.step(x0), kl_bound=0)
    w = worst.sample(20_000, rng=0)
    x, b = np.tile(x0, (len(w), 1)), np.zeros((len(w), 2))
    for t in range(8):
        u = twin.u[t] + (np.hstack([x, b]) - twin.x[t]) @ twin.K[t].T
        x, b = (
            problem.model.step(x, u) + w[:, t],
            problem.noise.rho * b + problem.noise.kappa * (w[:, t] - b),
        )
    covariance = d3roc.solve(problem, x0).covariance[-1]
    np.testing.assert_allclose(np.cov(x.T), covariance, atol=0.04 * covariance.max())


def test_a_constant_push_leaves_almost_no_offset():
    model, rng = d3roc.Linear([[1, 0.1], [0, 1]], [[0], [0.1]]), np.random.default_rng(0)
    pushes = np.outer(rng.normal(0, 0.05, 10).repeat(200), [0, 1]) + rng.normal(0, 0.005, (2000, 2))
    data = d3roc.NoiseData(pushes, pushes, runs=np.arange(10).repeat(200))
    offsets = []
    for memory in (False, True):
        noise = d3roc.fit_noise(data, kind="stationary", memory=memory)
        problem = d3roc.Problem(model, d3roc.QuadraticCost([10, 1], 0.01), noise, horizon=30)
        controllers = {"": d3roc.Controller(problem, kl_bound=0)}
        runs = d3roc.evaluate(controllers, [0, 0], steps=150, runs=1, noise=lambda *_: [0, 0.08])[
            ""
        ]
        offsets.append(abs(runs.x[0, -1, 0]))
    assert offsets[1] < 0.05 * offsets[0]


def drifting_car(**options):
    noise = oracles.noise_with_memory([1e-4, 1e-4, 1e-6, 1e-4], [0.95] * 4, [0.5] * 4)
    problem = d3roc.Problem(
        d3roc.Car(noise_frame="body"),
        d3roc.QuadraticCost([0, 1, 1, 1], [1, 1], goal=[0, 0, 0, 2]),
        noise,
        horizon=10,
    )
    return d3roc.Controller(problem, kl_bound=1, **options)


def drive(controller, steps, size=1.0, glitch_at=None, x=(0, 0, 0, 2.0)):
    model, x, plans = controller.problem.model, np.array(x), []
    for t, w in enumerate(size * controller.problem.noise.sample(np.zeros((steps, 4)), rng=0)):
        plans.append(controller.step(x + np.array([0, 30, 0, 0]) * (t == glitch_at)))
        u = plans[-2 if t == glitch_at else -1].u[0]
        x = model.step(x, u) + model.noise_map(x, u) @ w
    return plans


def test_one_outlier_does_not_throw_the_estimate():
    calm, glitched = (drive(drifting_car(adapt=True), 60, glitch_at=at) for at in (None, 30))
    errors = [
        np.abs(a.disturbance[0] - b.disturbance[0])[1] for a, b in zip(calm, glitched, strict=True)
    ]
    assert max(errors) < 0.1  # it would be 15 m a step
    assert errors[-1] < 2e-3
    assert max(plan.noise_scale[1] for plan in glitched) < 3


def test_a_tripled_noise_shows_in_the_scale_and_in_the_covariance():
    usual, rough, deaf = (
        drive(drifting_car(adapt=adapt), 50, size)[-1]
        for adapt, size in [(True, 1), (True, 3), (False, 3)]
    )
    np.testing.assert_allclose(usual.noise_scale, 1, atol=0.35)
    np.testing.assert_allclose(rough.noise_scale, 3, atol=0.9)
    assert deaf.noise_scale.tolist() == [1] * 4
    assert rough.covariance[1, 3, 3] == pytest.approx(1e-4 * rough.noise_scale[3] ** 2)
    assert drive(drifting_car(adapt=True), 100, 0.0)[-1].noise_scale.tolist() == [0.5] * 4


@searches
def test_copies_resets_and_failed_steps_keep_their_promises(search):
    controller = drifting_car(adapt=True, search=search, deadline=100.0)
    plans = drive(controller, 12, 2.0)
    twins, x = (
        [copy.copy(controller), pickle.loads(pickle.dumps(controller))],
        plans[-1].x[1] + 0.01,
    )
    assert not controller.step(np.full(4, 1e200)).ok
    with pytest.raises(ValueError, match=r"^applied"):
        controller.step(x, applied=[np.nan, 0])
    plan = controller.step(x)
    for twin in [*(each.step(x) for each in twins), pickle.loads(pickle.dumps(plan))]:
        oracles.assert_same_plan(twin, plan)
        for name in ("disturbance", "covariance", "noise_scale"):
            np.testing.assert_array_equal(getattr(twin, name), getattr(plan, name))
    controller.reset()
    oracles.assert_same_plan(drive(controller, 12, 2.0)[-1], plans[-1])


def test_evaluate_draws_noise_that_persists():
    problem = d3roc.Problem(
        d3roc.Linear([[0]], [[0]]),
        d3roc.QuadraticCost(1, 1),
        oracles.noise_with_memory(1, [0.8], [0.8]),
        horizon=1,
    )
    w = d3roc.evaluate(
        {"": d3roc.Controller(problem, kl_bound=0)}, [0], steps=200, runs=4, workers=1
    )[""].x[:, 1:, 0]
    assert np.corrcoef(w[:, 1:].ravel(), w[:, :-1].ravel())[0, 1] == pytest.approx(0.8, abs=0.05)


def test_a_copy_s_first_rollout_has_the_disturbance_behind_a_constant_map():
    x, u, push = ca.SX.sym("x", 2), ca.SX.sym("u"), np.array([0.1, 1])
    model = d3roc.SymbolicModel(
        ca.Function("f", [x, u], [x + 0.1 * ca.vertcat(x[1], u)]),
        noise_map=ca.Function("g", [x, u], [ca.DM(push)]),
    )
    spread = _core.GaussianProcess(-4, 0, [1], [0, 1], [1, -1], [])
    channel = _core.NoiseChannel([0], [False], True, 1e-6, spread, None).with_memory(0.9, 0.5)
    noise = d3roc.NoiseModel(_core.Noise([channel], [1.0], _core.NoiseLabels(0, 0, [], "", 0)))
    problem = d3roc.Problem(model, d3roc.QuadraticCost([1, 1], [1]), noise, horizon=5)
    controller, state = d3roc.Controller(problem, kl_bound=0, max_iterations=0), np.eye(2)[0]
    for _ in range(5):
        state = model.step(state, controller.step(state).u[0]) + 0.3 * push
    plan = copy.copy(controller).step(state)
    assert plan.disturbance[0, 0] > 0.2
    bare = np.array([model.step(*point) for point in zip(plan.x, plan.u, strict=False)])
    np.testing.assert_allclose(plan.x[1:], bare + plan.disturbance * push, atol=1e-12)
