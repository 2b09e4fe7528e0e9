"""Grey-box models of real cars, with their logs from ../shared/data.

Each function gives the sensors with their model, the runs to fit, and a held-out run.
"""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pandas as pd

import d3roc
from real_car import DATA

DT = 0.1
STEERING = {
    "steer_gain": 1,
    "steer_offset": 0,
    "steer_lag": 0.1,
    "understeer": 0,
    "arm": 0,
    "skew": 0,
}


def bicycle(wheelbase, guesses, controls, seen, speed_rates, more_states=()):
    """A servo, understeer, and a sensor that is neither on the rear axle nor straight."""
    states = ["x", "y", "yaw", "v", "wheel", *more_states]
    vectors = [ca.SX.sym("z", len(names)) for names in (states, controls, guesses)]
    named = zip([*states, *controls, *guesses], ca.vertcat(*vectors).elements(), strict=True)
    z = SimpleNamespace(**{"steer_cubic": 0, "slip": 0, **dict(named)})
    angle = z.steer_gain * z.wheel + z.steer_cubic * z.wheel**3 + z.steer_offset
    turn = z.v * ca.tan(angle) / (wheelbase + z.understeer * z.v**2)
    across, c, s = turn * (z.arm - z.slip * z.v**2) + z.skew * z.v, ca.cos(z.yaw), ca.sin(z.yaw)
    push, *more = speed_rates(z)
    rate = ca.vertcat(
        z.v * c - across * s,
        z.v * s + across * c,
        turn,
        push,
        (z.steer - z.wheel) / z.steer_lag,
        *more,
    )
    model = d3roc.SymbolicModel(
        ca.Function("f", vectors, [rate]),
        dt=DT,
        integrator="rk4",
        substeps=2,
        state_names=states,
        control_names=controls,
        angles=["yaw"],
        parameters=guesses,
    )
    return d3roc.Sensors(model, states[:seen])


def on_grid(times, readings, command_times, commands, span=(0, np.inf)):
    """Readings at each step, and each command's mean over the step that follows."""
    times, command_times = (np.array(each) - times[0] for each in (times, command_times))
    edges = np.arange(
        max(span[0], command_times[0]), min(span[1], times[-1], command_times[-1]), DT
    )
    frame = pd.DataFrame(
        {name: np.interp(edges[:-1], times, own) for name, own in readings.items()}
    )
    for name, own in commands.items():
        sums = np.cumsum(np.r_[0, np.diff(command_times) * np.array(own)[:-1]])
        frame[name] = np.diff(np.interp(edges, command_times, sums)) / DT
    return frame.assign(t=edges[:-1])


def case(sensors, runs):
    recording = d3roc.read_recording(runs, sensors)
    return recording[recording.runs < len(runs) - 1], recording[recording.runs == len(runs) - 1]


def genesis():
    def run(name):
        log = pd.read_csv(DATA / "genesis" / f"{name}.csv")
        readings = {"x": log.x, "y": log.y, "yaw": np.unwrap(log.psi), "v": log.v}
        return on_grid(log.t, readings, log.t, {"a": log.a, "steer": log.df})

    def speed_rates(z):  # the logged acceleration is low-passed, so the speed leads it
        jerk = (z.a - z.slow_a) / 0.2
        return z.a_gain * z.a + z.a_offset + z.a_lead * jerk, jerk

    guesses = {**STEERING, "slip": 0, "a_gain": 1, "a_offset": 0, "a_lead": 0}
    sensors = bicycle(3.02, guesses, ["a", "steer"], 4, speed_rates, ["slow_a"])
    return case(sensors, [run(name) for name in ("cpg_fast_lap", "rfs_path1", "rfs_path2")])


def dart_runs():
    """The second is twice as fast as the first."""

    def run(number, span):
        log = pd.read_csv(DATA / "dart" / f"free_driving_{number}.csv")
        readings = {
            "x": log["vicon x"],
            "y": log["vicon y"],
            "yaw": np.unwrap(log["vicon yaw"]),
            "v": log["vel encoder"],
        }
        commands = {"throttle": log.throttle * log.safety_value, "steer": log.steering}
        return on_grid(log["vicon time"], readings, log["vicon time"], commands, span)

    return [run(1, (10, 65)), run(2, (24, 66))]


def dart():
    def speed_rates(z):
        return [z.motor * z.throttle - z.friction - z.v * (z.drag + z.scrub * z.wheel**2)]

    guesses = {
        **STEERING,
        "steer_gain": 0.3,
        "steer_cubic": 0,
        "slip": 0,
        "motor": 5,
        "friction": 0.5,
        "drag": 1,
        "scrub": 0,
    }
    sensors = bicycle(0.1735, guesses, ["throttle", "steer"], 4, speed_rates)
    return case(sensors, dart_runs())


def f1tenth():
    """The wheels' measured speed drives the model, since the logged command is far from it."""

    def run(name, span):
        poses, commands = (
            pd.read_csv(DATA / "f1tenth" / f"{name}_{part}Data.csv")
            for part in ("pfOdom", "command")
        )
        t, sent = (each.s - poses.s[0] + each.ns / 1e9 for each in (poses, commands))
        readings = {
            "x": poses.x,
            "y": poses.y,
            "yaw": np.unwrap(2 * np.arctan2(poses["q.z"], poses["q.w"])),
        }
        return on_grid(
            t,
            readings,
            sent,
            {"speed": np.interp(sent, t, poses.vx), "steer": commands.delta},
            span,
        )

    guesses = {**STEERING, "speed_gain": 1, "speed_lag": 0.1}
    sensors = bicycle(
        0.32,
        guesses,
        ["speed", "steer"],
        3,
        lambda z: [(z.speed_gain * z.speed - z.v) / z.speed_lag],
    )
    return case(sensors, [run("DS2", (0, 114)), run("DS3", (4, 124))])


def rc_car():
    """It drifts and reverses, and its model is only the built-in one."""
    sensors = d3roc.Sensors(d3roc.Car(0.3, DT, noise_frame="body"), ["x", "y", "yaw", "v"])
    return case(sensors, [DATA / "rc_car" / f"train_{n}.csv" for n in (1, 2)])


def fit_and_validate(car, **options):
    fitted, held_out = car()
    fit = d3roc.identify(fitted, list(fitted.sensors.model.parameter_values()), **options)
    return fit, fit.validate(held_out, ahead=10)
