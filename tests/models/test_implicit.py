import pickle

import casadi as ca
import numpy as np
import pytest

import d3roc
import stiff
from loops import drive, task
from paths import symbolic

plants = pytest.mark.parametrize("plant", [stiff.motor, stiff.reaction])
shares = pytest.mark.parametrize("share", [1 / 5, 1e-4])
X0, COST = np.array([1.2, 0.6, 0.3]), d3roc.QuadraticCost([10, 1, 1], 0.1, goal=[0.2, 0, 0])


@plants
@shares
def test_a_step_agrees_with_scipys_radau(plant, share):
    assert stiff.worst_error(plant, share * stiff.DT, substeps=4, count=4) < 1e-3


@plants
@shares
@pytest.mark.parametrize("kind", ["symbolic", "callback", "compiled"])
def test_the_derivatives_agree_with_differences(plant, share, kind):
    """The gain of a plan of one stage is -(R + BᵀQB)⁻¹ BᵀQA."""
    model = stiff.model(plant, share * stiff.DT, kind, substeps=2)
    plan = d3roc.solve(task(model, COST, horizon=1), X0)
    z, Q = np.r_[X0, plan.u[0]], np.diag([10, 1, 1])
    A, B = np.hsplit(
        np.column_stack(
            [
                (model.step(*np.split(z + h, [3])) - model.step(*np.split(z - h, [3]))) / 2e-5
                for h in 1e-5 * np.eye(4)
            ]
        ),
        [3],
    )
    np.testing.assert_allclose(plan.K[0], -(B.T @ Q @ A) / (0.1 + B.T @ Q @ B), atol=1e-5)


def test_the_fastest_mode_is_damped_and_not_rung():
    model = symbolic(lambda x, u: [1e9 * (u[0] - x[0])], 1, 1, integrator="implicit")
    assert model.step([1], [0])[0] == pytest.approx(0, abs=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_stiff_plant_is_held_at_its_goal_from_sensors():
    model = stiff.model(stiff.motor, 1e-5)
    current = np.arctanh(9.81 * np.sin(0.2) / 4)
    cost = d3roc.QuadraticCost([10, 1, 0], 0.1, goal=[0.2, 0, 0], u_ref=[current])
    problem = task(model, cost, sensors=d3roc.Sensors(model, [0], sigma=1e-3), u_min=-3, u_max=3)
    controller, x = pickle.loads(pickle.dumps(d3roc.Controller(problem, kl_bound=0.1))), X0
    for _ in range(40):
        x = stiff.radau(stiff.motor, 1e-5, x, controller.step(measurement=x[:1]).u[0])
    np.testing.assert_allclose(x, [0.2, 0, current], atol=0.01)


def test_a_newton_iteration_that_fails_is_a_status():
    """dx/dt = x² leaves for infinity within a step."""
    model = symbolic(lambda x, u: [x[0] ** 2 + u[0]], 1, 1, integrator="implicit")
    problem = task(model, d3roc.QuadraticCost(1, 1), horizon=5, u_min=-1, u_max=1)
    controller = d3roc.Controller(problem, kl_bound=0.1)
    plan = controller.step([1e3])
    assert (plan.status, plan.ok) == (d3roc.Status.NUMERICAL_ERROR, False)
    assert controller.step([0.5]).status is d3roc.Status.CONVERGED


def test_parameters_reach_the_rates():
    x, u, p = (ca.SX.sym(name) for name in "xup")
    rate = ca.Function("f", [x, u, p], [p * (u - x)])
    model = d3roc.SymbolicModel(rate, dt=0.1, integrator="implicit", parameters={"rate": 1e4})
    problem = task(model, d3roc.QuadraticCost(1, 1, goal=[1]), horizon=1)
    plan = d3roc.Controller(problem, kl_bound=0).step([0], parameters={"rate": 5})
    assert plan.x[1, 0] == pytest.approx((1 - np.exp(-0.5)) * plan.u[0, 0], rel=1e-4)
    assert drive(problem, [0], 1)[0][1, 0] == pytest.approx(0.5, abs=0.01)
