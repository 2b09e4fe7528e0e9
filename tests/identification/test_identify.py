"""`identify` on plants whose truth is known. All logs are from closed loops."""

import pickle
import signal
import threading
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal

import d3roc
from rough_models import cart_pole, heater, pendulum, sticky_drive, symbolic
from sensed_plants import CART, cart, simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PLANT = pendulum()


def fit(recording, plant=PLANT, factors=(1.3, 0.7, 1.2), unknown=None, **options):
    return d3roc.identify(
        recording, unknown or list(plant.truth), sensors=plant.rough(*factors), **options
    )


@cache
def usual():
    return fit(PLANT.log(0, 600))


def assert_true(found, plant=PLANT):
    for name, value in plant.truth.items():
        assert abs(found.parameters[name] - value) < 3 * found.errors[name], name


def with_readings(recording, readings):
    return d3roc.Recording(recording.times, readings, recording.controls, runs=recording.runs)


def joined(*runs):
    parts = [
        np.concatenate([getattr(run, name) for run in runs])
        for name in ("times", "measurements", "controls")
    ]
    return d3roc.Recording(*parts, runs=np.repeat(range(len(runs)), [len(run) for run in runs]))


def test_it_finds_the_parameters_and_the_noise_and_invents_nothing():
    found = usual()
    assert_true(found)
    assert all(found.errors[name] < 0.1 * value for name, value in PLANT.truth.items())
    assert found.sensors.sigma[0] == pytest.approx(0.005, rel=0.1)
    assert found.noise.covariance()[1, 1] ** 0.5 == pytest.approx(0.03, rel=0.15)
    assert (found.lags[0], found.gains[0], found.offsets[0], found.delay_steps) == (0, 1, 0, 0)
    assert (found.noise.has_memory, found.ahead) == (False, 1)
    assert found.model.parameter_values() == found.parameters
    assert 0.85 < found.held_out.coverage[0] <= 1


@pytest.mark.parametrize("plant", [cart_pole, heater])
@pytest.mark.slow
def test_the_fitted_controller_is_as_good_as_the_true_one(plant):
    plant = plant()
    found = fit(plant.log(2, 600), plant, (1 / 3, 3, 3))
    assert_true(found, plant)
    own = found.problem(plant.cost, **{"horizon": 25, **plant.options})
    assert plant.drive(own, 9)[1] < 1.05 * plant.drive(plant.problem(), 9)[1]


@pytest.mark.slow
def test_it_finds_correlated_noise():
    noise = fit(cart_pole().log(0, 1500), cart_pole()).noise.covariance()
    assert noise[2, 3] / np.sqrt(noise[2, 2] * noise[3, 3]) < -0.8


@pytest.mark.slow
def test_it_finds_memory():
    noise = d3roc.StationaryNoise([0, 1e-4], rho=0.95, kappa=[0, 0.6])
    found = fit(PLANT.log(0, 2000, noise))
    assert found.noise.rho[1] == pytest.approx(0.95, abs=0.04)
    assert_true(found)


@pytest.mark.parametrize(
    "hardware",
    [
        {"lags": 0.06},
        {"lags": 0.2},
        {"delay_steps": 4},
        {"delay_steps": 2, "lags": 0.06},
        {"offsets": 0.5},
    ],
)
@pytest.mark.slow
def test_it_finds_what_the_user_left_out(hardware):
    found = fit(cart_pole().log(0, 1000, **hardware), cart_pole())
    for name in ("lags", "delay_steps", "offsets"):
        assert getattr(found, name) == pytest.approx(hardware.get(name, 0), rel=0.3)


def test_a_gain_is_found_unless_an_unknown_does_its_work():
    recording = PLANT.log(0, 600, gains=0.6)
    assert fit(recording, factors=(1, 1, 1), unknown=["drag"]).gains[0] == pytest.approx(
        0.6, rel=0.05
    )
    found = fit(recording)
    assert (found.gains[0], found.parameters["motor"]) == (1, pytest.approx(1.8, rel=0.05))


def test_an_offset_that_comes_after_the_logs_is_still_removed():
    problem = usual().problem(PLANT.cost, horizon=25)
    costs = [
        PLANT.drive(each, 3, offsets=1.5)[1]
        for each in (problem, problem.replace(drift=None), PLANT.problem(offsets=1.5))
    ]
    assert costs[0] - costs[2] < 0.25 * (costs[1] - costs[2])


@pytest.mark.slow
def test_noise_that_depends_on_the_state():
    def noise(x, u, rng):
        return [0, 0.03 * np.exp(1.5 * x[0]) * rng.standard_normal()]

    found = fit(PLANT.log(0, 2500, noise), inputs=[0])
    sizes = found.noise.covariance([[-0.5, 0], [0.5, 0]])[:, 1, 1] ** 0.5
    assert_allclose(sizes, 0.03 * np.exp([-0.75, 0.75]), rtol=0.3)
    assert not any(fit(PLANT.log(0, 600), inputs=[0]).noise.inputs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The innovations")
@pytest.mark.parametrize("ahead", ["auto", 100, None])
def test_a_dry_friction_of_another_shape_is_found(ahead):
    plant, sensors = sticky_drive()
    found = d3roc.identify(plant.log(0, 2000), list(plant.truth), sensors=sensors, ahead=ahead)
    assert found.parameters["dry"] == pytest.approx(3, rel=0.08)


def test_a_log_without_noise_gives_the_exact_value_and_no_warning():
    commands, quiet = np.random.default_rng(0).normal(size=(400, 1)), d3roc.StationaryNoise([0, 0])
    sensors = d3roc.Sensors(CART.with_parameters({"B[1,0]": 0.2}), [0])
    found = d3roc.identify(
        simulate(cart(0, noise=quiet), [0, 0], commands)[0], ["B[1,0]"], sensors=sensors
    )
    assert found.parameters["B[1,0]"] == pytest.approx(0.1, rel=1e-5)


@pytest.mark.slow
def test_units_and_threads_do_not_matter():
    recording = PLANT.log(0, 600)
    assert fit(recording, threads=1).parameters == usual().parameters
    scale = 1e3
    commands = np.random.default_rng(0).normal(size=(400, 1))
    logged = simulate(cart(), [0, 0], commands)[0]
    found = []
    for unit in (1, scale):
        model = d3roc.Linear(CART.A, 0.7 * unit * CART.B, dt=0.1)
        own = d3roc.identify(
            with_readings(logged, unit * logged.measurements),
            ["B[1,0]"],
            sensors=d3roc.Sensors(model, [0]),
        )
        found.append([own.model.B[1, 0] / unit, own.sensors.sigma[0] / unit])
    assert_allclose(found[1], found[0], rtol=0.01)
    assert_allclose(found[0], [0.1, 0.05], rtol=0.1)


def test_the_likelihood_and_the_forecasts_are_a_kalman_filters():
    recording = simulate(cart(), [0, 0], np.random.default_rng(0).normal(size=(300, 1)))[0]
    found = d3roc.identify(recording, actuators=False)
    found = replace(found, drift=np.zeros(1))
    peer, forecasts, logs = KalmanFilter(2, 1), np.full(300, np.nan), []
    peer.F, peer.B, peer.H, peer.P = CART.A, CART.B, np.eye(2)[:1], 1e4 * np.eye(2)
    peer.Q, peer.R = found.noise.covariance(), found.sensors.sigma[None] ** 2
    for t, (y, u) in enumerate(zip(recording.measurements, recording.controls, strict=True)):
        peer.update(y)
        logs.append(peer.log_likelihood)
        x = peer.x[:, 0]
        for later in recording.controls[t : t + 7]:
            x = CART.step(x, later)
        forecasts[t + 7 : t + 8] = x[0]
        peer.predict(u[:, None])
    assert found.log_likelihood(recording) == pytest.approx(np.mean(logs[3:]), abs=1e-5)
    predicted = found.predict(recording, ahead=7)[:, 0]
    assert np.isnan(predicted[:7]).all()
    assert_allclose(predicted[9:], forecasts[9:], atol=1e-4)
    free = found.predict(recording, ahead=None)[:, 0]
    assert_allclose(
        np.diff(free[1:], 2),
        0.005 * (recording.controls[1:-2] + recording.controls[2:-1])[:, 0],
        atol=1e-9,
    )


@pytest.mark.slow
def test_outliers_and_a_jump_do_not_spoil_the_fit():
    recording = cart_pole().log(0, 1000)
    readings = recording.measurements.copy()
    readings[50::97, 1] += 0.2
    readings[600:, 0] += 1
    found = fit(with_readings(recording, readings), cart_pole())
    assert_true(found, cart_pole())
    assert_allclose(found.sensors.sigma, [1e-3, 2e-3], rtol=0.15)
    assert "outlier(s), such as spikes or jumps, were left out" in str(found)


def test_a_lost_run_is_named_and_its_end_left_out():
    lost = PLANT.log(1, 300)
    readings = lost.measurements.copy()
    readings[240:, 0] += np.cumsum(np.random.default_rng(0).normal(0, 0.3, 60))
    with pytest.warns(UserWarning, match=r"run 1 seems to have been lost from 1[12]"):
        found = fit(joined(PLANT.log(0, 400), with_readings(lost, readings)))
    assert_true(found)
    assert found.sensors.sigma[0] == pytest.approx(0.005, rel=0.15)


@pytest.mark.slow
def test_runs_that_disagree_are_named_and_count_alike():
    def run(drag, rows):
        model = PLANT.sensors.model.with_parameters({"drag": drag})
        commands = np.random.default_rng(rows).normal(0, 1.5, (rows // 10, 1)).repeat(10, 0)
        return simulate(PLANT.problem().replace(model=model), [0, 0], commands)[0]

    with pytest.warns(UserWarning, match="The runs disagree about drag"):
        found = fit(joined(run(0.8, 2000), run(1.6, 500)))
    assert found.parameters["drag"] == pytest.approx(1.2, abs=0.1)
    assert found.errors["drag"] > 0.2


def test_parameters_that_cannot_be_told_apart_are_named():
    def rate(q, v, u, force, mass, colour):
        return v, force / mass * u - 9 * ca.sin(q) - 0.8 * v

    sensors = d3roc.Sensors(
        symbolic(rate, 2, 0.05, {"force": 5.0, "mass": 2.0, "colour": 1.0}), [0]
    )
    with pytest.warns(UserWarning, match="The logs") as caught:
        found = d3roc.identify(PLANT.log(0, 600), ["force", "mass", "colour"], sensors=sensors)
    assert [
        "nothing of colour" in str(caught[0].message),
        "force, mass apart" in str(caught[1].message),
    ] == [True, True]
    assert found.parameters["force"] / found.parameters["mass"] == pytest.approx(3, rel=0.03)
    assert found.errors["mass"] > found.parameters["mass"]


def test_a_bound_holds_and_is_named():
    with pytest.warns(UserWarning, match="drag ended at its bound, 0.7,"):
        found = fit(PLANT.log(0, 600), unknown={"pull": None, "drag": (0, 0.7), "motor": (None, 9)})
    assert found.parameters["drag"] == pytest.approx(0.7)


@pytest.mark.filterwarnings("ignore:The ")
def test_a_lag_too_quick_for_the_integrator_is_not_fitted_by_its_errors():
    def rate(q, v, push, u, lag):
        return v, 3 * push - 9 * ca.sin(q) - 0.8 * v, (u - push) / lag

    sensors = d3roc.Sensors(symbolic(rate, 3, 0.05, {"lag": 0.1}), [0])
    with pytest.warns(UserWarning, match="more substeps"):
        assert (
            0.02
            < d3roc.identify(PLANT.log(0, 600), ["lag"], sensors=sensors).parameters["lag"]
            < 0.03
        )


def test_a_lag_that_may_not_be_fitted_shows_in_the_innovations():
    commands = np.random.default_rng(0).normal(0, 3, (600, 1))
    acted = simulate(PLANT.problem(), [0, 0], np.roll(commands, 2))[0]
    with pytest.warns(UserWarning, match="correlate with the command"):
        fit(
            d3roc.Recording(acted.times, acted.measurements, commands),
            factors=(1, 1, 1),
            unknown=["drag"],
            actuators=False,
        )


def test_a_log_beyond_the_fits_conditions_is_said_to_be():
    assert usual().validate(PLANT.log(5)).notes == ()
    with pytest.warns(UserWarning, match="left the fit's conditions"):
        usual().predict(replace(PLANT, goals=np.array([3, 0])).log(5))


def test_the_bound_is_small_for_a_right_model():
    assert usual().kl_bound(PLANT.log(5, 2000), horizon=10).value < 0.6


def test_a_pickle_is_whole():
    twin, recording = pickle.loads(pickle.dumps(usual())), PLANT.log(5)
    assert_array_equal(twin.predict(recording), usual().predict(recording))


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_stops_it():
    recording = joined(*[cart_pole().log(0, 1000)] * 40)
    threading.Timer(0.3, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        fit(recording, cart_pole())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda y: y[:40], {}, "too few rows: 37"),
        (lambda y: np.where([0, 1], np.nan, y), {}, "sensor x1 is dead"),
        (lambda y: np.where([0, 1], 2.0, y), {}, "sensor x1 seems dead: it always reads 2"),
        (lambda y: y, {"unknown": ["mas"]}, "no parameter 'mas'. It has cart, pole, length"),
        (lambda y: y, {"unknown": {"pole": (1, 2)}}, "holds the model's guess"),
        (lambda y: y, {"unknown": {"pole": 1}}, r"must be \(low, high\)"),
        (lambda y: y, {"unknown": ["pole", "pole"]}, "twice"),
        (lambda y: y, {"ahead": 0}, "ahead"),
        (lambda y: y, {"ahead": 150}, "ahead must be at most"),
        (lambda y: y, {"inputs": ["w"]}, "inputs"),
        (lambda y: y[:, :1], {}, "1 measurements"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    logged = cart_pole().log(0, 200)
    readings = change(logged.measurements)
    recording = d3roc.Recording(
        logged.times[: len(readings)], readings, logged.controls[: len(readings)]
    )
    with pytest.raises(ValueError, match=message):
        fit(recording, cart_pole(), **options)


def test_a_loss_with_many_minima_is_warned_of():
    """Each start ends beside another frequency, and none of those is the true one."""
    model = d3roc.CallbackModel(lambda x, u, p: np.sin(p * u), 1, 1, parameters={"frequency": 40.0})
    rng = np.random.default_rng(0)
    u = rng.choice([1.0, 1.31], (100, 1))
    y = np.vstack([[0], np.sin(7 * u[:-1])]) + rng.normal(0, 0.01, (100, 1))
    recording, sensors = d3roc.Recording(range(100), y, u), d3roc.Sensors(model, [0])
    with pytest.warns(UserWarning, match="The starts disagree"):
        found = d3roc.identify(recording, ["frequency"], sensors=sensors, actuators=False)
    assert abs(found.parameters["frequency"] - 7) > 1  # so the warning was needed
