"""Whether the controller finds the right plan, however long it takes."""

import itertools
import time
from typing import Any

import numpy as np

import d3roc
import oracles
import problems
import real_car
from control import study
from d3roc.studies import car
from timing import Array, duration

SEARCHES: list[Any] = ["bracket", "cross-entropy"]


def _scan(problem: d3roc.Problem, x: Array, bound: float, plans: list[d3roc.Plan]) -> float:
    """The least objective over 200 values of θ, from no guess, from rest and from each plan."""
    thetas = plans[0].theta * np.geomspace(0.2, 5, 200)
    return min(
        plan.risk + bound / plan.theta
        for guess in [None, np.zeros(2), *(plan.u for plan in plans)]
        for plan in d3roc.solve(problem, x, theta=thetas, u_init=guess, tolerance=1e-7, threads=1)
        if plan.status is d3roc.Status.CONVERGED
    )


def searches() -> None:
    """How far each search ends above the least objective"""

    def report(name: str, excesses: list[list[float]]) -> None:
        for search, excess in zip(SEARCHES, np.transpose(excesses), strict=True):
            figures = f"median {np.median(excess):.3%}  p95 {np.quantile(excess, 0.95):.3%}"
            print(f"  {name:<24} {search:<14} {figures}  worst {excess.max():.3%}")

    rows = []
    for seed in range(200):
        problem, x0, bound = oracles.random_search_case(seed)
        exact = oracles.lq_optimum(problem, x0, bound)
        plans = [d3roc.Controller(problem, kl_bound=bound, search=s).step(x0) for s in SEARCHES]
        rows.append([plan.objective / exact - 1 for plan in plans])
    report("200 linear-quadratic", rows)

    problem = study()[0]
    for bound in (1.5, 6.5):
        rows = []
        for run in range(10):
            controllers = [d3roc.Controller(problem, kl_bound=bound, search=s) for s in SEARCHES]
            rng, x = np.random.default_rng(run), car.START
            for _ in range(car.STEPS):
                plans = [controller.step(x) for controller in controllers]
                least = _scan(problem, x, bound, plans)
                rows.append([plan.objective / least - 1 for plan in plans])
                x = car.MODEL.step(x, plans[0].u[0]) + car.MIXTURES["b"](x, plans[0].u[0], rng)
        report(f"car, d = {bound}", rows)


def cold_starts() -> None:
    """`solve` without a guess, beside IPOPT and `solve` from a straight line to the goal"""
    for name, task in problems.TASKS.items():
        problem, (states, trim) = problems.problem(name), task.guess()
        guessed = d3roc.solve(problem, task.x0, x_init=states, u_init=trim)
        cold, start = d3roc.solve(problem, task.x0), time.perf_counter()
        d3roc.Controller(problem, kl_bound=1, search="bracket").step(task.x0)
        first = duration(time.perf_counter() - start)
        costs = f"cold {cold.cost:9.4f}  guessed {guessed.cost:9.4f}  IPOPT {task.ipopt():9.4f}"
        print(f"  {name:<26} {costs}  a controller's first step {first}")


def road() -> None:
    """The replay task: the greatest distance from the path at d = 1, 5, 20 and the fitted bound"""
    if not real_car.DATA.is_dir():
        print("  skipped: the real logs are not in ../shared/data")
        return
    worst, safeguarded = 0.0, []
    for held_out, frame, mean in itertools.product(real_car.RUNS, ["body", "world"], [False, True]):
        problem, fitted, run = real_car.task(held_out, frame, mean=mean)
        for search in SEARCHES:
            drives = [
                real_car.replay(d3roc.Controller(problem, kl_bound=d, search=search), run)
                for d in (1, 5, 20, fitted)
            ]
            errors = [drive.errors.max() for drive in drives]
            worst = max(worst, *errors)
            safeguarded += [p.fallback is d3roc.Fallback.SAFEGUARD for d in drives for p in d.plans]
            case = f"{held_out}, {frame}{', mean' * mean}, {search}"
            print(f"  {case:<44}", *(f"{error:.2f} m" for error in errors), flush=True)
    print(f"  at most {worst:.2f} m; the safeguard chose {np.mean(safeguarded):.2%} of the plans")
    for held_out in real_car.RUNS:
        problem, _, run = real_car.task(held_out, "body", mean=False)
        frozen = [d3roc.Controller(problem, kl_bound=d, noise_gradient=False) for d in (0, 5)]
        neutral, robust = (real_car.replay(c, run, control_reference=True).cost for c in frozen)
        print(f"  {held_out}, control reference, frozen: iLQG {neutral:.2f}, d = 5 {robust:.2f}")
