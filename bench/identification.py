"""From a rough model and logs to a closed loop, with every option at its default."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import d3roc
import real_cars
import sensed_car as car
import sensed_drone as drone
from rough_models import cart_pole, heater, pendulum
from sensing import SEEDS


def timed(call: Callable[[], Any]) -> tuple[Any, float, int]:
    """Its result, its seconds, and how many warnings it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        start = time.perf_counter()
        return call(), time.perf_counter() - start, len(caught)


def car_costs(make: Callable[[int], Any], setting: str, offset: float = car.OFFSET) -> float:
    return np.mean([car.episode(make(seed), seed, setting, offset=offset).cost for seed in SEEDS])


def drone_costs(make: Callable[[], Any]) -> float:
    return np.mean([drone.episode(make(), seed)[1] for seed in SEEDS])


def report(name: str, own: float, expert: float, plain: float, more: str = "") -> None:
    print(
        f"  {name:<22} {own / expert:.2f} of the expert's, {own / plain:.2g} of plain iLQG's{more}",
        flush=True,
    )


def fit_and_tune(
    recording: d3roc.Recording, unknown: list[str], module: Any
) -> tuple[d3roc.Tuning, str]:
    is_held = recording.runs == recording.runs.max()
    fit, fitting, _ = timed(partial(d3roc.identify, recording[~is_held], unknown))
    problem = fit.problem(module.COST, horizon=module.HORIZON, **module.LIMITS)
    tuning, tuning_time, warned = timed(partial(d3roc.tune, problem, recording[is_held]))
    return tuning, (
        f"\n    predicted {tuning.share:.2g}, {warned} warning(s); d = {tuning.kl_bound:g}; lags "
        f"{fit.lags.round(3)}; "
        f"fitted in {fitting:.1f} s, tuned in {tuning_time:.1f} s"
    )


def fitted_cars() -> None:
    """The simulated car, from three minutes of logs; an infinite cost is a lost run"""
    for setting in "abc":
        logs = car.logs(setting, (100, 101, 102, 103))
        tuning, more = fit_and_tune(
            d3roc.read_recording(logs, car.user_model(setting)[1]), ["length"], car
        )

        def own(
            seed: int, setting: str = setting, make: Any = tuning.controller, **options: Any
        ) -> Any:
            return car.sensing(make(**options), seed, setting)

        rivals = own, partial(car.expert, setting=setting), partial(car.plain, setting=setting)
        costs = [car_costs(each, setting) for each in rivals]
        report(f"car ({setting})", *costs, more)
        if setting == "b":
            report(
                "  its offset moved", *(car_costs(each, "b", car.OFFSET + 0.015) for each in rivals)
            )
            for d in (0.1, 1, tuning.full_bound):
                print(
                    f"    d = {d:.2g} costs "
                    f"{car_costs(partial(own, kl_bound=d), 'b') / costs[0] - 1:+.0%}"
                )


def fitted_drone() -> None:
    """The simulated drone, from 25 s of logs"""
    recording = d3roc.read_recording(drone.logs(), drone.user_model()[1])
    tuning, more = fit_and_tune(recording, list(drone.GUESS), drone)
    own = drone_costs(lambda: drone.sensing(tuning.controller()))
    report("drone", own, drone_costs(drone.expert), drone_costs(drone.plain), more)
    goals = drone.draw_goals(np.random.default_rng(1005))[: drone.STEPS]
    share = d3roc.tune(tuning.problem, recording[recording.runs == 5], reference=goals).share
    print(f"    predicted with the logged goals as reference= {share:.2g}")
    for d in (0.1, 1):
        cost = drone_costs(lambda d=d: drone.sensing(tuning.controller(kl_bound=d)))
        print(f"    d = {d:g} costs {cost / own - 1:+.0%}")


def real_forecasts() -> None:
    """Real cars: the position 1 s ahead on a held-out run"""
    if not real_cars.DATA.is_dir():
        print("  skipped: the real logs are not in ../shared/data")
        return
    for case in (real_cars.genesis, real_cars.dart, real_cars.f1tenth):
        (_, found), seconds, _ = timed(partial(real_cars.fit_and_validate, case))
        covered = f"bands hold {found.coverage.min():.0%} to {found.coverage.max():.0%}"
        has_left = "; has left the fit's conditions" * any(
            "conditions" in each for each in found.notes
        )
        print(
            f"  {case.__name__:<8} {np.hypot(*found.errors[:2]):.3f} m, {covered}, {seconds:.0f} "
            f"s{has_left}"
        )


def intervals() -> None:
    """Right models in closed loops: 100 logs of 600 rows, and 20 from guesses three times off"""
    for make in (pendulum, cart_pole, heater):
        plant, rng, rows = make(), np.random.default_rng(0), []
        names, truth = list(plant.truth), np.array(list(plant.truth.values()))
        same, said = 0, 0
        for seed in range(100, 200):
            identify = partial(d3roc.identify, plant.log(seed, 600), names)
            fit = timed(partial(identify, sensors=plant.rough(1.2, 0.8, 1.2)))[0]
            values, errors = (
                np.array(list(each.values())) for each in (fit.parameters, fit.errors)
            )
            rows.append(
                [*(np.abs(values - truth) < 1.96 * errors), fit.lags[0] == 0 == fit.delay_steps]
            )
            if seed < 120:
                far = timed(partial(identify, sensors=plant.rough(*3.0 ** rng.choice([-1, 1], 3))))[
                    0
                ]
                is_same = (np.abs(np.array(list(far.parameters.values())) - values) < errors).all()
                same, said = same + is_same, said + (not is_same and bool(far.warnings))
        *held, no_lag = np.mean(rows, axis=0)
        print(
            f"  {make.__name__:<10} intervals hold {np.round(held, 2)}; no lag in {no_lag:.0%}; "
            f"from afar {same} the same, {said} said not",
            flush=True,
        )


def long_recordings() -> None:
    """Ten times the rows of the car in (b)"""
    figures = []
    for runs in (3, 30):
        recording = d3roc.read_recording(
            car.logs("b", tuple(range(100, 100 + runs))), car.user_model("b")[1]
        )
        seconds = min(timed(partial(d3roc.identify, recording, ["length"]))[1] for _ in range(2))
        tracemalloc.start()
        timed(partial(d3roc.identify, recording, ["length"]))
        figures.append([seconds, tracemalloc.get_traced_memory()[1] / 2**20])
        tracemalloc.stop()
        print(f"  {len(recording):>6} rows: {seconds:.1f} s, {figures[-1][1]:.0f} MiB of arrays")
    print("  ratios: {:.1f} and {:.1f}".format(*np.divide(figures[1], figures[0])))
