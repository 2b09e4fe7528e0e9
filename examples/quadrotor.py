"""Fly a 12-state quadrotor past a pillar in gusts, and compare the robust controller with iLQG."""

import casadi as ca
import numpy as np

import d3roc

MASS, ARM, DRAG, GRAVITY, DT = 1.0, 0.17, 0.016, 9.81, 0.05
INERTIA = ca.DM([0.008, 0.008, 0.014])
HOVER = np.full(4, MASS * GRAVITY / 4)
START = np.append([-4.0, 0.2, 0.0], np.zeros(9))
PILLAR, RADIUS, MARGIN = np.array([-2.0, 0.0]), 0.4, 0.2

x, thrusts = ca.SX.sym("x", 12), ca.SX.sym("thrusts", 4)
_, angles, velocity, spin = ca.vertsplit(x, 3)
(sr, sp, sy), (cr, cp, cy) = ca.vertsplit(ca.sin(angles)), ca.vertsplit(ca.cos(angles))
up = ca.vertcat(cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr)
turn = ca.blockcat([[1, sr * sp / cp, cr * sp / cp], [0, cr, -sr], [0, sr / cp, cr / cp]])
torque = ca.DM([[0, ARM, 0, -ARM], [-ARM, 0, ARM, 0], [DRAG, -DRAG, DRAG, -DRAG]]) @ thrusts
acceleration = up * ca.sum1(thrusts) / MASS - ca.DM([0, 0, GRAVITY])
spin_up = (torque - ca.cross(spin, INERTIA * spin)) / INERTIA
rate = ca.Function("rate", [x, thrusts], [ca.vertcat(velocity, turn @ spin, acceleration, spin_up)])

# A gust is a force in newtons. Over one step it changes the position and the velocity.
gust = ca.SX(np.kron([[DT**2 / 2], [0], [DT], [0]], np.eye(3)) / MASS)
model = d3roc.SymbolicModel(
    rate,
    dt=DT,
    integrator="rk4",
    state_names=["x", "y", "z", "roll", "pitch", "yaw", "vx", "vy", "vz", "p", "q", "r"],
    angles=["roll", "pitch", "yaw"],
    noise_map=ca.Function("gust", [x, thrusts], [gust]),
)
tracking = d3roc.QuadraticCost(np.repeat([2, 4, 1, 0.2], 3), np.ones(4), u_ref=HOVER)
problem = d3roc.Problem(
    model,
    tracking + d3roc.Obstacle(PILLAR, RADIUS + MARGIN, weight=300, states=["x", "y"]),
    d3roc.StationaryNoise([1.0, 1.0, 0.25]),
    horizon=25,
    u_min=0,
    u_max=6,
)


def gusts(state: np.ndarray, control: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The true wind has the modelled variance, but heavy tails."""
    return rng.standard_t(4) / np.sqrt(2) * rng.choice([-1, 1], 3) * np.array([1.0, 1.0, 0.5])


if __name__ == "__main__":
    controllers = {
        "iLQG": d3roc.Controller(problem, kl_bound=0),
        "robust": d3roc.Controller(problem, kl_bound=2.0),
    }
    evaluation = d3roc.evaluate(controllers, START, steps=80, runs=16, noise=gusts)
    print(evaluation)
    for name, runs in evaluation.items():
        clearance = np.linalg.norm(runs.x[..., :2] - PILLAR, axis=-1).min() - RADIUS
        print(f"{name}: the closest pass clears the pillar by {clearance:.2f} m")
