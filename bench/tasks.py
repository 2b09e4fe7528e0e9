"""Paths, shapes, equalities, stiff plants, uneven loops and payloads."""

import numpy as np

import d3roc
import paths
import sensed_car as car
import sensed_drone as drone
import stiff
from equalities import CASES
from sensing import SEEDS


def paths_and_shapes() -> None:
    """A car at 2 m/s from 1 m off a path, and a rectangle at a door 10% wider"""
    for name, waypoints, x0 in [
        ("figure of eight", paths.figure_of_eight(), [0.707, -0.707, 0.8, 0]),
        ("hairpin", paths.hairpin(), [0, -1, 0, 0]),
    ]:
        controller, path = d3roc.Controller(paths.car(), kl_bound=0.1), d3roc.Path(waypoints, 2.0)
        x, plans = paths.follow(controller, path, x0, 250)
        rates = np.diff([plan.progress for plan in plans]) / 0.1
        print(
            f"  {name}: progress at {rates.min():.2f} to {rates.max():.2f} m/s; after 2.5 s within "
            f"{paths.distances(x[25:, :2], waypoints).max():.3f} m; it stops "
            f"{np.hypot(*(x[-1, :2] - waypoints[-1])):.3f} m from the end"
        )
    controller.reset()
    x, _ = paths.follow(
        controller, d3roc.Path([[0, 0], [20, 0]], 2.0), [0, 0, 0, 2], 100, range(20, 50)
    )
    print(f"  after being held for 3 s, at most {x[50:, 3].max():.3f} m/s")
    for name, footprint in [("circles", paths.FOOTPRINT), ("bounding", paths.BOUNDING_CIRCLE)]:
        x = paths.through_the_door(footprint)
        gap = min(
            paths.separation(paths.body(pose), wall) for pose in x for wall in paths.doorway()
        )
        print(f"  {name}: gets to x = {x[-1, 0]:.2f} of 7, {gap:.4f} m clear")


def equalities() -> None:
    """A cold start's cost, relative to IPOPT's"""
    for name, case in CASES.items():
        print(f"  {name:<30} {d3roc.solve(case.problem(), case.x0).cost / case.ipopt() - 1:+.1e}")


def stiff_plants() -> None:
    """A step's worst error against SciPy's Radau, with 1, 2, 4 and 8 substeps"""
    for plant in (stiff.motor, stiff.reaction):
        for share in (1 / 5, 1e-4):
            errors = [stiff.worst_error(plant, share * stiff.DT, count) for count in (1, 2, 4, 8)]
            print(f"  {plant.__name__}, {share:g} of a step:", *(f"{each:.1e}" for each in errors))


def uneven_loops() -> None:
    """The simulated car's cost with periods from 0.5 to 2 dt, as a share of the even loop's"""
    for setting in "abc":
        even, told, untold = (
            np.array([car.uneven(setting, seed, kind) for seed in range(200, 216)])
            for kind in ("even", "told", "untold")
        )
        print(
            f"  ({setting}): {told.mean() / even.mean():.2f} with elapsed=; without it a median of "
            f"{np.median(untold / even):.1f}, and {np.isinf(untold).sum()} of {len(even)} lost"
        )


def payload() -> None:
    """The simulated drone, whose mass rises by 20% in flight"""
    runs = [drone.with_payload(drone.by_hand(varying=["mass"]), seed) for seed in SEEDS]
    costs = np.array([cost for cost, _ in runs])
    last_wrong = max(np.flatnonzero(abs(errors) > 0.05)[-1] for _, errors in runs)
    fixed = np.mean([drone.with_payload(drone.by_hand(), seed)[0] for seed in SEEDS])
    print(
        f"  within 5% for good after {(last_wrong + 1 - drone.PICK_UP) * drone.DT:.2f} s at most; "
        f"{np.isinf(costs).sum()} lost; {costs.mean() / fixed:.2f} of the cost without varying="
    )
