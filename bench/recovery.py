"""The fault campaign, and what the handling of faults costs where there are none.

It uses only what every release with sensors has, so it also runs against an older one.
"""

import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import d3roc
import fault_campaign
import sensed_car as car
import sensed_drone as drone
from fault_plants import ROBOTS, fitted_problem
from identification import fit_and_tune

# No rule was chosen on these. The drone's runs take as long as all the others.
SEEDS = dict.fromkeys(ROBOTS, (10, 11, 12)) | {"drone": (10,)}
CLEAN_SEEDS = range(300, 325)


def _outcome(trial: fault_campaign.Trial) -> fault_campaign.Outcome:
    return fault_campaign.run(fitted_problem(trial.robot), trial)


def _report(name: str, outcomes: list[fault_campaign.Outcome]) -> None:
    possible = [each for each in outcomes if each.told_recovers]
    failed = [each for each in outcomes if not each.recovers]
    missed = Counter(each.trial.fault for each in failed if each.told_recovers)
    print(
        f"  {name:<20} {len(outcomes):>5} runs; recovers in {len(possible) - missed.total()} of "
        f"{len(possible)}; of {len(failed)} that do not, {sum(e.is_shown for e in failed)} show it "
        f"in time; {dict(missed.most_common()) or ''}",
        flush=True,
    )


def campaign() -> None:
    """Twelve faults of five fitted robots, against a controller that is told of each"""
    everything = []
    for robot, seeds in SEEDS.items():
        fitted_problem(robot)  # once, before the workers are forked
        with ProcessPoolExecutor() as pool:
            outcomes = list(pool.map(_outcome, fault_campaign.trials(robot, seeds), chunksize=18))
        _report(robot, outcomes)
        everything += outcomes
    _report("all", everything)


def _clean_run(controller: d3roc.Controller, setting: str, seed: int) -> tuple[float, bool]:
    controller.reset()
    plans: list[d3roc.Plan] = []

    def fly(readings: Any, goals: Any) -> Any:
        plans.append(controller.step(measurement=readings, reference=goals))
        return plans[-1].u[0]

    if setting == "drone":
        cost = drone.episode(fly, seed)[1]
    else:
        cost = car.episode(car.sensing(controller, seed, setting, plans=plans), seed, setting).cost
    return cost, any(map(fault_campaign.shows_trouble, plans))


def false_alarms() -> None:
    """The simulated cars and the drone without faults: the cost, and the runs that flag anything"""
    for setting in [*"abc", "drone"]:
        if setting == "drone":
            logs, sensors, by_hand = drone.logs(), drone.user_model()[1], drone.by_hand()
        else:
            logs, by_hand = car.logs(setting, (100, 101, 102, 103)), car.by_hand(setting)
            sensors = car.user_model(setting)[1]
        module = drone if setting == "drone" else car
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            unknown = list(drone.GUESS) if setting == "drone" else ["length"]
            tuning = fit_and_tune(d3roc.read_recording(logs, sensors), unknown, module)[0]
        kinds = {"by hand": d3roc.Controller(by_hand, kl_bound=0.1), "fitted": tuning.controller()}
        for kind, controller in kinds.items():
            with ProcessPoolExecutor() as pool:
                runs = pool.map(partial(_clean_run, controller, setting), CLEAN_SEEDS)
            costs, flags = np.array(list(runs)).T
            flagged = f"{flags.sum():.0f} of {len(flags)} flag"
            print(f"  {setting:<5} {kind:<8} {costs.mean():.5f}; {flagged}", flush=True)
