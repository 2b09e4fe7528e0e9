"""The one quantity that a solve lowers, and what it may pay for quiet ground."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import d3roc
import loops
import oracles
import problems
from d3roc import Status
from loops import LIMITS, Q, R


@cache
def family():
    model, noise = loops.steering_noise(mean=True)
    cost, pillar = d3roc.QuadraticCost(Q, R), d3roc.Obstacle([1, 0.4], 0.5)
    loud, speed = d3roc.StationaryNoise([1e-3] * 4), d3roc.StateLimits({"v": -2}, {"v": 2})
    return [
        loops.task(model, cost, noise=noise, horizon=10, **LIMITS),
        loops.task(model, cost, speed, noise=noise, horizon=10, probability=0.9, **LIMITS),
        loops.task(loops.CAR, cost + pillar, noise=loud, horizon=10, **LIMITS),
        loops.task(loops.CAR, cost, pillar, speed, noise=loud, horizon=10, **LIMITS),
        loops.task(loops.CAR, cost, pillar, horizon=10, probability=0.95, du_max=[1, 0.2]),
        problems.problem("pole hanging, 20"),
    ]


@pytest.mark.slow
@settings(max_examples=120)
@given(
    which=st.integers(0, 5),
    seed=st.integers(0, 10**6),
    theta=st.sampled_from([0, 0.05, 0.5, 3]),
    gradient=st.booleans(),
)
def test_the_objective_never_rises_within_a_solve(which, seed, theta, gradient):
    problem, rng = family()[which], np.random.default_rng(seed)
    x0, guess = rng.normal(size=4) * 1.5, 0.2 * rng.normal(size=(problem.horizon, problem.model.m))
    options = {"theta": theta, "u_init": guess, "noise_gradient": gradient, "tolerance": 1e-7}
    objectives = []
    for count in range(1, 15):
        plan = d3roc.solve(problem, x0, max_iterations=count, history=True, **options)
        own = next(iter(plan.history.solves()), [None])[-1]
        # The solve may be over, or another start may have taken its place.
        if plan.iterations < count or not plan.ok or plan.objective != pytest.approx(own.objective):
            break
        objectives.append(plan.objective)
    assert (np.diff(objectives) <= 1e-12 * np.abs(objectives[1:])).all()


@pytest.mark.parametrize("gradient", [False, True])
def test_the_risk_is_the_plans_own_whatever_the_objectives_anchor(gradient):
    problem, gaps = family()[0], []
    for x0 in np.random.default_rng(0).normal(size=(10, 4)):
        plan = d3roc.solve(problem, x0, theta=2, noise_gradient=gradient)
        again = d3roc.solve(problem, x0, theta=2, u_init=plan.u, max_iterations=0)
        assert plan.risk == pytest.approx(again.risk, rel=1e-9)
        gaps.append(plan.risk - plan.objective)
    assert min(gaps) >= -1e-12
    assert max(gaps) > 0


def test_the_noise_gradient_is_the_risks_own_near_breakdown(isa):
    """On a linear model nothing else moves the noise cost, so BFGS must find nothing to gain."""
    rng = np.random.default_rng(0)
    states, controls = rng.uniform(-2, 2, (3000, 2)), rng.uniform(-2, 2, (3000, 1))
    residuals = 0.05 * np.exp(0.05 * (states + controls)) * rng.normal(size=(3000, 2))
    data = d3roc.NoiseData(states, residuals, controls=controls, model=loops.CART)
    for correlated in (False, True):
        noise = d3roc.fit_noise(data, inputs=[0, 2], correlated=correlated)
        problem = loops.task(loops.CART, d3roc.QuadraticCost([1, 1], 1), noise=noise, horizon=8)
        plan = d3roc.Controller(problem, kl_bound=10, search="bracket", tolerance=1e-10).step(
            [0.1, 0]
        )
        frozen = d3roc.solve(problem, [0.1, 0], theta=plan.theta, noise_gradient=False)
        assert oracles.gain_by_bfgs(problem, plan) < 1e-7 < frozen.risk / plan.risk - 1


def slalom(mean, horizon, **options):
    """The cost and the greatest error of tracking a winding path, and the plans."""
    model, noise = loops.steering_noise(mean)
    steering, path = 0.15 * np.sin(np.arange(160) / 12), [np.array([0, 0, 0, 6.0])]
    for steer in steering:
        path.append(model.step(path[-1], [0, steer]))
    path, cost = np.array(path), d3roc.QuadraticCost([10, 10, 5, 1], [0.1, 5])
    problem = loops.task(model, cost, noise=noise, horizon=horizon, **LIMITS)
    controller, x, plans = d3roc.Controller(problem, kl_bound=50, **options), [path[0]], []
    rng = np.random.default_rng(0)
    for t in range(130):
        plans.append(controller.step(x[-1], reference=path[t : t + horizon + 1]))
        # As in a log's replay, the noise is that of the path, whatever the car does.
        deviation = np.sqrt(np.diag(noise.covariance(path[t], [0, steering[t]])))
        x.append(plans[-1].x[1] + model.noise_map(x[-1], plans[-1].u[0]) @ rng.normal(0, deviation))
    total = problem.trajectory_cost(x, [plan.u[0] for plan in plans], reference=path[:131])
    return total, np.hypot(*(x - path[:131])[:, :2].T).max(), plans


@pytest.mark.slow
@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
@pytest.mark.parametrize(("mean", "horizon"), [(False, 7), (True, 10), (False, 20)])
def test_at_a_large_bound_the_task_is_not_put_off_for_quiet_ground(search, mean, horizon):
    cost, error, plans = slalom(mean, horizon, search=search)
    assert cost < 1.2 * slalom(mean, horizon, search=search, noise_gradient=False)[0]
    assert error < 0.6
    assert loops.converged(plans) >= 0.99


def test_damping_finds_a_step_where_a_shorter_one_is_not_enough():
    # The second control is all but free, and has a vast effect that its Jacobian hides.
    def step(x, u):
        return x + u[0] + 1e-4 * u[1] + 1e-3 * u[1] ** 4

    model = d3roc.CallbackModel(step, 1, 2)
    problem = loops.task(model, d3roc.QuadraticCost(1, [1, 1e-9]), horizon=1)
    plan = d3roc.solve(problem, [1], u_init=[0, 0])
    assert plan.status is Status.CONVERGED
    assert plan.cost == pytest.approx(0.75, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"mean": True, "correlated": True}], ids=str)
def test_the_windy_pendulum_converges_at_its_fitted_bound(options):
    import windy_pendulum

    data = windy_pendulum.logs(0.7)
    noise = d3roc.fit_noise(data, **options)
    bound = d3roc.kl_bound(data, noise, horizon=30)
    controller = d3roc.Controller(
        windy_pendulum.make_problem(noise), kl_bound=bound, search="bracket"
    )
    plans = []
    for seed in (100, 101, 102):
        log = windy_pendulum.fly(controller, seed, 0.7)[0]
        controller.reset()
        plans += [controller.step(x) for x in log[["angle", "spin"]].to_numpy()]
    assert loops.converged(plans) >= 0.99
