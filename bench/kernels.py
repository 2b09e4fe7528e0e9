"""The solver's inner work, on a workspace that is reused as a controller reuses it."""

from functools import partial
from typing import Any

import crocoddyl
import numpy as np

import d3roc
import peers
from d3roc import _core
from timing import Array, compare, interleave, on_one_thread, show

START = np.array([-1.0, -1.0, 1.0])
THETA = 0.01
FEW, MANY = 1, 6  # iterations; their difference leaves out what a solve costs besides
SOLVES = 100
ROUNDS = 100


def repeat(
    problem: d3roc.Problem,
    x0: Array,
    thetas: list[float],
    iterations: int,
    solves: int,
    passes: int = 0,
    tolerance: float = 0.0,
) -> int:
    settings = _core.SolverSettings(iterations, tolerance, True)
    return _core.repeat(problem.native, x0, thetas, settings, solves, passes)


def _iteration_pair(problem: d3roc.Problem, x0: Array, thetas: list[float]) -> dict[str, Any]:
    if repeat(problem, x0, thetas, MANY, 1) != MANY:
        raise RuntimeError("the problem converges too early to time its iterations")
    return {
        f"ours {count}": partial(repeat, problem, x0, thetas, count, SOLVES)
        for count in (FEW, MANY)
    }


def _per_iteration(times: dict[str, Array], who: str) -> Array:
    return (times[f"{who} {MANY}"] - times[f"{who} {FEW}"]) / (SOLVES * (MANY - FEW))


def iteration_times(problem: d3roc.Problem, x0: Array, thetas: list[float], rounds: int) -> Array:
    return _per_iteration(interleave(_iteration_pair(problem, x0, thetas), rounds), "ours")


def unicycle(horizon: int) -> d3roc.Problem:
    """Crocoddyl's own example: its weights of 10 and 1 multiply residuals that it then squares."""
    cost = d3roc.QuadraticCost([100] * 3, [1, 1])
    return d3roc.Problem(
        d3roc.Unicycle(0.1), cost, d3roc.StationaryNoise([1e-4] * 3), horizon=horizon
    )


def _crocoddyl_solves(model: Any, x0: Array, horizon: int, iterations: int, solves: int) -> Any:
    problem = crocoddyl.ShootingProblem(x0, [model] * horizon, model)
    problem.nthreads = 1
    solver = crocoddyl.SolverDDP(problem)
    solver.th_stop = 1e-300
    us = crocoddyl.StdVec_VectorXs()
    us.extend([np.zeros(model.nu)] * horizon)
    xs = problem.rollout(us)

    def work() -> None:
        for _ in range(solves):
            solver.solve(xs, us, iterations, True)

    return work


@on_one_thread()
def iterations() -> None:
    """One DDP iteration on the unicycle, at θ > 0 against Crocoddyl's risk-neutral one"""
    model = crocoddyl.ActionModelUnicycle()
    model.costWeights = np.array([10.0, 1.0])
    for horizon in (10, 50):
        contenders = _iteration_pair(unicycle(horizon), START, [THETA])
        for count in (FEW, MANY):
            contenders[f"theirs {count}"] = _crocoddyl_solves(model, START, horizon, count, SOLVES)
        times = interleave(contenders, ROUNDS // 2)
        ours, theirs = _per_iteration(times, "ours"), _per_iteration(times, "theirs")
        show(f"d3roc, horizon {horizon}", ours)
        show(f"Crocoddyl, horizon {horizon}", theirs)
        compare(f"horizon {horizon}", ours, theirs)


def batches() -> None:
    """Eight values of θ on the unicycle, each solved to convergence"""
    thetas = np.geomspace(THETA / 8, THETA, 8).tolist()
    solve = partial(repeat, unicycle(10), START, iterations=500, solves=20, tolerance=1e-10)
    times = interleave(
        {"batch": lambda: solve(thetas), "singles": lambda: [solve([t]) for t in thetas]}, ROUNDS
    )
    for name, values in times.items():
        show(name, values / 20)
    compare("batch / singles", times["batch"], times["singles"])


def horizons() -> None:
    """One iteration for each stage of the horizon, on the unicycle"""
    theta = THETA / 100  # or the longest horizon would break down
    pairs = {
        horizon: _iteration_pair(unicycle(horizon), START, [theta]) for horizon in (10, 100, 1000)
    }
    times = interleave(
        {f"{h}{name}": work for h, pair in pairs.items() for name, work in pair.items()}, 10
    )
    for horizon in pairs:
        show(f"horizon {horizon}", _per_iteration(times, f"{horizon}ours") / horizon)


def _linear(n: int, m: int, horizon: int) -> d3roc.Problem:
    rng = np.random.default_rng(0)
    model = d3roc.Linear(0.9 * rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m)))
    cost = d3roc.QuadraticCost(np.ones(n), np.ones(m))
    return d3roc.Problem(model, cost, d3roc.StationaryNoise(np.full(n, 1e-3)), horizon=horizon)


@on_one_thread()
def linear_system() -> None:
    """A whole solve on a linear system: 30 states, 8 controls, horizon 20"""
    problem, x0 = _linear(30, 8, 20), np.ones(30)
    weights = np.eye(30), np.eye(8), np.zeros((30, 8))
    offsets = np.zeros(30), np.zeros(30), np.zeros(8)
    model = crocoddyl.ActionModelLQR(
        problem.model.A.copy(), problem.model.B.copy(), *weights, *offsets
    )
    contenders = {
        "d3roc, θ > 0": partial(repeat, problem, x0, [1.0], 500, 10, 0, 1e-10),
        "Crocoddyl": _crocoddyl_solves(model, x0, 20, 2, 10),
    }
    times = interleave(contenders, ROUNDS // 2)
    for name, values in times.items():
        show(name, values / 10)
    compare("d3roc / Crocoddyl", *times.values())


def backward_pass() -> None:
    """The backward pass at horizon 10, and its share of one core's peak rate"""
    rounds = 200_000
    # Up to twelve states, one θ works on at most four lanes.
    peaks = {width: partial(peers.native().multiply_adds, rounds, width) for width in (4, 8)}
    for n, m, lanes, passes in [
        (4, 2, 1, 1000),
        (4, 2, _core.lanes(), 1000),
        (12, 4, 1, 200),
        (12, 4, _core.lanes(), 200),
        (30, 8, 1, 50),
    ]:
        run = partial(repeat, _linear(n, m, 10), np.ones(n), [1.0] * lanes, 0, 1)
        contenders = {
            "passes": partial(run, passes),
            "set-up": run,
            **{f"peak {width}": work for width, work in peaks.items()},
        }
        times = interleave(contenders, 30)
        each = (times["passes"] - times["set-up"]) / passes
        narrow, peak = (work() / np.median(times[f"peak {width}"]) for width, work in peaks.items())
        # Of the matrix products alone, with each symmetric result counted by half.
        needed = 10 * lanes * (4 * n**3 + 5 * n**2 * m + 3 * n * m**2)
        rate = needed / np.median(each)
        show(
            f"{n} states, {m} controls, {lanes} θ",
            each,
            f"{rate / 1e9:.1f} of {peak / 1e9:.0f} GFLOP/s: {rate / peak:.0%}; "
            f"of the peak on four lanes, {rate / narrow:.0%}",
        )
