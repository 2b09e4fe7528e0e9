"""A seven-joint arm from its URDF, with compiled dynamics.

Needs `pip install adam-robotics liecasadi example-robot-data`.
"""

import tempfile
import time
from importlib import metadata
from pathlib import Path
from xml.etree import ElementTree

import casadi as ca
import numpy as np
from adam.casadi import KinDynComputations

import d3roc

DT = 0.02
JOINTS = [f"panda_joint{i}" for i in range(1, 8)]
TORQUES = np.array([87, 87, 87, 87, 12, 12, 12.0])
HOME = np.array([0, -0.4, 0, -2.0, 0, 1.6, 0.8])
START = np.append(HOME + np.array([0.6, 0.4, -0.4, 0.5, 0.4, -0.3, 0.5]), np.zeros(7))
# The rotors' inertia, which the URDF leaves out.
ARMATURE = 0.1


def load_robot() -> KinDynComputations:
    files = metadata.distribution("example-robot-data").files or []
    tree = ElementTree.parse(next(f for f in files if f.name == "panda.urdf").locate())
    for joint in tree.iter("joint"):
        for friction in joint.findall("dynamics"):  # unused, and its parser complains of it
            joint.remove(friction)
        if joint.get("type") == "prismatic":  # the fingers, which adam cannot move
            joint.set("type", "fixed")
    with tempfile.TemporaryDirectory() as folder:
        tree.write(urdf := Path(folder) / "panda.urdf")
        return KinDynComputations(str(urdf), JOINTS)


def dynamics() -> tuple[ca.Function, ca.Function, np.ndarray]:
    """The step, its Jacobians, and the torques that hold the arm at home."""
    robot, base = load_robot(), ca.DM.eye(4)
    q, v, a, torque = (ca.SX.sym(name, 7) for name in ("q", "v", "a", "torque"))
    mass = robot.mass_matrix_fun()(base, q)[6:, 6:] + ARMATURE * ca.DM.eye(7)
    bias = robot.bias_force_fun()(base, q, ca.DM.zeros(6), v)[6:]
    x, acceleration = ca.vertcat(q, v), ca.ldl_solve(torque - bias, *ca.ldl(mass, False))
    speed = v + DT * acceleration
    step = ca.Function("step", [x, torque], [ca.vertcat(q + DT * speed, speed)])

    # Differentiating the inverse dynamics is far cheaper than differentiating the solve.
    slope = ca.substitute(ca.jacobian(mass @ a + bias, x), a, acceleration)
    inverse = ca.ldl_solve(ca.SX.eye(7), *ca.ldl(mass, False))
    by_state = ca.horzcat(ca.SX(7, 7), ca.SX.eye(7)) - DT * inverse @ slope
    A = ca.vertcat(ca.horzcat(ca.SX.eye(7), ca.SX(7, 7)) + DT * by_state, by_state)
    B = ca.vertcat(DT**2 * inverse, DT * inverse)
    holding = ca.Function("holding", [q, v], [bias])(HOME, 0).full().ravel()
    return step, ca.Function("jacobians", [x, torque], [A, B]), holding


def make_problem(step: ca.Function, jacobians: ca.Function, holding: np.ndarray) -> d3roc.Problem:
    model = d3roc.SymbolicModel(step, dt=DT, compile=True, jacobians=jacobians)
    cost = d3roc.QuadraticCost(
        [100] * 7 + [1] * 7, [0.01] * 7, goal=np.append(HOME, np.zeros(7)), u_ref=holding
    )
    noise = d3roc.StationaryNoise([0] * 7 + [0.02**2] * 7)
    return d3roc.Problem(model, cost, noise, horizon=25, u_min=-TORQUES, u_max=TORQUES)


def shocks(_x: np.ndarray, _u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.append(np.zeros(7), rng.normal(0, 0.02, 7))


if __name__ == "__main__":
    problem = make_problem(*dynamics())
    controller = d3roc.Controller(problem, kl_bound=2.0)
    x, rng, seconds = START, np.random.default_rng(0), []
    for _ in range(100):
        before = time.perf_counter()
        u = controller.step(x).u[0]
        seconds.append(time.perf_counter() - before)
        x = problem.model.step(x, u) + shocks(x, u, rng)
    print(f"After 2 s the joints are within {np.abs(x[:7] - HOME).max():.3f} rad of home.")
    print(f"The median step took {np.median(seconds) * 1e3:.2f} ms.")
