"""CommonRoad's drifting car (commonroad-vehicle-models, vehicle 2), behind a servo and sensors.

The user's model is a bicycle that is 15% too long, and has neither the servo nor its offset.
"""

from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np
import pandas as pd
from vehiclemodels.init_std import init_std
from vehiclemodels.parameters_vehicle2 import parameters_vehicle2
from vehiclemodels.vehicle_dynamics_std import vehicle_dynamics_std

import d3roc
from shifts import moving_wall

VEHICLE = parameters_vehicle2()
DT, HORIZON, SERVO, OFFSET = 0.1, 15, 0.15, 0.02
WHEELBASE = VEHICLE.a + VEHICLE.b
BELIEVED = 1.15 * WHEELBASE
Q, R, CHANGE = np.array([1, 1, 10, 1.0]), np.array([0.1, 20]), np.array([1, 300.0])
LIMITS = {"u_min": [-4, -0.5], "u_max": [3, 0.5]}
COST = d3roc.QuadraticCost(Q, R) + d3roc.ChangeCost(CHANGE)
FAULT, RECOVERED = 150, 0.4  # a step, and metres: four of the fixes' sigmas
READINGS = ["x", "y", "yaw", "v", "yaw_rate"]
# Exact sensors; noisy ones; and a position at 2 Hz with a gyro in place of the heading.
SIGMA = {
    "a": np.array([0, 0, 0, 0, np.nan]),
    "b": np.array([0.1, 0.1, 0.02, 0.1, np.nan]),
    "c": np.array([0.1, 0.1, np.nan, 0.1, 0.01]),
}
# Set by hand on seeds 10 to 19. Exact sensors show the slip of the tyres, which lasts.
NOISE = {
    "a": d3roc.StationaryNoise(np.square([0.003, 0.005, 0.002, 0.005]), rho=0.9, kappa=0.8),
    "b": d3roc.StationaryNoise(np.square([0.01, 0.03, 0.003, 0.02])),
    "c": d3roc.StationaryNoise(np.square([0.005, 0.02, 0.001, 0.005])),
}
# The expert's noises, the best of about fifty each on the plant itself.
EXPERT = {
    "a": (0.003, 0.025, 0.05, 0.03),
    "b": (0.01, 0.001, 0.05, 0.001),
    "c": (0.01, 0.001, 0.01, 0.01),
}


@cache
def reference(seed):
    """States and commands, at 10 to 15 m/s and up to 4 m/s² across."""
    rng, h = np.random.default_rng([seed, 0]), DT / 10
    t = np.arange(7000) * DT / 10
    v = 12.5 + 2.5 * np.sin(rng.uniform(0.15, 0.3) * t + rng.uniform(0, 7))
    across = np.minimum(t / 3, 1) * sum(
        size * np.sin(rng.uniform(rate, 1.5 * rate) * t + rng.uniform(0, 7))
        for size, rate in [(2.6, 0.3), (1.4, 0.8)]
    )
    yaw = rng.uniform(-3, 3) + h * np.cumsum(across / v)
    states = np.c_[h * np.cumsum(v * np.cos(yaw)), h * np.cumsum(v * np.sin(yaw)), yaw, v]
    return states[::10], np.c_[np.gradient(v, h), np.arctan(BELIEVED * across / v**2)][5::10]


def reference_at(seed, times):
    """The times are in steps, and need not be whole."""
    return [
        np.column_stack([np.interp(times, np.arange(len(rows)), column) for column in rows.T])
        for rows in reference(seed)
    ]


def window(seed, k):
    goal, forward = reference_at(seed, k + np.arange(HORIZON + 1))
    return {"reference": goal, "u_reference": forward[:-1]}


@dataclass
class Episode:
    cost: float  # of the true state, after 2 s; infinite if the car ever was 5 m off
    across: np.ndarray
    log: pd.DataFrame
    true: np.ndarray


def episode(act, seed, setting, steps=300, offset=OFFSET, periods=None, servo=SERVO):
    """Drives by act(step, all five readings). The steps last `periods` times DT."""
    periods = np.ones(steps) if periods is None else periods
    times = np.cumsum(periods) - periods
    (goal, forward), rng = reference_at(seed, times), np.random.default_rng([seed, 1])
    rows, true = [], []
    x, y, yaw, v = goal[0].tolist()
    s = init_std([x, y, 0.0, v, yaw, 0.0, 0.0], VEHICLE)
    for k, period in enumerate(periods.tolist()):
        true.append([s[0], s[1], s[4], s[3], s[5]])
        readings = true[-1] + SIGMA[setting] * rng.standard_normal(5)
        if setting == "c" and k and times[k] // 5 == times[k - 1] // 5:
            readings[:2] = np.nan
        a, steer = np.clip(act(k, readings.copy()), *LIMITS.values()).tolist()
        rows.append([times[k] * DT, *readings, a, steer])
        if is_lost := not np.hypot(*(true[-1][:2] - goal[k, :2])) < 5:
            break
        for _ in range(pieces := round(100 * period)):  # the wheels are stiff
            rates = vehicle_dynamics_std(s, [(steer + offset - s[2]) / servo, a], VEHICLE)
            s = [value + DT * period / pieces * rate for value, rate in zip(s, rates, strict=True)]
    log, true = pd.DataFrame(rows, columns=["t", *READINGS, "a", "steer"]), np.array(true)
    u, goal = log[["a", "steer"]].to_numpy(), goal[: len(log)]
    error, change = true[:, :4] - goal, np.diff(u, axis=0, prepend=u[:1])
    costs = (error**2 @ Q + (u - forward[: len(u)]) ** 2 @ R + change**2 @ CHANGE) / 2
    across = error[:, 1] * np.cos(goal[:, 2]) - error[:, 0] * np.sin(goal[:, 2])
    cost = np.inf if is_lost else np.average(costs, weights=periods * (times >= 20))
    return Episode(cost, across, log, true)


@cache
def user_model(setting, length=BELIEVED):
    """The bicycle, and the sensors of this setting with no sigma."""
    x, u, p = ca.SX.sym("x", 4), ca.SX.sym("u", 2), ca.SX.sym("length")
    c, s, turn = ca.cos(x[2]), ca.sin(x[2]), x[3] * ca.tan(u[1]) / p
    has = np.flatnonzero(np.isfinite(SIGMA[setting])).tolist()
    rate, body, h = (
        ca.Function("f", [x, u, p], [each])
        for each in (
            ca.vertcat(x[3] * c, x[3] * s, turn, u[0]),
            ca.diagcat(ca.blockcat([[c, -s], [s, c]]), 1, 1),
            ca.vertcat(x, turn)[has],
        )
    )
    model = d3roc.SymbolicModel(
        rate,
        dt=DT,
        integrator="rk4",
        state_names=READINGS[:4],
        control_names=["a", "steer"],
        angles=["yaw"],
        noise_map=body,
        parameters={"length": length},
    )
    if setting == "c":
        return model, d3roc.Sensors(model, h, names=[READINGS[i] for i in has])
    return model, d3roc.Sensors(model, READINGS[:4])


def by_hand(setting, **options):
    """With the true wheelbase, servo and sigmas, and round figures for the rest."""
    model, sensors = user_model(setting, WHEELBASE)
    sigma = SIGMA[setting][np.isfinite(SIGMA[setting])]
    if setting == "c":
        sigma[-1] = 0.02  # the true yaw rate trails the bicycle's
    return d3roc.Problem(
        model,
        COST,
        NOISE[setting],
        horizon=HORIZON,
        sensors=sensors.replace(sigma=sigma),
        lags=[0, SERVO],
        drift=[0.01, 1e-3],
        **LIMITS,
        **options,
    )


def sensing(controller, seed, setting, task=window, plans=None):
    def act(k, readings):
        plan = controller.step(measurement=readings[np.isfinite(SIGMA[setting])], **task(seed, k))
        assert plan.ok
        if plans is not None:
            plans.append(plan)
        return plan.u[0]

    return act


def plain(seed, setting, effort=R):
    """iLQG on the wrong model and the raw readings; in (c), by dead reckoning between fixes."""
    cost = d3roc.QuadraticCost(Q, effort) + d3roc.ChangeCost(CHANGE)
    problem = d3roc.Problem(
        d3roc.Car(BELIEVED, DT), cost, d3roc.StationaryNoise([1e-8] * 4), horizon=HORIZON, **LIMITS
    )
    controller, x, fixes, turns = (
        d3roc.Controller(problem, kl_bound=0),
        reference(seed)[0][0].copy(),
        [],
        [],
    )

    def reckon(y):
        if fixes:
            turns.append(DT * y[4])
            heading = x[2] + turns[-1] / 2
            x[:] = (
                *(x[:2] + DT * y[3] * np.array([np.cos(heading), np.sin(heading)])),
                x[2] + turns[-1],
                y[3],
            )
        if np.isfinite(y[0]):
            chord = np.arctan2(*(y[:2] - fixes[-1])[::-1]) + sum(turns[-5:]) / 2 if fixes else x[2]
            x[:3] = *y[:2], chord
            fixes.append(y[:2])
        return x

    return lambda k, y: controller.step(
        reckon(y) if setting == "c" else y[:4], **window(seed, k)
    ).u[0]


@cache
def logs(setting, seeds=(100, 101, 102)):
    """A minute each, steered gently and with a dither."""

    def run(seed):
        act, rng = plain(seed, setting, [0.1, 100]), np.random.default_rng([seed, 2])
        return episode(lambda k, y: act(k, y) + rng.normal(0, (0.3, 0.01)), seed, setting, 600).log

    return [run(seed) for seed in seeds]


def expert(seed, setting):
    """What a user of acados writes: an EKF with integrating slip, turn and push, feeding iLQG.

    It is given the true sigmas and the true start.
    """
    (white, heading, slip, turn), z, u = EXPERT[setting], ca.SX.sym("z", 7), ca.SX.sym("u", 2)
    c, s = ca.cos(z[2]), ca.sin(z[2])
    rate = ca.vertcat(
        z[3] * c - z[4] * s,
        z[3] * s + z[4] * c,
        z[3] * ca.tan(u[1]) / BELIEVED + z[5],
        u[0] + z[6],
        0,
        0,
        0,
    )
    after = z + DT * ca.Function("f", [z, u], [rate])(z + DT / 2 * rate, u)
    move, see = (
        ca.Function("g", [z, u], [g, ca.jacobian(g, z)])
        for g in (after, ca.vertcat(z[:4], rate[2]))
    )
    model = d3roc.SymbolicModel(ca.Function("f", [z, u], [after]), dt=DT, angles=[2])
    cost = d3roc.QuadraticCost([*Q, 0, 0, 0], R) + d3roc.ChangeCost(CHANGE)
    problem = d3roc.Problem(
        model, cost, d3roc.StationaryNoise([1e-8] * 7), horizon=HORIZON, **LIMITS
    )
    controller = d3roc.Controller(problem, kl_bound=0)
    W, V = (
        np.diag([white, white, heading, white, slip, turn, turn]) ** 2,
        SIGMA[setting] ** 2 + 1e-10,
    )
    x, last = np.r_[reference(seed)[0][0], 0, 0, 0], np.zeros(2)
    P = np.diag([0.3, 0.3, 0.05, 0.3, 5 * slip, 0.1, 0.1]) ** 2

    def act(k, y):
        nonlocal x, P, last
        (expected, H), has = map(np.array, see(x, last)), np.isfinite(y)
        K = P @ H[has].T @ np.linalg.inv(H[has] @ P @ H[has].T + np.diag(V[has]))
        x, P = x + K @ (y - expected.ravel())[has], P - K @ H[has] @ P
        task = window(seed, k)
        task["reference"] = np.pad(task["reference"], [(0, 0), (0, 3)])
        last = controller.step(x, **task).u[0]
        x, A = map(np.array, move(x, last))
        x, P = x.ravel(), A @ (P + P.T) / 2 @ A.T + W
        return last

    return act


def beside_wall(seed, k):
    """A goal 1 m left of the path, beyond a wall that closes in to 0.5 m."""
    task = window(seed, k)
    goal = task["reference"].copy()
    left = np.c_[-np.sin(goal[:, 2]), np.cos(goal[:, 2])]
    levels = (left * goal[:, :2]).sum(axis=1) + 0.5 + max(0, 1 - k / 30)
    goal[:, :2] += left * min(1, k / 40)
    return {**task, "reference": goal, "parameters": {"wall": np.c_[left, levels]}}


def along_wall(setting, seed):
    problem = by_hand(setting, constraints=[moving_wall()], probability=0.95)
    controller = d3roc.Controller(problem, kl_bound=0, warn_of_margin=False)
    return episode(sensing(controller, seed, setting, beside_wall), seed, setting)


@cache
def fitted_beside_wall():
    """Setting (b), as `identify` finds it from three minutes of logs."""
    fit = d3roc.identify(d3roc.read_recording(logs("b"), user_model("b")[1]), ["length"])
    return fit.problem(
        COST, horizon=HORIZON, constraints=[moving_wall()], probability=0.95, **LIMITS
    )


def with_slow_servo(controller, seed):
    """How far it is beyond the wall, with a servo twice as slow as in the logs."""
    run = episode(sensing(controller, seed, "b", beside_wall), seed, "b", servo=2 * SERVO)
    assert np.isfinite(run.cost)
    return run.across[60:] - 0.5


def with_fault(setting, seed, fault):
    """A run, and the estimate's distance from the truth at each step."""
    rng, plans, shift = np.random.default_rng([seed, 3]), [], np.zeros((300, 2))
    if fault == "jump":  # the map is moved under the car, and its task with it
        shift[FAULT:, 1] = 2

    def task(seed, k):
        given = window(seed, k)
        return {**given, "reference": given["reference"] + [*shift[k], 0, 0]}

    controller = d3roc.Controller(by_hand(setting), kl_bound=0)
    # As the expert is, it is told the start: else nothing could show a first fix to be wild.
    controller.reset(state=reference(seed)[0][0], covariance=np.square([0.3, 0.3, 0.05, 0.3]))
    act = sensing(controller, seed, setting, task, plans)

    def spoiled(k, readings):
        readings[:2] += shift[k]
        if fault == "wild" and rng.random() < 0.01:
            angle = rng.uniform(0, 2 * np.pi)
            readings[:2] += 5 * np.cos(angle), 5 * np.sin(angle)
        if fault == "outage" and FAULT - 30 <= k < FAULT:
            readings[:2] = np.nan
        return act(k, readings)

    run = episode(spoiled, seed, setting)
    errors = [plan.x[0, :2] for plan in plans] - shift[: len(plans)] - run.true[:, :2]
    return run, np.hypot(*errors.T)


def recovery(errors):
    """Seconds from the fault until the estimate is right, and stays so for two more."""
    is_right = errors[FAULT:] < RECOVERED
    return DT * next((k for k in range(100) if is_right[k : k + 20].sum() == 20), np.inf)


def uneven(setting, seed, kind):
    """The cost of 30 s in a loop that is "even", or else is "told" of its periods or "untold"."""
    periods = np.random.default_rng([seed, 4]).uniform(0.5, 2, 240)
    periods = np.ones(300) if kind == "even" else periods

    def task(seed, k):
        told = {"elapsed": DT * periods[k - 1]} if kind == "told" and k else {}
        return {**window(seed, periods[:k].sum()), **told}

    controller = d3roc.Controller(by_hand(setting), kl_bound=0.1)
    return episode(sensing(controller, seed, setting, task), seed, setting, periods=periods).cost
