"""Standard optimal control problems, written from their equations, and IPOPT's answer to them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import casadi as ca
import numpy as np

import cart_pole
import d3roc
import oracles
from d3roc.models import integrate

GRAVITY = 9.81


@dataclass
class Task:
    """`rate`, `stage` and `terminal` take and return CasADi expressions."""

    rate: Callable
    dt: float
    horizon: int
    stage: Callable
    terminal: Callable
    x0: list
    goal: list
    u_min: list
    u_max: list
    deviation: list  # of the noise
    trim: list | None = None  # the control that holds the goal
    cost: d3roc.Cost | None = None  # the same as `stage` and `terminal`, from the built-in terms
    integrator: str = "rk4"
    options: dict = field(default_factory=dict)
    steps: int = 150
    constraints: list = field(default_factory=list)  # functions h(x, u), or h(x) for the end alone
    reach: list | float = 0.1  # how near to the goal a closed loop must stay

    def functions(self):
        x, u = ca.SX.sym("x", len(self.x0)), ca.SX.sym("u", len(self.u_min))
        step = integrate(lambda state: self.rate(state, u), x, self.dt, self.integrator)
        outputs = [([x, u], step), ([x, u], self.stage(x, u)), ([x], self.terminal(x))]
        return [ca.Function("f", inputs, [output]) for inputs, output in outputs]

    def constraint_functions(self, factor=1.0):
        x, u = ca.SX.sym("x", len(self.x0)), ca.SX.sym("u", len(self.u_min))
        arguments = [[x, u][: h.__code__.co_argcount] for h in self.constraints]
        return [
            ca.Function("h", some, [factor * h(*some)])
            for h, some in zip(self.constraints, arguments, strict=True)
        ]

    def problem(self, factor=1.0):
        step, stage, terminal = self.functions()
        return d3roc.Problem(
            d3roc.SymbolicModel(step, dt=self.dt, **self.options),
            self.cost or d3roc.SymbolicCost(stage, terminal),
            d3roc.StationaryNoise(np.square(self.deviation)),
            horizon=self.horizon,
            u_min=self.u_min,
            u_max=self.u_max,
            constraints=[
                d3roc.SymbolicConstraint(*([None, h] if h.n_in() == 1 else [h]))
                for h in self.constraint_functions(factor)
            ],
        )

    def guess(self):
        """A straight line to the goal, bent a little so that no symmetry holds it."""
        bend = 0.05 * np.sin(np.linspace(0, np.pi, self.horizon + 1))[:, None]
        trim = np.zeros(len(self.u_min)) if self.trim is None else self.trim
        return np.linspace(self.x0, self.goal, self.horizon + 1) + bend, trim

    def ipopt(self, near=None):
        """The least cost by multiple shooting, from `guess` or from a plan."""
        step, stage, terminal = self.functions()
        program, horizon = ca.Opti(), self.horizon
        x, u = (
            program.variable(len(self.x0), horizon + 1),
            program.variable(len(self.u_min), horizon),
        )
        program.minimize(ca.sum2(stage.map(horizon)(x[:, :-1], u)) + terminal(x[:, -1]))
        program.subject_to([x[:, 0] == self.x0, x[:, 1:] == step.map(horizon)(x[:, :-1], u)])
        for j, (lower, upper) in enumerate(zip(self.u_min, self.u_max, strict=True)):
            program.subject_to(program.bounded(lower, u[j, :], upper))
        for h in self.constraint_functions():
            for t in range(horizon + 1) if h.n_in() == 2 else []:
                reads_control = h.which_depends(h.name_in(1), h.name_out(), 1, True)[0]
                if t < horizon if reads_control else t > 0:
                    program.subject_to(h(x[:, t], u[:, min(t, horizon - 1)]) <= 0)
            if h.n_in() == 1:
                program.subject_to(h(x[:, -1]) <= 0)
        states, trim = self.guess()
        program.set_initial(x, states.T)
        program.set_initial(u, np.tile(trim, (horizon, 1)).T + 1e-3)
        if near is not None:
            program.set_initial(x, near.x.T)
            program.set_initial(u, near.u.T)
        quiet = {"print_level": 0, "sb": "yes", "max_iter": 1000}
        program.solver("ipopt", {"print_time": False, "expand": True}, quiet)
        return program.solve().value(program.f)


def quadratic(Q, R, Qf, goal, trim=None, angles=(), obstacle=None):
    usual = np.zeros(len(R)) if trim is None else trim
    cost = d3roc.QuadraticCost(Q, R, Qf, goal=goal, u_ref=usual)

    def state_cost(weights, x):
        error = x - ca.DM(goal)
        for i in angles:
            error[i] = ca.atan2(ca.sin(error[i]), ca.cos(error[i]))
        value = ca.dot(ca.DM(weights), error**2) / 2
        if obstacle:
            depth = obstacle.radius - ca.norm_2(x[:2] - obstacle.center)
            value += obstacle.weight / 2 * ca.fmax(depth, 0) ** 2
        return value

    return {
        "stage": lambda x, u: state_cost(Q, x) + ca.dot(ca.DM(R), (u - ca.DM(usual)) ** 2) / 2,
        "terminal": lambda x: state_cost(Qf, x),
        "cost": cost + obstacle if obstacle else cost,
        "goal": goal,
        "trim": trim,
        "options": {"angles": angles},
    }


def pole(angle, horizon):
    return Task(
        cart_pole.rate,
        0.05,
        horizon,
        cart_pole.stage,
        cart_pole.terminal,
        [0, angle, 0, 0],
        [0] * 4,
        [-8],
        [8],
        [3e-4, 3e-4, 1e-2, 2e-2],
        options={"angles": [1]},
        steps=200,
        reach=[0.3, 0.1, 0.5, 0.5],
    )


def acrobot(x0, horizon):
    """Spong's, with the angles measured from upright."""

    def rate(x, u):
        first, second, spin1, spin2 = ca.vertsplit(x)
        coupling, inertia = 0.5, 1 / 3
        mass = ca.blockcat(
            [
                [
                    2 * inertia + 1 + 2 * coupling * ca.cos(second),
                    inertia + coupling * ca.cos(second),
                ],
                [inertia + coupling * ca.cos(second), inertia],
            ]
        )
        swing = coupling * ca.sin(second) * ca.vertcat((2 * spin1 + spin2) * spin2, -(spin1**2))
        outer = 0.5 * GRAVITY * ca.sin(first + second)
        weight = ca.vertcat(1.5 * GRAVITY * ca.sin(first) + outer, outer)
        return ca.vertcat(spin1, spin2, ca.solve(mass, swing + weight + ca.vertcat(0, u)))

    costs = quadratic([1, 1, 0.1, 0.1], [0.01], [100, 100, 10, 10], [0] * 4, angles=[0, 1])
    return Task(
        rate,
        0.05,
        horizon,
        x0=x0,
        u_min=[-20],
        u_max=[20],
        deviation=[1e-4, 1e-4, 1e-3, 1e-3],
        reach=[0.1, 0.2, 0.5, 1],
        steps=200,
        **costs,
    )


def reactor():
    """An exothermic stirred tank at its unstable steady state: mol/l, kelvin and minutes."""

    def rate(x, coolant):
        reaction = 7.2e10 * ca.exp(-8750 / x[1]) * x[0]
        heat = 5e4 / 239 * reaction + 5e4 / 23_900 * (coolant - x[1])
        return ca.vertcat(1 - x[0] - reaction, 350 - x[1] + heat)

    costs = quadratic([100, 0.1], [0.01], [1000, 1], [0.5, 350], trim=[300])
    return Task(
        rate,
        0.02,
        60,
        x0=[0.877, 324.5],
        u_min=[250],
        u_max=[350],
        deviation=[5e-4, 0.05],
        reach=[0.02, 1],
        steps=250,
        **costs,
    )


def car_rate(x, u):
    return ca.vertcat(*oracles.car_rate(x, u, ca))


def parking():
    costs = quadratic([1, 5, 0.5, 0.1], [0.05, 0.05], [100, 300, 50, 10], [0] * 4, angles=[2])
    return Task(
        car_rate,
        0.1,
        40,
        x0=[0, 1, 0, 0],
        u_min=[-2, -0.6],
        u_max=[2, 0.6],
        deviation=[1e-3] * 4,
        integrator="euler",
        reach=0.2,
        **costs,
    )


def head_on(x0):
    obstacle = d3roc.Obstacle([2.5, 0], 0.6, weight=300)
    costs = quadratic([1, 1, 0, 0.3], [0.1, 1], [1, 1, 0, 0.3], [5, 0, 0, 0], obstacle=obstacle)
    return Task(
        car_rate,
        0.1,
        20,
        x0=x0,
        u_min=[-4, -0.5],
        u_max=[3, 0.5],
        deviation=[1e-3] * 4,
        integrator="euler",
        reach=[0.2, 0.3, 9, 0.1],
        **costs,
    )


def sideways():
    def rate(x, u):
        return ca.vertcat(u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1])

    costs = quadratic([5, 5, 0.1], [0.1, 0.1], [5, 5, 0.1], [0, 1, 0], angles=[2])
    return Task(
        rate,
        0.1,
        20,
        x0=[0, 0, 0],
        u_min=[-2, -3],
        u_max=[2, 3],
        deviation=[1e-3] * 3,
        integrator="euler",
        reach=[0.1, 0.2, 0.2],
        **costs,
    )


def quadrotor_rate(x, thrusts):
    """Position, quaternion, velocity and spin; a kilogram, with linear and quadratic drag."""
    (w, axis), velocity, spin = (x[3], x[4:7]), x[7:10], x[10:]
    up = ca.vertcat(
        2 * (x[4] * x[6] + w * x[5]), 2 * (x[5] * x[6] - w * x[4]), 1 - 2 * ca.sumsqr(x[4:6])
    )
    inertia = ca.DM([0.008, 0.008, 0.014])
    torque = (
        ca.DM([[0, 0.17, 0, -0.17], [-0.17, 0, 0.17, 0], [0.016, -0.016, 0.016, -0.016]]) @ thrusts
    )
    return ca.vertcat(
        velocity,
        -ca.dot(axis, spin) / 2,
        (w * spin + ca.cross(axis, spin)) / 2,
        up * ca.sum1(thrusts) - ca.DM([0, 0, GRAVITY]),
        (torque - ca.cross(spin, inertia * spin)) / inertia,
    )


def quadrotor(degrees):
    def terminal(x):
        return (
            5 * ca.sumsqr(x[:3])
            + 10 * ca.sumsqr(x[4:7])
            + 0.5 * ca.sumsqr(x[7:10])
            + 0.05 * ca.sumsqr(x[10:])
        )

    half = np.radians(degrees) / 2
    return Task(
        quadrotor_rate,
        0.05,
        30,
        lambda x, u: terminal(x) + 0.05 * ca.sumsqr(u - GRAVITY / 4),
        lambda x: 10 * terminal(x),
        [1, 0.5, 0, np.cos(half), np.sin(half), *[0] * 8],
        [0, 0, 0, 1, *[0] * 9],
        [0] * 4,
        [4] * 4,
        [0] * 7 + [5e-3] * 6,
        trim=[GRAVITY / 4] * 4,
        options={"quaternions": [[3, 4, 5, 6]]},
        reach=0.15,
        steps=120,
    )


def pacejka():
    """A saloon car changes lanes at 20 m/s: offset, heading, speed along and across, and spin."""

    def rate(x, u):
        _, heading, along, across, spin = ca.vertsplit(x)
        mass, inertia, to_front, to_rear = 1500, 2500, 1.2, 1.5

        def force(slip, load):
            return 0.9 * load * mass * GRAVITY * ca.sin(1.3 * ca.atan(10 * slip))

        front = force(u[1] - ca.atan((across + to_front * spin) / along), to_rear / 2.7)
        rear = force(-ca.atan((across - to_rear * spin) / along), to_front / 2.7)
        return ca.vertcat(
            along * ca.sin(heading) + across * ca.cos(heading),
            spin,
            u[0] - front * ca.sin(u[1]) / mass + across * spin,
            (rear + front * ca.cos(u[1])) / mass - along * spin,
            (to_front * front * ca.cos(u[1]) - to_rear * rear) / inertia,
        )

    weights = [2, 5, 1, 0.1, 0.5]
    costs = quadratic(weights, [0.1, 20], np.multiply(weights, 10), [0, 0, 20, 0, 0], angles=[1])
    return Task(
        rate,
        0.05,
        40,
        x0=[3.5, 0, 20, 0, 0],
        u_min=[-6, -0.4],
        u_max=[3, 0.4],
        deviation=[2e-3, 2e-4, 5e-3, 5e-3, 2e-3],
        **costs,
    )


TASKS = {
    **{f"pole hanging, {h}": pole(np.pi, h) for h in (20, 50, 100, 200)},
    **{f"pole upright, {h}": pole(0.01, h) for h in (20, 50, 200)},
    "acrobot hanging": acrobot([np.pi, 0, 0, 0], 60),
    "acrobot near the top": acrobot([0.05, -0.05, 0, 0], 60),
    "reactor": reactor(),
    "parking": parking(),
    "quadrotor level": quadrotor(0),
    "quadrotor at 120 degrees": quadrotor(120),
    "quadrotor at 170 degrees": quadrotor(170),
    "pacejka": pacejka(),
    "head-on at rest": head_on([0, 0, 0, 0]),
    "head-on at speed": head_on([1, 0, 0, 2]),
    "goal to the side": sideways(),
}


def constrained_car():
    costs = quadratic([1, 1, 0, 0.3], [0.1, 1], [1, 1, 0, 0.3], [0] * 4)
    return Task(
        car_rate,
        0.1,
        20,
        x0=[5, 5, -0.75 * np.pi, 0],
        u_min=[-4, -0.6],
        u_max=[4, 0.6],
        integrator="euler",
        deviation=[0.01, 0.01, 0.005, 0.02],
        steps=40,
        constraints=[
            lambda x, u: x[3] - 3,
            lambda x, u: 0.8 - ca.norm_2(x[:2] - ca.DM([2.6, 2.3])),
        ],
        **costs,
    )


def point_mass(*constraints):
    costs = quadratic([1, 1, 0.1, 0.1], [0.01, 0.02], [1, 1, 0.1, 0.1], [0] * 4)
    return Task(
        lambda x, u: ca.vertcat(x[2:], u),
        0.1,
        25,
        x0=[4, 1, 0, 3],
        u_min=[-20] * 2,
        u_max=[20] * 2,
        deviation=[1e-3] * 4,
        constraints=list(constraints),
        steps=60,
        **costs,
    )


def pillar(center):
    return lambda x, u: 0.5**2 - ca.sumsqr(x[:2] - ca.DM(center))


CONSTRAINED = {
    "car": constrained_car(),
    "short rail": replace(
        pole(np.pi, 50), constraints=[lambda x, u: ca.vertcat(x[0] - 0.4, -0.4 - x[0])], steps=100
    ),
    "reactor": replace(reactor(), constraints=[lambda x, u: x[1] - 349], steps=150),
    "pillars": replace(
        quadrotor(0),
        x0=[4, 0.3, 0, 1, *[0] * 9],
        constraints=[pillar([2.8, 0.4]), pillar([1.2, -0.3])],
        steps=80,
    ),
    "friction circle": point_mass(lambda x, u: ca.sumsqr(u) - 3**2),
    "terminal set": replace(
        point_mass(lambda x: ca.sumsqr(x - ca.DM([1, 1, 0, 0])) - 0.2**2), horizon=12
    ),
}


@cache
def problem(name):
    return TASKS[name].problem()
