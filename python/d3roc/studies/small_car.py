"""A small simulated car for the whole way: its logs, laps of an eight, and a wall in a gale.

Its user's model is 17% too long, and has neither its servo, nor that one's offset, nor its drag.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import d3roc
from d3roc._checks import Array
from d3roc._figures import COLORS, new_figure, saved
from d3roc._files import write_atomically

DT, WHEELBASE, GUESS, SERVO, OFFSET, DRAG = 0.1, 0.3, 0.35, 0.15, 0.03, 0.1
SIGMA = np.array([0.03, 0.03, 0.02, 0.05])  # of x, y, yaw and v
LOG_STEPS, LAP_STEPS, SUBSTEPS = 400, 300, 10
Q, R, CHANGE, U_MIN, U_MAX = [10, 10, 5, 1], [0.1, 5], [0.1, 20], [-4, -0.5], [3, 0.5]
_ANGLES = np.linspace(0, 2 * np.pi, 200)
EIGHT = d3roc.Path(np.c_[3 * np.sin(_ANGLES), 1.5 * np.sin(2 * _ANGLES)], 1.5, closed=True)
# A path beyond a wall at y = WALL. A wind rises between two times, to gusts so many times the calm.
WALL, WALL_STEPS, WIND_RISES, GALE = 1.0, 400, (15.0, 20.0), 12.0
BEYOND_WALL = d3roc.Path([(0, 0), (WALL + 0.2, WALL + 0.2), (80, WALL + 0.2)], 1.5)

# (seconds, readings) -> the command
Driver = Callable[[float, Array], Array]


def simulate(
    driver: Driver, steps: int, seed: int, *, is_ideal: bool = False, gale: float = 1.0
) -> tuple[Array, Array]:
    """The true states, and the log. An ideal car has exact sensors, and steers at once."""
    rng, x, wheel = np.random.default_rng(seed), np.array([0, 0, np.pi / 4, 1.5]), 0.0
    states, rows, h, push = [], [], DT / SUBSTEPS, np.zeros(4)
    for step in range(steps):
        readings = x + (0 if is_ideal else rng.normal(0, SIGMA))
        a, steer = np.clip(driver(step * DT, readings), U_MIN, U_MAX)
        states.append(x)
        rows.append([step * DT, *readings, a, steer])
        wind = np.interp(step * DT, WIND_RISES, [1, gale])
        push = 0.8 * push + rng.normal(0, [0.01 * wind, 0.01 * wind, 0.02, 0.05])
        for _ in range(1 if is_ideal else SUBSTEPS):
            wheel = steer if is_ideal else wheel + h * (steer + OFFSET - wheel) / SERVO
            rates = x[3] * np.array([np.cos(x[2]), np.sin(x[2]), np.tan(wheel) / WHEELBASE, -DRAG])
            x = x + (DT if is_ideal else h) * (rates + push + [0, 0, 0, a])
    return np.array(states), np.array(rows)


def write_logs(folder: Path) -> None:
    """run1.csv and run2.csv from its sensors, and exact1.csv and exact2.csv of the ideal car."""
    for name, is_ideal in [("run", False), ("exact", True)]:
        for number in (1, 2):
            log = simulate(_wanderer(number), LOG_STEPS, number, is_ideal=is_ideal)[1]
            lines = ["t,x,y,yaw,v,a,steer", *(",".join(f"{v:.5f}" for v in row) for row in log)]
            write_atomically(folder / f"{name}{number}.csv", "\n".join([*lines, ""]).encode())


def _wanderer(seed: int) -> Driver:
    """Steers to and fro, at a speed that swells and fades."""
    rng = np.random.default_rng([seed, 1])
    phases = rng.uniform(0, 2 * np.pi, 3)

    def driver(t: float, readings: Array) -> Array:
        speed, slow, fast = np.sin(np.multiply([0.5, 0.7, 2.3], t) + phases)
        command = [1.5 + 0.7 * speed - readings[3], 0.2 * slow + 0.1 * fast]
        return rng.normal(command, [0.5, 0.05])

    return driver


def plain_controller() -> d3roc.Controller:
    """iLQG on the user's model and the raw readings, with the same weights and limits."""
    cost, noise = (
        d3roc.QuadraticCost(Q, R) + d3roc.ChangeCost(CHANGE),
        d3roc.StationaryNoise([0] * 4),
    )
    problem = d3roc.Problem(d3roc.Car(GUESS, DT), cost, noise, horizon=10, u_min=U_MIN, u_max=U_MAX)
    return d3roc.Controller(problem, kl_bound=0)


def laps(controller: d3roc.Controller, seed: int) -> Array:
    """The true positions."""
    return simulate(_follower(controller, EIGHT), LAP_STEPS, seed)[0][:, :2]


def wall_controllers(tuned: d3roc.Controller) -> dict[str, d3roc.Controller]:
    """Both are asked to keep off the wall for a whole run, with a probability of 0.99."""
    problem = tuned.problem.replace(
        constraints=[d3roc.StateLimits(upper={"y": WALL})],
        probability=0.99,
        probability_steps=WALL_STEPS,
    )
    return {
        "Gaussian margin": d3roc.Controller(problem, kl_bound=0, warn_of_margin=False),
        "online margin": d3roc.Controller(problem, kl_bound=0, margin="online"),
    }


def beside_wall(controller: d3roc.Controller, seed: int) -> Array:
    """The true distances from the wall, which are negative beyond it."""
    driver = _follower(controller, BEYOND_WALL)
    return WALL - simulate(driver, WALL_STEPS, seed, gale=GALE)[0][:, 1]


def _follower(controller: d3roc.Controller, path: d3roc.Path) -> Driver:
    def driver(_: float, readings: Array) -> Array:
        has_sensors = controller.problem.sensors is not None
        plan = controller.step(
            None if has_sensors else readings,
            measurement=readings if has_sensors else None,
            reference=path,
        )
        if not plan.ok:
            raise ValueError(f"the simulated car got no safe plan: {plan.status.name}")
        return np.asarray(plan.u[0])

    controller.reset()
    return driver


def errors(positions: Array) -> Array:
    """The distances from the path."""
    start, along = EIGHT.waypoints[:-1], np.diff(EIGHT.waypoints, axis=0)
    offsets = positions[:, None] - start
    shares = ((offsets * along).sum(axis=2) / (along**2).sum(axis=1)).clip(0, 1)
    return np.asarray(np.linalg.norm(offsets - shares[..., None] * along, axis=2).min(axis=1))


def plot_laps(runs: dict[str, Array], file: Path, walls: dict[str, Array] | None = None) -> None:
    """`walls` has distances (runs, steps) from the wall. A panel shows their median and range."""
    figure, (plane, timeline, *others) = new_figure(1, 3 if walls else 2, (4.6, 3.2))
    for color, (name, positions) in zip(COLORS, runs.items(), strict=False):
        plane.plot(*positions.T, color=color, lw=1.2, label=name)
        timeline.plot(DT * np.arange(len(positions)), 100 * errors(positions), color=color, lw=1.2)
    plane.plot(*EIGHT.waypoints.T, "k--", lw=0.7, label="path")
    plane.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    timeline.set(xlabel="seconds", ylabel="distance from the path (cm)", ylim=(0, None))
    for color, (name, distances) in zip(COLORS[2:], (walls or {}).items(), strict=False):
        seconds = DT * np.arange(distances.shape[1])
        least, middle, most = 100 * np.quantile(distances, [0, 0.5, 1], axis=0)
        others[0].fill_between(seconds, least, most, color=color, lw=0, alpha=0.3)
        others[0].plot(seconds, middle, color=color, lw=1.2, label=name)
    for wall in others:
        wall.axhspan(-100, 0, color="0.8", lw=0, label="wall", zorder=0)
        wall.axvline(WIND_RISES[0], color="k", ls=":", lw=1, label="a wind rises")
        wall.set(xlabel="seconds", ylabel="distance from the wall (cm)", ylim=(-15, 60))
    figure.legend(loc="outside upper center", ncols=7, frameon=False)
    saved(figure, file)
