"""The plant apart from its task."""

import pickle

import numpy as np
import pytest

import d3roc
from sensed_plants import CART, CART_NOISE

COST = d3roc.QuadraticCost([10, 1], [0.1])
SENSORS = d3roc.Sensors(CART, [0], sigma=0.05)
PARTS = {"sensors": SENSORS, "lags": 0.2, "drift": 1e-3, "gains": 0.9, "delay_steps": 1}


def test_a_problem_of_a_system_is_the_one_of_its_parts():
    system = d3roc.System(CART, CART_NOISE, **PARTS)
    whole = system.problem(COST, horizon=10, u_max=1)
    assert whole.system is system
    assert whole.replace(horizon=5).system is system
    assert whole.replace(lags=0.3).system.lags.tolist() == [0.3]
    problems = [whole, d3roc.Problem(CART, COST, CART_NOISE, horizon=10, u_max=1, **PARTS)]
    problems.append(pickle.loads(pickle.dumps(whole)))
    plans = [d3roc.Controller(each, kl_bound=0.1).step(measurement=[-1]) for each in problems]
    assert plans[0].u.tolist() == plans[1].u.tolist() == plans[2].u.tolist()


def test_the_filter_of_a_system_is_the_textbook_one():
    estimator = d3roc.Estimator(d3roc.System(CART, CART_NOISE, sensors=SENSORS.replace(gate=None)))
    x, P, rng = np.array([1.0, 0]), np.eye(2), np.random.default_rng(0)
    estimator.reset(state=x, covariance=P)
    for step, (y, u) in enumerate(rng.normal(0, 0.1, (20, 2))):
        if step:
            x, P = CART.A @ x + CART.B[:, 0] * u, CART.A @ P @ CART.A.T + np.diag([1e-5, 4e-4])
        gain = P[0] / (P[0, 0] + 0.05**2)
        x, P = x + gain * (y - x[0]), P - np.outer(gain, P[0])
        np.testing.assert_allclose(estimator.update([y], applied=[u]).x, x, atol=1e-9)


def test_a_simulated_system_brings_its_noise_its_actuators_and_its_delay():
    problem = d3roc.System(CART, CART_NOISE).problem(COST, horizon=10)
    plant = d3roc.System(CART, d3roc.StationaryNoise([0, 0]), gains=0.5, offsets=0.1, delay_steps=2)
    controllers = {"mpc": d3roc.Controller(problem, kl_bound=0)}
    run = d3roc.evaluate(controllers, [1, 0], steps=12, runs=1, plant=plant, workers=1)["mpc"]
    acting = 0.5 * np.vstack([[0], [0], run.u[0, :-2]]) + 0.1
    np.testing.assert_allclose(run.x[0, 1:], CART.step(run.x[0, :-1], acting), atol=1e-12)


def test_the_nominal_command_is_the_one_before_the_first_and_is_saved(tmp_path):
    problem = d3roc.System(CART, CART_NOISE, nominal_command=2).problem(COST, horizon=5, du_max=0.1)
    d3roc.Controller(problem, kl_bound=0).save(tmp_path / "saved")
    assert d3roc.load_controller(tmp_path / "saved").step([5, 0]).u[0, 0] == pytest.approx(1.9)


def test_the_order_of_a_sum_changes_nothing():
    terms = [
        d3roc.QuadraticCost([1, 1], [1e-3]),
        d3roc.QuadraticCost([3, 0], [1], goal=[2, 0], u_ref=[5]),
        d3roc.StateLimits(upper={1: 0.5}),
        d3roc.Obstacle([1.0], 0.2),
    ]
    system = d3roc.System(CART, CART_NOISE)
    one, other = (
        d3roc.Controller(system.problem(sum(order), horizon=10, du_max=0.1), kl_bound=0).step(
            [0, 0]
        )
        for order in (terms, terms[::-1])
    )
    np.testing.assert_array_equal(one.u, other.u)
    assert one.u[0, 0] == pytest.approx(5 / 1.001 - 0.1)  # from the command that costs least


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: d3roc.System(CART, d3roc.StationaryNoise([1] * 3)), "noise has 3 components"),
        (lambda: d3roc.System(CART, CART_NOISE, measured_inputs=["feed"]), "no parameter 'feed'"),
        (lambda: d3roc.System(CART, CART_NOISE, varying={"B": 0.1}, measured_inputs=["B"]), "both"),
        (lambda: d3roc.System(CART, CART_NOISE, nominal_command=[1, 2]), "nominal_command"),
        (lambda: d3roc.System(CART, CART_NOISE).problem(COST, horizon=3, umax=1), "'umax'"),
        (lambda: d3roc.System(CART, CART_NOISE, delay_steps=3).problem(COST, horizon=3), "delay"),
        (lambda: d3roc.Estimator(d3roc.System(CART, CART_NOISE)), "sensors"),
        (lambda: d3roc.Estimator(CART), "d3roc.System"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()
