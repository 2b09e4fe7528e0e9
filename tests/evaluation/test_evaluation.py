import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import d3roc
import oracles
from d3roc.studies import car


@pytest.fixture(scope="module")
def controllers(car_problem):
    return {
        name: d3roc.Controller(car_problem, kl_bound=d) for name, d in [("iLQG", 0), ("robust", 3)]
    }


def noise_met(runs):
    steps = car.MODEL.step(runs.x[:, :-1].reshape(-1, 4), runs.u.reshape(-1, 2))
    return runs.x[:, 1:] - steps.reshape(runs.x[:, 1:].shape)


@pytest.mark.slow
def test_serial_multi_core_threaded_and_dask_results_are_identical(controllers):
    def run(**options):
        return d3roc.evaluate(
            controllers, car.START, steps=6, runs=13, noise=car.MIXTURES["b"], seed=3, **options
        )

    serial, others = run(workers=1), [run(workers=2)]
    with ThreadPoolExecutor(3) as pool:
        others.append(run(executor=pool))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        others.append(run(executor=client.get_executor()))
    for other in others:
        for name in controllers:
            assert not other[name].failures
            np.testing.assert_array_equal(other[name].x, serial[name].x)
            assert other[name].cost == serial[name].cost


def test_controllers_meet_common_numbers_and_are_scored_by_their_cost(controllers):
    def greedy(x, u, rng):
        shock = rng.normal(0, 0.01, 4)
        rng.random(int(10 * abs(u[0])))
        return shock

    counts = []
    result = d3roc.evaluate(
        controllers, car.START, steps=5, runs=6, noise=greedy, workers=1, progress=counts.append
    )
    np.testing.assert_allclose(*map(noise_met, result.values()), atol=1e-14)
    runs = result["robust"]
    costs = (np.sum(runs.x**2 @ [1, 1, 0, 0.26], axis=1) + np.sum(runs.u**2 @ [0.1, 1], axis=1)) / 2
    np.testing.assert_allclose(runs.costs, costs)
    assert len(set(costs)) == sum(counts) == 6


def test_replayed_residuals_keep_their_order(controllers):
    ramp = 1e-5 * np.arange(1000)[:, None] * np.ones(4)
    result = d3roc.evaluate(
        controllers, car.START, steps=4, runs=3, noise=d3roc.NoiseData(ramp, ramp)
    )
    np.testing.assert_allclose(np.diff(noise_met(result["iLQG"]), axis=1), 1e-5, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("crashes", [False, True])
def test_a_failed_run_is_reported_and_loses_no_other(controllers, crashes, tmp_path):
    starts = np.tile(car.START, (10, 1))
    starts[5, 0] = 9

    def noise(x, u, rng):
        if x[0] == 9:
            return os._exit(1) if crashes else 1 / 0
        return rng.normal(0, 0.01, 4)

    result = d3roc.evaluate(controllers, starts, steps=3, runs=10, noise=noise, workers=2)
    whole = d3roc.evaluate(controllers, car.START, steps=3, runs=10, noise=noise, workers=1)
    for name, runs in result.items():
        assert list(runs.failures) == [5]
        assert ("worker failed" if crashes else "ZeroDivisionError") in runs.failures[5]
        np.testing.assert_array_equal(np.delete(runs.costs, 5), np.delete(whole[name].costs, 5))
    assert "1 of 10" in str(result)
    result.plot(tmp_path / "plot.png")
    assert (tmp_path / "plot.png").stat().st_size > 10_000


def test_summaries_match_the_normal_distribution():
    summary = d3roc.summarize(np.random.default_rng(0).normal(3, 2, 4000))
    for estimate, true in [(summary.mean, 3), (summary.std, 2), (summary.tail, 3 + 2 * 1.755)]:
        assert estimate.low < true < estimate.high
    assert summary.mean.high - summary.mean.low == pytest.approx(
        2 * 1.96 * 2 / np.sqrt(4000), rel=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_worst_case_attains_the_objective_and_ilqg_does_worse(seed):
    problem, x0 = oracles.random_lq(seed, 3, 2)
    plan = d3roc.Controller(problem, kl_bound=2.0, search="cross-entropy").step(x0)
    worst = d3roc.worst_case_noise(problem, plan, kl_bound=2.0)

    reference = np.kron(np.eye(problem.horizon), problem.noise.covariance())
    ratio, shift = np.linalg.solve(reference, worst.covariance), worst.mean.ravel()
    twice = (
        np.trace(ratio)
        - len(shift)
        - np.linalg.slogdet(ratio)[1]
        + shift @ np.linalg.solve(reference, shift)
    )
    assert twice / 2 == pytest.approx(2.0, rel=1e-7)
    assert worst.expected_cost == pytest.approx(plan.objective, rel=1e-4)

    noise, rows = worst.sample(200_000, rng=0), [np.tile(x0, (200_000, 1))]
    for t in range(problem.horizon):
        x = rows[-1]
        u = plan.u[t] + (x - plan.x[t]) @ plan.K[t].T
        rows += [u, x @ problem.model.A.T + u @ problem.model.B.T + noise[:, t]]
    paths = np.hstack(rows)
    costs = np.sum(paths @ oracles.stacked_weights(problem) * paths, axis=1) / 2
    assert costs.mean() == pytest.approx(plan.objective, abs=4 * costs.std() / np.sqrt(len(costs)))

    neutral = d3roc.worst_case_noise(problem, d3roc.solve(problem, x0), kl_bound=2.0)
    assert neutral.expected_cost > plan.objective * (1 + 1e-4)


def test_the_worst_case_serves_as_a_stress_test(controllers, car_problem):
    plan = d3roc.solve(car_problem, car.START)
    worst = d3roc.worst_case_noise(car_problem, plan, kl_bound=5)
    stressed, usual = (
        d3roc.evaluate(controllers, car.START, steps=10, runs=20, noise=noise, workers=1)[
            "iLQG"
        ].cost.mean
        for noise in (worst, None)
    )
    assert stressed.low > usual.high
