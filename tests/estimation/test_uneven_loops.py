import numpy as np
import pytest

import d3roc
from loops import task
from paths import symbolic

CART = symbolic(lambda x, u: (x[1], u[0]), 2, 1)
COST, SENSORS = d3roc.QuadraticCost([10, 1], 0.1), d3roc.Sensors(CART, [0], sigma=0.01)


def moved(x, u, seconds):
    return np.array([x[0] + x[1] * seconds + u * seconds**2 / 2, x[1] + u * seconds])


@pytest.mark.parametrize("seconds", [0.01, 0.05, 0.1, 0.137, 0.2, 1.23])
def test_the_filter_predicts_over_the_true_time(seconds):
    noise = d3roc.StationaryNoise([1e-4, 0])
    estimator = d3roc.Estimator(task(CART, COST, noise=noise, sensors=SENSORS))
    estimator.reset(state=[1, 2])
    estimator.update([np.nan])
    belief = estimator.update([np.nan], applied=[3], elapsed=seconds)
    np.testing.assert_allclose(belief.x, moved([1, 2], 3, seconds), atol=1e-12)
    assert belief.covariance[0, 0] == pytest.approx(1e-4 * seconds / 0.1)


def test_a_delay_is_a_time_and_no_count_of_calls():
    estimator = d3roc.Estimator(task(CART, COST, sensors=SENSORS, delay_steps=2))
    estimator.reset(state=[0, 0])
    estimator.update([np.nan])
    speeds = [estimator.update([np.nan], applied=[1], elapsed=0.3).x[1] for _ in range(2)]
    np.testing.assert_allclose(speeds, [0.1, 0.4], atol=1e-12)


@pytest.mark.parametrize("seconds", [0.05, 0.2])
def test_the_rate_limit_follows_the_time(seconds):
    controller = d3roc.Controller(task(CART, COST, du_max=0.1), kl_bound=0.1)
    first = controller.step([-5, 0]).u[0, 0]
    second = controller.step([-5, 0], elapsed=seconds).u[0, 0]
    assert second - first == pytest.approx(seconds, abs=1e-6)


def test_the_warm_start_moves_on_by_the_time():
    """The rest of a plan that ends at rest is optimal already."""

    def error(**told):
        problem = task(CART, COST, horizon=80, u_min=-1, u_max=1)
        controller = d3roc.Controller(problem, kl_bound=0, history=True)
        x = controller.step([2, 0]).x[4]
        plan = controller.step(x, **told)
        return plan.history[0].objective - plan.objective

    assert error(elapsed=0.4) < 0.1 * error()


def test_a_period_of_dt_changes_nothing():
    problem = task(CART, COST, sensors=SENSORS, lags=0.2, du_max=1, delay_steps=1)
    first, second = (d3roc.Controller(problem, kl_bound=0.1) for _ in range(2))
    for y in np.linspace(-1, 0, 8):
        told = first.step(measurement=[y], elapsed=0.1)
        np.testing.assert_array_equal(told.u, second.step(measurement=[y]).u)


def test_evaluate_moves_the_plant_by_each_period():
    periods = np.random.default_rng(0).uniform(0.05, 0.2, 40)
    controllers = {"": d3roc.Controller(task(CART, COST), kl_bound=0)}
    quiet = {"noise": lambda x, u, rng: np.zeros(2), "runs": 1, "workers": 1}
    runs = d3roc.evaluate(controllers, [1, 0], steps=40, elapsed=periods, **quiet)[""]
    x, u = runs.x[0], runs.u[0, :, 0]
    np.testing.assert_allclose(x[1:], moved(x[:-1].T, u, periods).T, atol=1e-12)
    assert abs(x[-1]).max() < 0.01


@pytest.mark.parametrize("seconds", [-0.1, np.nan, np.inf, "soon"])
def test_a_time_that_cannot_be_is_refused(seconds):
    with pytest.raises((ValueError, TypeError), match="elapsed"):
        d3roc.Controller(task(CART, COST), kl_bound=0).step([0, 0], elapsed=seconds)
