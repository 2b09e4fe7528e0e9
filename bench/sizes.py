"""Steps across sizes, and beside acados as its users tune it."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

import acados_peer
import d3roc
import quadrotor
from control import Guessing, closed_loops
from timing import Array, compare, interleave

Case = tuple[str, d3roc.Problem, ca.Function, Array]


def pendulums(count: int, driven: int) -> Case:
    """A row of them, joined by springs. The first few have a motor."""
    x, u = ca.SX.sym("x", 2 * count), ca.SX.sym("u", driven)
    springs = 4 * (np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count))

    def rate(state: ca.SX) -> ca.SX:
        angle, spin = state[:count], state[count:]
        return ca.vertcat(
            spin,
            ca.DM(springs) @ angle
            - 5 * ca.sin(angle)
            - 0.2 * spin
            + ca.DM(np.eye(count, driven)) @ u,
        )

    step = ca.Function("f", [x, u], [d3roc.models.integrate(rate, x, 0.05, "rk4")])
    cost = d3roc.QuadraticCost([10] * count + [1] * count, [0.1] * driven)
    noise = d3roc.StationaryNoise([1e-6] * count + [4e-4] * count)
    problem = d3roc.Problem(
        d3roc.SymbolicModel(step, compile=True), cost, noise, horizon=25, u_min=-4, u_max=4
    )
    return (
        f"{2 * count} × {driven}",
        problem,
        step,
        np.r_[np.linspace(1, -0.5, count), np.zeros(count)],
    )


def cases() -> Iterator[Case]:
    yield pendulums(3, 2)
    yield pendulums(5, 3)
    x, u = quadrotor.x, quadrotor.thrusts
    after = d3roc.models.integrate(lambda state: quadrotor.rate(state, u), x, quadrotor.DT, "rk4")
    step, gust = ca.Function("f", [x, u], [after]), ca.Function("g", [x, u], [quadrotor.gust])
    model = d3roc.SymbolicModel(step, noise_map=gust, compile=True)
    problem = d3roc.Problem(
        model, quadrotor.tracking, quadrotor.problem.noise, horizon=25, u_min=0, u_max=6
    )
    yield "the quadrotor", problem, step, quadrotor.START


def tuned_acados() -> None:
    """Compiled robust steps at d = 2, with control limits and a horizon of 25"""
    for name, problem, step, start in cases():
        first = d3roc.solve(problem, start)
        rivals = acados_peer.tuned(problem, step, first)
        controllers = {**rivals, name: Guessing(problem, first.u, kl_bound=2.0)}
        times = closed_loops(problem, controllers, start, problem.noise.sample, 20, 60)
        if rivals:
            best = min(rivals, key=lambda each: np.median(times[each]))
            compare(f"{name} / {best}", times[name], times[best])


def sweep() -> None:
    """Warm robust steps of linear systems with two controls, horizon 25"""
    steps = {}
    for n in (2, 3, 4, 5, 6, 7, 8, 10, 12, 13, 16, 20, 24, 32):
        rng = np.random.default_rng(n)
        model = d3roc.Linear(
            0.98 * np.linalg.qr(rng.normal(size=(n, n)))[0], 0.1 * rng.normal(size=(n, 2))
        )
        cost, noise = (
            d3roc.QuadraticCost(np.ones(n), np.ones(2)),
            d3roc.StationaryNoise(np.full(n, 1e-4)),
        )
        controller = d3roc.Controller(d3roc.Problem(model, cost, noise, horizon=25), kl_bound=2)
        states, x = [], np.ones(n)
        for _ in range(300):
            states.append(x)
            x = controller.step(x).x[1] + noise.sample(rng=rng)
        controller.reset()
        steps[str(n)] = lambda own=controller, rest=iter(states): own.step(next(rest))  # noqa: B008
    print(
        "  µs:",
        ", ".join(f"{n}: {np.median(t) * 1e6:.0f}" for n, t in interleave(steps, 300).items()),
    )
