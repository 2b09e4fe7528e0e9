"""The skid-steer robot, with the controller from its bag, beside pure pursuit and MPPI."""

import tempfile
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import d3roc
from driving_courses import COURSES, FOOTPRINT, Follower, corridor, race, through_corridor
from driving_peers import Mppi, Pursuit, distance_map
from skid_steer import tuned_controller

SEEDS, CORRIDORS, POINTS = range(3), range(26), 10_000


@cache
def from_bag(seed: int) -> d3roc.Controller:
    with tempfile.TemporaryDirectory() as folder:
        return d3roc.load_controller(tuned_controller(folder, seed))


def path_races() -> None:
    """RMS distance from the line and time to its end, as the mean of three bags and seeds"""
    policies = {
        "d3roc": lambda speed, seed: Follower(from_bag(seed), speed),
        "pure pursuit": lambda speed, _: Pursuit(speed),
        "MPPI": Mppi,
    }
    for speed in (0.9, 0.5):
        for course in COURSES:
            cells = []
            for name, make in policies.items():
                error, seconds = np.mean([race(make(speed, s), course, s) for s in SEEDS], axis=0)
                cells.append(f"{name} {1e3 * error:4.1f} mm, {seconds:5.2f} s")
            print(f"  {speed} m/s, {course:22}", "; ".join(cells))


class Timed:
    def __init__(
        self, policy: Any, seconds: list[float], given: Callable = lambda points: points
    ) -> None:
        self.policy, self.take, self.seconds, self.given = policy, policy.take, seconds, given

    def __call__(self, pose: np.ndarray, points: np.ndarray) -> np.ndarray:
        obstacles, started = self.given(points), time.thread_time()
        command = self.policy(pose, obstacles)
        self.seconds.append(time.thread_time() - started)
        return command


def corridors() -> None:
    """26 corridors at 0.5 m/s. d3roc gets 10,000 new points at each step, and MPPI a ready table"""
    tuned, rng = from_bag(0), np.random.default_rng(0)
    scan, problem = d3roc.PointObstacles(0.09, footprint=FOOTPRINT), tuned.problem
    problems = {
        "hard": problem.replace(constraints=[scan]),
        "at 99%": problem.replace(constraints=[scan], probability=0.99),
        "as a cost": problem.replace(cost=problem.cost + scan),
    }

    def scanned(cells: np.ndarray) -> np.ndarray:
        return cells[rng.integers(len(cells), size=POINTS)] + rng.normal(0, 0.005, (POINTS, 2))

    names = ["MPPI", *problems]
    seconds, runs = ({name: [] for name in names} for _ in range(2))
    for seed in CORRIDORS:
        table = distance_map(corridor(seed))
        peer = Timed(Mppi(0.5, seed), seconds["MPPI"], lambda _, table=table: table)
        runs["MPPI"].append(through_corridor(peer, seed))
        for name, own in problems.items():
            policy = Follower(
                d3roc.Controller(own, kl_bound=tuned.kl_bound, warn_of_margin=False), 0.5
            )
            runs[name].append(through_corridor(Timed(policy, seconds[name]), seed, scanned))
    for name in names:
        (passed, least), own = np.transpose(runs[name]), 1e3 * np.array(seconds[name])
        ratios = [1e3 * f(seconds["MPPI"]) / f(own) for f in (np.median, np.max)]
        print(
            f"  {name:10} passes {passed.sum():2.0f}, {least.min():.3f} m clear; a step takes "
            f"{np.median(own):.2f} ms, at worst {own.max():.1f}: {ratios[0]:.1f}x, {ratios[1]:.1f}x"
        )
