"""Closed-loop logs of six plants, with the flaws that real sensors, drives and loggers add.

Each plant is simulated in four parts of a step, and has a random lag and delay. So a model that is
fitted to it is never exactly right.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np
import pandas as pd

import d3roc

PARTS = 4
FREE = (-np.inf, np.inf)
UNITS = {"length": [100, 1000, 3.281], "speed": [3.6, 100, 2.237], "angle": [57.3], "other": [100]}


@dataclass(frozen=True)
class Plant:
    """`control(x, wish)` follows a wish of unit size. `kinds` say which units a column may have."""

    model: Callable[[float], d3roc.Model]
    dt: float
    unknown: list[str]
    start: list[float]
    sigma: list[float]
    control: Callable
    kinds: str
    has_axes: bool = False


def _symbolic(states, controls, rate, **values):
    @cache
    def model(dt):
        x, u = ca.SX.sym("x", len(states.split())), ca.SX.sym("u", len(controls.split()))
        p = ca.SX.sym("p", len(values))
        change = ca.vertcat(*rate(*x.elements(), *u.elements(), *p.elements()))
        return d3roc.SymbolicModel(
            ca.Function("f", [x, u, p], [change]),
            dt=dt,
            integrator="rk4",
            state_names=states.split(),
            control_names=controls.split(),
            parameters=values,
        )

    return model


def _tanks(upper, lower, pump, between, outlet):
    flows = between * ca.sqrt(ca.fmax(upper, 1e-3)), outlet * ca.sqrt(ca.fmax(lower, 1e-3))
    return 0.1 * pump - flows[0], flows[0] - flows[1]


def _hovering(x, wish):
    tilt = np.clip(0.15 * (x[0] - wish[0]) + 0.2 * x[3], -0.5, 0.5)
    return [9.81 + 4 * (wish[1] - x[1]) - 3 * x[4], 0.4 * (tilt - x[2]) - 0.12 * x[5]]


PLANTS = {
    "car": Plant(
        lambda dt: d3roc.Car(0.5, dt),
        0.1,
        ["length"],
        [0, 0, 0, 1.5],
        [0.02, 0.02, 0.01, 0.03],
        lambda x, wish: [0.6 * wish[0] + 1.5 - x[3], 0.15 * wish[1]],
        "length length angle speed other angle",
        has_axes=True,
    ),
    "differential drive": Plant(
        d3roc.Unicycle,
        0.1,
        [],
        [0, 0, 0],
        [0.01, 0.01, 0.01],
        lambda x, wish: [0.6 + 0.25 * wish[0], 0.6 * wish[1]],
        "length length angle speed angle",
        has_axes=True,
    ),
    "pendulum": Plant(
        _symbolic(
            "angle rate",
            "torque",
            lambda angle, rate, torque, inertia, drag: (
                rate,
                (torque - drag * rate - 4 * ca.sin(angle)) / inertia,
            ),
            inertia=0.5,
            drag=0.3,
        ),
        0.04,
        ["inertia", "drag"],
        [0, 0],
        [0.005, 0.02],
        lambda x, wish: [3 * (0.6 * wish[0] - x[0]) - 0.6 * x[1]],
        "angle angle other",
    ),
    "motor": Plant(
        _symbolic(
            "position speed",
            "voltage",
            lambda _, speed, voltage, gain, slowness: (speed, (gain * voltage - speed) / slowness),
            gain=0.5,
            slowness=0.2,
        ),
        0.02,
        ["gain", "slowness"],
        [0, 0],
        [0.001, 0.01],
        lambda x, wish: [6 * (0.5 * wish[0] - x[0])],
        "length speed other",
    ),
    "two tanks": Plant(
        _symbolic("upper lower", "pump", _tanks, between=0.1, outlet=0.08),
        1.0,
        ["between", "outlet"],
        [1, 1.56],
        [0.005, 0.005],
        lambda x, wish: [1 + 0.25 * wish[0] + 0.2 * (1.56 - x[1])],
        "length length other",
    ),
    "planar drone": Plant(
        _symbolic(
            "x z tilt vx vz spin",
            "thrust torque",
            lambda x, z, tilt, vx, vz, spin, thrust, torque, mass, inertia: (
                vx,
                vz,
                spin,
                -thrust * ca.sin(tilt) / mass,
                thrust * ca.cos(tilt) / mass - 9.81,
                torque / inertia,
            ),
            mass=1.0,
            inertia=0.02,
        ),
        0.03,
        ["mass", "inertia"],
        [0] * 6,
        [0.005, 0.005, 0.003, 0.02, 0.02, 0.02],
        _hovering,
        "length length angle speed speed angle other other",
    ),
}


def record(plant, seed, rows=600, latency=0, delays=None, rate_limits=np.inf, saturation=FREE):
    """`latency` and `delays` are in steps. Without `delays`, the controls share a random one."""
    rng, true = np.random.default_rng(seed), plant.model(plant.dt / PARTS)
    lag, shared = rng.choice([0, rng.uniform(0.3, 1.5)]), rng.choice([0, 0, 1, 2])
    delays = np.broadcast_to(shared if delays is None else delays, true.m)
    x, sigma, wish = np.array(plant.start, float), np.array(plant.sigma), np.zeros(2)
    ramp = output = np.array(plant.control(x, wish))
    sent, past, table = deque([ramp] * (delays.max() + 1)), [x], []
    ages, pace = np.rint(PARTS * np.broadcast_to(latency, true.n)).astype(int), rng.uniform(0.1, 1)
    aim = np.zeros(2)
    for step in range(rows):
        if rng.random() < 0.08:
            aim = rng.uniform(-1.7, 1.7, 2)
        wish += pace * (aim - wish)
        noise = sigma * rng.normal(size=true.n)
        reading = [past[max(len(past) - 1 - age, 0)][i] for i, age in enumerate(ages)] + noise
        sent.appendleft(np.array(plant.control(x + noise, wish)))
        table.append([step * plant.dt, *reading, *sent[0]])
        due = np.clip([sent[delay][j] for j, delay in enumerate(delays)], *saturation)
        for _ in range(PARTS):
            most = np.multiply(rate_limits, true.dt)
            ramp = ramp + np.clip(due - ramp, -most, most)
            output = ramp + (output - ramp) * (np.exp(-1 / (PARTS * lag)) if lag else 0)
            past.append(x := true.step(x, output) + 0.1 * sigma * rng.normal(size=true.n))
    return pd.DataFrame(table, columns=["t", *true.state_names, *true.control_names])


def with_wrong_column(plant, log, seed):
    """Returns the log with one wrong unit, sign or axis, and the column that has it."""
    rng = np.random.default_rng([seed, 1])
    flaw = rng.choice(["unit", "sign", "axis"][: 2 + plant.has_axes])
    if flaw == "axis":
        turned = np.exp(1j * np.radians(rng.choice([90, -90, 45, 30]))) * (log.x + 1j * log.y)
        x, y = (log.y, log.x) if rng.random() < 0.4 else (np.real(turned), np.imag(turned))
        return log.assign(x=x, y=y), "x", "axis"
    place = rng.integers(len(kinds := plant.kinds.split()))
    column, factor = log.columns[1 + place], rng.choice(UNITS[kinds[place]])
    factor = -1 if flaw == "sign" else factor
    return log.assign(**{column: factor * log[column]}), column, f"times {factor:g}"


def fit(plant, log, seed=0):
    """From guesses that are up to 25% wrong."""
    model, rng = plant.model(plant.dt), np.random.default_rng([seed, 2])
    true = model.parameter_values()
    guesses = {name: true[name] * rng.uniform(0.8, 1.25) for name in plant.unknown}
    sensors = d3roc.Sensors(model.with_parameters(guesses), model.state_names)
    recording = d3roc.read_recording(log, sensors)
    return d3roc.identify(recording, plant.unknown, threads=1, progress=False)
