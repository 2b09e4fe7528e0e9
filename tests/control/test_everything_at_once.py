"""One controller with every kind of task, through copies, files, searches and `evaluate`."""

import copy
import pickle
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import d3roc
from paths import box

FIXTURE = Path(__file__).parents[1] / "fixtures" / "controller_v3.controller"
PATH = d3roc.Path([[-1, 0], [0.5, 0], [1.5, 0.5]], 0.5)


def puck(**options):
    """With something of every kind that version 3 adds. The fixture is this."""
    x, u, drag = ca.SX.sym("x", 2), ca.SX.sym("u", 3), ca.SX.sym("drag")
    rate = ca.Function("f", [x, u, drag], [(u[:2] + ca.vertcat(u[2], 0)) / drag - 0.1 * ca.sin(x)])
    model = d3roc.SymbolicModel(
        rate,
        dt=0.1,
        integrator="implicit",
        substeps=2,
        state_names=["x", "y"],
        parameters={"drag": 1.0},
    )
    cost = (
        d3roc.QuadraticCost([5, 5], [0.1, 0.1, 0.2])
        + d3roc.Obstacle(polygon=box(0, 0.4, 1, 1), center=np.linspace([0, 0], [0, 0.2], 11))
        + d3roc.StateLimits(lower={"y": np.linspace(-1, -0.5, 11)})
    )
    problem = d3roc.Problem(
        model,
        cost,
        d3roc.StationaryNoise([1e-5, 1e-5]),
        horizon=10,
        u_min=-1,
        u_max=1,
        du_max=0.3,
        du_min=-0.5,
        delay_steps=[0, 1, 0],
        constraints=[
            d3roc.Obstacle(polygon=box(-0.5, -1, -0.2, -0.05), footprint=[(0, 0, 0.1)]),
            d3roc.StateLimits(upper={"y": 2.0}, name="lane"),
            d3roc.SymbolicConstraint(ca.Function("share", [x, u], [u[0] - u[2]]), equal=True),
        ],
        probability=0.9,
        sensors=d3roc.Sensors(model, ["x", "y"], sigma=0.01),
        varying={"drag": d3roc.Varying(0.01, 0.1, 0.5, 2)},
    )
    return d3roc.Controller(problem, kl_bound=0.05, **options)


def drive(controller, steps=range(70), x=(-1, 0)):
    plant, rows, sent = puck().problem.model.with_parameters({"drag": 1.2}), [], 0
    for t in steps:
        plan = controller.step(measurement=x, reference=PATH, elapsed=0.1 + 0.01 * (t % 3 - 1))
        assert plan.ok
        rows.append([*x, *plan.u[0], plan.progress, plan.parameters["drag"]])
        x, sent = plant.step(x, [plan.u[0, 0], sent, plan.u[0, 2]]), plan.u[0, 1]
    return np.array(rows)


@pytest.mark.parametrize("options", [{}, {"seed": 1}, {"deadline": 1e-9}, {"adapt": True}])
def test_it_does_its_task(options):
    rows = drive(puck(**options))
    np.testing.assert_allclose(rows[-1, :2], [1.5, 0.5], atol=0.15)
    np.testing.assert_allclose(rows[:, 2], rows[:, 4], atol=1e-4)
    assert rows[(rows[:, 0] > -0.5) & (rows[:, 0] < -0.2), 1].min() > 0.05
    assert rows[-1, -1] == pytest.approx(1.2, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"seed": 1}])
@pytest.mark.parametrize("twin", [copy.copy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_carries_on(twin, options):
    controller = puck(**options)
    x = drive(controller, range(12))[-1, :2]
    first, second = (drive(each, range(12, 20), x) for each in (twin(controller), controller))
    np.testing.assert_allclose(first, second, atol=2e-3)


def test_a_saved_one_opens_whole(tmp_path):
    puck().save(tmp_path / "first")
    loaded = d3roc.load_controller(tmp_path / "first")
    loaded.save(tmp_path / "second")
    assert (tmp_path / "second").read_bytes() == (tmp_path / "first").read_bytes()
    np.testing.assert_array_equal(drive(pickle.loads(pickle.dumps(loaded))), drive(puck()))


def test_version_3_opens_whole():
    loaded = d3roc.load_controller(FIXTURE)
    np.testing.assert_allclose(drive(loaded), drive(puck()), atol=1e-3)
    assert loaded.step(measurement=[1.5, 0.5], parameters={"lane.upper.y": -5}).breach


def test_a_loaded_one_is_evaluated_and_drawn_as_the_saved_one(tmp_path):
    puck().save(tmp_path / "saved")
    both = {"saved": puck(), "loaded": d3roc.load_controller(tmp_path / "saved")}
    periods = np.random.default_rng(0).uniform(0.05, 0.2, 50)
    first, second = d3roc.evaluate(
        both, [-1, 0], steps=50, runs=2, reference=PATH, elapsed=periods, workers=1
    ).values()
    assert not first.failures
    np.testing.assert_allclose(first.x[:, -1], [[1.5, 0.5]] * 2, atol=0.15)
    np.testing.assert_array_equal(first.x, second.x)
    np.testing.assert_array_equal(first.excesses, second.excesses)
    for name, each in both.items():
        plan = each.step(measurement=[-0.7, 0], reference=PATH)
        d3roc.plot_plan(each.problem, plan, tmp_path / f"{name}.png", reference=PATH)
    assert (tmp_path / "saved.png").read_bytes() == (tmp_path / "loaded.png").read_bytes()
