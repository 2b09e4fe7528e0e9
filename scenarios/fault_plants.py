"""Robots for the fault campaign. Each has a controller that was fitted to its own logs."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

import d3roc
import sensed_drone

MAP = np.array([5e5, 5e6])  # as UTM coordinates are


@dataclass(frozen=True, eq=False)
class Robot:
    """The truth, and the task. Times are in seconds."""

    sensors: d3roc.Sensors  # with the true model
    guesses: dict
    noise: np.ndarray  # its standard deviations
    lag: float
    offsets: list
    cost: d3roc.Cost
    options: dict
    x0: list
    u0: list  # the command that the task needs, roughly
    task: Callable  # origin -> the reference, and the error of a state
    groups: list  # of readings that fail together
    jump: list  # of the state
    speeds: list  # the states that are zero while it is held
    lost: float  # an error
    wrecked: float = 200.0  # the error at which a run ends
    onsets: tuple = (6.0, 9.3, 13.1)
    lengths: tuple = (0.3, 1.5, 5.0)
    has_position: bool = True

    @property
    def model(self):
        return self.sensors.model

    def start(self, origin):
        x = np.array(self.x0, float)
        x[:2] += origin
        return x

    def problem(self):
        """The true one."""
        noise = d3roc.StationaryNoise(self.noise**2)
        return d3roc.Problem(
            self.model, self.cost, noise, sensors=self.sensors, lags=self.lag, **self.options
        )


class Simulation:
    """Runs with one seed get the same noise at each step."""

    def __init__(self, robot, origin, seed, steps):
        self.robot, self.x, self.actuators = robot, robot.start(origin), np.array(robot.u0, float)
        process, sensing = (np.random.default_rng([seed, part]) for part in range(2))
        self._shocks = robot.noise * process.standard_normal((steps, robot.model.n))
        sensors = robot.sensors
        self._errors = sensors.sigma * sensing.standard_normal((steps, sensors.k))
        self._errors[np.arange(steps)[:, None] % np.array(sensors.every) > 0] = np.nan
        self._read = list(sensors.states)
        self._decay = np.exp(-robot.model.dt / robot.lag)
        self._mean_share = (1 - self._decay) * robot.lag / robot.model.dt

    def measure(self, step):
        return self.x[self._read] + self._errors[step]

    def move(self, step, command, is_held=False):
        gap, robot = self.actuators - command, self.robot
        self.actuators = command + self._decay * gap
        if is_held:
            self.x[robot.speeds] = 0
            return
        acting = command + self._mean_share * gap + robot.offsets
        self.x = robot.model.native.step(self.x, acting)[0] + self._shocks[step]


def _ring(radius, speed, height=()):
    turn = np.linspace(0, 2 * np.pi, 240, endpoint=False)

    @cache
    def task(origin):
        center = np.add(origin, [0, radius])
        points = center + radius * np.c_[np.sin(turn), -np.cos(turn)]
        path = d3roc.Path(np.c_[points, np.tile(height, (len(turn), 1))], speed, closed=True)

        def error(x):
            return math.hypot(math.dist(x[:2], center) - radius, *(x[2 : 2 + len(height)] - height))

        return path, error

    return task


def _car(seen, sigma, every, groups):
    return Robot(
        d3roc.Sensors(d3roc.Car(0.3, 0.1), seen, sigma=sigma, every=every),
        {"length": 0.35},
        np.array([0.003, 0.003, 0.003, 0.01]),
        0.15,
        [0.05, 0.01],
        d3roc.QuadraticCost([10, 10, 5, 1], [0.1, 5]),
        {"horizon": 15, "u_min": [-4, -0.5], "u_max": [3, 0.5]},
        [0, 0, 0, 1.5],
        [0, 0.06],
        _ring(5, 1.5),
        groups,
        jump=[0.6, -0.8, 0, 0],
        speeds=[3],
        lost=2.0,
    )


def car():
    return _car(["x", "y", "yaw", "v"], [0.02, 0.02, 0.02, 0.05], 1, [[0, 1], [2], [3]])


def car_without_compass():
    """Its fixes come at 2 Hz."""
    return _car(["x", "y", "v"], [0.02, 0.02, 0.05], [5, 5, 1], [[0, 1], [2]])


def differential_drive():
    return Robot(
        d3roc.Sensors(d3roc.Unicycle(0.1), [0, 1, 2], sigma=0.01),
        {},
        np.full(3, 0.002),
        0.15,
        [0.01, -0.02],
        d3roc.QuadraticCost([10, 10, 1], [1, 1]),
        {"horizon": 20, "u_min": [-1, -2], "u_max": [1, 2]},
        [0, 0, 0],
        [0.5, 0.17],
        _ring(3, 0.5),
        [[0, 1], [2], [0, 1, 2]],
        jump=[0.4, -0.5, 0.5],
        speeds=[],
        lost=1.5,
    )


def drone():
    """The Crazyflie's equations with its true parameters, on a circle at a height of 1 m."""
    model = sensed_drone.user_model(sensed_drone.TRUTH, compile=True)[0]
    return Robot(
        d3roc.Sensors(model, sensed_drone.SEEN, sigma=sensed_drone.SIGMA),
        sensed_drone.GUESS,
        np.array([0] * 7 + [0.005] * 3 + [0.02] * 3),
        sensed_drone.LAG,
        [0.01, 0, -0.01, 0.02],
        sensed_drone.COST,
        {"horizon": sensed_drone.HORIZON, **sensed_drone.LIMITS},
        [0, 0, 1, 1, 0, 0, 0, 0.5, *[0] * 5],
        [1] * 4,
        _ring(1, 0.5, height=[1]),
        [[0, 1, 2], [3, 4, 5], [6, 7, 8]],
        jump=[0.2, -0.2, 0.1, *[0] * 10],
        speeds=list(range(7, 13)),
        lost=2.0,
        wrecked=10.0,
        onsets=(1.5, 2.14, 3.0),
        lengths=(0.06, 0.3, 1.0),
    )


def tanks():
    """A pump fills the first of two tanks in a row, and the second's level is to be held."""
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p", 2)
    flows = p * ca.sqrt(ca.fmax(x, 1e-3))
    rate = ca.Function("f", [x, u, p], [ca.vertcat(u - flows[0], flows[0] - flows[1])])
    valves = {"upper": 0.5, "lower": 0.4}
    model = d3roc.SymbolicModel(rate, dt=0.2, integrator="rk4", parameters=valves)
    return Robot(
        d3roc.Sensors(model, [0, 1], sigma=0.005),
        {"upper": 0.6, "lower": 0.35},
        np.full(2, 0.002),
        0.3,
        [0.01],
        d3roc.QuadraticCost([0, 10], [0.3], u_ref=[0.39]),
        {"horizon": 25, "u_min": 0, "u_max": 1},
        [0.64, 1],
        [0.39],
        lambda origin: (np.array([0.64, 1]), lambda x: abs(x[1] - 1)),
        [[0], [1], [0, 1]],
        jump=[0.3, -0.2],
        speeds=[],
        lost=0.6,
        lengths=(0.6, 2.0, 6.0),
        has_position=False,
    )


ROBOTS = {
    make.__name__: cache(make)
    for make in (car, car_without_compass, differential_drive, drone, tanks)
}


def _log(robot, seed, steps=600):
    """The task, with a dither on the commands."""
    simulation, rng = Simulation(robot, (0, 0), seed, steps), np.random.default_rng([seed, 2])
    controller, reference = d3roc.Controller(robot.problem(), kl_bound=0), robot.task((0, 0))[0]
    low, high = controller.problem.u_min, controller.problem.u_max
    wave, readings, commands = np.zeros(robot.model.m), [], []
    for step in range(steps):
        readings.append(simulation.measure(step))
        sent = commands[-1] if commands else robot.u0
        plan = controller.step(measurement=readings[-1], reference=reference, applied=sent)
        wave = 0.9 * wave + 0.44 * rng.standard_normal(len(wave))
        commands.append(np.clip(plan.u[0] + 0.06 * (high - low) * wave, low, high))
        simulation.move(step, commands[-1])
    return d3roc.Recording(np.arange(steps) * robot.model.dt, readings, commands)


@cache
def fitted_problem(name):
    robot = ROBOTS[name]()
    rough = robot.sensors.replace(model=robot.model.with_parameters(robot.guesses), sigma=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit = d3roc.identify(
            _log(robot, 1000), list(robot.guesses), sensors=rough, threads=1, progress=False
        )
    return fit.problem(robot.cost, **robot.options)
