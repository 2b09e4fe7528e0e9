"""Series that are read from a log by row, from the fit to the simulator."""

from functools import cache

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import d3roc
from d3roc.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOSS, SIGMA, SHAKE = 0.15, 0.02, 0.01
NAMES = {"dt": 1, "state_names": ["T"], "control_names": ["heat"]}
COST = d3roc.QuadraticCost([1], [0.01], u_ref="steady")


def room(x, u, p):
    return x + p[0] * (p[1] - x) + 0.5 * u


def callback(loss=0.3):
    return d3roc.CallbackModel(room, 1, 1, parameters={"loss": loss, "outside": 0.0}, **NAMES)


def symbolic():
    x, u, p = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("p", 2)
    f = ca.Function("f", [x, u, p], [room(x, u, p)])
    return d3roc.SymbolicModel(f, parameters={"loss": 0.3, "outside": 0.0}, **NAMES)


@cache
def log(seed, rows=200):
    rng, x, found = np.random.default_rng(seed), 0.0, []
    for t, outside in enumerate(rng.uniform(-3, 3, rows // 5).repeat(5)):
        y = x + SIGMA * rng.normal()
        u = -0.5 * y + 0.2 * rng.normal()
        found.append([t, y, u, outside, x])
        x = room(x, u, [LOSS, outside]) + SHAKE * rng.normal()
    return pd.DataFrame(found, columns=["t", "T", "heat", "weather", "true"])


def read(frames, model, parameters=None):
    given = {"outside": "weather"} if parameters is None else parameters
    return d3roc.read_recording(frames, d3roc.Sensors(model, ["T"]), parameters=given)


@cache
def fit(make):
    return d3roc.identify(read(log(0), make()), ["loss"], actuators=False)


@pytest.mark.parametrize("make", [callback, symbolic])
def test_an_unknown_and_a_logged_input_go_through_identify_tune_and_evaluate(make):
    found, held_out = fit(make), read(log(1), make())
    assert found.parameters["loss"] == pytest.approx(LOSS, rel=0.02)
    assert found.system.measured_inputs == ("outside",)
    assert found.validate(held_out, 1).errors[0] < 2 * SIGMA
    smoothed = d3roc.Estimator(found.system).smooth(held_out).x[:, 0]
    assert np.std(smoothed - log(1)["true"]) < 0.8 * SIGMA

    tuning = d3roc.tune(
        found.system.problem(COST, horizon=3), held_out, follow=False, kl_bound=0, workers=1
    )
    weather = np.repeat([0.0, 3, -3, 2], 10)
    options = {"steps": 40, "runs": 2, "workers": 1, "parameters": {"outside": weather}}
    runs = d3roc.evaluate({"mpc": tuning.controller()}, [0], **options)["mpc"]
    # Unanswered for one step, a change of the weather would move it by up to 0.9.
    assert np.abs(runs.x).max() < 0.15
    np.testing.assert_allclose(runs.u.mean(axis=0)[:, 0], -2 * LOSS * weather, atol=0.2)
    assert tuning.best.cost.value / tuning.steps < 0.01


def test_a_controller_does_not_see_a_measured_input_before_it_occurs():
    system = d3roc.System(callback(LOSS), d3roc.StationaryNoise([0]))
    options = {"steps": 6, "runs": 1, "workers": 1, "parameters": {"outside": [0, 0, 0, 5]}}
    controllers = {
        name: d3roc.Controller(
            system.problem(d3roc.QuadraticCost([1], [1]), horizon=4, measured_inputs=inputs),
            kl_bound=0,
        )
        for name, inputs in [("measured", ["outside"]), ("planned", [])]
    }
    runs = d3roc.evaluate(controllers, [0], **options)
    assert not runs["measured"].u[0, :3].any()
    assert runs["planned"].u[0, 2, 0] < -0.01


def test_a_symbolic_plant_keeps_its_own_values_unless_it_is_a_system():
    system = d3roc.System(symbolic(), d3roc.StationaryNoise([0]))
    idle = {"idle": d3roc.Controller(system.problem(COST, horizon=1, u_min=0, u_max=0), kl_bound=0)}
    options = {"steps": 1, "runs": 1, "workers": 1, "parameters": {"outside": 10}}
    ends = [
        d3roc.evaluate(idle, [0], plant=plant, **options)["idle"].x[0, 1, 0]
        for plant in (None, system)
    ]
    assert ends == pytest.approx([0, 3])


def test_the_plant_can_have_an_input_that_no_controller_is_told_of():
    blind = d3roc.System(d3roc.Linear([[1]], [[1]]), d3roc.StationaryNoise([0]))
    idle = {"idle": d3roc.Controller(blind.problem(COST, horizon=1, u_min=0, u_max=0), kl_bound=0)}
    options = {"steps": 1, "runs": 1, "workers": 1, "plant": callback()}
    assert d3roc.evaluate(idle, [0], parameters={"outside": 10}, **options)["idle"].x[0, 1, 0] == 3
    with pytest.raises(ValueError, match="'inside'"):
        d3roc.evaluate(idle, [0], parameters={"inside": 10}, **options)


def test_a_cost_gets_the_fitted_value_and_a_logged_target(tmp_path):
    x, u, p = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("p", 2)
    wasted = ca.Function("l", [x, u, p], [(p[0] * u - p[1]) ** 2])
    cost, found = d3roc.SymbolicCost(wasted, parameters={"loss": 0.3, "target": 1.0}), fit(symbolic)
    d3roc.Controller(
        problem := found.problem(cost, horizon=2), kl_bound=0, warn_of_instability=False
    ).save(tmp_path / "saved")
    given = {"outside": 0.0}
    with pytest.warns(UserWarning, match="not given the measured input 'outside'"):
        d3roc.load_controller(tmp_path / "saved").step(measurement=[0])
    plan = d3roc.load_controller(tmp_path / "saved").step(measurement=[0], parameters=given)
    assert plan.u[0, 0] == pytest.approx(1 / found.parameters["loss"])

    held_out = read(
        log(1).assign(target=2.0), symbolic(), {"outside": "weather", "target": "target"}
    )
    tuning = d3roc.tune(problem.replace(u_max=0), held_out, follow=False, kl_bound=0, workers=1)
    assert tuning.best.cost.value / tuning.steps == pytest.approx(2.0**2)


def test_a_built_in_parameter_is_read_by_row():
    rng, gains, x, rows = np.random.default_rng(0), np.repeat([0.2, 1.0, 0.5], 70), 0.0, []
    for gain, u in zip(gains, rng.normal(size=210), strict=True):
        rows.append([x + 0.01 * rng.normal(), u])
        x = 0.8 * x + gain * u
    recording = d3roc.Recording(range(210), *np.hsplit(np.array(rows), 2), parameters={"B": gains})
    sensors = d3roc.Sensors(d3roc.Linear([[0.6]], [[1]], dt=1), [0])
    found = d3roc.identify(recording, ["A"], sensors=sensors, actuators=False)
    assert found.model.A.item() == pytest.approx(0.8, abs=0.005)


def test_a_log_that_lacks_the_input_or_has_another_is_warned_of(tmp_path):
    fit(symbolic).save(tmp_path / "saved")
    found, without = (
        d3roc.load_identification(tmp_path / "saved"),
        read(log(1), symbolic(), {"outsde": "weather"}),
    )
    with pytest.warns(UserWarning, match="lacks the measured input outside"):
        found.predict(without)
    with pytest.warns(UserWarning, match=".") as said:
        d3roc.tune(found.problem(COST, horizon=3), without, kl_bound=0, workers=1)
    text = " ".join(str(each.message) for each in said)
    assert "lacks the measured input outside" in text
    assert "series outsde, but no model, cost or constraint takes it" in text
    with pytest.raises(ValueError, match="unknown has 'outside', but the recording gives"):
        d3roc.identify(read(log(0), symbolic()), ["outside"])


def test_a_series_on_its_own_clock_is_held_and_a_vector_has_columns():
    slow = pd.DataFrame({"t": [0, 4.2, 7.7], "a": [1.0, 2, 3], "b": [5.0, 6, 7]})
    options = {"measurement": ["fast/T"], "control": ["fast/heat"]}
    sensors, files = d3roc.Sensors(callback(), ["T"]), {"fast": log(0)[:10], "slow": slow}
    recording = d3roc.read_recording(
        files, sensors, parameters={"v": ["slow/a", "slow/b"]}, **options
    )
    assert recording.parameters["v"][:, 0].tolist() == [1] * 4 + [2] * 4 + [3] * 2
    assert recording[4:6].parameters["v"].tolist() == [[2, 6], [2, 6]]
    with pytest.warns(d3roc.LogWarning, match="first logged 4.2 s after the start"):
        d3roc.read_recording(files | {"slow": slow[1:]}, sensors, parameters=["slow/a"], **options)
    holes = log(0).assign(weather=lambda rows: rows["weather"].where(rows.index % 8 < 7))
    with pytest.warns(d3roc.LogWarning, match="'weather' is missing in 25 rows"):
        read(holes, callback())


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [(["rain"], "'rain'"), (3, "parameters must"), ({"v": []}, "parameters must")],
)
def test_a_bad_series_is_named(parameters, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        read(log(0), callback(), parameters)


@pytest.mark.slow
def test_the_commands_read_a_measured_input(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for seed in range(2):
        log(seed).to_csv(f"{seed}.csv", index=False)
    (tmp_path / "room.py").write_text(
        "import casadi as ca, d3roc\nx, u, p = ca.SX.sym('x'), ca.SX.sym('u'), ca.SX.sym('p', 2)\n"
        "f = ca.Function('f', [x, u, p], [x + p[0] * (p[1] - x) + 0.5 * u])\n"
        f"model = d3roc.SymbolicModel(f, parameters=dict(loss=0.3, outside=0.0), **{NAMES})"
    )
    (tmp_path / "room.toml").write_text('parameters = {outside = "weather"}')
    shared = ["0.csv", "1.csv", "--model", "room.py:model", "--unknown", "loss"]
    assert main(["identify", *shared, "--parameters", "outside=weather"]) == 0
    assert d3roc.load_identification("robot.fit").parameters["loss"] == pytest.approx(
        LOSS, rel=0.02
    )
    task = ["--Q", "1", "--R", "0.01", "--workers", "1", "--controller", "room.controller"]
    assert main(["tune", *shared, "--config", "room.toml", *task]) == 0
    assert d3roc.load_controller("room.controller").problem.system.measured_inputs == ("outside",)
    assert main(["identify", *shared, "--force", "--parameters", "weather"]) != 0
    assert "no parameter 'weather'" in capsys.readouterr().err
