"""Parameters of every kind of model: given at a step, estimated online, and saved."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest

import d3roc


def leak(x, u, p):
    return -p[0] * x + u


def symbolic(**options):
    x, u, p = (ca.SX.sym(name) for name in "xup")
    f = ca.Function("f", [x, u, p], [leak(x, u, p)])
    return d3roc.SymbolicModel(f, dt=0.1, parameters={"leak": 1.0}, **options)


def callback(**options):
    return d3roc.CallbackModel(leak, 1, 1, dt=0.1, parameters={"leak": 1.0}, **options)


CART = d3roc.Linear([[1, 0.1], [0, 0.9]], [[0], [0.1]], dt=0.1)
# Each with one of its parameters, and another value for that.
KINDS = {
    "car": (d3roc.Car(0.3), "length", 0.4),
    "entry": (CART, "B[1,0]", 0.15),
    "matrix": (CART, "A", [[1, 0.12], [0, 0.8]]),
    "symbolic": (symbolic(integrator="rk4"), "leak", 1.5),
    "callback": (callback(integrator="rk4"), "leak", 1.5),
    "jacobians": (callback(integrator="rk4", jacobians=lambda x, u, p: (-p, [1])), "leak", 1.5),
    "implicit": (callback(integrator="implicit"), "leak", 1.5),
}
kinds = pytest.mark.parametrize(("model", "name", "value"), KINDS.values(), ids=KINDS)


def task(model, **options):
    cost = d3roc.QuadraticCost(np.ones(model.n), np.ones(model.m))
    return d3roc.Problem(model, cost, d3roc.StationaryNoise([1e-6] * model.n), horizon=6, **options)


@kinds
@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
def test_a_value_given_at_a_step_plans_as_a_model_made_with_it(model, name, value, search):
    x, given = np.ones(model.n), {name: value}
    told, made, plain = (
        d3roc.Controller(task(each), kl_bound=0.1, search=search, tolerance=1e-10)
        for each in (model, model.with_parameters(given), model)
    )
    plan, expected = told.step(x, parameters=given), made.step(x)
    np.testing.assert_allclose(plan.x, expected.x, atol=1e-5)
    np.testing.assert_allclose(plan.covariance, expected.covariance, rtol=1e-3, atol=1e-12)
    assert np.abs(plan.x - plain.step(x).x).max() > 1e-3
    np.testing.assert_allclose(copy.copy(told).step(x).x, plain.step(x).x, atol=1e-4)  # for a step
    solved = d3roc.solve(task(model), x, parameters=given)
    np.testing.assert_allclose(solved.x[1:], model.step(solved.x[:-1], solved.u, parameters=given))
    assert task(model).trajectory_cost(solved.x, solved.u, parameters=given) == pytest.approx(
        solved.cost
    )
    assert d3roc.worst_case_noise(task(model), plan, kl_bound=0.1).expected_cost > plan.cost


def test_each_stage_has_its_own_value():
    lengths = np.linspace(0.2, 0.5, 7)
    plan = d3roc.solve(task(d3roc.Car(0.3)), [0, 1, 0, 2], parameters={"length": lengths})
    for t, length in enumerate(lengths[:-1]):
        np.testing.assert_allclose(plan.x[t + 1], d3roc.Car(length).step(plan.x[t], plan.u[t]))
    assert plan.step_parameters["length"][:, 0].tolist() == lengths.tolist()


def drive(true, estimator, steps, **options):
    rng, x, u = np.random.default_rng(0), np.ones(true.n), np.zeros(true.m)
    for _ in range(steps):
        belief = estimator.update(x + rng.normal(0, 1e-3, true.n), applied=u, **options)
        x = true.step(x, u := rng.uniform(-0.4, 0.4, true.m))
    return belief


def sensed(model, **options):
    sensors = d3roc.Sensors(model, range(model.n), sigma=1e-3)
    return d3roc.System(model, d3roc.StationaryNoise([1e-9] * model.n), sensors=sensors, **options)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "matrix"])
def test_the_filter_finds_a_parameter(kind):
    model, name, value = KINDS[kind]
    estimator = d3roc.Estimator(sensed(model, varying={name: d3roc.Varying(1e-5, 0.3 * value)}))
    belief = drive(model.with_parameters({name: value}), estimator, 100)
    assert belief.parameters[name] == pytest.approx(value, rel=0.02)


@kinds
def test_a_filter_that_is_told_carries_on_as_one_that_was_made_so(model, name, value):
    true = model.with_parameters({name: value})
    told, made = (d3roc.Estimator(sensed(each)) for each in (model, true))
    for each in (told, made):
        each.reset(state=np.ones(model.n), covariance=[1e-4] * model.n)
    beliefs = drive(true, told, 20, parameters={name: value}), drive(true, made, 20)
    np.testing.assert_allclose(beliefs[0].x, beliefs[1].x, atol=1e-8)


@pytest.mark.parametrize("kind", ["car", "entry", "matrix"])
def test_built_in_parameters_survive_files_and_pickles(kind, tmp_path):
    model, name, value = KINDS[kind]
    x, given = np.ones(model.n), {name: value}
    d3roc.Controller(task(model), kl_bound=0).save(tmp_path / "closed")
    opened = d3roc.Controller(task(model).replace(measured_inputs=[name]), kl_bound=0)
    opened.save(tmp_path / "open")
    twins = [d3roc.load_controller(tmp_path / each) for each in ("closed", "open")]
    twins += [pickle.loads(pickle.dumps(each)) for each in (opened, twins[1])]
    assert twins[1].problem.system.measured_inputs == (name,)
    expected = opened.step(x, parameters=given).u
    for twin in twins:
        np.testing.assert_array_equal(twin.step(x, parameters=given).u, expected)


def test_a_term_with_a_name_of_the_cars_keeps_it_for_itself():
    x, p = ca.SX.sym("x", 4), ca.SX.sym("p")
    end = d3roc.SymbolicConstraint(ca.Function("h", [x, p], [x[0] - p]), parameters={"length": 9})
    car = d3roc.Car(0.3)
    plan = d3roc.solve(task(car, constraints=[end]), [0, 1, 0, 2], parameters={"length": 5.0})
    np.testing.assert_allclose(plan.x[1:], car.step(plan.x[:-1], plan.u))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"length": 0.0}, "must be positive"),
        ({"length": np.nan}, r"parameters\['length'\] must be finite"),
        ({"length": np.ones(3)}, "one value, or 6 or 7"),
        ({"lenght": 0.3}, "'lenght'"),
    ],
)
def test_a_bad_value_is_named_and_leaves_no_trace(given, cause):
    controller = d3roc.Controller(problem := task(d3roc.Car(0.3)), kl_bound=0)
    with pytest.raises(ValueError, match=cause):
        controller.step([0, 1, 0, 2], parameters=given)
    assert controller.problem is problem
