"""Sizes that do not fill the vector registers, against NumPy."""

import numpy as np
import pytest

import d3roc
import oracles

SIZES = [(n, m) for n in (*range(1, 19), 21, 27, 32) for m in {1 + n % 2, 3 + n % 4}]


@pytest.mark.parametrize("noise", ["dense", "diagonal", "memory"])
def test_every_size_has_the_closed_form_s_risk(isa, noise):
    for n, m in SIZES:
        problem, x0 = oracles.random_lq(n, n, m, horizon=3)
        exact, start = problem, x0
        if noise == "diagonal":
            variances = np.where(np.arange(n) % 3 == 1, 0, np.linspace(0.01, 0.02, n))
            exact = problem = problem.replace(noise=d3roc.StationaryNoise(variances))
        if noise == "memory":
            remembered = np.full(n, 0.8), np.full(n, 0.3)
            problem = problem.replace(
                noise=oracles.noise_with_memory(problem.noise.covariance(), *remembered)
            )
            exact, start = oracles.with_disturbance_as_states(problem), np.r_[x0, np.zeros(n)]
        theta = oracles.safe_theta(exact, start)
        plan = d3roc.solve(exact, start, theta=theta)
        risk = oracles.entropic_risk(exact, start, plan.x, plan.u, plan.K, theta)
        assert d3roc.solve(problem, x0, theta=theta).risk == pytest.approx(risk, rel=1e-9), (n, m)


def test_every_size_finds_the_best_theta(isa):
    for n, m in SIZES[::2]:
        problem, x0 = oracles.random_lq(n, n, m, horizon=6)
        if n % 2:
            problem = problem.replace(noise=d3roc.StationaryNoise(np.linspace(0.01, 0.02, n)))
        plan = d3roc.Controller(problem, kl_bound=2).step(x0)
        best = oracles.lq_optimum(problem, x0, 2)
        assert plan.risk + 2 / plan.theta == pytest.approx(best, rel=5e-4), (n, m)


def test_a_spread_that_earlier_steps_measured_costs_little():
    problem, x = oracles.random_lq(0, 7, 2, horizon=10)
    controller, rng = d3roc.Controller(problem, kl_bound=2), np.random.default_rng(0)
    for _ in range(12):
        plan = controller.step(x)
        best = oracles.lq_optimum(problem, x, 2)
        assert plan.risk + 2 / plan.theta == pytest.approx(best, rel=5e-4)
        x = plan.x[1] + problem.noise.sample(rng=rng)


def with_actuators_as_states(problem, lag, delay):
    """The same problem on (x, the actuators, the commands under way), whose rows are all dense."""
    n, m = problem.model.n, problem.model.m
    size = n + m + delay * m
    decay = np.exp(-1 / lag)
    share = lag * (1 - decay)
    both = np.eye(size, size + m, m)
    both[: n + m] = 0
    both[:n, : n + 2 * m] = np.hstack(
        [problem.model.A, share * problem.model.B, (1 - share) * problem.model.B]
    )
    both[n : n + m, n : n + 2 * m] = np.hstack([decay * np.eye(m), (1 - decay) * np.eye(m)])
    own, more = problem.cost, (0, size - n)
    return d3roc.Problem(
        d3roc.Linear(both[:, :size], both[:, size:]),
        d3roc.QuadraticCost(np.pad(own.Q, more), own.R, Qf=np.pad(own.Qf, more)),
        d3roc.StationaryNoise(np.pad(problem.noise.covariance(), more)),
        horizon=problem.horizon,
    )


@pytest.mark.parametrize(("n", "m", "delay"), [(2, 1, 1), (3, 2, 2), (5, 6, 0), (7, 3, 5)])
def test_the_sparse_rows_of_lags_and_delays_count_as_dense_ones_do(isa, n, m, delay):
    drawn, x0 = oracles.random_lq(n, n, m, horizon=9)
    problem = d3roc.Problem(
        d3roc.Linear(drawn.model.A, drawn.model.B, dt=0.1),
        d3roc.QuadraticCost(drawn.cost.Qf, np.eye(m)),
        drawn.noise,
        horizon=9,
    )
    dense = with_actuators_as_states(problem, 2, delay)
    start = np.pad(x0, (0, dense.model.n - n))
    thetas = oracles.safe_theta(dense, start) * np.array([1, 0.3])
    sparse = problem.replace(lags=0.2, delay_steps=delay)
    for plan in [d3roc.solve(sparse, x0, theta=thetas[0]), *d3roc.solve(sparse, x0, theta=thetas)]:
        twin = d3roc.solve(dense, start, theta=plan.theta)
        assert plan.risk == pytest.approx(twin.risk, rel=1e-9)
        np.testing.assert_allclose(plan.u, twin.u, atol=1e-8)
        np.testing.assert_allclose(plan.K, twin.K[:, :, :n], atol=1e-8)
