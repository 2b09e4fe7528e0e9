"""Gymnasium's Pendulum-v1, held upright in a wind that the model knows nothing of."""

from functools import cache

import casadi as ca
import gymnasium
import numpy as np
import pandas as pd

import d3roc

STEPS = 200

_x, _u = ca.SX.sym("x", 2), ca.SX.sym("u")
_spin = _x[1] + 0.05 * (15 * ca.sin(_x[0]) + 3 * _u)
MODEL = d3roc.SymbolicModel(
    ca.Function("step", [_x, _u], [ca.vertcat(_x[0] + 0.05 * _spin, _spin)]),
    dt=0.05,
    state_names=["angle", "spin"],
    control_names=["torque"],
    angles=["angle"],
)


def make_problem(noise):
    cost = d3roc.QuadraticCost([2, 0.2], 0.002)
    return d3roc.Problem(MODEL, cost, noise, horizon=30, u_min=-2, u_max=2)


def plain():
    return d3roc.Controller(make_problem(d3roc.StationaryNoise([0, 0])), kl_bound=0)


def fly(controller, seed, persistence, dither=0.0):
    """The log and the cost. The wind is AR(1), with a standard deviation of 2."""
    rng, world = np.random.default_rng(seed), gymnasium.make("Pendulum-v1").unwrapped
    world.reset(seed=seed)
    world.state, wind, rows, cost = np.zeros(2), rng.normal(0, 2), [], 0.0
    controller.reset()
    for t in range(STEPS):
        x = np.array(world.state, dtype=float)
        u = np.clip(controller.step(x).u[0] + dither * rng.normal(), -2, 2)
        rows.append([0.05 * t, *x, *u])
        cost += x[0] ** 2 + 0.1 * x[1] ** 2 + 0.001 * u[0] ** 2
        world.state = x + np.array([0, 0.05 * wind])
        world.step(u)
        wind = persistence * wind + rng.normal(0, 2 * np.sqrt(1 - persistence**2))
    return pd.DataFrame(rows, columns=["t", "angle", "spin", "torque"]), cost


@cache
def logs(persistence):
    runs = [fly(plain(), seed, persistence, dither=0.2)[0] for seed in range(12)]
    return d3roc.read_log(runs, MODEL)


def costs(controller, persistence):
    """On 20 seeds that no log was made with."""
    return np.array([fly(controller, seed, persistence)[1] for seed in range(100, 120)])


def tuned(persistence, **options):
    data = logs(persistence)
    noise = d3roc.fit_noise(data[data.runs < 8], **options)
    return d3roc.tune(make_problem(noise), data[data.runs >= 8], follow=False)
