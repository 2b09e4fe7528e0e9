"""Problems with equalities, limits for each stage and unequal rate limits, and IPOPT's answers."""

from collections.abc import Callable
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

import d3roc
import oracles
from d3roc.models import integrate

DT = 0.1


@dataclass
class Case:
    rate: Callable
    x0: list
    Q: list
    R: list
    goal: list
    horizon: int = 30
    options: dict = field(default_factory=dict)  # of the problem
    along: Callable | None = None  # h(x, u) = 0
    at_end: Callable | None = None  # h(x) = 0
    limits: tuple | None = None  # lower and upper, with a row for each stage

    def functions(self):
        x, u = ca.SX.sym("x", len(self.Q)), ca.SX.sym("u", len(self.R))
        after = integrate(lambda state: ca.vertcat(*self.rate(state, u)), x, DT, "rk4")
        return (
            ca.Function("f", [x, u], [after]),
            self.along and ca.Function("along", [x, u], [self.along(x, u)]),
            self.at_end and ca.Function("at_end", [x], [self.at_end(x)]),
        )

    def problem(self):
        step, along, at_end = self.functions()
        constraints = [d3roc.StateLimits(*self.limits)] if self.limits else []
        if along is not None or at_end is not None:
            constraints.append(d3roc.SymbolicConstraint(along, at_end, equal=True))
        return d3roc.Problem(
            d3roc.SymbolicModel(step, dt=DT),
            d3roc.QuadraticCost(self.Q, self.R, goal=self.goal),
            d3roc.StationaryNoise(np.full(len(self.Q), 1e-6)),
            horizon=self.horizon,
            constraints=constraints,
            **self.options,
        )

    def ipopt(self):
        """The least cost by multiple shooting, from a straight line to the goal."""
        (step, along, at_end), program, m = self.functions(), ca.Opti(), len(self.R)
        x, u = program.variable(len(self.Q), self.horizon + 1), program.variable(m, self.horizon)
        error = x - ca.repmat(ca.DM(self.goal), 1, self.horizon + 1)
        program.minimize(
            ca.sum2(ca.DM(self.Q).T @ error**2) / 2 + ca.sum2(ca.DM(self.R).T @ u**2) / 2
        )

        def option(name, usual):
            return np.broadcast_to(self.options.get(name, usual), m)

        sent = ca.horzcat(ca.DM(m, self.horizon), u)
        delays, rise = option("delay_steps", 0).tolist(), option("du_max", np.inf)
        acting = ca.vertcat(
            *(sent[j, self.horizon - d : 2 * self.horizon - d] for j, d in enumerate(delays))
        )
        program.subject_to(
            [x[:, 0] == self.x0, x[:, 1:] == step.map(self.horizon)(x[:, :-1], acting)]
        )
        for t in range(self.horizon):
            change = u[:, t] - sent[:, self.horizon + t - 1]
            program.subject_to(program.bounded(option("du_min", -rise), change, rise))
            program.subject_to(
                program.bounded(option("u_min", -np.inf), u[:, t], option("u_max", np.inf))
            )
            if self.limits:
                lower, upper = (side[t + 1] for side in self.limits)
                program.subject_to(program.bounded(lower, x[:, t + 1], upper))
            if along is not None:
                on_control = along.sparsity_jac(1, 0).nnz() > 0
                program.subject_to(along(x[:, t + 1 - on_control], acting[:, t]) == 0)
        if at_end is not None:
            program.subject_to(at_end(x[:, -1]) == 0)
        program.set_initial(x, np.linspace(self.x0, self.goal, self.horizon + 1).T)
        program.set_initial(u, 0.01)
        program.solver(
            "ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"}
        )
        return program.solve().value(program.f)


def car(x, u):
    return oracles.car_rate(x, u, ca)


def pendulum(x, u):
    return x[1], u[0] - 9.81 * ca.sin(x[0]) - 0.1 * x[1]


def arm(x, u):
    """Two links, commanded in the speeds of their joints."""
    return u[0], u[1]


def point(x, u):
    return x[2], x[3], u[0], u[1]


def slalom():
    lower, upper = np.full((2, 31, 4), np.inf) * [[[-1]], [[1]]]
    lower[10:14, 1], upper[20:24, 1], upper[:, 3] = 0.4, -0.3, np.linspace(3, 1.5, 31)
    return lower, upper


CAR_LIMITS = {"u_min": [-4, -0.5], "u_max": [3, 0.5]}
CASES = {
    "parking": Case(
        car,
        [0, 0, 0, 0],
        [0.1] * 4,
        [1, 1],
        [3, 1, 0, 0],
        options=CAR_LIMITS,
        at_end=lambda x: x - ca.DM([3, 1, 0, 0]),
    ),
    "swing": Case(
        pendulum,
        [0, 0],
        [0.1, 0.01],
        [0.1],
        [np.pi, 0],
        15,
        {"u_min": -12, "u_max": 12},
        at_end=lambda x: x - ca.DM([np.pi, 0]),
    ),
    "hand on a line": Case(
        arm,
        [0.5, -1],
        [1, 1],
        [0.1, 0.3],
        [1.2, -1],
        along=lambda x, u: ca.sin(x[0]) + ca.sin(x[0] + x[1]),
    ),
    "thrust of one size": Case(
        point,
        [0, 0, 0, 0],
        [1, 1, 0.1, 0.1],
        [0.1, 0.1],
        [6, 3, 0, 0],
        15,
        along=lambda x, u: (u[0] + 0.5) ** 2 + u[1] ** 2 - 4,
    ),
    "ends on a circle": Case(
        car,
        [0, 0, 0, 1],
        [0, 0, 0.1, 1],
        [1, 1],
        [3, 0.5, 0, 1],
        options=CAR_LIMITS,
        at_end=lambda x: (x[0] - 3) ** 2 + (x[1] - 2) ** 2 - 1,
    ),
    "slalom": Case(
        car,
        [0, 0, 0, 1],
        [1, 1, 0, 0.3],
        [0.1, 1],
        [6, 0, 0, 0],
        options=CAR_LIMITS,
        limits=slalom(),
    ),
    "slow to push, quick to brake": Case(
        car,
        [0, 0, 0, 0],
        [1, 1, 0, 0.3],
        [0.1, 1],
        [3, 1, 0, 0],
        options={**CAR_LIMITS, "du_max": [0.2, 0.1], "du_min": [-1, -0.02]},
    ),
    "all at once": Case(
        car,
        [0, 0, 0, 1],
        [1, 1, 0, 0.3],
        [0.1, 1],
        [6, 0, 0, 0],
        options={**CAR_LIMITS, "du_max": [0.5, 0.2], "du_min": [-2, -0.15], "delay_steps": [0, 2]},
        at_end=lambda x: ca.vertcat(x[1], x[2]),
        limits=slalom(),
    ),
}
