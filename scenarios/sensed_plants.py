"""Small plants whose models are right, and logs of them."""

from functools import cache

import casadi as ca
import numpy as np

import d3roc

CART = d3roc.Linear([[1, 0.1], [0, 1]], [[0.005], [0.1]], dt=0.1)
CART_NOISE = d3roc.StationaryNoise([1e-5, 4e-4])


def cart(sigma=0.05, every=1, gate=5.0, noise=CART_NOISE, horizon=15, **options):
    """Only its position is read."""
    sensors = d3roc.Sensors(CART, [0], sigma=sigma, every=every, gate=gate)
    cost = d3roc.QuadraticCost([10, 1], [0.1])
    return d3roc.Problem(CART, cost, noise, horizon=horizon, sensors=sensors, **options)


def linear_sensors(model, C, D=None, **options):
    x, u = ca.SX.sym("x", model.n), ca.SX.sym("u", model.m)
    h = ca.DM(C) @ x + (0 if D is None else ca.DM(D) @ u)
    return d3roc.Sensors(model, ca.Function("h", [x, u], [h]), **options)


@cache
def tumbling_body():
    """Its attitude and spin. It senses two directions of the world, and no spin."""
    x, u = ca.SX.sym("x", 7), ca.SX.sym("u", 3)
    scalar, vector, spin, inertia = x[0], x[1:4], x[4:], ca.DM([1, 2, 2.5])
    rate = ca.vertcat(
        -ca.dot(vector, spin) / 2,
        (scalar * spin + ca.cross(vector, spin)) / 2,
        (u - ca.cross(spin, inertia * spin)) / inertia - 0.2 * spin,
    )
    model = d3roc.SymbolicModel(
        ca.Function("f", [x, u], [rate]), dt=0.05, integrator="rk4", quaternions=[(0, 1, 2, 3)]
    )
    seen = [
        v + 2 * ca.cross(vector, ca.cross(vector, v) - scalar * v)
        for v in (ca.DM([0, 0, 1]), ca.DM([1, 0, 0]))
    ]
    sensors = d3roc.Sensors(model, ca.Function("h", [x, u], [ca.vertcat(*seen)]), sigma=0.05)
    noise = d3roc.StationaryNoise([0] * 4 + [4e-4] * 3)
    return d3roc.Problem(
        model, d3roc.QuadraticCost([0] + [1] * 6, [1] * 3), noise, horizon=10, sensors=sensors
    )


def simulate(problem, x0, commands, seed=0):
    """A recording and the true states. `commands` is (rows, m), or a count and (row, y) -> u."""
    count, act = (
        commands if isinstance(commands, tuple) else (len(commands), lambda t, y: commands[t])
    )
    model, sensors, rng = problem.model, problem.sensors, np.random.default_rng(seed)
    x, u, disturbance, rows = np.array(x0, float), np.zeros(model.m), None, []
    for t in range(count):
        y = sensors.measure(x, u) + sensors.sigma * rng.standard_normal(sensors.k)
        y[t % np.array(sensors.every) > 0] = np.nan
        u = np.array(act(t, y), float)
        rows.append((y, u, x))
        w, disturbance = problem.noise.draw(x, u, rng, disturbance)
        x = model.step(x, u) + model.noise_map(x, u) @ w
    measurements, controls, states = map(np.array, zip(*rows, strict=True))
    return d3roc.Recording(
        np.arange(count) * (model.dt or 1), measurements, controls, sensors=sensors
    ), states


def filtered(estimator, recording):
    sent = [None, *recording.controls[:-1]]
    return [
        estimator.update(y, applied=u) for y, u in zip(recording.measurements, sent, strict=True)
    ]
