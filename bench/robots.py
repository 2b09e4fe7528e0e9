"""Robust steps on larger robots and on real noise, beside risk-neutral peers."""

import time
from typing import Any

import numpy as np

import acados_peer
import d3roc
import peers
import problems
import real_car
import windy_pendulum
from control import Guessing, closed_loops
from timing import Array, compare, on_one_thread, show

CAR_NOISE = np.array([0.01, 0.01, 0.005, 0.02])


def _beside_crocoddyl(problem: d3roc.Problem, peer: Any, start: Array, noise: Any) -> None:
    controllers = {
        "Crocoddyl": peer,
        "bracket": Guessing(problem, problem.cost.u_ref, kl_bound=2.0),
        "bracket, no guess": d3roc.Controller(problem, kl_bound=2.0, search="bracket"),
    }
    theirs, robust, _ = closed_loops(problem, controllers, start, noise, 6, 60).values()
    compare("bracket / Crocoddyl", robust, theirs)


def arm() -> None:
    """The Panda, compiled, 14 states, horizon 25"""
    import arm as panda

    step, jacobians, holding = panda.dynamics()
    problem = panda.make_problem(step, jacobians, holding)
    _beside_crocoddyl(problem, peers.box_fddp(problem, step, jacobians), panda.START, panda.shocks)


def linear_steps() -> None:
    """Control steps of a linear system, 30 states and 8 controls, horizon 25"""
    rng = np.random.default_rng(0)
    A = 0.98 * np.linalg.qr(rng.normal(size=(30, 30)))[0]
    problem = d3roc.Problem(
        d3roc.Linear(A, 0.1 * rng.normal(size=(30, 8))),
        d3roc.QuadraticCost(np.ones(30), np.ones(8)),
        d3roc.StationaryNoise(np.full(30, 1e-4)),
        horizon=25,
    )
    noise = lambda _x, _u, rng: rng.normal(0, 0.01, 30)  # noqa: E731
    _beside_crocoddyl(problem, peers.linear_ddp(problem), np.ones(30), noise)


def car_with_constraints() -> tuple[d3roc.Problem, Array, d3roc.Plan]:
    """Also its start, and the plan from there."""
    task = problems.CONSTRAINED["car"]
    hard, start = task.problem().replace(model=d3roc.Car(0.3)), np.array(task.x0, dtype=float)
    hard = hard.replace(
        noise=d3roc.StationaryNoise(CAR_NOISE**2),
        cost=d3roc.QuadraticCost([1, 1, 0, 0.3], [0.1, 1]),
        constraints=[d3roc.StateLimits(upper={"v": 3}), d3roc.Obstacle([2.6, 2.3], 0.8)],
    )
    return hard, start, d3roc.solve(hard, start)


def keep_out(x: Any, stage: int) -> Any:
    depth = 0.8**2 - (x[0] - 2.6) ** 2 - (x[1] - 2.3) ** 2
    # No control moves the position at stage 1.
    return peers.casadi.vertcat(x[3] - 3, *[depth][: stage - 1])


def constrained_car() -> None:
    """The car with an obstacle and a speed limit, horizon 20, from a given first plan"""
    hard, start, first = car_with_constraints()
    chance = hard.replace(probability=0.95)
    controllers = {
        "bracket, hard": Guessing(hard, first.u, kl_bound=2),
        "bracket, 95%": Guessing(chance, first.u, kl_bound=2),
        "bracket, 95%, no guess": d3roc.Controller(chance, kl_bound=2),
    }
    rivals = {
        "fatrop": peers.Fatrop(hard, first, keep_out),
        **acados_peer.solvers(hard, first, keep_out, ["SQP", "SQP_RTI"]),
    }
    controllers = rivals | controllers
    times = closed_loops(
        hard, controllers, start, lambda _x, _u, rng: rng.normal(0, CAR_NOISE), 200, 40
    )
    for rival in rivals:
        for name in ("bracket, hard", "bracket, 95%"):
            compare(f"{name} / {rival}", times[name], times[rival])


@on_one_thread()
def _replay(name: str, controller: d3roc.Controller, run: d3roc.NoiseData) -> Array:
    drive = real_car.replay(controller, run, control_reference=True)
    converged = np.mean([plan.status == d3roc.Status.CONVERGED for plan in drive.plans])
    show(name, drive.seconds, f"cost {drive.cost:.2f}, {converged:.1%} converged")
    return drive.seconds


def real_noise() -> None:
    """The real car replaying rfs_path2, and the windy pendulum"""
    tuning = real_car.tuned("rfs_path2")
    problem, bound, run = real_car.task("rfs_path2", mean=True, inputs=("v", "a", "steer"))
    with on_one_thread():
        fatrop, x, seconds = peers.Fatrop(problem), run.states[0], []
        fatrop.start_from(run.states[:11], run.controls[:10])
        states, controls, steps = [x], [], len(run) - 11
        for t in range(steps):
            path = run.states[t : t + 11].copy()
            path[:, 2] = np.unwrap(np.append(x[2], path[:, 2]))[1:]
            before = time.perf_counter()
            controls.append(fatrop.step(x, path, run.controls[t : t + 10]))
            seconds.append(time.perf_counter() - before)
            shock = run.model.noise_map(x, controls[-1]) @ run.residuals[t]
            states.append(x := run.model.step(x, controls[-1]) + shock)
    references = {"reference": run.states[: steps + 1], "u_reference": run.controls[:steps]}
    cost = problem.trajectory_cost(states, controls, **references)
    show("fatrop, the bare car", theirs := np.array(seconds), f"cost {cost:.2f}")
    for name, controller in {
        f"memory, tuned to d = {float(tuning.kl_bound):.2g}": tuning.controller(),
        f"mean, three inputs, d = {bound:.0f}": d3roc.Controller(
            problem, kl_bound=bound, search="bracket"
        ),
    }.items():
        compare("  against fatrop", _replay(name, controller, run), theirs)

    data = windy_pendulum.logs(0.7)
    for options in ({}, {"mean": True, "correlated": True}):
        noise = d3roc.fit_noise(data, **options)
        fitted = d3roc.kl_bound(data, noise, horizon=30)
        pendulum = windy_pendulum.make_problem(noise)
        controller = d3roc.Controller(pendulum, kl_bound=fitted, search="bracket")
        log, cost = windy_pendulum.fly(controller, 100, 0.7)
        controller.reset()
        seconds, converged = [], 0
        for x in log[["angle", "spin"]].to_numpy():
            before = time.perf_counter()
            converged += controller.step(x).status == d3roc.Status.CONVERGED
            seconds.append(time.perf_counter() - before)
        note = f"cost {cost:.2f}, {converged / len(log):.1%} converged"
        show(f"pendulum, {', '.join(options) or 'default'}", np.array(seconds), note)
