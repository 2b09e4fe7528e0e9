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
