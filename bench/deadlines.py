"""Deadlines on constrained problems: how safe the plans stay, and how late they come."""

import time
from typing import Any

import numpy as np

import d3roc
import loops
import problems
from timing import Array, duration

REPEATS = 5


def _drive(problem: d3roc.Problem, x0: Any, steps: int, **options: Any) -> tuple[float, Array]:
    """The deepest that the robot or any plan of it enters an obstacle, and each step's seconds."""
    controller = d3roc.Controller(problem, kl_bound=1, search="bracket", **options)
    x, depth, seconds = np.array(x0, dtype=float), 0.0, []
    for _ in range(steps):
        before = time.perf_counter()
        plan = controller.step(x)
        seconds.append(time.perf_counter() - before)
        depth = max(depth, problem.constraint_values(plan.x, plan.u).max())
        x = plan.x[1]
    return depth, np.array(seconds)


def _tail(runs: list[tuple[float, Array]]) -> float:
    return float(np.quantile([seconds for _, seconds in runs], 0.99))


def constrained_deadlines() -> None:
    """Deadlines of 1 to 10 median steps. One iteration is the p99 with no time at all"""
    tasks = {"a swerve, with rate limits": loops.swerve()}
    for name in ("car", "pillars"):
        task = problems.CONSTRAINED[name]
        tasks[name] = task.problem(), task.x0, task.steps
    for name, task in tasks.items():
        median = float(np.median(_drive(*task)[1]))
        depth = _drive(*task, max_iterations=1)[0]
        print(f"  {name}: median {duration(median)}; max_iterations=1 enters by {depth:.1e}")
        for medians in (1, 2, 3, 5, 10):
            pairs = [
                [_drive(*task, deadline=limit) for limit in (medians * median, 1e-9)]
                for _ in range(REPEATS)
            ]
            runs, shortest = ([pair[i] for pair in pairs] for i in range(2))
            tail, iteration = _tail(runs), _tail(shortest)
            print(
                f"    {medians:>2} medians: enters by {max(run[0] for run in runs):.1e}; p99 "
                f"{duration(tail)}, one iteration {duration(iteration)}: "
                f"{tail / (medians * median + iteration):.2f} of the deadline plus that"
            )
