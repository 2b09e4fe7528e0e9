"""`identify(learn=True)` beside the same fit without terms."""

import time
from functools import partial
from typing import Any

import numpy as np

import d3roc
import real_cars
import sensed_car as car
import sensed_drone as drone
import worn_slide as slide
from d3roc.identification import Identification
from identification import car_costs, drone_costs, timed
from rough_models import cart_pole, heater, pendulum
from timing import compare


def both_fits(
    recording: d3roc.Recording, unknown: list[str], **options: Any
) -> tuple[list[Identification], str]:
    identify = partial(d3roc.identify, recording, unknown, threads=1, **options)
    found = [timed(partial(identify, learn=learn)) for learn in (False, False, True)][1:]
    (plain, before, _), (learned, after, _) = found
    return [
        plain,
        learned,
    ], f"{len(learned.terms)} terms, fitted in {after / before:.1f} of the time"


def learned_forecasts() -> None:
    """Real cars: the position 1 s ahead on a held-out run, without terms and with them"""
    if not real_cars.DATA.is_dir():
        print("  skipped: the real logs are not in ../shared/data")
        return
    for case in (real_cars.rc_car, real_cars.genesis, real_cars.dart, real_cars.f1tenth):
        fitted, held_out = case()
        fits, more = both_fits(fitted, list(fitted.sensors.model.parameter_values()))
        plain, own = (each.validate(held_out, ahead=10) for each in fits)
        print(
            f"  {case.__name__:<8} {np.hypot(*plain.errors[:2]):.3f} m and "
            f"{np.hypot(*own.errors[:2]):.3f} m; bands hold {own.coverage.min():.0%}; {more}"
        )


def learned_loops() -> None:
    """The true cost with terms, as a share of that without"""

    def tuned(recording: d3roc.Recording, unknown: list[str], module: Any) -> tuple[list[Any], str]:
        is_held = recording.runs == recording.runs.max()
        fits, more = both_fits(recording[~is_held], unknown)
        problems = [e.problem(module.COST, horizon=module.HORIZON, **module.LIMITS) for e in fits]
        return [
            timed(partial(d3roc.tune, e, recording[is_held]))[0].controller for e in problems
        ], more

    def report(name: str, costs: list[float], more: str) -> None:
        print(f"  {name:<22} {costs[1] / costs[0]:.2f}; {more}", flush=True)

    fits, more = both_fits(slide.log(), slide.UNKNOWN, sensors=slide.sensors())
    controllers = [d3roc.Controller(e.problem(slide.COST, **slide.TASK), kl_bound=0) for e in fits]
    report("slide", [slide.cost(each) for each in controllers], more)
    report("  twice as fast", [slide.cost(each, size=2) for each in controllers], more)
    for setting in "abc":
        logs = car.logs(setting, (100, 101, 102, 103))
        makers, more = tuned(
            d3roc.read_recording(logs, car.user_model(setting)[1]), ["length"], car
        )
        loops = [lambda seed, e=e, s=setting: car.sensing(e(), seed, s) for e in makers]
        report(f"car ({setting})", [car_costs(each, setting) for each in loops], more)
    recording = d3roc.read_recording(drone.logs(), drone.user_model()[1])
    makers, more = tuned(recording, list(drone.GUESS), drone)
    report("drone", [drone_costs(lambda e=e: drone.sensing(e())) for e in makers], more)


def learned_steps() -> None:
    """Steps in the closed loop, with terms and without"""

    def race(name: str, problems: list[d3roc.Problem], drive: Any) -> None:
        for d in (0, 1):
            times: list[list[float]] = [[], []]
            for seed in range(8):
                for problem, own in zip(problems, times, strict=True):
                    drive(_Timed(problem, own, d), seed)
            compare(f"{name}, d = {d}: without / with", np.array(times[0]), np.array(times[1]))

    fits = both_fits(slide.log(), slide.UNKNOWN, sensors=slide.sensors())[0]
    race(
        "slide",
        [each.problem(slide.COST, **slide.TASK) for each in fits],
        lambda controller, seed: slide.cost(controller, [seed]),
    )
    for setting in "ab":
        fits = both_fits(
            d3roc.read_recording(car.logs(setting), car.user_model(setting)[1]), ["length"]
        )[0]
        race(
            f"car ({setting}), {len(fits[1].terms)} terms",
            [each.problem(car.COST, horizon=car.HORIZON, **car.LIMITS) for each in fits],
            lambda own, seed, s=setting: car.episode(car.sensing(own, seed, s), seed, s),
        )


class _Timed(d3roc.Controller):
    def __init__(self, problem: d3roc.Problem, times: list[float], kl_bound: float) -> None:
        super().__init__(problem, kl_bound=kl_bound)
        self._times = times

    def step(self, *arguments: Any, **given: Any) -> d3roc.Plan:
        before = time.perf_counter()
        plan = super().step(*arguments, **given)
        self._times.append(time.perf_counter() - before)
        return plan


def right_models() -> None:
    """Right models in closed loops: how many of 20 logs of 1,000 rows get no term"""
    for make in (pendulum, cart_pole, heater):
        plant = make()
        identify = partial(d3roc.identify, unknown=list(plant.truth), learn=True)
        fits = [
            timed(partial(identify, plant.log(seed, 1000), sensors=plant.rough(1.2, 0.8, 1.2)))[0]
            for seed in range(100, 120)
        ]
        print(f"  {make.__name__:<10} {sum(not each.terms for each in fits)}", flush=True)
