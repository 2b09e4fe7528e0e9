"""A slide with stiction and drag, behind an amplifier's dead zone. Its model has none of those."""

import numpy as np

import d3roc
from rough_models import symbolic

DT, HORIZON, SUBSTEPS = 0.02, 15, 10
MASS, FRICTION, DEAD_ZONE, DRAG = 2.0, 3.0, 1.0, 1.5
COST = d3roc.QuadraticCost([1e4, 10], [0.01]) + d3roc.ChangeCost([0.02])
TASK = {"horizon": HORIZON, "u_min": -40, "u_max": 40}
UNKNOWN = ["mass", "viscous"]


def sensors():
    model = symbolic(
        lambda _, speed, force, mass, viscous: (speed, (force - viscous * speed) / mass),
        2,
        DT,
        {"mass": 1.5, "viscous": 1.0},
        state_names=["position", "speed"],
        control_names=["force"],
    )
    return d3roc.Sensors(model, ["position"])


def moved(state, command):
    position, speed = state
    push, h = command - np.clip(command, -DEAD_ZONE, DEAD_ZONE), DT / SUBSTEPS
    for _ in range(SUBSTEPS):
        speed += h * (push - speed - DRAG * speed * abs(speed)) / MASS
        speed -= np.clip(speed, -h * FRICTION / MASS, h * FRICTION / MASS)
        position += h * speed
    return np.array([position, speed])


def reference(seed, steps, size=1.0):
    rng, t = np.random.default_rng([seed, 0]), DT * np.arange(steps + HORIZON + 1)
    waves = [0.25, 0.08] * np.sin(
        t[:, None] * rng.uniform([1, 2.7], [1.4, 3.8]) + rng.random(2) * 7
    )
    position = size * t.clip(max=1) * waves.sum(axis=1)
    return np.c_[position, np.gradient(position, DT)]


def run(act, seed, steps, size=1.0):
    """The recording, and the true cost of a step. `act` gets a reading, the state and the goals."""
    rng, goals, state, rows = (
        np.random.default_rng([seed, 1]),
        reference(seed, steps, size),
        [0, 0],
        [],
    )
    for k in range(steps):
        reading = state[0] + 2e-4 * rng.normal()
        command = float(act(reading, state, goals[k : k + HORIZON + 1]))
        rows.append([reading, command, *(state - goals[k])])
        state = moved(state, command)
    y, u, off, too_fast = np.array(rows).T
    costs = 1e4 * off**2 + 10 * too_fast**2 + 0.01 * u**2 + 0.02 * np.diff(u, prepend=0) ** 2
    return d3roc.Recording(DT * np.arange(steps), y[:, None], u[:, None]), costs[25:].mean() / 2


def log(seed=100, steps=1500, size=1.0):
    """Under a PD controller with dither."""
    rng = np.random.default_rng([seed, 2])

    def act(reading, state, goals):
        return 150 * (goals[0, 0] - reading) + 15 * (goals[0, 1] - state[1]) + 1.5 * rng.normal()

    return run(act, seed, steps, size)[0]


def fit(**options):
    return d3roc.identify(log(), UNKNOWN, sensors=sensors(), **options)


def stepping(controller):
    controller.reset(state=[0, 0], covariance=[1e-6, 1e-6])
    return lambda y, _, goals: controller.step(measurement=[y], reference=goals).u[0, 0]


def cost(controller, seeds=(1, 2, 3), size=1.0):
    return np.mean([run(stepping(controller), seed, 300, size)[1] for seed in seeds])
