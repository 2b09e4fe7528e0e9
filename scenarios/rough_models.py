"""Plants with a known truth, the rough models that a user would write of them, and their logs."""

from dataclasses import dataclass, field
from functools import cache

import casadi as ca
import numpy as np

import d3roc
from loops import Listening


@dataclass(frozen=True, eq=False)
class Plant:
    sensors: d3roc.Sensors  # true, with the true model
    noise: d3roc.NoiseModel
    cost: d3roc.Cost
    goals: np.ndarray  # the spread of the goals about x0
    x0: np.ndarray
    options: dict = field(default_factory=dict)

    @property
    def truth(self):
        return self.sensors.model.parameter_values()

    def problem(self, **options):
        return d3roc.Problem(
            self.sensors.model,
            self.cost,
            self.noise,
            sensors=self.sensors,
            **{"horizon": 25, **self.options, **options},
        )

    def rough(self, *factors):
        """Sensors with no sigma, on a model whose parameters are off by these factors."""
        guesses = {
            name: value * factor
            for (name, value), factor in zip(self.truth.items(), factors, strict=False)
        }
        return self.sensors.replace(model=self.sensors.model.with_parameters(guesses), sigma=None)

    def drive(self, problem, seed, steps=400, noise=None, **hardware):
        """The true plant under a controller for `problem`: a recording, and the mean cost."""
        true, rng = self.problem(**hardware), np.random.default_rng([seed, 7])
        goals = self.x0 + (self.goals * rng.uniform(-1, 1, (steps // 50 + 1, len(self.x0)))).repeat(
            50, 0
        )
        controller = Listening(problem)
        result = d3roc.evaluate(
            {"own": controller},
            self.x0,
            steps=steps,
            runs=1,
            noise=noise or self.noise,
            plant=true.model,
            hardware=true,
            delay_steps=true.delay_steps,
            reference=goals,
            seed=seed,
            workers=1,
        )["own"]
        if result.failures:
            return None, np.inf
        return d3roc.Recording(
            np.arange(steps) * true.model.dt, controller.readings, result.u[0]
        ), result.costs[0] / steps

    def log(self, seed, steps=400, noise=None, **hardware):
        """From a closed loop, with no dither."""
        return self.drive(self.problem(**hardware), seed, steps, noise, **hardware)[0]


def symbolic(rate, n, dt, truth, **options):
    x, u, p = ca.SX.sym("x", n), ca.SX.sym("u"), ca.SX.sym("p", len(truth))
    f = ca.Function("f", [x, u, p], [ca.vertcat(*rate(*x.elements(), u, *p.elements()))])
    return d3roc.SymbolicModel(f, dt=dt, integrator="rk4", parameters=truth, **options)


@cache
def pendulum():
    """One encoder."""
    model = symbolic(
        lambda q, v, u, pull, drag, motor: (v, motor * u - pull * ca.sin(q) - drag * v),
        2,
        0.05,
        {"pull": 9.0, "drag": 0.8, "motor": 3.0},
    )
    noise, cost = d3roc.StationaryNoise([0, 0.03**2]), d3roc.QuadraticCost([10, 0.3], [0.2])
    return Plant(d3roc.Sensors(model, [0], sigma=0.005), noise, cost, np.array([1, 0]), np.zeros(2))


@cache
def cart_pole():
    """Upright, with two encoders. A gust pushes the cart and the pole together."""

    def rate(x, q, v, w, u, cart, pole, length):
        push = (u + pole * ca.sin(q) * (length * w**2 - 9.81 * ca.cos(q))) / (
            cart + pole * ca.sin(q) ** 2
        )
        return v, w, push, (9.81 * ca.sin(q) - push * ca.cos(q)) / length

    model = symbolic(rate, 4, 0.02, {"cart": 1.0, "pole": 0.3, "length": 0.5})
    gust = np.array([0, 0, 0.01, -0.02])
    noise = d3roc.StationaryNoise(np.outer(gust, gust) + np.diag([0, 0, 4e-6, 2e-5]))
    cost = d3roc.QuadraticCost([5, 5, 1, 0.3], [0.03], [100, 300, 50, 20])
    return Plant(
        d3roc.Sensors(model, [0, 1], sigma=[1e-3, 2e-3]),
        noise,
        cost,
        np.array([0.3, 0, 0, 0]),
        np.zeros(4),
        {"horizon": 50},
    )


@cache
def heater():
    """In kelvin. The element's own temperature is not measured."""

    def rate(element, block, u, power, contact, loss):
        return power * u - contact * (element - block), 0.3 * contact * (element - block) - loss * (
            block - 295
        )

    model = symbolic(rate, 2, 2.0, {"power": 0.01, "contact": 0.05, "loss": 0.004})
    noise, cost = (
        d3roc.StationaryNoise([0.02**2, 0.01**2]),
        d3roc.QuadraticCost([0, 1], [2e-4], u_ref=[30]),
    )
    return Plant(
        d3roc.Sensors(model, [1], sigma=0.05),
        noise,
        cost,
        np.array([0, 5]),
        np.array([323.0, 317]),
        {"u_min": 0, "u_max": 100},
    )


@cache
def sticky_drive():
    """Its dry friction is sharper than the rough model's can be."""

    def model(sharpness):
        return symbolic(
            lambda q, v, u, motor, dry, viscous: (
                v,
                motor * u - dry * ca.tanh(sharpness * v) - viscous * v,
            ),
            2,
            0.01,
            {"motor": 10.0, "dry": 3.0, "viscous": 2.0},
            substeps=4,
        )

    noise, cost = d3roc.StationaryNoise([0, 1e-6]), d3roc.QuadraticCost([300, 1], [0.3])
    plant = Plant(
        d3roc.Sensors(model(100), [0], sigma=1e-5), noise, cost, np.array([0.4, 0]), np.zeros(2)
    )
    return plant, d3roc.Sensors(model(20), [0])
