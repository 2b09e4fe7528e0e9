"""The controller that `identify` returns, with its filter, lags and drifts, beside acados."""

import math
import tempfile
import time
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

import acados_peer
import d3roc
import robots
from control import Measuring, closed_loops
from d3roc.studies import small_car
from in_cpp import InCpp
from sizes import cases
from timing import compare, rest, show

SIGMA = 0.003  # of every sensor
DRIFT = 0.01


def with_lags_as_states(
    problem: d3roc.Problem, step: ca.Function
) -> tuple[d3roc.Problem, ca.Function]:
    """The true plant, in which each control lags by one step."""
    model, cost, n, m = problem.model, problem.cost, problem.model.n, problem.model.m
    state, u = ca.SX.sym("state", n + m), ca.SX.sym("u", m)
    left = math.exp(-1)
    gap = state[n:] - u
    after = ca.vertcat(step(state[:n], u + (1 - left) * gap), u + left * gap)
    noise_map = model.noise_map(np.zeros(n), np.zeros(m))
    lagging = ca.Function("f", [state, u], [after])
    padded = ca.Function("g", [state, u], [ca.SX(np.pad(noise_map, [(0, m), (0, 0)]))])
    Q, Qf = (block_diag(each, np.zeros((m, m))) for each in (cost.Q, cost.Qf))
    return problem.replace(
        model=d3roc.SymbolicModel(lagging, noise_map=padded),
        cost=d3roc.QuadraticCost(Q, cost.R, Qf=Qf, u_ref=cost.u_ref),
    ), lagging


def as_fitted(problem: d3roc.Problem, **actuators: float) -> d3roc.Problem:
    sensors = d3roc.Sensors(problem.model, range(problem.model.n), sigma=SIGMA)
    return problem.replace(sensors=sensors, **actuators)


def fitted_steps() -> None:
    """Compiled steps from measurements, with lags and drifts, control limits and a horizon of 25"""
    for name, bare, step, start in cases():
        plant, lagging = with_lags_as_states(bare, step)
        at_rest = np.zeros(bare.model.m) if bare.cost.u_ref is None else bare.cost.u_ref
        first = d3roc.solve(plant, start := np.append(start, at_rest))
        fitted = as_fitted(bare, lags=bare.model.dt, drift=DRIFT)
        peers = acados_peer.tuned(plant, lagging, first)
        ours = {f"{name}, d = {d}": Measuring(fitted, first.u, kl_bound=d) for d in (0, 2)}
        ours |= {f"{own}, in C++": InCpp(each) for own, each in ours.items()}
        times = closed_loops(plant, peers | ours, start, plant.noise.sample, 20, 60)
        for own in ours if peers else ():
            best = min(peers, key=lambda each: np.median(times[each]))
            compare(f"{own} / {best}", times[own], times[best])


def fitted_constraints() -> None:
    """The constrained car at 95%, from measurements, with the online margin"""
    hard, start, first = robots.car_with_constraints()
    chance = as_fitted(hard.replace(probability=0.95))
    peers = acados_peer.solvers(hard, first, robots.keep_out, ["SQP_RTI"])
    ours = {f"d = {d}": Measuring(chance, first.u, kl_bound=d, margin="online") for d in (0, 2)}
    ours["d = 2, in C++"] = InCpp(ours["d = 2"])
    times = closed_loops(hard, peers | ours, start, hard.noise.sample, 200, 40)
    for peer in peers:
        for own in ours:
            compare(f"{own} / {peer}", times[own], times[peer])


def fitted_and_bare() -> None:
    """The README's controller along a path, beside its car on exact states with white noise"""
    sensors = d3roc.Sensors(d3roc.Car(0.35, 0.1, noise_frame="body"), ["x", "y", "yaw", "v"])
    with tempfile.TemporaryDirectory() as folder:
        small_car.write_logs(Path(folder))
        logs = d3roc.read_recording([f"{folder}/run{i}.csv" for i in (1, 2)], sensors)
    fit = d3roc.identify(logs[logs.runs == 0], unknown=["length"])
    cost = d3roc.QuadraticCost(Q=[10, 10, 5, 1], R=[0.1, 5])
    task = {"horizon": 10, "u_min": [-4, -0.5], "u_max": [3, 0.5]}
    fitted = d3roc.tune(fit.problem(cost, **task), logs[logs.runs == 1]).controller()
    plain = d3roc.Problem(fit.model, cost, d3roc.StationaryNoise([1e-4] * 4), **task)
    bare = d3roc.Controller(plain, kl_bound=fitted.kl_bound)
    along = np.linspace(0, 12, 400)
    path = d3roc.Path(np.c_[3 * along, np.sin(along)], speed=1.5)
    times: dict[str, list[float]] = {"measurement": [], "x": []}
    for run in range(40):
        for (given, own), controller in zip(times.items(), (fitted, bare), strict=True):
            rng, x = np.random.default_rng(run), np.array([0, 0.2, 0, 1])
            shocks = rng.normal(0, 0.003, (150, 4))
            errors = rng.normal(0, fit.sensors.sigma * (controller is fitted), (150, 4))
            controller.reset()
            for shock, error in zip(shocks, errors, strict=True):
                arguments = {given: x + error, "reference": path}
                rest()
                before = time.perf_counter()
                plan = controller.step(**arguments)
                own.append(time.perf_counter() - before)
                x = x + plan.x[1] - plan.x[0] + shock
    show("fitted", ours := np.array(times["measurement"]))
    show("bare", theirs := np.array(times["x"]))
    compare("bare / fitted", theirs, ours)
