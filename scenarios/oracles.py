"""Slow, independent answers to test against. None of them uses a Riccati recursion or a tree."""

import casadi as ca
import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import d3roc
from d3roc.studies import car


def random_lq(seed, n, m, horizon=8, R=None, noise_rank=None, scale=1.0, **limits):
    rng = np.random.default_rng(seed)

    def convex(size, floor):
        roots = rng.normal(size=(horizon, size, size))
        return roots @ roots.transpose(0, 2, 1) / size + floor * np.eye(size)

    model = d3roc.Linear(rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m)))
    weights = convex(n, 0), convex(m, 0.1) if R is None else np.array(R), convex(n, 0)[0]
    root = 0.1 * rng.normal(size=(n, noise_rank or n))
    cost = d3roc.QuadraticCost(*(scale * weight for weight in weights))
    noise = d3roc.StationaryNoise(root @ root.T)
    return d3roc.Problem(model, cost, noise, horizon=horizon, **limits), rng.normal(size=n)


def stacked_weights(problem):
    cost, horizon = problem.cost, problem.horizon
    Q = np.broadcast_to(cost.Q, (horizon, *cost.Qf.shape))
    R = np.broadcast_to(cost.R, (horizon, *cost.R.shape[-2:]))
    return block_diag(*[block for pair in zip(Q, R, strict=True) for block in pair], cost.Qf)


def stacked_cost(problem, x0, x, u, K):
    """The cost of a policy as c + b·e + eᵀMe/2 in the stacked standard normal noise e."""
    A, B, n, horizon = problem.model.A, problem.model.B, problem.model.n, problem.horizon
    spectrum, axes = np.linalg.eigh(problem.noise.covariance())
    state = np.column_stack([x0, np.zeros((n, horizon * n))])  # affine in e
    rows = []
    for t in range(horizon):
        control = K[t] @ state
        control[:, 0] += u[t] - K[t] @ x[t]
        rows += [state, control]
        state = A @ state + B @ control
        state[:, 1 + t * n : 1 + (t + 1) * n] += axes * np.sqrt(np.maximum(spectrum, 0))
    path = np.vstack([*rows, state])
    form = path.T @ stacked_weights(problem) @ path
    return form[0, 0] / 2, form[0, 1:], form[1:, 1:]


def entropic_risk(problem, x0, x, u, K, theta):
    c, b, M = stacked_cost(problem, x0, x, u, K)
    if theta == 0:
        return c + np.trace(M) / 2
    spectrum, axes = np.linalg.eigh(M)
    if theta * spectrum[-1] >= 1:
        return np.inf
    tilt = theta / 2 * np.sum((b @ axes) ** 2 / (1 - theta * spectrum))
    return c + tilt - np.log1p(-theta * spectrum).sum() / (2 * theta)


def safe_theta(problem, x0):
    """Large, but short of breakdown: even the risk-neutral policy bears it."""
    plan = d3roc.solve(problem, x0)
    return 0.8 / np.linalg.eigvalsh(stacked_cost(problem, x0, plan.x, plan.u, plan.K)[2])[-1]


def scanned_objective(problem, x0, bound, theta, **options):
    thetas = theta * np.geomspace(0.05, 20, 600)
    plans = d3roc.solve(problem, x0, theta=thetas, max_iterations=100, **options)
    return min(p.risk + bound / p.theta for p in plans if p.status is d3roc.Status.CONVERGED)


def gain_by_bfgs(problem, plan, **given):
    """How far BFGS over the controls lowers the plan's risk, as a share of its objective."""

    def risk(u):
        options = {"theta": plan.theta, "u_init": u.reshape(plan.u.shape), "max_iterations": 0}
        return min(d3roc.solve(problem, plan.x[0], **options, **given).risk, 1e6)

    least = minimize(risk, plan.u.ravel(), method="BFGS", options={"maxiter": 60}).fun
    return (plan.risk - least) / plan.objective


def knn_divergence(p, q, k):
    own = np.sort(cdist(p, p), axis=1)[:, k]
    cross = np.sort(cdist(p, q), axis=1)[:, k - 1]
    return p.shape[1] * np.mean(np.log(cross / own)) + np.log(len(q) / (len(p) - 1))


def car_rate(x, u, library=np):
    turn = x[3] * library.tan(u[1]) / car.MODEL.length
    return [x[3] * library.cos(x[2]), x[3] * library.sin(x[2]), turn, u[0]]


def car_rotation(x, u, library=np):
    c, s = library.cos(x[2]), library.sin(x[2])
    return [[c, -s, 0, 0], [s, c, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]


def car_twins(frame="world"):
    """The built-in car, the same from CasADi, and the same from Python."""
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
    rate = ca.Function("rate", [x, u], [ca.vertcat(*car_rate(x, u, ca))])
    rotation = ca.Function("g", [x, u], [ca.blockcat(car_rotation(x, u, ca))])
    options = {"dt": 0.1, "integrator": "euler", "angles": [2]}
    turned = frame == "body"
    return (
        d3roc.Car(noise_frame=frame),
        d3roc.SymbolicModel(rate, noise_map=rotation if turned else None, **options),
        d3roc.CallbackModel(car_rate, 4, 2, noise_map=car_rotation if turned else None, **options),
    )


def assert_true_rollout(problem, x0, plan):
    assert all(np.isfinite(array).all() for array in (plan.x, plan.u, plan.K))
    assert ((plan.u >= problem.u_min) & (plan.u <= problem.u_max)).all()
    np.testing.assert_array_equal(plan.x[0], x0)
    x, model = plan.x[:-1], problem.model
    bias = np.einsum("tij,tj->ti", model.noise_map(x, plan.u), problem.noise.mean(x, plan.u))
    size = 1 + np.abs(plan.x).max()
    np.testing.assert_allclose(plan.x[1:], model.step(x, plan.u) + bias, atol=1e-11 * size)


def assert_same_plan(first, second):
    assert (first.theta, first.risk, first.status) == (second.theta, second.risk, second.status)
    np.testing.assert_array_equal(first.u, second.u)
    np.testing.assert_array_equal(first.K, second.K)


def random_search_case(seed):
    """A linear-quadratic problem, a start and a bound from 0.01 to 100. Many horizons are short."""
    rng = np.random.default_rng([seed, 1])
    n, m, horizon = rng.integers(1, 7), rng.integers(1, 4), rng.choice([1, 2, 3, 5, 10, 20])
    problem, x0 = random_lq(seed, n, m, horizon=horizon, scale=10 ** rng.uniform(-6, 6))
    return problem, x0 * 10 ** rng.uniform(-2, 1), 10 ** rng.uniform(-2, 2)


def lq_optimum(problem, x0, bound):
    """The least risk + d / θ, by Whittle's recursion in NumPy and a golden-section search."""
    A, B, W, cost = problem.model.A, problem.model.B, problem.noise.covariance(), problem.cost

    def objective(log_theta):
        theta, S, spread = np.exp(log_theta), cost.Qf, 0.0
        for Q, R in zip(cost.Q[::-1], cost.R[::-1], strict=True):
            exposures = theta * np.linalg.eigvals(W @ S).real
            if exposures.max() >= 1:
                return np.inf
            spread -= np.log1p(-exposures).sum() / (2 * theta)
            S = np.linalg.solve(np.eye(len(S)) - theta * S @ W, S)
            S = Q + A.T @ S @ (A - B @ np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A))
            S = (S + S.T) / 2
        return x0 @ S @ x0 / 2 + spread + bound / theta

    low, high = -40.0, 40.0
    for _ in range(45):
        left, right = high - 0.618 * (high - low), low + 0.618 * (high - low)
        low, high = (low, right) if objective(left) <= objective(right) else (left, high)
    return objective(low)


def noise_with_memory(W, rho, kappa):
    return d3roc.StationaryNoise(W, rho=rho, kappa=kappa)


def with_disturbance_as_states(problem):
    """A linear problem with memory, written out densely over (x, b) for white noise."""
    A, B, cost, noise = problem.model.A, problem.model.B, problem.cost, problem.noise
    n, shocks = len(A), np.vstack([np.eye(len(A)), np.diag(noise.kappa)])
    model = d3roc.Linear(
        np.block([[A, np.eye(n)], [0 * A, np.diag(noise.rho)]]), np.vstack([B, 0 * B])
    )
    Q, Qf = np.pad(cost.Q, [(0, 0), (0, n), (0, n)]), np.pad(cost.Qf, (0, n))
    white = d3roc.StationaryNoise(shocks @ noise.covariance() @ shocks.T)
    return d3roc.Problem(model, d3roc.QuadraticCost(Q, cost.R, Qf), white, horizon=problem.horizon)
