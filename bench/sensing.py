"""Closed loops from sensors, on simulators that others wrote, beside a hand-tuned filter."""

import numpy as np

import d3roc
import sensed_car as car
import sensed_drone as drone

SEEDS = range(200, 208)  # no setting was chosen on these


def report(name: str, costs: list[float], expert: list[float]) -> None:
    share, lost = np.mean(costs) / np.mean(expert), np.isinf(costs).sum()
    print(
        f"  {name:<34} {np.mean(costs):.4f}, {share:.2f} of the expert's; {lost} lost", flush=True
    )


def hand_set() -> None:
    """With parameters, lags and noise set by hand, at d = 0.1"""

    def make(problem: d3roc.Problem) -> d3roc.Controller:
        return d3roc.Controller(problem, kl_bound=0.1, search="bracket")

    for setting in "abc":
        problem = car.by_hand(setting)
        costs = [
            car.episode(car.sensing(make(problem), s, setting), s, setting).cost for s in SEEDS
        ]
        report(
            f"car ({setting})",
            costs,
            [car.episode(car.expert(s, setting), s, setting).cost for s in SEEDS],
        )
    costs = [drone.episode(drone.sensing(make(drone.by_hand())), s)[1] for s in SEEDS]
    report("drone", costs, [drone.episode(drone.expert(), s)[1] for s in SEEDS])


def wall() -> None:
    """The car beside a wall, at a probability of 0.95"""
    for setting in "bc":
        runs = [car.along_wall(setting, seed) for seed in SEEDS]
        gaps = np.concatenate([0.5 - run.across[60:] for run in runs])
        lost = sum(np.isinf(run.cost) for run in runs)
        print(
            f"  ({setting}): {np.mean(gaps < 0):.1%} breach, {gaps.mean():.3f} m away; {lost} lost"
        )


def faults() -> None:
    """The car's cost with 1% of its fixes 5 m off, and its recovery from an outage and a jump"""
    for setting in "bc":
        clean, wild = (
            [car.with_fault(setting, s, f)[0].cost for s in SEEDS] for f in (None, "wild")
        )
        print(f"  ({setting}): wild fixes cost {np.mean(wild) / np.mean(clean) - 1:+.1%}")
        for fault in ("outage", "jump"):
            seconds = max(car.recovery(car.with_fault(setting, s, fault)[1]) for s in SEEDS)
            print(f"  ({setting}): after the {fault}, within {car.RECOVERED} m in {seconds:.1f} s")
