"""Stiff plants, and SciPy's answers for them."""

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import d3roc

DT = 0.1


def motor(x, u, fastest, math=np):
    """A pendulum on a motor whose current settles in `fastest` seconds, and saturates."""
    torque = 4 * math.tanh(x[2])
    return x[1], torque - 9.81 * math.sin(x[0]), (u[0] - 0.3 * x[1] - x[2]) / fastest


def reaction(x, u, fastest, math=np):
    """A fast balance between two substances, one of which is fed and the other drained."""
    balance = (x[0] ** 2 - x[1]) / (3 * fastest)
    return u[0] - balance, balance - x[1] * x[2], x[1] - math.sin(x[2])


def model(plant, fastest, kind="symbolic", **options):
    options = {"dt": DT, "integrator": "implicit", **options}
    if kind == "callback":
        return d3roc.CallbackModel(lambda x, u: np.array(plant(x, u, fastest)), 3, 1, **options)
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u")
    rate = ca.Function("f", [x, u], [ca.vertcat(*plant(x, u, fastest, ca))])
    return d3roc.SymbolicModel(rate, compile=kind == "compiled", **options)


def radau(plant, fastest, x, u):
    found = solve_ivp(lambda _, x: plant(x, u, fastest), (0, DT), x, "Radau", rtol=1e-8, atol=1e-10)
    return found.y[:, -1]


def worst_error(plant, fastest, substeps, count=10):
    """Over starts that are far from the fast balance."""
    own, rng = model(plant, fastest, substeps=substeps), np.random.default_rng(0)
    points = rng.uniform([0.5, 0.5, -1, -1], [1.5, 1.5, 1, 1], (count, 4))
    return max(
        abs(own.step(z[:3], z[3:]) - radau(plant, fastest, z[:3], z[3:])).max() for z in points
    )
