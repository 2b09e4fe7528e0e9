"""What a warm step takes over from earlier work, against controllers that take nothing over."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import d3roc

CART = d3roc.Linear([[1, 0.1], [0, 1]], [[0.005], [0.1]], dt=0.1)
CAR = d3roc.Car(0.3, 0.1, noise_frame="body")
PATH = d3roc.Path([(0, 0), (2, 0), (3, 1), (3, 3)], 1.0)


def sensed_car(**options):
    return d3roc.Problem(
        CAR,
        d3roc.QuadraticCost([10, 10, 1, 1], [0.1, 1]),
        d3roc.StationaryNoise([1e-4, 1e-6, 1e-5, 1e-4], rho=0.8, kappa=[0.3, 0, 0, 0]),
        horizon=12,
        sensors=d3roc.Sensors(CAR, ["x", "y", "yaw"], sigma=0.02),
        lags=[0, 0.15],
        drift=1e-3,
        **options,
    )


def drive(controller, steps):
    rng, x = np.random.default_rng(0), np.array([0, 0, 0, 1.0])
    controller.reset(state=x, covariance=[1e-3] * 4)
    for _ in range(steps):
        yield (plan := controller.step(measurement=rng.normal(x[:3], 0.02), reference=PATH))
        x = x + plan.x[1] - plan.x[0]


def is_shifted(plan):
    return "corrections" not in plan.native


@pytest.mark.parametrize("kl_bound", [0, 1])
@pytest.mark.parametrize("every", [1, 3])
def test_a_shifted_covariance_is_exact_for_a_linear_plant(kl_bound, every):
    noise = d3roc.StationaryNoise([1e-5, 1e-3], rho=[0, 0.8], kappa=[0, 0.3])
    sensors = d3roc.Sensors(CART, [0], sigma=0.05, every=every)
    cost = d3roc.QuadraticCost([10, 1], [0.1])
    problem = d3roc.Problem(CART, cost, noise, horizon=8, sensors=sensors, lags=0.2, drift=0.01)
    controller, rng, shifted = (
        d3roc.Controller(problem, kl_bound=kl_bound),
        np.random.default_rng(0),
        0,
    )
    controller.reset(state=[0, 0], covariance=[1, 1])
    for step in range(40):
        reading = [rng.normal(0, 0.05) if step % every == 0 and step != 21 else np.nan]
        fresh = pickle.loads(pickle.dumps(controller))
        fresh.update(problem=problem.replace())
        plan, expected = (each.step(measurement=reading) for each in (controller, fresh))
        assert not is_shifted(expected)
        shifted += is_shifted(plan)
        assert plan.risk == pytest.approx(expected.risk, rel=1e-8)
        assert_allclose(plan.u, expected.u, atol=1e-8)
        assert_allclose(plan.covariance, expected.covariance, rtol=1e-7, atol=1e-12)
    assert 25 < shifted < 39


def test_a_plan_reports_the_covariance_along_its_own_path_however_late_it_is_read():
    controller = d3roc.Controller(sensed_car(), kl_bound=0)
    at_once = [plan.covariance for plan in drive(controller, 50)]
    plans = list(drive(controller, 50))
    assert_array_equal([plan.covariance for plan in plans], at_once)
    assert sum(map(is_shifted, plans)) > 25

    # With a constraint, it is predicted anew at every step.
    far = [d3roc.StateLimits(upper={"x": 1e3})]
    fresh = list(drive(d3roc.Controller(sensed_car(constraints=far), kl_bound=0), 50))
    assert not any(map(is_shifted, fresh))
    for own, other in zip(plans, fresh, strict=True):
        assert_allclose(*(each.covariance.diagonal(0, 1, 2) for each in (own, other)), rtol=0.1)


def test_a_copy_carries_on_from_a_shifted_covariance():
    controller = d3roc.Controller(sensed_car(), kl_bound=1)
    *_, last = drive(controller, 20)
    twin = pickle.loads(pickle.dumps(controller))
    for x in last.x[1:4]:
        plan, copied = (each.step(measurement=x[:3], reference=PATH) for each in (controller, twin))
        assert is_shifted(plan)
        assert_array_equal(plan.u, copied.u)
        assert plan.risk == copied.risk


@pytest.mark.parametrize("kl_bound", [0, 1])
@pytest.mark.parametrize("constraints", [[], [d3roc.StateLimits(upper={"v": 5})]])
def test_steps_on_kept_matrices_end_at_the_optimum(kl_bound, constraints):
    model, rng = d3roc.Car(0.3, 0.1), np.random.default_rng(0)
    cost = d3roc.QuadraticCost([1, 1, 0.3, 0.3], [1, 3], goal=[6, 1, 0, 0])
    noise = d3roc.StationaryNoise([1e-4] * 4)
    problem = d3roc.Problem(model, cost, noise, horizon=15, constraints=constraints)
    controller, x, kept = d3roc.Controller(problem, kl_bound=kl_bound), np.array([0, 0, 0, 1.0]), 0
    for _ in range(40):
        plan = controller.step(x)
        best = d3roc.solve(problem, x, theta=plan.theta, u_init=plan.u, tolerance=1e-12)
        own = d3roc.solve(problem, x, theta=plan.theta, u_init=plan.u, max_iterations=0)
        kept += not np.allclose(plan.K, own.K, rtol=1e-9)
        assert plan.status == d3roc.Status.CONVERGED
        assert own.risk <= best.risk * (1 + 1e-4)
        assert plan.risk == pytest.approx(own.risk, rel=0.01)
        assert abs(plan.K[0] - own.K[0]).max() < 0.1 * abs(own.K[0]).max()
        x = plan.x[1] + noise.sample(rng=rng)
    assert kept > 5


@pytest.mark.parametrize("horizon", [15, 60, 150])
def test_a_rate_limit_does_not_drive_a_long_plan_away_from_its_wall(horizon):
    problem = d3roc.Problem(
        CART,
        d3roc.QuadraticCost([10, 1], [0.1]),
        d3roc.StationaryNoise([1e-5, 1e-3], rho=[0, 0.8], kappa=[0, 0.3]),
        horizon=horizon,
        sensors=d3roc.Sensors(CART, [0], sigma=0.05, every=2),
        lags=0.2,
        drift=0.01,
        du_max=2,
        delay_steps=1,
        constraints=[d3roc.StateLimits(upper={0: 0})],
        probability=0.9,
    )
    controller, rng = d3roc.Controller(problem, kl_bound=0.5), np.random.default_rng(0)
    x, sent = np.array([-1.0, 0]), [0]
    for _ in range(12):
        plan = controller.step(measurement=rng.normal(x[:1], 0.05))
        assert plan.status == d3roc.Status.CONVERGED
        x, sent = CART.step(x, sent), plan.u[0]
    # Its margin is about three deviations of 0.15.
    assert -1 < plan.x[:, 0].min() <= plan.x[:, 0].max() < 0
