"""Whether the controller finds the right plan, however long it takes."""

import itertools
import time
from functools import partial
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
_ROAD = "{:.1%} converged, within {:.2f} m, {:.2f} of the cost without"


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
                rows.append([(plan.risk + bound / plan.theta) / least - 1 for plan in plans])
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
    """The real car's replay at the fitted bound, with the noise gradient and without"""
    if not real_car.DATA.is_dir():
        print("  skipped: the real logs are not in ../shared/data")
        return
    rows, gaps = [], []
    for held_out, horizon, mean in itertools.product(real_car.RUNS, [7, 10, 20], [False, True]):
        problem, bound, run = real_car.task(held_out, horizon=horizon, mean=mean)
        make = partial(d3roc.Controller, problem, kl_bound=bound, search="bracket")
        for has_controls in (False, True):
            seeking, frozen = (
                real_car.replay(make(noise_gradient=on), run, has_controls) for on in (True, False)
            )
            converged = np.mean([plan.status is d3roc.Status.CONVERGED for plan in seeking.plans])
            rows.append([converged, seeking.errors.max(), seeking.cost / frozen.cost])
            gaps += [(p.risk + bound / p.theta) / p.objective - 1 for p in seeking.plans]
            case = f"{held_out}, {horizon}{', mean' * mean}{', control reference' * has_controls}"
            print(f"  {case:<44}", _ROAD.format(*rows[-1]), flush=True)
    converged, errors, ratios = np.transpose(rows)
    print(f"  {'the worst':<44}", _ROAD.format(converged.min(), errors.max(), ratios.max()))
    shares = ", ".join(f"{gap:.1%}" for gap in np.quantile(gaps, [0.5, 0.95, 0.99]))
    print(f"  risk + d/θ over the objective, at the median, p95 and p99: {shares}")


def real_tracking() -> None:
    """The real car's replay: iLQG on white noise, and `tune` on noise with memory"""
    if not real_car.DATA.is_dir():
        print("  skipped: the real logs are not in ../shared/data")
        return
    for held_out in real_car.RUNS:
        white, _, run = real_car.task(held_out)
        tuning = real_car.tuned(held_out)
        plain, frozen, tuned = (
            real_car.replay(controller, run, control_reference=True)
            for controller in (
                d3roc.Controller(white, kl_bound=0, noise_gradient=False),
                d3roc.Controller(white, kl_bound=5, noise_gradient=False),
                tuning.controller(),
            )
        )
        print(
            f"  {held_out:<14} iLQG {plain.cost:.2f}; d = 5 {frozen.cost:.2f}; memory at d = "
            f"{tuning.kl_bound:.2g} {tuned.cost:.2f}, RMS {np.mean(tuned.errors**2) ** 0.5:.3f} m"
        )
    for held_out, (memory, margin) in itertools.product(
        real_car.RUNS[1:], [(True, None), (False, None), (True, 0.0)]
    ):
        gaps = real_car.wall(held_out, memory, margin)[1]
        case = f"{held_out}, {'memory' if memory else 'white'}{', no margin' * (margin == 0)}"
        print(f"  wall: {case:<30} {np.mean(gaps < 0):.1%} over it, {gaps.mean():.3f} m away")
