import numpy as np
import pytest

import d3roc
import oracles
from d3roc import _core
from d3roc.studies import car


def learned(frame, **options):
    rng = np.random.default_rng(0)
    states, controls = rng.uniform(-3, 3, (400, 4)), rng.uniform(-1, 1, (400, 2))
    scale = 0.02 * np.exp(
        0.3 * states[:, 3:] + 0.3 * np.sin(states[:, 2:3]) + 0.5 * controls[:, 1:]
    )
    shocks = rng.normal(size=(400, 4)) @ (np.eye(4) + 0.3 * np.eye(4, k=1))
    data = d3roc.NoiseData(
        states, scale * (shocks + 1), controls=controls, model=d3roc.Car(noise_frame=frame)
    )
    return car.make_problem(d3roc.fit_noise(data, **options), model=data.model)


@pytest.fixture(
    scope="module",
    params=[
        ("world", {"inputs": ["v"]}),
        ("world", {"inputs": ["yaw", "steer"], "correlated": True, "mean": True}),
        ("body", {"inputs": ["v", "yaw", "steer"], "mean": True}),
        ("body", {"kind": "stationary", "mean": True}),
    ],
    ids=str,
)
def problem(request):
    return learned(request.param[0], **request.param[1])


def differences(function, z, step=1e-6):
    slopes = [
        (function(z + shift) - function(z - shift)) / (2 * step) for shift in step * np.eye(len(z))
    ]
    return np.stack(slopes, axis=-1)


@pytest.mark.slow
def test_the_gradient_term_and_the_jacobians_match_finite_differences(isa, problem):
    model, noise, x0 = problem.model, problem.noise, np.array([1, 1, -2, 1.0])
    plan = d3roc.solve(problem, x0, theta=0.5)
    assert plan.status is d3roc.Status.CONVERGED
    oracles.assert_true_rollout(problem, x0, plan)
    local = _core.expand(problem.native, x0, None, plan.u, 0.5)

    def covariance(z):
        g = model.noise_map(z[:4], z[4:])
        return g @ noise.covariance(z[:4], z[4:]) @ g.T

    def next_state(z):
        return model.step(z[:4], z[4:]) + model.noise_map(z[:4], z[4:]) @ noise.mean(z[:4], z[4:])

    assert np.abs(local["noise_slope"]).max() > 1e-5
    for t, z in enumerate(np.hstack([plan.x[:-1], plan.u])):
        factor = local["noise_factor"][t]
        np.testing.assert_allclose(factor @ factor.T, covariance(z), atol=1e-14)
        expected = np.einsum("ij,ijk->k", local["value_weight"][t], differences(covariance, z)) / 2
        np.testing.assert_allclose(local["noise_slope"][t], expected, rtol=1e-5, atol=1e-8)
        jacobian = np.hstack([local["a"][t], local["b"][t]])
        np.testing.assert_allclose(jacobian, differences(next_state, z), atol=1e-7)


def test_lanes_agree_with_single_solves_on_learned_noise(isa, problem):
    x0 = [1, 1, -2, 1.0]
    for plan in d3roc.solve(problem, x0, theta=np.linspace(0, 0.7, 8)):
        np.testing.assert_allclose(plan.u, d3roc.solve(problem, x0, theta=plan.theta).u, atol=1e-6)


def test_under_a_delay_the_mean_is_that_of_the_command_that_acts(isa, problem):
    model, noise = problem.model, problem.noise
    for plan in d3roc.solve(problem.replace(delay_steps=1), [1, 1, -2, 1.0], theta=[0, 0.3]):
        for x, u, after in zip(plan.x[1:], plan.u, plan.x[2:], strict=False):
            expected = model.step(x, u) + model.noise_map(x, u) @ noise.mean(x, u)
            np.testing.assert_allclose(after, expected, atol=1e-12)


@pytest.mark.parametrize("theta", [0, 1.5])
def test_with_the_gradient_a_plan_minimises_the_true_risk(theta):
    """One stage with control-dependent noise has a closed form, which a scan minimises."""
    rng = np.random.default_rng(0)
    controls = rng.uniform(-2, 2, (3000, 1))
    residuals = 0.25 * np.exp(-0.4 * controls) * rng.normal(size=(3000, 1))
    noise = d3roc.fit_noise(d3roc.NoiseData(0 * controls, residuals, controls=controls), inputs=[1])
    problem = d3roc.Problem(
        d3roc.Linear([[1]], [[1]]), d3roc.QuadraticCost(0, 1, 2), noise, horizon=1
    )
    u = np.linspace(-1, 0, 20001)
    W = noise.covariance(np.zeros((len(u), 1)), u[:, None])[:, 0, 0]
    spread = W if theta == 0 else -np.log1p(-2 * theta * W) / (2 * theta)
    risk = u**2 / 2 + (1 + u) ** 2 / (1 - 2 * theta * W) + spread
    plan = d3roc.solve(problem, [1], theta=theta)
    assert plan.u[0, 0] == pytest.approx(u[risk.argmin()], abs=1e-4)
    assert plan.risk == pytest.approx(risk.min(), rel=1e-8)
    assert d3roc.solve(problem, [1], theta=theta, noise_gradient=False).risk > plan.risk + 1e-4
