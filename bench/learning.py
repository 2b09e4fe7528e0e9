"""The data side: divergences, the GP, and long logs."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.neighbors import NearestNeighbors

import d3roc
from d3roc.studies import car
from timing import Array, compare, duration, interleave, show

K = 10


def _estimate(p: Array, q: Array, own: Array, cross: Array) -> float:
    return float(p.shape[1] * np.mean(np.log(cross / own)) + np.log(len(q) / (len(p) - 1)))


def with_tree(p: Array, q: Array) -> float:
    own, cross = (cKDTree(points).query(p, [k])[0] for points, k in [(p, K + 1), (q, K)])
    return _estimate(p, q, own, cross)


def with_cdist(p: Array, q: Array) -> float:
    own, cross = (
        np.partition(cdist(p, points), k, axis=1)[:, k] for points, k in [(p, K), (q, K - 1)]
    )
    return _estimate(p, q, own, cross)


def with_scikit_learn(p: Array, q: Array) -> float:
    own, cross = (
        NearestNeighbors(n_neighbors=k, algorithm="brute").fit(points).kneighbors(p)[0][:, -1]
        for points, k in [(p, K + 1), (q, K)]
    )
    return _estimate(p, q, own, cross)


def divergence() -> None:
    """The divergence of two sample sets"""
    peers = {
        "SciPy cKDTree": with_tree,
        "SciPy cdist": with_cdist,
        "scikit-learn": with_scikit_learn,
    }
    for dimension, count, names, rounds in [
        (44, 1000, list(peers), 30),
        (4, 100_000, ["SciPy cKDTree"], 5),
    ]:
        p, q = np.random.default_rng(0).normal(size=(2, count, dimension))
        contenders = {name: partial(peers[name], p, q) for name in names}
        contenders["d3roc"] = partial(d3roc.knn_divergence, p, q, threads=1)
        if np.ptp([work() for work in contenders.values()]) > 1e-9:
            raise RuntimeError("the estimates differ")
        times = interleave(contenders, rounds)
        for name, values in times.items():
            show(f"{name}, {dimension} dimensions, {count:,}", values)
        best = min(names, key=lambda name: np.median(times[name]))
        compare(f"d3roc / {best}", times["d3roc"], times[best])


def algorithm_2() -> None:
    """Algorithm 2 at the paper's size"""
    data = car.training_data(car.MIXTURES["b"], seed=0)
    noise, values = d3roc.fit_noise(data), {}

    def theirs() -> None:
        rng, estimates = np.random.default_rng(0), []
        for first in range(len(data) - 10):
            p = np.hstack(data.residuals[first : first + 11])
            q = rng.standard_normal((100, 44)) @ np.linalg.cholesky(p.T @ p / len(p)).T
            estimates.append(with_scikit_learn(p, q))
        values["scikit-learn"] = max(estimates)

    def ours() -> None:
        values["d3roc"] = d3roc.kl_bound(data, noise, horizon=10, method="paper", threads=1).value

    times = interleave({"d3roc": ours, "scikit-learn": theirs}, 3)
    for name, seconds in times.items():
        show(name, seconds, f"d = {values[name]:.4f}")
    compare("d3roc / scikit-learn", *times.values())


def gaussian_process() -> None:
    """The paper's GP on 1000 states: one dimension, hyperparameters included"""
    full = car.training_data(car.MIXTURES["b"], seed=0)
    data = d3roc.NoiseData(full.states[:, :1], full.residuals[:, :, :1])
    targets = np.mean(data.residuals[:, :, 0] ** 2, axis=1)
    kernel = ConstantKernel() * RBF(0.3) + WhiteKernel(0.1)
    peer = GaussianProcessRegressor(kernel, normalize_y=True)
    fits = interleave(
        {
            "d3roc": partial(d3roc.fit_noise, data),
            "scikit-learn": partial(peer.fit, data.states, targets),
        },
        2,
    )
    points = np.random.default_rng(0).uniform(0, 5, (10_000, 1))
    contenders = {
        "d3roc": partial(d3roc.fit_noise(data).covariance, points),
        "scikit-learn": partial(peer.predict, points),
    }
    for name, times in [("fit", fits), ("10,000 predictions", interleave(contenders, 5))]:
        show(name, times["d3roc"])
        compare(f"{name} / scikit-learn", *times.values())


def _write_log(path: Path, rows: int, rate: int) -> None:
    """Seven columns to six decimals, like the real logs. At 10 Hz every row is a transition."""
    rng, t = np.random.default_rng(0), np.arange(rows) / rate
    a, steer = 0.5 * np.cos(t / 10), 0.1 * np.sin(t / 7)
    shocks = rng.normal(size=(4, rows)) * (1 + 10 * np.abs(steer))
    v = 10 + 5 * np.sin(t / 10) + 0.01 * shocks[3]

    def summed(changes: Array) -> Array:
        return np.cumsum(changes) - changes

    yaw = summed(v / rate * np.tan(steer) / 3 + 1e-3 * shocks[2])
    x, y = (
        summed(v / rate * np.cos(yaw) + 0.01 * shocks[0]),
        summed(v / rate * np.sin(yaw) + 0.01 * shocks[1]),
    )
    columns = {
        "t": t,
        "x": x,
        "y": y,
        "yaw": np.angle(np.exp(1j * yaw)),
        "v": v,
        "a": a,
        "steer": steer,
    }
    pd.DataFrame(columns).to_csv(path, index=False, float_format="%.6f")


def _pipeline(path: str) -> None:
    """Runs in a process of its own, so that the peak memory is its own."""
    readings, stages = [], []

    def timed(work: Callable[[], Any]) -> Any:
        readings.extend(interleave({"": partial(pd.read_csv, path)}, 2)[""])
        start = time.perf_counter()
        result = work()
        stages.append(time.perf_counter() - start)
        return result

    data = timed(lambda: d3roc.read_log(path, d3roc.Car(3.0)))
    noise = timed(lambda: d3roc.fit_noise(data, inputs=["v", "steer"]))
    timed(lambda: d3roc.kl_bound(data, noise, horizon=10, threads=1))
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(json.dumps([np.median(readings), stages, int(peak) // 1024]))


def long_logs() -> None:
    """From CSV to model and bound, with inputs v and steer"""
    for rate in (100, 10):
        totals = []
        for rows in (100_000, 1_000_000):
            with tempfile.TemporaryDirectory() as folder:
                _write_log(path := Path(folder) / "log.csv", rows, rate)
                output = subprocess.check_output([sys.executable, __file__, path])
            reading, stages, peak = json.loads(output)
            totals.append(sum(stages))
            print(
                f"  {rows:,} rows at {rate} Hz: read, fit, bound "
                f"{', '.join(map(duration, stages))}; {totals[-1] / reading:.1f} times read_csv's "
                f"{duration(reading)}; peak {peak} MiB"
            )
        print(f"  ten times the rows take {totals[1] / totals[0]:.1f} times as long")


if __name__ == "__main__":
    _pipeline(sys.argv[1])
