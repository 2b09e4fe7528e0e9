"""The controller that `identify` returns, with its filter, lags and drifts, beside acados."""

import math

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

import acados_peer
import d3roc
import robots
from control import Measuring, closed_loops
from sizes import cases
from timing import Array, compare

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
    times = closed_loops(hard, peers | ours, start, hard.noise.sample, 200, 40)
    for peer in peers:
        for own in ours:
            compare(f"{own} / {peer}", times[own], times[peer])
