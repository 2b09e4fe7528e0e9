import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import d3roc
import problems
from d3roc import _core
from d3roc.models import machine_code

X, U = ca.SX.sym("x", 2), ca.SX.sym("u")
UNEVEN, EVEN = [-2, -1.2, 0.1, 0.3, 1.5, 1.7, 2], np.linspace(-2, 2, 6).tolist()


@pytest.fixture
def fresh_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("D3ROC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(machine_code, "_libraries", {})
    return tmp_path / "cache"


def local_model(model, x):
    problem = d3roc.Problem(
        model, d3roc.QuadraticCost([1, 1], 1), d3roc.StationaryNoise([0, 0]), horizon=1
    )
    return _core.expand(problem.native, x, None, np.zeros((1, 1)), 0.0)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("method", ["linear", "bspline"])
@pytest.mark.parametrize("grids", [[UNEVEN], [EVEN], [UNEVEN, EVEN]], ids=["uneven", "even", "two"])
def test_a_table_gives_casadis_values_and_slopes(method, grids, compile):
    rng = np.random.default_rng(0)
    table = ca.interpolant(
        "table", method, grids, rng.normal(size=2 * np.prod([len(g) for g in grids]))
    )
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    value = table(x[: len(grids)]) * x[1] + u
    f = ca.Function("f", [x, u], [value])
    model, slope = (
        d3roc.SymbolicModel(f, compile=compile),
        ca.Function("a", [x, u], [ca.jacobian(value, x)]),
    )
    for point in rng.uniform(-2.3, 2.3, (30, 2)):
        np.testing.assert_allclose(model.step(point, [0]), f(point, 0).full().ravel(), atol=1e-9)
        np.testing.assert_allclose(
            local_model(model, point)["a"][0], slope(point, 0).full(), atol=1e-8
        )


def test_tables_work_in_costs_and_constraints():
    edge = ca.interpolant("edge", "linear", [[0, 1, 2, 9]], [1, 1, 0.3, 0.3])
    model = d3roc.Linear([[1, 0], [0, 1]], [[0.1, 0], [0, 0.1]])
    u = ca.SX.sym("u", 2)
    cost = d3roc.SymbolicCost(
        ca.Function("l", [X, u], [(X[1] - 2 * edge(X[0])) ** 2 + ca.sumsqr(u - ca.DM([2, 0]))])
    )
    kerb = d3roc.SymbolicConstraint(ca.Function("kerb", [X], [X[1] - edge(X[0])]))
    problem = d3roc.Problem(
        model, cost, d3roc.StationaryNoise([0, 0]), horizon=20, constraints=[kerb]
    )
    plan = d3roc.solve(pickle.loads(pickle.dumps(problem)), [0, 0.9])
    assert (
        plan.x[:, 1] - np.interp(plan.x[:, 0], [0, 1, 2, 9], [1, 1, 0.3, 0.3])
    ).max() == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_compiled_and_interpreted_plans_agree(isa, fresh_cache):
    task = problems.CONSTRAINED["pillars"]
    interpreted = task.problem()
    compiled = interpreted.replace(
        model=d3roc.SymbolicModel(task.functions()[0], compile=True, **task.options)
    )
    assert len(list(fresh_cache.iterdir())) == 4  # the model, the cost and two constraints
    start = d3roc.solve(interpreted, task.x0)
    for constraints in (interpreted.constraints, ()):
        plans = [
            d3roc.solve(
                p.replace(constraints=constraints, probability=None),
                task.x0,
                theta=[0, 0.1],
                x_init=start.x,
                u_init=start.u,
                max_iterations=8,
            )
            for p in (interpreted, pickle.loads(pickle.dumps(compiled)))
        ]
        for plan, twin in zip(*plans, strict=True):
            np.testing.assert_allclose(plan.u, twin.u, atol=1e-9)


@pytest.mark.parametrize("function", ["sin", "cos", "tan"])
def test_compiled_angles_are_numpy_s_at_any_size(isa, function):
    turn = getattr(ca, function)(X[0])
    model = d3roc.SymbolicModel(ca.Function("f", [X, U], [ca.vertcat(turn, U)]), compile=True)
    angles = np.r_[np.linspace(-7, 7, 101), 1e-200, -9.9e4, 1.1e5, -1e9, 1e300]
    found = [model.step([angle, 0], [0])[0] for angle in angles]
    np.testing.assert_allclose(found, getattr(np, function)(angles), rtol=1e-14)


def test_a_filter_gets_the_same_slopes_from_compiled_code(isa, fresh_cache):
    step = ca.vertcat(ca.tanh(X[1]) + ca.exp(-(X[0] ** 2)), ca.sin(X[0]) * ca.atan2(U, 2 + X[1]))
    covariances = []
    for is_compiled in (False, True):
        model = d3roc.SymbolicModel(ca.Function("f", [X, U], [step]), compile=is_compiled)
        sensors = d3roc.Sensors(model, [0], sigma=0.1)
        estimator = d3roc.Estimator(
            d3roc.System(model, d3roc.StationaryNoise([0.01, 0.02]), sensors=sensors)
        )
        estimator.reset(state=[0.3, 0.2], covariance=[0.1, 0.1])
        covariances.append([estimator.update([0.5], applied=[1]).covariance for _ in range(4)])
    np.testing.assert_allclose(*covariances, rtol=1e-11)


def pendulum(**options):
    rate = ca.Function("rate", [X, U], [ca.vertcat(X[1], 9.81 * ca.sin(X[0]) + U)])
    return d3roc.SymbolicModel(rate, dt=0.05, integrator="rk4", **options)


def test_the_cache_is_shared_safely_and_mends_itself(fresh_cache, monkeypatch):
    expected = pendulum().step([1, 2], [3])
    model = pendulum(compile=True, state_names=["odd_name", "*/"])
    (library,) = fresh_cache.iterdir()
    np.testing.assert_allclose(model.step([1, 2], [3]), expected, rtol=1e-14)
    assert b"odd_name" not in library.read_bytes()

    monkeypatch.setattr(machine_code, "_libraries", {})
    with monkeypatch.context() as without:
        without.setenv("CC", "no-such-compiler")
        pendulum(compile=True)  # from the cache, so without a warning
    whole = library.read_bytes()
    library.unlink()
    library.write_bytes(whole[:500])
    monkeypatch.setattr(machine_code, "_libraries", {})
    with ThreadPoolExecutor(3) as pool:
        steps = list(
            pool.map(lambda _: pickle.loads(pickle.dumps(model)).step([1, 2], [3]), range(3))
        )
    np.testing.assert_allclose(steps, [expected] * 3, rtol=1e-14)
    assert [path.stat().st_size for path in fresh_cache.iterdir()] == [len(whole)]


@pytest.mark.parametrize(
    ("compiler", "cause"), [("no-such-compiler", "no C compiler"), ("false", "false failed")]
)
def test_without_a_working_compiler_it_warns_and_interprets(
    fresh_cache, monkeypatch, compiler, cause
):
    monkeypatch.setenv("CC", compiler)
    with pytest.warns(UserWarning, match=f"interpreted.*{cause}"):
        model = pendulum(compile=True)
    np.testing.assert_array_equal(model.step([1, 2], [3]), pendulum().step([1, 2], [3]))


def test_a_cache_that_others_may_write_to_is_not_used(fresh_cache):
    fresh_cache.mkdir()
    fresh_cache.chmod(0o777)
    pendulum(compile=True)
    assert list(fresh_cache.iterdir()) == []


def test_a_library_from_a_cxx_compiler_serves_and_one_that_others_may_write_to_does_not(
    fresh_cache, monkeypatch
):
    monkeypatch.setenv("CC", "c++")
    expected = pendulum(compile=True).step([1, 2], [3])
    (library,) = fresh_cache.iterdir()
    library.chmod(0o775)
    with library.open() as doubtful:
        monkeypatch.setenv("CC", "cc")
        monkeypatch.setattr(machine_code, "_libraries", {})
        np.testing.assert_array_equal(pendulum(compile=True).step([1, 2], [3]), expected)
        assert library.stat().st_ino != os.fstat(doubtful.fileno()).st_ino
    assert library.stat().st_mode & 0o077 == 0


def test_given_jacobians_are_used_and_checked():
    def jacobians(gravity):
        return ca.Function(
            "j", [X, U], [ca.blockcat([[0, 1], [gravity * ca.cos(X[0]), 0]]), ca.DM([0, 1])]
        )

    given, derived = (
        local_model(pendulum(jacobians=j), np.array([0.5, 1])) for j in (jacobians(9.81), None)
    )
    for name in "ab":
        np.testing.assert_allclose(given[name], derived[name], rtol=1e-13)
    with pytest.raises(ValueError, match=r"^jacobians does not match f.*x1 by x0"):
        pendulum(jacobians=jacobians(9.8))
