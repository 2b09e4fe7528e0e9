"""Gaussian processes with too many inputs for a table, against their formula."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import d3roc
from d3roc import _core

LENGTHS = np.array([0.7, 1.5, 1.0])


def posterior(points, centers, weights, projection):
    kernel = np.exp(-0.5 * (((points[:, None] - centers) / LENGTHS) ** 2).sum(axis=2))
    return 0.3 + kernel @ weights, 2 - ((kernel @ projection.T) ** 2).sum(axis=1)


@pytest.mark.parametrize("shape", [np.asarray, np.triu], ids=["dense", "triangular"])
@pytest.mark.parametrize(("rank", "count"), [(0, 5), (1, 1), (13, 19), (23, 23), (9, 6), (40, 64)])
def test_any_number_of_points_gets_the_posterior(isa, shape, rank, count):
    rng = np.random.default_rng(count)
    centers, weights = rng.normal(size=(count, 3)), rng.normal(size=count)
    projection = shape(rng.normal(size=(rank, count)) / (3 * count))
    process = _core.GaussianProcess(0.3, 2, LENGTHS, centers.T, weights, projection)
    channel = _core.NoiseChannel([0, 1, 2], [False] * 3, True, 0.01, process, process)
    noise = _core.Noise([channel], [1.0], _core.NoiseLabels(0, 0, [], "", 0))
    for size in range(1, 10):
        points = rng.normal(size=(size, 3))
        level, doubt = posterior(points, centers, weights, projection)
        mean, variance = noise.evaluate(points)
        np.testing.assert_allclose(mean[:, 0], level, atol=1e-13)
        np.testing.assert_allclose(variance[:, 0], 0.01 + np.exp(level + doubt / 2) + doubt, 1e-12)


@pytest.mark.parametrize("angles", [(), (0,), (1, 4), (0, 1, 2, 3, 4)])
def test_five_inputs_with_angles_give_the_posterior_and_its_slopes(isa, angles):
    rng, is_angle = np.random.default_rng(0), np.isin(range(5), angles)
    centers, weights = rng.normal(size=(37, 5)), rng.normal(size=37)
    lengths, projection = rng.uniform(1, 2, 5), rng.normal(size=(20, 37)) / 100

    def moments(z):
        gaps = np.where(is_angle, 2 * np.sin((z - centers) / 2), z - centers)
        kernel = np.exp(-0.5 * ((gaps / lengths) ** 2).sum(axis=1))
        level, doubt = kernel @ weights, 1 - ((projection @ kernel) ** 2).sum()
        return np.array([level, np.exp(level + doubt / 2) + doubt])

    process = _core.GaussianProcess(0, 1, lengths, centers.T, weights, projection)
    channel = _core.NoiseChannel(range(5), is_angle.tolist(), True, 0, process, process)
    noise = d3roc.NoiseModel(_core.Noise([channel], [1.0], _core.NoiseLabels(0, 0, [], "", 0)))
    # One stage of x' = w, at a cost of x' squared: half the mean's square, and half the variance.
    model, cost = d3roc.Linear([[0]], [[0] * 4]), d3roc.QuadraticCost([1], [1] * 4)
    plan = d3roc.solve(d3roc.Problem(model, cost, noise, horizon=1), [0.3], tolerance=1e-12)
    mean, variance = moments(np.r_[0.3, plan.u[0]])
    assert plan.x[1, 0] == pytest.approx(mean, abs=1e-12)
    assert plan.risk - plan.cost == pytest.approx(variance / 2, rel=1e-10)

    # At the optimum, the variance's slope balances the cost's, under a weight of at most one.
    steps = 1e-6 * np.eye(5)[1:]
    z = np.r_[0.3, plan.u[0]]
    of_mean, of_variance = np.transpose([moments(z + h) - moments(z - h) for h in steps]) / 2e-6
    pull = -(plan.u[0] + mean * of_mean)
    weight = pull @ of_variance / (of_variance @ of_variance / 2)
    assert 0.01 < weight < 1.01
    np.testing.assert_allclose(pull, weight * of_variance / 2, atol=1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory from /proc")
def test_a_long_horizon_does_not_keep_a_kernel_for_each_stage():
    rng, count, horizon = np.random.default_rng(0), 4000, 5000
    centers, weights = rng.normal(size=(count, 3)), rng.normal(size=count) / 50
    projection = rng.normal(size=(1, count)) / count
    process = _core.GaussianProcess(0.3, 2, LENGTHS, centers.T, weights, projection)
    channel = _core.NoiseChannel([0, 1, 2], [False] * 3, True, 0.01, process, process)
    noise = d3roc.NoiseModel(_core.Noise([channel], [1.0], _core.NoiseLabels(0, 0, [], "", 0)))
    model, cost = d3roc.Linear([[0]], [[0, 0]]), d3roc.QuadraticCost([1], [1, 1])
    program = """
import pathlib, pickle, sys, d3roc
def peak():
    return 1024 * int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
problem, before = pickle.load(sys.stdin.buffer), peak()
plan = d3roc.solve(problem, [0.3], max_iterations=1)
pickle.dump((peak() - before, plan.x, plan.u), sys.stdout.buffer)
"""
    problem = pickle.dumps(d3roc.Problem(model, cost, noise, horizon=horizon))
    answer = subprocess.check_output([sys.executable, "-c", program], input=problem, timeout=100)
    growth, x, u = pickle.loads(answer)
    assert growth < 8 * count * horizon / 4
    level, _ = posterior(np.c_[x[:-1], u][::97], centers, weights, projection)
    np.testing.assert_allclose(x[1::97, 0], level, atol=1e-12)
