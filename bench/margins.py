"""Chance constraints in a world that differs from the logs. Needs the real logs for one section."""

import io
import time
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.stats import norm

import d3roc
import sensed_car
import shifts
from d3roc.cli import quick
from d3roc.studies import small_car
from timing import Array, compare, on_one_thread, rest, show

SEEDS = range(8)
Make = Callable[[d3roc.Problem], d3roc.Controller]
BOTH: dict[str, Make] = {"Gaussian": shifts.gaussian, "online": shifts.online}


def _show(task: str, method: str, runs: Iterable[Array]) -> None:
    h = np.concatenate(list(runs))
    share, gap = np.mean(shifts.breaches(h)), -100 * h.mean()
    print(f"  {task:<26} {method:<12} {share:7.2%} of steps in breach, {gap:5.2f} cm away")


def weather() -> None:
    """The car beside a wall at a probability of 0.99, fitted in the calm"""
    problem, held_out = shifts.wall(), shifts.calm_log(901)
    bound = d3roc.kl_bound(held_out, problem.noise, horizon=problem.horizon).value
    fixed = d3roc.tune(problem, held_out, follow=False, workers=1, progress=False).margin
    print(f"  the held-out bound is {bound:.2f}, and the least fixed margin {fixed:.2f}")
    methods: dict[str, Make] = {
        **BOTH,
        "least fixed": lambda own: shifts.gaussian(own, margin=fixed),
        "whole bound": lambda own: shifts.gaussian(own, kl_bound=bound),
    }
    for name in shifts.WEATHERS:
        for method, make in methods.items():
            _show(name, method, (shifts.along_wall(make(problem), name, seed) for seed in SEEDS))
    for name in ("tails", "bursts"):
        runs = [
            shifts.along_wall(shifts.online(shifts.wall(0.999)), name, seed, 20_000 + shifts.ONSET)
            for seed in SEEDS
        ]
        print(f"  {name} at 0.999, breaches in 20,000 steps:", shifts.breaches(runs).sum(axis=1))
    short = d3roc.tune(problem, shifts.calm_log(901, 300), follow=False, workers=1, progress=False)
    _show(
        "calm, tuned on 300 rows",
        "",
        (shifts.along_wall(short.controller(), "calm", s) for s in SEEDS),
    )


def cost_of_d() -> None:
    """The same car on a straight line, without the wall: the cost as a share of that at d = 0"""
    cost = d3roc.QuadraticCost([0, 10, 5, 1], [0.1, 5], goal=[0, 0, 0, 2])
    problem = shifts.wall().replace(cost=cost, constraints=[])

    def mean_cost(bound: float, name: str) -> float:
        total = 0.0
        for seed in SEEDS:
            plans: list[d3roc.Plan] = []
            shifts.along_wall(d3roc.Controller(problem, kl_bound=bound), name, seed, plans=plans)
            for plan in plans[shifts.ONSET :]:
                error, u = plan.x[0] - [0, 0, 0, 2], plan.u[0]
                total += error**2 @ [0, 10, 5, 1] + u**2 @ [0.1, 5]
        return total

    for name in ("calm", "storm", "crosswind", "wet"):
        neutral = mean_cost(0, name)
        shares = ", ".join(f"d = {d}: {mean_cost(d, name) / neutral:.2f}" for d in (0.5, 2, 10))
        print(f"  {name:<10} {shares}")


def other_robots() -> None:
    """Other robots whose noise triples or whose servo slows down"""
    for method, make in BOTH.items():
        _show(
            "pillars at 0.99",
            method,
            (shifts.among_pillars(make(shifts.pillars()), s) for s in SEEDS),
        )
        for has_sensors in (False, True):
            problem = shifts.ceiling(has_sensors)
            task = "ceiling at 0.99" + ", sensors" * has_sensors
            _show(task, method, (shifts.under_ceiling(make(problem), seed) for seed in SEEDS))
        problem = sensed_car.fitted_beside_wall()
        runs = (sensed_car.with_slow_servo(make(problem), seed) for seed in range(24))
        _show("slow servo at 0.95", method, runs)


def hard_carts() -> None:
    """A cart beside a wall at 0.99, whose noise triples, with weak brakes or a noisy sensor"""
    cart = d3roc.Linear([[1, 0.1], [0, 1]], [[0], [0.1]], dt=0.1)
    usual = d3roc.Problem(
        cart,
        d3roc.QuadraticCost([10, 0.1], [0.1], goal=[1, 0]),
        d3roc.StationaryNoise([1e-4, 1e-4]),
        horizon=10,
        constraints=[d3roc.StateLimits(upper={0: 0})],
        probability=0.99,
    )
    problems = {
        "no limits": usual,
        "|u| up to 1": usual.replace(u_min=-1, u_max=1),
        "|u| up to 0.3": usual.replace(u_min=-0.3, u_max=0.3),
        "a sensor of 5 cm": usual.replace(sensors=d3roc.Sensors(cart, [0], sigma=0.05)),
    }
    storm = {shifts.ONSET: d3roc.StationaryNoise([9e-4, 9e-4])}
    for task, problem in problems.items():
        controllers = {
            "Gaussian": shifts.gaussian(problem),
            "online": shifts.online(problem, warn_of_margin=False),
        }
        result = d3roc.evaluate(
            controllers, [-0.3, 0], steps=1100, runs=8, changes=storm, workers=1
        )
        for method, runs in result.items():
            _show(task, method, runs.x[:, shifts.ONSET + 1 :, 0])


def real_roads() -> None:
    """Real cars' held-out noise beside a wall, at a probability of 0.99"""
    roads = {name: shifts.full_size_road(name) for name in ("rfs_path1", "rfs_path2")}
    for name, road in (roads | {"DART's fast run": shifts.dart_road()}).items():
        for method, make in BOTH.items():
            _show(name, method, [shifts.along_road(make, *road)])


def narrow_lane() -> None:
    """A lane to stay in for a whole run, with a probability of 0.95, on 80 seeds"""
    for ground, roughness in {"even": 1, "with a rough patch": 3}.items():
        for method, make in BOTH.items():
            runs = [shifts.down_lane(make(shifts.lane()), roughness, seed) for seed in range(80)]
            left = np.mean([(h > 0).any() for h, _ in runs])
            speed = np.mean([speed for _, speed in runs])
            print(f"  {ground:<20} {method:<10} {left:.1%} of runs leave it, at {speed:.2f} m/s")


def demo_wall() -> None:
    """The wall of the quick demo, on 100 other seeds"""
    with TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        quick.run(Path(folder), 0)
        tuned = d3roc.load_controller(Path(folder, "car.controller"))
    for name, controller in small_car.wall_controllers(tuned).items():
        gaps = np.array([small_car.beside_wall(controller, seed) for seed in range(1000, 1100)])
        crossing = np.sum(gaps.min(axis=1) < 0)
        print(f"  {name:<16} {crossing} runs cross, {np.mean(gaps < 0):.2%} of steps")


def online_steps() -> None:
    """A step with the online margin, against one with the Gaussian margin, in calm loops"""
    sensed = shifts.pillars(sensors=d3roc.Sensors(d3roc.Unicycle(0.1), [0, 1, 2], sigma=0.005))
    tasks: dict[str, tuple[d3roc.Problem, Callable[[Any, int], object]]] = {
        "wall": (shifts.wall(), lambda own, seed: shifts.along_wall(own, "calm", seed, 300)),
        "lane": (shifts.lane(), lambda own, seed: shifts.down_lane(own, 1, seed)),
        "pillars": (shifts.pillars(), lambda own, seed: shifts.among_pillars(own, seed, 100)),
        "pillars, sensors": (sensed, lambda own, seed: shifts.among_pillars(own, seed, 100)),
    }
    for name, (problem, drive) in tasks.items():
        margin = norm.ppf(problem.step_probability[0])
        for bound in (0, 1):
            pair = [
                shifts.gaussian(problem, kl_bound=bound, margin=margin),
                shifts.online(problem, kl_bound=bound),
            ]
            times: list[list[float]] = [[], []]
            for seed in SEEDS:
                loops = [_Recorder(each) for each in pair]
                for loop in loops:
                    drive(loop, seed)
                with on_one_thread():
                    _replay_in_turns(loops, times)
            show(f"{name}, d = {bound}, fixed", np.array(times[0]))
            compare("  online", np.array(times[1]), np.array(times[0]))


class _Recorder:
    """Keeps the inputs of each step of a controller's own closed loop."""

    def __init__(self, controller: d3roc.Controller) -> None:
        controller.reset()
        self.controller, self.problem = controller, controller.problem
        self.calls: list[tuple[tuple[Any, ...], dict[str, Any]]] = []

    def step(self, *state: Any, **inputs: Any) -> d3roc.Plan:
        self.calls.append((state, inputs))
        return self.controller.step(*state, **inputs)


def _replay_in_turns(loops: list[_Recorder], times: list[list[float]]) -> None:
    for _ in range(5):
        for loop in loops:
            loop.controller.reset()
        for calls in zip(*(loop.calls for loop in loops), strict=False):
            for loop, (state, inputs), own in zip(loops, calls, times, strict=True):
                rest()
                before = time.perf_counter()
                loop.controller.step(*state, **inputs)
                own.append(time.perf_counter() - before)
