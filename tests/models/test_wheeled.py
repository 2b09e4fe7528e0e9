import numpy as np
import pytest

import d3roc
from d3roc.cli import main
from d3roc.identification.arcs import follows_arcs
from loops import task


def on_arc(x, speed, rate, dt=0.1):
    end = x[2] + rate * dt
    chord = speed * dt * np.sinc(rate * dt / (2 * np.pi)) * np.exp(0.5j * (x[2] + end))
    return np.array([x[0] + chord.real, x[1] + chord.imag, end])


def test_ackermann_is_the_car_at_its_commanded_speed():
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 20, 3))
    expected = d3roc.Car(0.7).step(np.c_[x, u[:, 0]], u[:, [2, 1]])[:, :3]
    np.testing.assert_allclose(d3roc.Ackermann(0.7).step(x, u[:, :2]), expected, atol=1e-14)


def test_midpoint_steps_follow_the_arc():
    x, exact = [1, 2, 0.5], on_arc([1, 2, 0.5], 1, 2)
    models = d3roc.Unicycle(integrator="midpoint"), d3roc.Ackermann(0.5, integrator="midpoint")
    for model, u in zip(models, ([1, 2], [1, np.pi / 4]), strict=True):
        np.testing.assert_allclose(model.step(x, u), exact, atol=0.1 * 0.2**2 / 24)


@pytest.mark.parametrize(
    "model",
    [
        d3roc.Unicycle(integrator="midpoint"),
        d3roc.Ackermann(),
        d3roc.Ackermann(integrator="midpoint"),
    ],
)
def test_the_jacobians_give_the_plan_that_finite_differences_do(model):
    twin = d3roc.CallbackModel(model.step, 3, 2, dt=0.1, angles=[2])
    cost = d3roc.QuadraticCost([5, 5, 1], [1, 1], goal=[1, 0.4, 0.5])
    plans = [d3roc.solve(task(each, cost), [0, 0, 0], tolerance=1e-12) for each in (model, twin)]
    np.testing.assert_allclose(plans[0].u, plans[1].u, atol=1e-4)


def log_of(step, sigma, rows=900):
    rng = np.random.default_rng(1)
    u, x = np.repeat(rng.uniform([0.3, -0.5], [1.2, 0.5], (rows // 10, 2)), 10, 0), [np.zeros(3)]
    for command in u[:-1]:
        x.append(step(x[-1], command) + rng.normal(0, 3e-4, 3))
    return np.c_[0.1 * np.arange(rows), rng.normal(x, sigma), u]


def real_car(x, u):
    return on_arc(x, u[0], u[0] * np.tan(u[1]) / 0.4)


@pytest.mark.parametrize(
    ("sigma", "can_tell"), [(1e-3, True), ([1e-3, 1e-3, 0.05], True), (0.3, False)]
)
def test_a_log_shows_whether_the_robot_turns_within_a_step(sigma, can_tell):
    model = d3roc.Ackermann(0.4)
    for step, expected in [(real_car, can_tell), (model.step, False)]:
        log, sensors = log_of(step, sigma), d3roc.Sensors(model, range(3))
        assert (
            follows_arcs(d3roc.Recording(log[:, 0], log[:, 1:4], log[:, 4:], sensors=sensors))
            == expected
        )


def test_the_command_fits_and_tunes_an_ackermann(tmp_path, capsys):
    np.savetxt(
        tmp_path / "log.csv", log_of(real_car, 1e-3), delimiter=",", header="t,x,y,yaw,v,steer"
    )
    flags = "--model ackermann --length 0.3 --unknown length --no-actuators"
    flags += " --Q 10,10,1 --R 1,1 --workers 1"
    files = ["--controller", str(tmp_path / "car.controller"), "-o", str(tmp_path / "car.fit")]
    assert not main(["tune", str(tmp_path / "log.csv"), *flags.split(), *files])
    assert "--integrator midpoint" in capsys.readouterr().out
    model = d3roc.load_controller(tmp_path / "car.controller").problem.model
    np.testing.assert_allclose(
        model.step([0, 0, 0], [1, 0.4]), real_car([0, 0, 0], [1, 0.4]), atol=5e-4
    )


def test_a_length_must_stay_positive():
    with pytest.raises(ValueError, match="length"):
        d3roc.Ackermann().with_parameters({"length": -1})
    with pytest.raises(ValueError, match="length"):
        d3roc.Ackermann().step([0, 0, 0], [1, 0], parameters={"length": 0})
