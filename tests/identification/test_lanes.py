"""The filter in the SIMD lanes against the general one, and the choice of terms by brute force."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import d3roc
import sensed_car
import sensed_drone
from d3roc import _core
from d3roc.identification.likelihood import Expansion
from d3roc.identification.selection import Folds
from d3roc.models.correction import Correction, Factor, Product, Range, Shape


def swing(x, u, p):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - p[0] * np.sin(x[0]))])


def implicit():
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p")
    rate = ca.Function("f", [x, u, p], [ca.vertcat(x[1], 50 * (u - x[1]) - p * ca.sin(x[0]))])
    return d3roc.SymbolicModel(rate, dt=0.1, integrator="implicit", parameters={"pull": 3.0})


def on_states(model, states):
    return d3roc.Sensors(model, states), np.full(model.n, 0.5)


ROBOTS = {
    "built-in car": lambda: on_states(d3roc.Car(0.3, 0.1, noise_frame="body"), [0, 1, 2]),
    "car with a gyro": lambda: (sensed_car.user_model("c")[1], np.array([0, 0, 3, 5.0])),
    "drone": lambda: (sensed_drone.user_model()[1], np.eye(13)[3]),
    "drone with a whole attitude": lambda: (
        d3roc.Sensors(sensed_drone.user_model()[0], range(7)),
        np.eye(13)[3],
    ),
    "callback": lambda: on_states(
        d3roc.CallbackModel(swing, 2, 1, dt=0.1, parameters={"pull": 3.0}), [0]
    ),
    "linear": lambda: on_states(d3roc.Linear([[0.9, 0.1], [0, 0.8]], [[0], [1]], dt=0.1), [0]),
    "implicit": lambda: on_states(implicit(), [0, 1]),
}


def random_terms(model, rng):
    """On a command and on the noise's last component. Some rows lie where they fade."""
    last = model.n - 1
    factors = Factor(last, Shape.SIGN, 0, 0.3), Factor(model.n, Shape.RAMP, 0, 0.1)
    products = [Product(0, factors[:1]), Product(model.m + model.noise_size - 1, factors)]
    return Correction(products, rng.normal(0, 0.003, 2), [Range(last, -1, 0.45, 10.0)])


def random_system(sensors, rng, is_late, has_terms):
    """Each has only some of the lags, drifts, memories and correlations."""
    model, c = sensors.model, sensors.model.noise_size

    def some(size, count):
        return size * rng.uniform(0.5, 1, count) * (rng.random(count) < 0.5)

    factor = 0.003 * (np.eye(c) + some(0.5, (c, c)) * rng.integers(2))
    noise = d3roc.StationaryNoise(factor @ factor.T, rho=np.full(c, 0.8), kappa=some(0.5, c))
    values = {name: own * rng.uniform(0.99, 1.01) for name, own in model.parameter_values().items()}
    model = model.with_parameters(values)
    latency = some(2.5 * model.dt * is_late, sensors.k)
    for parts in map(list, sensors.quaternions):
        latency[parts] = 0
    return d3roc.System(
        model,
        noise,
        sensors=sensors.replace(
            model=model, sigma=rng.uniform(0.01, 0.02, sensors.k), gate=None, latency=latency
        ),
        lags=some(0.1, model.m),
        drift=some(1e-3, model.m),
        gains=1 + some(0.01, model.m),
        offsets=some(0.001, model.m),
        correction=random_terms(model, rng) if has_terms else None,
    ).native


def random_stretch(sensors, start, rows, rng):
    model, x = sensors.model, [start]
    u = (model.m == 4) + rng.normal(0, 0.01, (rows, model.m))
    for command in u[:-1]:
        x.append(model.step(x[-1], command))
    y = rng.normal(sensors.measure(np.array(x), u), 0.01)
    y[:, list(sensors.angles)] -= 2 * np.pi
    for parts in sensors.quaternions:
        y[::2, list(parts)] *= -1
    y[rng.random(rows) < 0.2] = np.nan
    y[1::3, 0] = np.nan
    sigma = np.where(rng.random(y.shape) < 0.3, 0.03, np.nan)
    return y, u, np.empty((rows, 0)), start, 1e-3 * np.eye(model.n), sigma


@pytest.mark.parametrize("robot", ROBOTS)
@pytest.mark.parametrize(("is_late", "has_terms"), [(False, False), (True, False), (False, True)])
@pytest.mark.parametrize("lead", [None, (4, 2)])
def test_the_lanes_give_what_the_general_filter_gives(isa, robot, is_late, has_terms, lead):
    (sensors, start), rng = ROBOTS[robot](), np.random.default_rng(0)
    systems = [random_system(sensors, rng, is_late, has_terms) for _ in range(5)]
    stretches = [random_stretch(sensors, start, rows, rng) for rows in (12, 30, 21)]
    in_lanes = _core.predict(systems, stretches, [], lead, lead is None, 1)
    for stretch in stretches:
        stretch[4][0, 1] = stretch[4][1, 0] = 1e-200  # the lanes take only a diagonal
    general = _core.predict(systems, stretches, [], lead, lead is None, 1)
    assert np.isfinite(general).mean() > 0.4
    assert not np.array_equal(in_lanes, general, equal_nan=True)  # so both filters have run
    # A late reading of a quaternion misses the sphere's curvature in the general filter.
    is_curved = is_late and robot == "drone"
    assert_allclose(in_lanes, general, rtol=0, atol=1e-3 if is_curved else 1e-9)


@pytest.mark.parametrize("is_late", [False, True])
def test_a_covariance_that_has_converged_moves_again_when_readings_stay_away(isa, is_late):
    model, rng = ROBOTS["linear"]()[0].model, np.random.default_rng(0)
    systems = [random_system(d3roc.Sensors(model, [0, 1]), rng, is_late, False) for _ in range(3)]
    y, u = rng.normal(0, 0.02, (4000, 2)), rng.normal(0, 0.01, (4000, 1))
    y[1000:1005] = y[2000:3000, 1] = np.nan
    stretch = y, u, np.empty((4000, 0)), np.zeros(2), np.eye(2), None
    in_lanes = _core.predict(systems, [stretch], [], None, True, 1)
    stretch[4][0, 1] = stretch[4][1, 0] = 1e-200
    general = _core.predict(systems, [stretch], [], None, True, 1)
    assert not np.array_equal(in_lanes, general, equal_nan=True)
    assert_allclose(in_lanes, general, rtol=0, atol=1e-9)


def test_a_lane_that_meets_a_kink_is_left_to_the_general_filter():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    step = ca.Function("f", [x, u], [x - 0.1 * ca.norm_2(x) * x + ca.vertcat(u, 0)])
    model = d3roc.SymbolicModel(step)
    sensors = d3roc.Sensors(model, [0], sigma=0.1, gate=None)
    system = d3roc.System(model, d3roc.StationaryNoise([0.01, 0.01]), sensors=sensors)
    at_rest = np.zeros((5, 1)), np.zeros((5, 1)), np.empty((5, 0)), np.zeros(2), np.eye(2), None
    assert np.isfinite(_core.predict([system.native], [at_rest], [], None, True, 1)).all()


def test_one_factorisation_gives_what_a_solve_for_each_term_does():
    rng, size = np.random.default_rng(0), 9
    slopes, t = rng.normal(size=(20, size, 15)), rng.normal(size=size)
    gradients = rng.normal(size=(20, size))
    gradients[:, [1, 6]] += 1
    low = np.where(np.isin(np.arange(size), [1, 6]), t, -np.inf)
    coordinates = SimpleNamespace(
        widths=np.ones(size), nominal=np.zeros(size), low=low, high=np.full(size, np.inf)
    )
    folds = Folds(
        Expansion(t, np.arange(size), gradients, slopes @ slopes.swapaxes(1, 2)), coordinates
    )
    assert folds.is_at_bound.sum() == 2
    for is_in in (np.arange(size) < 5, np.zeros(size, dtype=bool)):
        steps, gains = folds.toggle(is_in, np.arange(size))
        for i, is_own in enumerate(np.eye(size, dtype=bool)):
            with_it, without = folds.steps(is_in | is_own), folds.steps(is_in & ~is_own)
            saved = folds.held_out_losses(without) - folds.held_out_losses(with_it)
            assert_allclose(gains[:, i], saved, atol=1e-8)
            assert_allclose(steps[:, i], with_it[:, i], atol=1e-9)
