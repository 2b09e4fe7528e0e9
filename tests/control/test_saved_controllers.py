import pickle
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy.signal import lfilter

import d3roc
from loops import CAR, LIMITS, UNICYCLE, Q, R, task

FIXTURE = Path(__file__).parents[1] / "fixtures" / "controller_v1.controller"


def cart(search="bracket"):
    """With something of every kind that a file holds. The fixture is this."""
    x, u, mass = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("mass")
    drag = ca.interpolant("drag", "linear", [[-2, 0, 2]], [-0.5, 0, 0.5])
    after = ca.vertcat(x[0] + 0.1 * x[1], x[1] + 0.1 * (u - drag(x[1])) / mass)
    model = d3roc.SymbolicModel(
        ca.Function("f", [x, u, mass], [after]),
        dt=0.1,
        state_names=["p", "v"],
        parameters={"mass": 1.0},
    )
    residuals = lfilter([0.006], [1, -0.8], np.random.default_rng(0).normal(size=(500, 2)), axis=0)
    data = d3roc.NoiseData(residuals, residuals, controls=np.zeros((500, 1)), model=model)
    problem = d3roc.Problem(
        model,
        d3roc.QuadraticCost([5, 1], 0.1) + d3roc.ChangeCost([0.1]),
        d3roc.fit_noise(data, kind="stationary", memory=True),
        horizon=8,
        u_min=-3,
        u_max=3,
        du_max=1.5,
        delay_steps=1,
        constraints=[
            d3roc.StateLimits(lower={"v": -1}, upper={"v": 0.7}),
            d3roc.SymbolicConstraint(ca.Function("h", [x, u], [x[0] + 0.2 * x[1] ** 2 - 0.1])),
        ],
        probability=[None, 0.95],
    )
    return d3roc.Controller(problem, kl_bound=0.5, search=search, seed=3, margin=2.0, adapt=True)


def built_in(model):
    cost = d3roc.QuadraticCost(np.ones(model.n), np.ones(model.m))
    noise = d3roc.StationaryNoise(np.full(model.n, 1e-4))
    return d3roc.Controller(d3roc.Problem(model, cost, noise, horizon=5), kl_bound=1)


def controls(controller):
    x, found = -np.eye(controller.problem.model.n)[0], []
    for _ in range(30):
        plan = controller.step(x)
        x = plan.x[1] - plan.disturbance[0] + 0.002
        found.append(plan.u[0])
    return np.array(found)


@pytest.mark.parametrize(
    "make",
    [
        cart,
        lambda: cart("cross-entropy"),
        lambda: built_in(d3roc.Car(0.3, noise_frame="body")),
        lambda: built_in(d3roc.Unicycle()),
        lambda: built_in(d3roc.Linear([[1, 0.1], [0, 1]], [[0], [0.1]])),
    ],
)
def test_a_loaded_controller_is_the_one_that_was_saved(tmp_path, make):
    make().save(tmp_path / "first")
    loaded = d3roc.load_controller(tmp_path / "first")
    loaded.save(tmp_path / "second")
    assert (tmp_path / "second").read_bytes() == (tmp_path / "first").read_bytes()
    twin, expected = pickle.loads(pickle.dumps(loaded)), controls(make())
    np.testing.assert_array_equal(controls(loaded), expected)
    np.testing.assert_array_equal(controls(twin), expected)


def test_version_1_opens_whole():
    loaded = d3roc.load_controller(FIXTURE)
    assert list(loaded.problem.model.state_names) == ["p", "v"]
    np.testing.assert_allclose(controls(loaded), controls(cart()), atol=1e-3)
    assert loaded.step([0, 0], parameters={"mass": 2.0}).ok


def test_damage_and_callback_models_are_refused_by_name(tmp_path):
    content = FIXTURE.read_bytes()
    for damaged in (content[:-1], content[:99] + b"?" + content[100:], b""):
        (tmp_path / "bad").write_bytes(damaged)
        with pytest.raises(ValueError, match=r"bad.*(damaged|not a)"):
            d3roc.load_controller(tmp_path / "bad")
    with pytest.raises(ValueError, match="CallbackModel"):
        built_in(d3roc.CallbackModel(lambda x, u: x + u, 1, 1)).save(tmp_path / "callback")


def with_traffic():
    crossing = d3roc.Obstacle(np.linspace([-2, -1], [-2, 2], 16), 0.6, weight=300)
    oncoming = d3roc.Obstacle(np.linspace([0, 1], [-3, 0.8], 16), 0.4)
    cost, limits = d3roc.QuadraticCost(Q, R) + crossing, d3roc.StateLimits({"v": -1, "yaw": -2})
    problem = task(CAR, cost, limits, oncoming, d3roc.Obstacle([-1, -1], 0.3), horizon=15, **LIMITS)
    return d3roc.Controller(problem, kl_bound=0.1, search="bracket"), [-4, 0, 0, 2]


def with_delay():
    cost = d3roc.QuadraticCost([0, 1, 1], [1, 1], u_ref=[1, 0])
    return d3roc.Controller(task(UNICYCLE, cost, delay_steps=3), kl_bound=0.1), [0, 1, 0.5]


@pytest.mark.slow
@pytest.mark.parametrize("make", [with_traffic, with_delay, lambda: (cart(), [-1, 0])])
def test_a_loaded_controller_is_evaluated_tuned_and_drawn_as_the_saved_one(make, tmp_path):
    saved, x0 = make()
    saved.save(tmp_path / "saved")
    loaded = pickle.loads(pickle.dumps(d3roc.load_controller(tmp_path / "saved")))
    both = {"saved": saved, "loaded": loaded}
    first, second = d3roc.evaluate(both, x0, steps=60, runs=2, workers=1).values()
    assert not first.failures
    for name in ("x", "costs", "excesses"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))

    model, x, u = saved.problem.model, first.x[0], first.u[0]
    residuals = 0.003 * np.random.default_rng(0).normal(size=(60, model.n))
    pictures, costs = [], []
    for each in both.values():
        data = d3roc.NoiseData(x[:-1], residuals, controls=u, model=each.problem.model)
        tuning = d3roc.tune(each.problem, data, follow=False, kl_bound=0.1, workers=1)
        costs.append([candidate.cost.value for candidate in tuning.candidates])
        d3roc.plot_plan(each.problem, each.step(x0), tmp_path / "plan.png")
        pictures.append((tmp_path / "plan.png").read_bytes())
    np.testing.assert_array_equal(*costs)
    assert pictures[0] == pictures[1]
