"""Whole control steps, timed from Python."""

import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import d3roc
import peers
import quadrotor
from d3roc.studies import car
from timing import Array, compare, duration, on_one_thread, rest, show


class Guessing(d3roc.Controller):
    """Starts each run from the guess that its peer is given, in place of a search for one."""

    def __init__(self, problem: d3roc.Problem, guess: Array, kl_bound: float) -> None:
        super().__init__(problem, kl_bound=kl_bound, search="bracket")
        self.guess = guess

    def reset(self) -> None:
        super().reset(u_init=self.guess)


class Measuring(d3roc.Controller):
    """The same, but it is given noisy readings of the states that its model has."""

    def __init__(self, problem: d3roc.Problem, guess: Array, **options: Any) -> None:
        super().__init__(problem, **options)
        self.guess = guess

    def reset(self) -> None:
        super().reset()  # with a guess alone, the filter would carry on
        super().reset(u_init=self.guess)

    def read(self, x: Array, rng: np.random.Generator) -> Array:
        return rng.normal(x[: self.problem.model.n], self.problem.sensors.sigma)


@cache
def study() -> tuple[d3roc.Problem, float, float]:
    """Mixture b with GP noise, its default bound, and the paper's."""
    data = car.training_data(car.MIXTURES["b"], seed=0)
    noise = d3roc.fit_noise(data)
    default, paper = (
        d3roc.kl_bound(data, noise, horizon=10, method=m) for m in ("calibrated", "paper")
    )
    return car.make_problem(noise), default.value, paper.value


@on_one_thread()
def closed_loops(
    problem: d3roc.Problem,
    controllers: dict[str, Any],
    start: Array,
    noise: Callable[..., Array],
    runs: int,
    steps: int,
) -> dict[str, Array]:
    """Each controller drives a run, and then its steps are timed on the same states once more.

    That keeps the simulation out of the timed loop. Every step counts, the cold first one too.
    """
    times: dict[str, list[float]] = {name: [] for name in controllers}
    costs: dict[str, list[float]] = {name: [] for name in controllers}
    converged: dict[str, list[bool]] = {name: [] for name in controllers}
    model = problem.model
    for run in range(runs):
        for name, controller in controllers.items():
            rng, x, u = np.random.default_rng(run), [start], []
            errors, given = np.random.default_rng([run, 1]), []
            measures = hasattr(controller, "read")
            controller.reset()
            for _ in range(steps):
                given.append(controller.read(x[-1], errors) if measures else x[-1])
                result = (
                    controller.step(measurement=given[-1])
                    if measures
                    else controller.step(given[-1])
                )
                u.append(result.u[0] if isinstance(result, d3roc.Plan) else result)
                if isinstance(result, d3roc.Plan):
                    converged[name].append(result.status == d3roc.Status.CONVERGED)
                shock = model.noise_map(x[-1], u[-1]) @ noise(x[-1], u[-1], rng)
                x.append(model.step(x[-1], u[-1]) + shock)
            costs[name].append(problem.trajectory_cost(x, u))
            controller.reset()
            for known in given:
                rest()
                before = time.perf_counter()
                controller.step(measurement=known) if measures else controller.step(known)
                elapsed = time.perf_counter() - before
                times[name].append(getattr(controller, "seconds", elapsed))
    for name, values in times.items():
        note = f"first {duration(np.median(values[::steps]))}, cost {np.mean(costs[name]):.1f}"
        note += f", {np.mean(converged[name]):.1%} converged" if converged[name] else ""
        show(name, np.array(values), note)
    return {name: np.array(values) for name, values in times.items()}


def steps() -> None:
    """Control steps on the car study, mixture b"""
    problem, bound, paper_bound = study()
    taped = car.make_problem(
        problem.noise, model=d3roc.SymbolicModel(peers.symbolic_car(), angles=[2])
    )
    controllers = {
        "Crocoddyl BoxFDDP": peers.box_fddp(problem),
        "fatrop": peers.Fatrop(problem),
        "iLQG": d3roc.Controller(problem, kl_bound=0, noise_gradient=False),
        "bracket": d3roc.Controller(problem, kl_bound=bound, search="bracket"),
        "cross-entropy": d3roc.Controller(problem, kl_bound=bound, seed=0),
        "bracket, symbolic car": d3roc.Controller(taped, kl_bound=bound, search="bracket"),
        "cross-entropy, symbolic car": d3roc.Controller(taped, kl_bound=bound, seed=0),
        "bracket, the paper's d": d3roc.Controller(problem, kl_bound=paper_bound, search="bracket"),
        "bracket, no noise gradient": d3roc.Controller(
            problem, kl_bound=bound, search="bracket", noise_gradient=False
        ),
    }
    times = closed_loops(problem, controllers, car.START, car.MIXTURES["b"], 100, car.STEPS)
    for ours, theirs in [
        ("bracket", "Crocoddyl BoxFDDP"),
        ("bracket", "fatrop"),
        ("cross-entropy", "fatrop"),
        ("cross-entropy", "Crocoddyl BoxFDDP"),
        ("bracket", "cross-entropy"),
        ("bracket", "bracket, symbolic car"),
    ]:
        compare(f"{ours} / {theirs}", times[ours], times[theirs])


def step_data() -> None:
    """Obstacles' centres and margins that are given at every step, against those built in"""
    model, start = d3roc.Car(0.3, 0.1), np.array([0, 0, 0, 1.0])
    system = d3roc.System(model, d3roc.StationaryNoise([1e-5] * 4))
    cost = d3roc.QuadraticCost([1, 1, 0, 0.3], [0.1, 1], goal=[6, 0, 0, 0])
    task = {"horizon": 20, "u_min": [-4, -0.5], "u_max": [3, 0.5], "probability": 0.95}
    for count in (1, 5):
        centers = {f"o{i}": np.array([3.0 + i, 0.1 + i * (-1) ** i]) for i in range(count)}
        problems = [
            system.problem(
                cost,
                constraints=[
                    d3roc.Obstacle(center, 0.6, name=name if is_named else None)
                    for name, center in centers.items()
                ],
                **task,
            )
            for is_named in (False, True)
        ]
        # Each step's values are new, but so close that both controllers solve the same problems.
        given = [
            ({f"{name}.center": at + 1e-9 * k for name, at in centers.items()}, 2 + 1e-9 * k)
            for k in range(40)
        ]
        for search in ("bracket", "cross-entropy"):
            built_in, told = (
                d3roc.Controller(each, kl_bound=2, search=search, margin=2, seed=0)
                for each in problems
            )
            states = [start]
            for _ in given[1:]:
                shock = 0.003 * np.random.default_rng(len(states)).standard_normal(4)
                states.append(built_in.step(states[-1]).x[1] + shock)
            times: list[list[float]] = [[], []]
            for _ in range(100):
                for controller, own in zip((built_in, told), times, strict=True):
                    controller.reset()
                    for x, data in zip(states, given, strict=True):
                        parameters, margin = data if controller is told else (None, None)
                        rest()
                        before = time.perf_counter()
                        controller.step(x, parameters=parameters, margin=margin)
                        own.append(time.perf_counter() - before)
            show(f"{count} obstacle(s), {search}, built in", np.array(times[0]))
            compare("  given at each step", np.array(times[1]), np.array(times[0]))


def quadrotor_steps() -> None:
    """Control steps of the 12-state quadrotor, horizon 25, without the obstacle"""
    full = quadrotor.problem
    problem = d3roc.Problem(
        full.model, quadrotor.tracking, full.noise, horizon=25, u_min=0, u_max=6
    )
    x, u = quadrotor.x, quadrotor.thrusts
    step = d3roc.models.integrate(lambda state: quadrotor.rate(state, u), x, quadrotor.DT, "rk4")
    dynamics = peers.casadi.Function("f", [x, u], [step])
    compiled = problem.replace(
        model=d3roc.SymbolicModel(
            dynamics, noise_map=peers.casadi.Function("g", [x, u], [quadrotor.gust]), compile=True
        )
    )
    controllers = {
        "Crocoddyl BoxFDDP, generated C": peers.box_fddp(problem, dynamics),
        "iLQG": Guessing(problem, quadrotor.HOVER, kl_bound=0),
        "bracket": Guessing(problem, quadrotor.HOVER, kl_bound=2.0),
        "bracket, compiled": Guessing(compiled, quadrotor.HOVER, kl_bound=2.0),
        "the same, no guess": d3roc.Controller(compiled, kl_bound=2.0, search="bracket"),
    }
    theirs, *ours = closed_loops(
        problem, controllers, quadrotor.START, quadrotor.gusts, 8, 60
    ).values()
    for name, times in zip(["iLQG", "bracket", "compiled"], ours, strict=False):
        compare(f"{name} / Crocoddyl", times, theirs)


def _recorded_runs(count: int) -> Array:
    problem, bound, _ = study()
    controllers = {"": d3roc.Controller(problem, kl_bound=bound, search="bracket")}
    options = {"steps": car.STEPS, "runs": count, "noise": car.MIXTURES["b"], "workers": 1}
    return d3roc.evaluate(controllers, car.START, **options)[""].x[:, :-1]


def _replay(controller: d3roc.Controller, runs: Array) -> None:
    for run in runs:
        controller.reset()
        for x in list(run):
            controller.step(x)


def memory() -> None:
    """Resident memory over a million steps"""
    problem, bound, _ = study()
    controller, runs = (
        d3roc.Controller(problem, kl_bound=bound, search="bracket"),
        _recorded_runs(50),
    )
    pages = []
    for _ in range(1_000_000 // (50 * car.STEPS) + 2):
        _replay(controller, runs)
        pages.append(int(Path("/proc/self/statm").read_text().split()[1]))
    print(f"  grew by {(pages[-1] - pages[0]) * 4} KiB from {pages[0] // 256} MiB")
