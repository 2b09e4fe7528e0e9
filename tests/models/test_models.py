import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import d3roc
import oracles
from d3roc import _core
from d3roc.studies import car

X, U = ca.SX.sym("x", 2), ca.SX.sym("u", 1)
A, B = X[0], X[1]
UNARY = "sqrt sin cos tan fabs exp log log1p expm1 erf floor ceil sign"
UNARY += " asin acos atan sinh cosh tanh asinh acosh atanh"
BINARY = "fmin fmax atan2 fmod remainder copysign hypot lt le eq ne"
OPERATIONS = {
    **{name: getattr(ca, name)(A) for name in UNARY.split()},
    **{name: getattr(ca, name)(A, B) for name in BINARY.split()},
    **{"add": A + B, "sub": A - B, "mul": A * B, "div": A / B, "pow": A**B, "neg": -A},
    **{"sq": A**2, "twice": ca.SX.unary(ca.OP_TWICE, A), "inv": 1 / A, "const": ca.SX(3.5)},
    **{"not": ca.logic_not(A), "and": ca.logic_and(A, B), "or": ca.logic_or(A, B)},
    **{
        "if_else_zero": ca.if_else(A, B, 0),
        "constpow": ca.constpow(A, 1.7),
        "input": A,
        "output": B,
    },
}
VALUES = [-2e6, -7.3, -1, -0.4, 0, 0.3, 1, 2.5, 40, 99999.1]


def symbolic(expression, **options):
    return d3roc.SymbolicModel(ca.Function("f", [X, U], [expression]), **options)


def test_every_accepted_operation_has_a_case():
    assert set(OPERATIONS) == set(_core.operation_names())


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_gives_casadis_value(isa, name):
    function = ca.Function("f", [X, U], [ca.vertcat(OPERATIONS[name], 0)])
    written = set(map(function.instruction_id, range(function.n_instructions())))
    is_rewritten = name == "twice" and ca.__version__.startswith("3.7")  # as a product
    assert is_rewritten or getattr(ca, f"OP_{name.upper()}") in written
    model = d3roc.SymbolicModel(function)
    points = np.array([[a, b] for a in VALUES for b in VALUES])
    expected = np.array(function.map(len(points))(points.T, 0)).T
    np.testing.assert_allclose(model.step(points, np.zeros((len(points), 1))), expected, rtol=2e-15)

    problem = d3roc.Problem(
        model, d3roc.QuadraticCost([0, 0], 1), d3roc.StationaryNoise([0, 0]), horizon=1
    )
    for point, value in zip(points[::3], expected[::3], strict=True):
        for plan in d3roc.solve(problem, point, theta=[0, 0], max_iterations=0):
            np.testing.assert_allclose(plan.x[1], value, rtol=2e-15)


def test_what_cannot_be_run_is_refused_by_name():
    table = ca.interpolant("table", "linear", [[0, 1]] * 3, range(8))
    with pytest.raises(ValueError, match="OP_ERFINV"):
        symbolic(ca.vertcat(ca.erfinv(A), B))
    with pytest.raises(ValueError, match="OP_CALL"):
        symbolic(ca.vertcat(table(ca.vertcat(A, A, B)), B))
    with pytest.raises(ValueError, match=r"free variables \(mass\)"):
        d3roc.SymbolicModel(ca.Function("f", [X, U], [X * ca.SX.sym("mass")], {"allow_free": True}))


def test_a_matrix_expression_is_expanded():
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    model = d3roc.SymbolicModel(ca.Function("f", [x, u], [ca.DM([[1, 2], [3, 4]]) @ x + u]))
    np.testing.assert_array_equal(model.step([1, 1], [1]), [4, 8])


@pytest.mark.parametrize("frame", ["world", "body"])
def test_three_ways_to_write_the_car_give_one_plan(isa, frame):
    noise = d3roc.StationaryNoise([4e-3, 1e-3, 1e-4, 2e-3], mean=[0.01, 0, 0, 0])
    builtin, taped, called = (
        d3roc.solve(car.make_problem(noise, 5, model), [5, 4, -2, 1], theta=0.3)
        for model in oracles.car_twins(frame)
    )
    assert builtin.status is d3roc.Status.CONVERGED
    assert builtin.u.max() == 5
    for plan, tolerance in [(taped, 1e-8), (called, 1e-4)]:
        for part in "xuK":
            np.testing.assert_allclose(getattr(plan, part), getattr(builtin, part), atol=tolerance)


def test_the_unicycles_jacobians_match_finite_differences():
    model = d3roc.Unicycle(0.2)
    np.testing.assert_allclose(model.step([1, 2, np.pi / 2], [3, 1]), [1, 2.6, np.pi / 2 + 0.2])
    cost, noise = d3roc.QuadraticCost([1, 1, 1], [1, 1]), d3roc.StationaryNoise([1e-3] * 3)
    first, second = (
        d3roc.solve(d3roc.Problem(each, cost, noise, horizon=8), [1, -1, 0.5], theta=1)
        for each in (model, d3roc.CallbackModel(model.step, 3, 2))
    )
    np.testing.assert_allclose(first.K, second.K, atol=1e-7)


def test_rk4_matches_an_ode_solver_and_given_jacobians_are_carried_through_it():
    def rate(x, u):
        return [x[1], u[0] - np.sin(x[0])]

    options = {"dt": 0.1, "integrator": "rk4"}
    exact = solve_ivp(lambda _, x: rate(x, [0.5]), (0, 0.1), [1, 2], rtol=1e-12, atol=1e-12).y[
        :, -1
    ]
    models = [
        symbolic(ca.vertcat(B, U - ca.sin(A)), **options),
        d3roc.CallbackModel(
            rate, 2, 1, jacobians=lambda x, u: ([[0, 1], [-np.cos(x[0]), 0]], [0, 1]), **options
        ),
    ]
    cost, noise = d3roc.QuadraticCost([1, 1], 1), d3roc.StationaryNoise([1e-3] * 2)
    plans = [d3roc.solve(d3roc.Problem(model, cost, noise, horizon=9), [1, 2]) for model in models]
    np.testing.assert_allclose(plans[0].K, plans[1].K, atol=1e-12)
    for model in models:
        np.testing.assert_allclose(model.step([1, 2], [0.5]), exact, atol=2e-6)


def test_a_narrow_noise_map_is_the_same_as_singular_noise():
    g = np.array([[0.5], [2.0]])
    step = ca.vertcat(A + 0.1 * B, B + 0.1 * U)
    mapped = symbolic(step, noise_map=ca.Function("g", [X, U], [ca.SX(g)]))
    first, second = (
        d3roc.solve(
            d3roc.Problem(
                model, d3roc.QuadraticCost([1, 1], 1), d3roc.StationaryNoise(W), horizon=6
            ),
            [1, 0],
            theta=2,
        )
        for model, W in [(mapped, 0.01), (symbolic(step), 0.01 * g @ g.T)]
    )
    assert first.risk == pytest.approx(second.risk, rel=1e-12)
    np.testing.assert_allclose(mapped.residual([1, 0], [0], [1.15, 0.6]), [0.3])


@pytest.mark.parametrize("result", [[1, 2, 3], None, "text", np.ones((2, 2))])
def test_a_callback_that_returns_the_wrong_shape_is_named(result):
    with pytest.raises(ValueError, match=r"^f must return numbers of shape \(2,\)"):
        d3roc.CallbackModel(lambda x, u: result, 2, 1).step([0, 0], [0])


def test_models_pickle():
    for model in [*oracles.car_twins("body"), d3roc.Linear(np.eye(4), np.ones((4, 2)))]:
        x, u = [1, 2, 3, 4], [0.1, 0.2]
        before = model.step(x, u)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).step(x, u), before)
