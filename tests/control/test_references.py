"""Control references, and states that have several forms."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import d3roc
import oracles
import problems
from d3roc.studies import car

NOISE = d3roc.StationaryNoise([1e-6] * 4)
Q, R = np.array([5, 5, 5, 1.0]), np.array([0.1, 2])


def symbolic_tracking():
    x, u, r, v = (ca.SX.sym(name, size) for name, size in zip("xurv", [4, 2, 4, 2], strict=True))
    error = ca.dot(ca.DM(Q), (x - r) ** 2) / 2
    stage = ca.Function("stage", [x, u, r, v], [error + ca.dot(ca.DM(R), (u - v) ** 2) / 2])
    return d3roc.SymbolicCost(stage, ca.Function("terminal", [x, r], [error]))


@pytest.mark.parametrize("cost", [d3roc.QuadraticCost(Q, R), symbolic_tracking()])
@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
def test_a_circle_across_pi_is_tracked_at_no_cost_with_its_controls(cost, search):
    controls, path = (
        np.column_stack([0.3 * np.cos(np.arange(60) / 5), np.full(60, 0.2)]),
        [[0, 0, 2.5, 2.0]],
    )
    for u in controls:
        path.append(car.MODEL.step(path[-1], u))
    logged = np.array(path)
    logged[:, 2] = np.angle(np.exp(1j * logged[:, 2]))
    assert np.ptp(logged[:, 2]) > 6
    controller = d3roc.Controller(
        d3roc.Problem(car.MODEL, cost, NOISE, horizon=10), kl_bound=1, search=search
    )
    options = {
        "steps": 45,
        "runs": 1,
        "noise": d3roc.StationaryNoise(np.zeros(4)),
        "reference": logged,
    }
    guided, bare = (
        d3roc.evaluate({"": controller}, path[0], u_reference=u, **options)[""]
        for u in (controls, None)
    )
    np.testing.assert_allclose(guided.x[0], path[:46], atol=1e-4)
    assert guided.costs[0] < 1e-6 < 1 < bare.costs[0]


def test_one_control_reference_is_the_costs_own_u_ref():
    plain, x0 = oracles.random_lq(0, 4, 2)
    cost, usual = plain.cost, [0.3, -2]
    own = d3roc.Problem(
        plain.model,
        d3roc.QuadraticCost(cost.Q, cost.R, cost.Qf, u_ref=usual),
        plain.noise,
        horizon=8,
    )
    plan = d3roc.solve(plain, x0, theta=0.1, u_reference=usual)
    oracles.assert_same_plan(plan, d3roc.solve(own, x0, theta=0.1))
    assert plain.trajectory_cost(plan.x, plan.u, u_reference=usual) == own.trajectory_cost(
        plan.x, plan.u
    )
    worst = d3roc.worst_case_noise(plain, plan, kl_bound=1, u_reference=usual)
    assert worst.expected_cost == d3roc.worst_case_noise(own, plan, kl_bound=1).expected_cost
    with pytest.raises(ValueError, match=r"^u_reference must have shape"):
        d3roc.Controller(plain, kl_bound=0).step(x0, u_reference=np.zeros((9, 2)))


@pytest.mark.parametrize("target", [0, np.pi, -3])
@pytest.mark.parametrize("turns", [0, 1, -3])
def test_an_angle_written_into_a_cost_is_reached_the_short_way(target, turns):
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    model = d3roc.SymbolicModel(ca.Function("f", [x, u], [x + u]), angles=[0])
    cost = d3roc.SymbolicCost(ca.Function("stage", [x, u], [(x - target) ** 2 + u**2]))
    problem = d3roc.Problem(model, cost, d3roc.StationaryNoise(1e-4), horizon=20)
    for offset in (0.3, -0.3):
        plan = d3roc.solve(problem, target + offset + 2 * np.pi * turns)
        assert plan.u.sum() == pytest.approx(-offset, abs=1e-6)


NAMES = ["x", "y", "z", "qw", "qx", "qy", "qz", "vx", "vy", "vz", "p", "q", "r"]
FLIP = np.array([1] * 3 + [-1] * 4 + [1] * 6)
LEVEL = problems.TASKS["quadrotor level"]
DRONE = d3roc.SymbolicModel(
    LEVEL.functions()[0], dt=0.05, state_names=NAMES, quaternions=[NAMES[3:7]]
)


def attitude_costs():
    x, u, r = ca.SX.sym("x", 13), ca.SX.sym("u", 4), ca.SX.sym("r", 13)
    effort = ca.sumsqr(u - LEVEL.trim)
    return [
        d3roc.QuadraticCost(np.ones(13), np.ones(4), goal=LEVEL.goal, u_ref=LEVEL.trim)
        + d3roc.StateLimits(lower={"qw": 0.5}),
        d3roc.SymbolicCost(
            ca.Function("l", [x, u, r], [ca.sumsqr(x - r) + effort]), goal=LEVEL.goal
        ),
        d3roc.SymbolicCost(ca.Function("l", [x, u], [ca.sumsqr(x - LEVEL.goal) + effort])),
    ]


@pytest.mark.parametrize("cost", attitude_costs())
def test_the_sign_of_a_quaternion_makes_no_difference(cost):
    noise = d3roc.StationaryNoise(np.square(LEVEL.deviation))
    problem = d3roc.Problem(DRONE, cost, noise, horizon=15, u_min=0, u_max=4)
    steady, flickering = (d3roc.Controller(problem, kl_bound=1, search="bracket") for _ in range(2))
    x = np.array([0, 0, 0, np.cos(0.05), np.sin(0.05), *[0] * 8])
    for t in range(6):
        plan, twin = steady.step(x), flickering.step(x * FLIP ** (t + 1))
        np.testing.assert_allclose(twin.u, plan.u, atol=1e-3)
        assert np.abs(twin.x[:, 3]).min() > 0.99
        assert twin.fallback is d3roc.Fallback.NONE
        x = plan.x[1]


def test_sign_flips_in_a_log_are_neither_motion_nor_another_place():
    rng, x, rows = np.random.default_rng(0), np.array(LEVEL.goal, float), []
    for t in range(200):
        u = LEVEL.trim + rng.normal(0, 0.01, 4)
        rows.append([0.05 * t, *x, *u])
        x = DRONE.step(x, u) + rng.normal(0, 1e-3, 13)
    clean = pd.DataFrame(rows, columns=["t", *NAMES, *DRONE.control_names])
    flipped = clean.copy()
    flipped.loc[rng.random(200) < 0.3, NAMES[3:7]] *= -1
    data, twin = (d3roc.read_log(frame, DRONE) for frame in (clean, flipped))
    np.testing.assert_allclose(np.abs(twin.residuals), np.abs(data.residuals), atol=1e-12)
    x, u = data.states[:-1], data.controls[:-1]
    np.testing.assert_allclose(
        DRONE.residual(x, u, data.states[1:] * FLIP), data.residuals[:-1], atol=1e-12
    )
    noise = d3roc.fit_noise(data, inputs=["qw"])
    np.testing.assert_allclose(noise.covariance(x * FLIP), noise.covariance(x), rtol=0.05)


@pytest.mark.parametrize(
    "quaternions", [NAMES[3:7], [NAMES[3:6]], [[3, 4, 5, 5]], [[3, 4, 5, 13]], 3]
)
def test_malformed_quaternions_are_named(quaternions):
    with pytest.raises(ValueError, match=r"^quaternions"):
        d3roc.CallbackModel(lambda x, u: x, 13, 4, state_names=NAMES, quaternions=quaternions)
