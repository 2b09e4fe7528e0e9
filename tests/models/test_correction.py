"""A `Correction` in the core, against the same equations written out in CasADi."""

import copy
import pickle
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import d3roc
from d3roc.models.correction import Correction, Factor, Product, Range, Shape

pytestmark = pytest.mark.filterwarnings("ignore:the closed loop is unstable")  # a car at rest

FIXTURE = Path(__file__).parents[1] / "fixtures" / "controller_v5_correction.controller"
DT, LENGTH = 0.1, 0.3
YAW, SPEED, PUSH, STEER = 2, 3, 4, 5
PRODUCTS = [
    Product(0, (Factor(SPEED, Shape.SIGN, 0, 0.5),)),
    Product(
        3, (Factor(SPEED, Shape.LINEAR), Factor(SPEED, Shape.LINEAR), Factor(STEER, Shape.LINEAR))
    ),
    Product(1, (Factor(STEER, Shape.SIGNED_SQUARE), Factor(SPEED, Shape.RAMP, 1, -0.4))),
    Product(0, ()),
    Product(4, (Factor(YAW, Shape.SINE, 0.3, 1), Factor(PUSH, Shape.BUMP, 0.2, 1.5))),
]
WEIGHTS = [-0.3, -0.02, -0.1, 0.1, 0.01]
RANGES = [Range(SPEED, -0.5, 1.5, 1.0), Range(PUSH, -1, 1, 3.0)]
TERMS = Correction(PRODUCTS, WEIGHTS, RANGES)
COST = d3roc.QuadraticCost([1, 1, 0.1, 0.3], [0.1, 1], goal=[3, 1, 0, 0])
SHAPES = {
    Shape.LINEAR: lambda s: s,
    Shape.SIGNED_SQUARE: lambda s: s * ca.fabs(s),
    Shape.SIGN: lambda s: s / ca.sqrt(1 + s**2),
    Shape.RAMP: lambda s: (s + ca.sqrt(1 + s**2)) / 2,
    Shape.BUMP: lambda s: (1 + s**2) ** -2,
    Shape.SINE: ca.sin,
}


def car_step(x, u):
    return x + DT * ca.vertcat(
        x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[3] * ca.tan(u[1]) / LENGTH, u[0]
    )


def body_frame(x, u):
    c, s = ca.cos(x[2]), ca.sin(x[2])
    return ca.diagcat(ca.blockcat([[c, -s], [s, c]]), 1, 1)


def corrected(step, noise_map):
    def whole(x, u):
        z, fade, sums = ca.vertcat(x, u), 1, ca.SX.zeros(6)
        for i, low, high, length in RANGES:
            inside, room = ca.fmin(ca.fmax(z[i], low), high), 0.1 * (high - low)
            way = ca.fmin(ca.fabs(z[i] - inside) / length, 1)
            fade *= 1 - way**2 * (3 - 2 * way)
            z[i] = inside + room * SHAPES[Shape.SIGN]((z[i] - inside) / room)
        for (target, factors), term in zip(PRODUCTS, WEIGHTS, strict=True):
            for i, shape, center, width in factors:
                term *= SHAPES[shape]((z[i] - center) / width)
            sums[target] += fade * term
        return step(x, u + sums[:2]) + noise_map(x, u) @ sums[2:]

    return whole


def symbolic(step, noise_map):
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
    g = ca.Function("g", [x, u], [noise_map(x, u)]) if noise_map is body_frame else None
    return d3roc.SymbolicModel(ca.Function("f", [x, u], [step(x, u)]), dt=DT, noise_map=g)


def world_frame(x, u):
    return ca.SX.eye(4)


A = np.eye(4) + DT * np.eye(4, k=2)
B = DT * np.eye(4)[:, [3, 2]]
MODELS = {
    "built-in car": lambda: (d3roc.Car(LENGTH, DT, noise_frame="body"), car_step, body_frame),
    "in the world's frame": lambda: (d3roc.Car(LENGTH, DT), car_step, world_frame),
    "tape": lambda: (symbolic(car_step, body_frame), car_step, body_frame),
    "linear": lambda: (d3roc.Linear(A, B, dt=DT), lambda x, u: A @ x + B @ u, world_frame),
    "callback": lambda: (
        d3roc.CallbackModel(lambda x, u: A @ x + B @ u, 4, 2, dt=DT),
        lambda x, u: A @ x + B @ u,
        world_frame,
    ),
}


def twins(name, **options):
    """The model with the correction, and one that has it in its equations."""
    model, step, noise_map = MODELS[name]()
    noise, written = (
        d3roc.StationaryNoise([1e-4] * 4),
        symbolic(corrected(step, noise_map), noise_map),
    )
    return (
        d3roc.System(model, noise, correction=TERMS, **options),
        d3roc.System(written, noise, **options),
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_step_is_that_of_the_equations(name):
    (own, written), rng = twins(name), np.random.default_rng(0)
    x, u = rng.normal(0, 1.5, (200, 4)), rng.normal(0, [2, 0.2], (200, 2))
    assert_allclose(TERMS.step(own.model, x, u), written.model.step(x, u), atol=1e-12)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("actuators", [{}, {"lags": 0.2, "gains": 1.2, "delay_steps": 1}])
def test_plans_and_gains_are_those_of_the_equations(isa, name, actuators):
    own, written = (
        d3roc.solve(
            each.problem(COST, horizon=12, u_min=[-3, -0.5], u_max=[3, 0.5]),
            [0, 0, 0.2, 1.8],  # where the terms fade
            theta=[0, 0.5, 1],
            tolerance=1e-12,
            max_iterations=200,
        )
        for each in twins(name, **actuators)
    )
    for ours, theirs in zip(own, written, strict=True):
        assert_allclose(ours.x, theirs.x, atol=1e-4)
        assert_allclose(ours.K, theirs.K, atol=2e-3)


@pytest.mark.parametrize("name", MODELS)
def test_the_filter_is_that_of_the_equations(name):
    rng = np.random.default_rng(0)
    readings, commands = rng.normal(0.5, 0.05, (20, 3)), rng.normal(0, [1, 0.2], (20, 2))
    beliefs = []
    for system in twins(name, lags=0.1, drift=0.01):
        sensors = d3roc.Sensors(system.model, [0, 1, 2], sigma=0.05, gate=None)
        estimator = d3roc.Estimator(system.replace(sensors=sensors))
        estimator.reset(state=[0.5, 0.5, 0.5, 1.8], covariance=[0.01] * 4)
        beliefs.append(
            [estimator.update(y, applied=u) for y, u in zip(readings, commands, strict=True)][-1]
        )
    assert_allclose(beliefs[0].x, beliefs[1].x, atol=1e-7)
    assert_allclose(beliefs[0].covariance, beliefs[1].covariance, atol=1e-8)


def test_a_part_of_a_step_gets_its_share_of_a_term():
    model = d3roc.Car(LENGTH, DT, noise_frame="body")
    sensors = d3roc.Sensors(model, [0, 1, 2, 3], sigma=1.0)
    sideways = Correction([Product(3, ())], [0.02])
    system = d3roc.System(
        model, d3roc.StationaryNoise([0] * 4), sensors=sensors, correction=sideways
    )
    estimator = d3roc.Estimator(system)
    estimator.reset(state=[0, 0, np.pi / 2, 0], covariance=[0] * 4)
    estimator.update([0, 0, 0, 0], applied=[0, 0])
    assert_allclose(
        estimator.update([0, 0, 0, 0], applied=[0, 0], elapsed=DT / 4).x[:2],
        [-0.005, 0],
        atol=1e-12,
    )


def test_evaluate_simulates_the_terms_of_a_system_and_not_of_a_bare_model():
    own, written = twins("built-in car", lags=0.1)
    mpc = {"mpc": d3roc.Controller(own.problem(COST, horizon=10), kl_bound=0)}

    def states(plant):
        return d3roc.evaluate(mpc, [0, 0, 0, 1], steps=15, runs=1, plant=plant, workers=1)["mpc"].x

    assert_allclose(states(None), states(written), atol=1e-9)
    assert_allclose(states(own.model), states(own.replace(correction=None)), atol=1e-12)
    assert np.abs(states(None) - states(own.model)).max() > 0.01


def unsure_integrator(**options):
    """Its noise widens from a variance of 0.01 to one of 0.1, between 1 and 2."""
    correction = Correction([], [], [Range(0, -1, 1, 1.0)], [0.04, 0.09])
    model = d3roc.Linear([[1]], [[1]], dt=1)
    return d3roc.System(model, d3roc.StationaryNoise([0.01]), correction=correction, **options)


@pytest.mark.parametrize(("state", "variance"), [(0.9, 0.01), (1.5, 0.055), (-3, 0.1)])
def test_the_filters_noise_widens_as_the_terms_fade(state, variance):
    system = unsure_integrator()
    estimator = d3roc.Estimator(system.replace(sensors=d3roc.Sensors(system.model, [0], sigma=1.0)))
    estimator.reset(state=[state], covariance=[0])
    estimator.update([np.nan], applied=[0])
    assert estimator.update([np.nan], applied=[0]).covariance.item() == pytest.approx(variance)


def test_an_offset_drifts_faster_where_the_terms_have_faded():
    system = unsure_integrator(drift=1e-6)
    estimator = d3roc.Estimator(system.replace(sensors=d3roc.Sensors(system.model, [0], sigma=1.0)))
    estimator.reset(state=[5], covariance=[0])
    beliefs = [estimator.update([np.nan], applied=[0]) for _ in range(3)]
    assert beliefs[2].covariance.item() == pytest.approx(2 * 0.1 + 0.04)


def test_a_margin_is_wider_outside_the_logs():
    def gap(wall):
        problem = unsure_integrator().problem(
            d3roc.QuadraticCost([1], [1], goal=[wall + 1]),
            horizon=8,
            constraints=[d3roc.StateLimits(upper=[wall])],
            probability=0.95,
        )
        return wall - d3roc.solve(problem, [wall - 1], theta=0).x[1, 0]

    assert gap(0.5) == pytest.approx(1.645 * 0.01**0.5, rel=0.01)
    assert gap(8) == pytest.approx(1.645 * 0.1**0.5, rel=0.01)


@pytest.mark.parametrize("gain", [1, 2])
def test_the_noise_gradient_finds_the_least_expected_cost(gain):
    """In one step that is ½ r u² + ½ (mean − goal)² + ½ variance.

    The start's own cost is large, so that the gradient's budget covers the detour.
    """
    correction = Correction([], [], [Range(1, -1, 1, 2.0)], [0, 1.0])
    model, noise = d3roc.Linear([[0]], [[1]]), d3roc.StationaryNoise([0.01])
    system = d3roc.System(model, noise, gains=gain, correction=correction)
    problem = system.problem(d3roc.QuadraticCost([1], [0.1], goal=[2]), horizon=1)
    u = np.linspace(0, 3, 30001)
    way = ((gain * u - 1) / 2).clip(0, 1)
    best = u[np.argmin(0.1 * u**2 + (gain * u - 2) ** 2 + way**2 * (3 - 2 * way))]
    assert d3roc.solve(problem, [20], theta=0, tolerance=1e-12).u.item() == pytest.approx(
        best, abs=2e-3
    )
    controller = d3roc.Controller(problem, kl_bound=0, tolerance=1e-12)
    assert [controller.step([20]).u.item() for _ in range(2)] == pytest.approx([best] * 2, abs=2e-3)


def controller(search="bracket"):
    """The fixture is this."""
    model = d3roc.Car(LENGTH, DT, noise_frame="body")
    system = d3roc.System(
        model,
        d3roc.StationaryNoise([1e-4] * 4),
        sensors=d3roc.Sensors(model, [0, 1, 2, 3], sigma=0.01, latency=[0.1, 0.1, 0, 0]),
        saturation=([-3, -0.5], [3, 0.5]),
        state_ranges={"v": (-1, 3)},
        correction=Correction(PRODUCTS, WEIGHTS, RANGES, [1e-3] * 6),
    )
    return d3roc.Controller(system.problem(COST, horizon=10), kl_bound=0.5, search=search, seed=1)


def commands(each):
    return [each.step(measurement=[0.1 * t, 0, 0, 1]).u[0] for t in range(6)]


@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
def test_copies_pickles_and_files_keep_the_terms(search, tmp_path):
    own = controller(search)
    own.save(tmp_path / "saved")
    loaded = d3roc.load_controller(tmp_path / "saved")
    others = [
        copy.copy(own),
        pickle.loads(pickle.dumps(own)),
        loaded,
        pickle.loads(pickle.dumps(loaded)),
    ]
    assert loaded.problem.system.correction.products == tuple(PRODUCTS)
    expected = commands(own)
    for other in others:
        assert_allclose(commands(other), expected, atol=1e-9)


def test_the_fixture_opens():
    assert_allclose(commands(d3roc.load_controller(FIXTURE)), commands(controller()), atol=1e-6)


def test_terms_for_another_model_are_refused():
    with pytest.raises(ValueError, match="correction was made for a model with other sizes"):
        d3roc.System(d3roc.Linear([[1]], [[1]]), d3roc.StationaryNoise([1]), correction=TERMS)
    with pytest.raises(ValueError, match="other sizes"):
        TERMS.step(d3roc.Linear([[1]], [[1]]), [0], [0])
    with pytest.raises(TypeError, match="correction must be a d3roc"):
        d3roc.System(d3roc.Linear([[1]], [[1]]), d3roc.StationaryNoise([1]), correction=True)
