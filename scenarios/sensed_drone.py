"""RotorPy's Crazyflie in gusts, with motion capture and a gyro, but no sensor of its velocity.

The user's model is 15% too heavy, and lacks the motors' lag of 72 ms. A command of one hovers.
"""

from functools import cache

import casadi as ca
import numpy as np
import pandas as pd

import d3roc

STATES = ["x", "y", "z", "qw", "qx", "qy", "qz", "vx", "vy", "vz", "p", "q", "r"]
CONTROLS = ["f1", "f2", "f3", "f4"]
DT, STEPS, HORIZON, LAG, HOVER = 0.02, 250, 40, 0.072, 0.03 * 9.81 / 4
PICK_UP = 80
SEEN, SIGMA = [0, 1, 2, 4, 5, 6, 10, 11, 12], np.repeat([1e-3, 2e-3, 0.02], 3)
Q, R = np.array([20] * 3 + [0, 4, 4, 4] + [1] * 3 + [0.5] * 3), np.full(4, 10)
COST, LIMITS = d3roc.QuadraticCost(Q, R, u_ref=[1] * 4), {"u_min": 0, "u_max": 1.9}
TRUTH = {"mass": 0.03, "roll": 1.43e-5, "yaw": 2.89e-5}
GUESS = {"mass": 0.0345, "roll": 1.645e-5, "yaw": 3.32e-5}
PUSHES = np.repeat([0.3, 3], 3)  # usual sizes of the accelerations that the model lacks


@cache
def rate():
    """Of (x, u, the three parameters and six pushes)."""
    x, u, p = ca.SX.sym("x", 13), ca.SX.sym("u", 4), ca.SX.sym("p", 9)
    scalar, vector, spin, up = x[3], x[4:7], x[10:], ca.DM([0, 0, 1])
    inertia, thrusts = ca.vertcat(p[1], p[1], p[2]), u * HOVER
    arms = np.array([[1, -1, -1, 1], [-1, -1, 1, 1], [1, -1, 1, -1]]) * [
        [0.0304],
        [0.0304],
        [0.0339],
    ]
    axis = up + 2 * ca.cross(vector, ca.cross(vector, up) + scalar * up)
    change = ca.vertcat(
        x[7:10],
        -ca.dot(vector, spin) / 2,
        (scalar * spin + ca.cross(vector, spin)) / 2,
        axis * ca.sum1(thrusts) / p[0] - 9.81 * up + p[3:6],
        (ca.DM(arms) @ thrusts - ca.cross(spin, inertia * spin)) / inertia + p[6:],
    )
    return ca.Function("f", [x, u, p], [change])


def user_model(parameters=GUESS, **options):
    model = d3roc.SymbolicModel(
        rate(),
        dt=DT,
        integrator="rk4",
        state_names=STATES,
        control_names=CONTROLS,
        quaternions=[STATES[3:7]],
        parameters={**parameters, "push": np.zeros(6)},
        **options,
    )
    return model, d3roc.Sensors(model, SEEN)


def by_hand(**options):
    """With the true parameters, lag and sigmas, and round figures for the rest."""
    model, sensors = user_model(TRUTH)
    noise = d3roc.StationaryNoise(np.square([1e-4] * 7 + [0.01] * 3 + [0.02] * 3))
    return d3roc.Problem(
        model,
        COST,
        noise,
        horizon=HORIZON,
        sensors=sensors.replace(sigma=SIGMA),
        lags=LAG,
        drift=1e-3,
        **LIMITS,
        **options,
    )


def draw_goals(rng):
    goals = np.zeros((STEPS + HORIZON, 13))
    goals[:, 3], goals[:, :3] = 1, rng.uniform(-0.3, 0.3, (3, 3)).repeat(100, 0)[: len(goals)]
    return goals


def episode(act, seed, dither=0.0, payload=0.0):
    """Drives by act(readings, reference). The log, and the true cost: infinite if lost.

    At the step PICK_UP its mass rises by the share `payload`.
    """
    from rotorpy.vehicles import crazyflie_params, multirotor

    drone = multirotor.Multirotor(
        crazyflie_params.quad_params, control_abstraction="cmd_motor_thrusts"
    )
    rng, dithering = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    goals, rows, cost = draw_goals(rng), [], 0.0
    s = dict(drone.initial_state, x=goals[0, :3].copy(), wind=rng.standard_normal(3))
    for k in range(STEPS):
        if k == PICK_UP:
            drone.mass, drone.weight = (1 + payload) * drone.mass, (1 + payload) * drone.weight
        x = np.r_[s["x"], np.roll(s["q"], 1), s["v"], s["w"]]
        readings = x[SEEN] + SIGMA * rng.standard_normal(9)
        if abs(x[:3]).max() > 2 or x[3] < 0.7:
            cost = np.inf
            break
        u = act(readings, goals[k : k + HORIZON + 1]) + dither * dithering.standard_normal(4)
        u = np.clip(u, *LIMITS.values())
        cost += ((x - goals[k]) ** 2 @ Q + (u - 1) ** 2 @ R) / STEPS
        rows.append([k * DT, *readings, *u])
        s["wind"] = 0.98 * s["wind"] + 0.2 * rng.standard_normal(3)
        s = drone.step(s, {"cmd_motor_thrusts": u * HOVER}, DT)
    return pd.DataFrame(rows, columns=["t", *(STATES[i] for i in SEEN), *CONTROLS]), cost


def sensing(controller):
    return lambda readings, goals: controller.step(measurement=readings, reference=goals).u[0]


def naive_state(y, last):
    return np.r_[y[:3], max(1 - y[3:6] @ y[3:6], 0) ** 0.5, y[3:6], (y - last)[:3] / DT, y[6:]]


@cache
def plain_problem():
    return d3roc.Problem(
        user_model()[0], COST, d3roc.StationaryNoise([1e-6] * 13), horizon=HORIZON, **LIMITS
    )


def plain():
    """iLQG on the wrong model, with the velocity from differences."""
    controller, last = d3roc.Controller(plain_problem(), kl_bound=0), None

    def act(y, goals):
        nonlocal last
        x, last = naive_state(y, y if last is None else last), y
        return controller.step(x, reference=goals).u[0]

    return act


@cache
def logs():
    return [episode(plain(), 1000 + run, dither=0.02)[0] for run in range(6)]


def expert():
    """iLQG on an EKF with integrating pushes, whose noises were tuned on the plant itself."""
    white, drift, s, u = 0.3 * PUSHES, 0.01 * PUSHES, ca.SX.sym("s", 19), ca.SX.sym("u", 4)
    change = ca.vertcat(rate()(s[:13], u, ca.vertcat(*GUESS.values(), s[13:])), 0 * s[13:])
    after = ca.simpleRK(ca.Function("rate", [s, u], [change]), 1, 4).expand()(s, u, DT)
    predict, H = ca.Function("predict", [s, u], [after, ca.jacobian(after, s)]), np.eye(19)[SEEN]
    controller, z, sent = d3roc.Controller(plain_problem(), kl_bound=0), None, None
    P = np.diag(np.r_[[0.01] * 7, [0.05] * 6, 10 * drift] ** 2)

    def act(y, goals):
        nonlocal z, P, sent
        if z is None:
            z = np.r_[naive_state(y, y), np.zeros(6)]
        else:
            z, A = (each.full().squeeze() for each in predict(z, sent))
            G = np.vstack([A[:13, 13:] * white, np.zeros((6, 6))])
            P = A @ (P + P.T) / 2 @ A.T + G @ G.T + np.diag(np.r_[np.zeros(13), drift**2])
        K = np.linalg.solve(H @ P @ H.T + np.diag(SIGMA**2), H @ P).T
        z, P = z + K @ (y - H @ z), P - K @ H @ P
        sent = controller.step(z[:13], reference=goals, parameters={"push": z[13:]}).u[0]
        return sent

    return act


def with_payload(problem, seed):
    """The cost, and the error of the mass at each step, as a share. It rises by 20%."""
    controller, masses = d3roc.Controller(problem, kl_bound=0.1), []

    def act(readings, goals):
        plan = controller.step(measurement=readings, reference=goals)
        masses.append(plan.parameters.get("mass", np.nan))
        return plan.u[0]

    cost = episode(act, seed, payload=0.2)[1]
    return cost, masses / (TRUTH["mass"] * (1 + 0.2 * (np.arange(len(masses)) >= PICK_UP))) - 1
