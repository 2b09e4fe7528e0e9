import pickle

import casadi as ca
import numpy as np
import pytest

import d3roc
from loops import task


def lag(kind, rate=50, **options):
    """dx/dt = rate (u - x), over steps of 0.1 s."""
    x, u, options = ca.SX.sym("x"), ca.SX.sym("u"), {"dt": 0.1, "integrator": "rk4", **options}
    if kind.endswith("jacobians"):
        slopes = [ca.SX(-rate), ca.SX(rate)]
        given = ca.Function("j", [x, u], slopes) if "symbolic" in kind else lambda *_: (-rate, rate)
        options["jacobians"] = given
    if "symbolic" in kind:
        return d3roc.SymbolicModel(ca.Function("f", [x, u], [rate * (u - x)]), **options)
    return d3roc.CallbackModel(lambda x, u: rate * (u - x), 1, 1, **options)


def problem_of(model):
    return task(model, d3roc.QuadraticCost(1, 1, goal=[1]), horizon=1)


kinds = pytest.mark.parametrize(
    "kind", ["symbolic", "callback", "symbolic with jacobians", "callback with jacobians"]
)


@pytest.mark.filterwarnings("error")
@kinds
@pytest.mark.parametrize(("integrator", "substeps"), [("rk4", 8), ("euler", 200)])
def test_substeps_reach_the_exact_step_and_its_derivative(kind, integrator, substeps):
    model, gain = lag(kind, integrator=integrator, substeps=substeps), 1 - np.exp(-5)
    assert model.step([0], [1])[0] == pytest.approx(gain, abs=1e-3)
    assert d3roc.solve(problem_of(model), [0]).u[0, 0] == pytest.approx(
        gain / (1 + gain**2), abs=1e-4
    )


@kinds
@pytest.mark.parametrize("integrator", ["rk4", "euler"])
def test_a_step_too_long_is_warned_of_with_a_count_that_is_enough(kind, integrator):
    problem = problem_of(lag(kind, integrator=integrator))
    for run in (
        lambda: d3roc.solve(problem, [0]),
        lambda: d3roc.Controller(problem, kl_bound=0).step([0]),
    ):
        with pytest.warns(UserWarning, match="too stiff.*0.02 s. Try substeps=4,") as caught:
            run()
        assert caught[0].filename == __file__
    assert lag(kind, integrator=integrator, substeps=4).step([0], [1])[0] == pytest.approx(
        1, abs=0.02
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [5, -5])
def test_a_mild_or_unstable_mode_is_not_called_stiff(rate):
    model = lag("symbolic", rate, integrator="euler")
    assert d3roc.solve(problem_of(model), [0]).ok
    assert d3roc.solve(problem_of(pickle.loads(pickle.dumps(model))), [0]).ok


@kinds
@pytest.mark.parametrize(
    "options", [{"substeps": 0}, {"substeps": 2.5}, {"substeps": 2, "integrator": None}], ids=str
)
def test_misuse_is_named(kind, options):
    with pytest.raises((ValueError, TypeError), match=r"^substeps"):
        lag(kind, **options)
