"""What `identify` and its result say of logs and fits that are wrong."""

import json
import re
import warnings
import zlib
from functools import cache

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import d3roc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CAR, DEGREES = d3roc.Car(0.3, 0.1), 180 / np.pi


def smooth(seed, rows, pole=0.9):
    series = lfilter([1], [1, -pole], np.random.default_rng(seed).normal(size=rows))
    return series / series.std()


@cache
def car_log(rows=300):
    rng, x, found = np.random.default_rng(0), np.array([0, 0, 0, 1.5]), []
    for t, (push, turn) in enumerate(zip(smooth(1, rows), smooth(2, rows), strict=True)):
        u = [0.5 * push + 1.5 - x[3], 0.15 * turn]
        found.append([t / 10, *(x + rng.normal(0, 0.02, 4)), *u])
        x = CAR.step(x, u) + rng.normal(0, 0.003, 4)
    return pd.DataFrame(found, columns=["t", *CAR.state_names, *CAR.control_names])


def fit_car(log):
    guess = d3roc.Car(0.35, 0.1)
    recording = d3roc.read_recording(log, d3roc.Sensors(guess, guess.state_names))
    return quietly(recording, ["length"])


def quietly(recording, unknown, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are in the result too
        return d3roc.identify(recording, unknown, threads=1, progress=False, **options)


def symbolic(rate, n, dt, **guesses):
    x, u, p = ca.SX.sym("x", n), ca.SX.sym("u"), ca.SX.sym("p", len(guesses))
    f = ca.Function("f", [x, u, p], [ca.vertcat(*rate(x, u, p))])
    return d3roc.SymbolicModel(f, dt=dt, integrator="rk4", parameters=guesses)


def logged(plant, commands, sigma, start, guess=None, seed=0):
    """The first state is read."""
    states = [np.array(start, dtype=float)]
    for u in commands[:-1]:
        states.append(plant.step(states[-1], [u]))
    readings = np.random.default_rng(seed).normal(np.array(states)[:, :1], sigma)
    times, sensors = plant.dt * np.arange(len(commands)), d3roc.Sensors(guess or plant, [0])
    return d3roc.Recording(times, readings, commands[:, None], sensors=sensors)


def test_a_sound_log_gets_no_warning():
    assert fit_car(car_log()).warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "factor", "cause"),
    [
        ("y", -1, "wrong sign"),
        ("a", -1, "wrong sign"),
        ("v", 3.6, "km/h"),
        ("yaw", DEGREES, "degrees"),
        ("x", 100, "centimetres"),
    ],
)
def test_a_wrong_column_is_named_first(column, factor, cause):
    first = fit_car(car_log().assign(**{column: factor * car_log()[column]})).warnings[0]
    assert first.startswith(f"'{column}' seems")
    assert cause in first


@pytest.mark.slow
def test_a_parameter_that_ran_off_is_not_said_to_be_near_its_guess():
    fit = fit_car(car_log().assign(steer=-car_log().steer))
    assert "'steer'" in fit.warnings[0]
    assert fit.parameters["length"] < 1 or not any("near its guess" in w for w in fit.warnings)


@pytest.mark.slow
def test_commands_that_are_stamped_late_are_named():
    log = car_log(303)
    late = log.assign(a=log.a.shift(3), steer=log.steer.shift(3))[3:]
    assert any("3 steps (0.3 s) before" in each for each in fit_car(late).warnings)


def heater(delay, rows):
    plant = d3roc.Linear([[0.95]], [[0.05]], dt=1)
    sent = np.random.default_rng(0).uniform(-1, 1, rows // 10).repeat(10)
    log = logged(plant, np.r_[np.zeros(delay), sent[: rows - delay]], 0.01, [0])
    sensors = d3roc.Sensors(d3roc.Linear([[0.9]], [[0.08]], dt=1), [0])
    return d3roc.Recording(log.times, log.measurements, sent[:, None], sensors=sensors)


@pytest.mark.parametrize("delay", [30, 75])
def test_a_long_dead_time_is_found(delay):
    fit = quietly(heater(delay, 800), ["A", "B"])
    assert (fit.delay_steps, fit.warnings) == (delay, ())


def test_a_dead_time_beyond_the_search_is_warned_of():
    assert any("its limit" in each for each in quietly(heater(53, 200), ["A", "B"]).warnings)


def test_a_parameter_that_changes_sign_is_warned_of():
    guess = symbolic(lambda x, u, p: (x[1], u - p[0] * x[0] - p[1] * x[1]), 2, 0.1, k=4.0, c=0.5)
    log = logged(guess.with_parameters({"c": -0.05}), smooth(0, 400), 0.01, [0, 0], guess)
    assert any(w.startswith("c has changed sign") for w in quietly(log, ["k", "c"]).warnings)


def test_a_gain_far_from_one_is_warned_of():
    guess = symbolic(lambda x, u, p: (p[0] * u - x[0],), 1, 0.1, motor=1.0)
    log = logged(guess.with_parameters({"motor": 5}), smooth(0, 400), 0.01, [0], guess)
    assert any("far from one" in each for each in quietly(log, []).warnings)


@pytest.mark.parametrize("first", [0, 1e-12, 1e-8, 1e-3])
def test_a_guess_near_zero_can_move(first):
    guess = symbolic(lambda x, u, p: (x[1], u - 4 * x[0] - p[0] * x[1]), 2, 0.1, drag=first)
    log = logged(guess.with_parameters({"drag": 0.7}), smooth(0, 400), 0.005, [0, 0], guess)
    assert quietly(log, {"drag": (first, 5)}).parameters["drag"] == pytest.approx(0.7, rel=0.05)


def test_bands_widen_where_an_uncertain_parameter_comes_to_matter():
    plant = symbolic(lambda x, u, p: (p[0] * u - x[0] - p[1] * x[0] ** 3,), 1, 0.1, b=1.0, c=0.05)
    large, shares = logged(plant, 4 * smooth(9, 400), 0.03, [0], seed=9), []
    for seed in range(3):
        fit = quietly(logged(plant, 0.6 * smooth(seed, 400), 0.03, [0], seed=seed), ["b", "c"])
        shares.append(fit.validate(large).coverage[0])
    assert np.mean(shares) >= 0.8


def test_forecasts_from_before_the_filter_has_started_are_not_scored():
    plant = symbolic(
        lambda x, u, p: (x[1], p[0] * u - 20 * ca.sin(x[0]) - 0.2 * x[1] + x[2], -x[2]),
        3,
        0.02,
        motor=4.0,
    )
    fit = quietly(logged(plant, smooth(0, 400), 0.002, [0, 0, 0]), ["motor"])
    found = fit.validate(logged(plant, smooth(1, 300), 0.002, [0.5, 3, 0], seed=1), 25)
    later = np.sqrt(np.mean((found.predicted - found.measured)[60:] ** 2))
    assert found.errors[0] < 1.5 * later
    assert np.isfinite(found.predicted[25:]).all()


@cache
def tank():
    plant = symbolic(lambda x, u, p: (1 + 0.2 * u - p[0] * ca.sqrt(x[0]),), 1, 0.1, outflow=1.0)
    log = logged(plant, smooth(0, 400), 0.02, [1])
    return quietly(log, ["outflow"]), log


def test_a_filter_that_diverges_scores_worst(tmp_path):
    fit, log = tank()
    below_empty = log.measurements - 50 * (log.times[:, None] > 20)
    lost = d3roc.Recording(log.times, log.measurements - 50, log.controls)
    assert fit.log_likelihood(lost) == -np.inf
    found = fit.validate(d3roc.Recording(log.times, below_empty, log.controls))
    assert found.errors[0] == np.inf
    assert found.coverage[0] < 0.55
    assert "diverges" in str(found)
    found.plot(tmp_path / "lost.png")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda saved: saved["actuator_errors"].pop("offsets"),
        lambda saved: saved["errors"].clear(),
        lambda saved: saved["doubt"]["guesses"].update(other=1),
        lambda saved: saved["lags"].append(0),
        lambda saved: saved["held_out"]["predicted"].pop(),
        lambda saved: saved["held_out"]["names"].clear(),
    ],
)
def test_a_saved_fit_whose_fields_do_not_match_is_refused(spoil, tmp_path):
    tank()[0].save(file := tmp_path / "tank.fit")
    content = file.read_bytes()
    spoil(saved := json.loads(content[8:-4]))
    content = content[:8] + json.dumps(saved).encode()
    file.write_bytes(content + zlib.crc32(content).to_bytes(4, "little"))
    with pytest.raises(ValueError, match=r"tank\.fit is damaged"):
        d3roc.load_identification(file)


def test_a_failed_write_names_the_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"No space.*tank\.fit'"):
        tank()[0].save(tmp_path / "tank.fit")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [30, -90])
def test_rotated_axes_are_named_with_their_angle(degrees):
    turned = (car_log().x + 1j * car_log().y).to_numpy() * np.exp(1j * np.radians(degrees))
    first = fit_car(car_log().assign(x=turned.real, y=turned.imag)).warnings[0]
    angle = re.match(r"'x' and 'y' seem to be rotated by (\S+) degrees", first)[1]
    assert float(angle) == pytest.approx(degrees, abs=2)


@pytest.mark.parametrize("offset", [0, 0.05])
def test_one_circle_cannot_tell_the_wheelbase_from_an_offset(offset):
    rng, x, rows = np.random.default_rng(0), np.array([0, 0, 0, 1.5]), []
    for t, push in enumerate(smooth(1, 300)):
        rows.append([t / 10, *(x + rng.normal(0, 0.02, 4)), a := 0.5 * push + 1.5 - x[3], 0.15])
        x = CAR.step(x, [a, 0.15 + offset]) + rng.normal(0, 0.003, 4)
    (warning,) = fit_car(pd.DataFrame(rows, columns=car_log().columns)).warnings
    assert re.search("tell length.*offset.*motions in which steer", warning)


def test_inseparable_parameters_come_with_the_motion_that_would_separate_them():
    drags = symbolic(lambda x, u, p: (u - p[0] * x[0] - p[1] * x[0] ** 2,), 1, 0.1, b=1.0, c=1.0)
    log = logged(drags, 2 + 0.05 * smooth(0, 400), 1e-4, [1])
    (warning,) = quietly(log, ["b", "c"], actuators=False).warnings
    assert re.search("tell b, c apart.*x0 covers a wider range", warning)

    product = symbolic(lambda x, u, p: (p[0] * p[1] * u - x[0],), 1, 0.1, b=1.0, c=1.0)
    (warning,) = quietly(logged(product, smooth(0, 400), 0.01, [0]), ["b", "c"]).warnings
    assert "alike in every motion" in warning


def slide(push=lambda u, p: u, dry=3.0, **guesses):
    def rate(x, u, p):
        return x[1], (push(u, p) - x[1] - dry * ca.tanh(x[1] / 0.05)) / p[0]

    return symbolic(rate, 2, 0.02, mass=2.0, **guesses)


def test_a_fit_that_reverses_small_commands_is_warned_of():
    plant = slide(lambda u, p: ca.sign(u) * ca.fmax(ca.fabs(u) - 2, 0))
    guess = slide(lambda u, p: u - p[1] * ca.tanh(u), dead=0.0)
    log = logged(plant, 5 * smooth(0, 600), 1e-3, [0, 0], guess)
    assert any("opposite effect" in each for each in quietly(log, ["mass", "dead"]).warnings)
    assert not any("opposite" in each for each in quietly(log, {"dead": (0, 0.9)}).warnings)


@pytest.mark.parametrize(("dry", "count"), [(3.0, 1), (0.1, 0), (0.0, 0)])
def test_missing_friction_is_warned_of_if_it_is_large(dry, count):
    log = logged(slide(dry=dry), 5 * smooth(0, 800, 0.97), 1e-3, [0, 0], slide(dry=0))
    found = [each for each in quietly(log, ["mass"]).warnings if "innovations" in each]
    assert len(found) == count
    assert all("the sign of the change of x0" in each for each in found)


def test_a_state_that_jumps_and_silences_a_slow_sensor_is_named():
    model = d3roc.Linear([[0.9, 0.1], [0, 1]], [[0.1], [0]], dt=1, state_names=["level", "feed"])
    rng, x, rows = np.random.default_rng(0), np.zeros(2), []
    for t, u in enumerate(commands := smooth(0, 900)):
        x[1] = rng.uniform(-5, 5) if t % 30 == 0 else x[1]
        rows.append(rng.normal(x, 0.01) + np.array([np.nan if t % 8 else 0, 0]))
        x = model.step(x, [u])
    log = d3roc.Recording(range(900), rows, commands[:, None], sensors=d3roc.Sensors(model, [0, 1]))
    assert any(re.match(r"feed jumps.*parameters=", each) for each in quietly(log, []).warnings)


def test_a_hidden_state_starts_within_the_range_that_the_fit_saw():
    def rate(x, u, p):
        upper, lower = (0.05 * ca.sqrt(ca.fmax(each, 1e-6)) for each in (x[1], x[0]))
        return p[0] * upper - lower, 0.05 * u - upper

    tanks = symbolic(rate, 2, 4.0, share=1.0)
    fit = quietly(logged(tanks, 3 + smooth(0, 500), 0.05, [9, 9]), ["share"])
    low, high = fit.system.state_ranges["x1"]
    for seed in range(8):
        log = logged(tanks, 3 + smooth(1, 100), 0.05, [12, 7], seed=seed)
        estimator = fit.estimator()
        assert estimator.smooth(log).x[0, 1] == pytest.approx(7, abs=1)
        for y, u in zip(log.measurements[:10], np.roll(log.controls, 1), strict=False):
            assert low - 1e-9 <= estimator.update(y, applied=u).x[1] <= high + 1e-9
    # Readings that show clearly that it is outside win.
    full = logged(tanks, 3 + smooth(1, 100), 0.05, [12, 3 * high])
    assert fit.estimator().smooth(full).x[0, 1] == pytest.approx(3 * high, rel=0.1)


def test_a_point_that_overflows_only_has_an_infinite_loss(monkeypatch):
    """The optimiser's longest step, made so long that it overflows."""
    monkeypatch.setattr("d3roc.identification.scoring.bounded_step", lambda g, *_: 1e3 - 0 * g)
    assert np.isfinite(quietly(tank()[1], ["outflow"]).parameters["outflow"])
