"""`identify` on late sensors, limited actuators and controls with their own delays."""

import warnings
from functools import cache

import numpy as np
import pytest

import d3roc
from flawed_logs import PLANTS, fit, record

pytestmark = pytest.mark.filterwarnings("error")
CAR, MOTOR, TANKS = (PLANTS[name] for name in ("car", "motor", "two tanks"))


@pytest.mark.parametrize("name", ["pendulum", "motor", "two tanks", "differential drive"])
def test_a_sound_log_gets_none_of_them(name):
    found = fit(PLANTS[name], record(PLANTS[name], 0, 400))
    assert not found.sensors.latency.any()
    assert (found.rate_limits, found.saturation) == (None, None)
    assert isinstance(found.delay_steps, int)


@pytest.mark.parametrize(
    ("plant", "steps", "delay"),
    [(CAR, [4, 4, 0, 0], 0), (MOTOR, [0, 3], 0), (MOTOR, [2.5, 0], 2), (TANKS, [0, 25], 1)],
)
def test_a_latency_is_found_and_told_from_a_delay(plant, steps, delay):
    found = fit(plant, record(plant, 1, latency=steps, delays=delay))
    assert found.sensors.latency == pytest.approx(plant.dt * np.array(steps), rel=0.15)
    assert found.delay_steps == delay
    assert found.held_out.coverage.min() > 0.8


def test_a_latency_that_is_given_is_kept():
    model = MOTOR.model(MOTOR.dt)
    log = record(MOTOR, 1, latency=[0, 3], delays=0)
    for given in (0.06, 0.05):
        sensors = d3roc.Sensors(model, model.state_names, latency=[None, given])
        found = d3roc.identify(d3roc.read_recording(log, sensors), threads=1, progress=False)
        assert found.sensors.latency == pytest.approx([0, given])


def test_a_rate_limit_is_not_taken_for_a_lag():
    found = fit(MOTOR, record(MOTOR, 1, rate_limits=25, delays=0))
    assert found.rate_limits == pytest.approx([25], rel=0.15)
    assert found.lags[0] < 2 * MOTOR.dt
    assert found.parameters["slowness"] == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize(("late_parts", "delay"), [(4, 0), (14, 1)])
def test_the_time_that_a_drive_takes_to_ramp_is_no_delay(late_parts, delay):
    rng, output, outputs = np.random.default_rng(0), 0.0, [0.0] * late_parts
    u = rng.uniform(-1, 1, 100).repeat(8)
    for command in u.repeat(10):  # in tenths of a step
        outputs.append(output := output + np.clip(command - output, -0.02, 0.02))
    x = np.cumsum([0, *outputs])[: 10 * len(u) : 10] / 10
    sensors = d3roc.Sensors(d3roc.Linear([[1]], [[1]], dt=1), [0])
    log = d3roc.Recording(range(len(u)), rng.normal(x, 1e-3)[:, None], u[:, None], sensors=sensors)
    found = d3roc.identify(log, threads=1, progress=False)
    assert found.delay_steps == delay
    assert found.rate_limits == pytest.approx([0.2], rel=0.15)


def test_a_saturation_is_not_taken_for_a_gain():
    found = fit(MOTOR, record(MOTOR, 1, saturation=(-1.5, 2)))
    assert found.saturation[:, 0] == pytest.approx([-1.5, 2], rel=0.05)
    assert found.parameters["gain"] == pytest.approx(0.5, rel=0.05)
    assert any("voltage saturates at" in each for each in found.notes)


def test_a_response_that_only_flattens_sets_no_limit():
    model, rng = d3roc.Linear([[0.9]], [[0.1]], dt=1), np.random.default_rng(0)
    u, x = rng.uniform(-1.2, 1.2, (120, 1)).repeat(5, axis=0), [np.zeros(1)]
    for each in u[:-1]:
        x.append(model.step(x[-1], np.arcsinh(2 * each) / 2) + rng.normal(0, 1e-3))
    log = d3roc.Recording(range(600), rng.normal(x, 0.003), u, sensors=d3roc.Sensors(model, [0]))
    assert d3roc.identify(log, ["A", "B"], threads=1, progress=False).saturation is None


@cache
def with_everything():
    flaws = {"latency": [3, 3, 0, 0], "delays": [4, 0], "rate_limits": [np.inf, 0.3]}
    return fit(CAR, log := record(CAR, 1, **flaws)), log


@pytest.mark.slow
def test_they_are_found_together():
    found = with_everything()[0]
    assert found.sensors.latency == pytest.approx([0.3, 0.3, 0, 0], rel=0.15)
    assert found.delay_steps == (4, 0)
    assert found.rate_limits == pytest.approx([np.inf, 0.3], rel=0.15)
    for heading in ("delay (steps)", "rate limit (a second)", "latency (s)"):
        assert heading in str(found)


@pytest.mark.slow
def test_they_survive_a_saved_fit_and_tune(tmp_path):
    found, log = with_everything()
    found.save(tmp_path / "car.fit")
    loaded = d3roc.load_identification(tmp_path / "car.fit")
    assert str(loaded) == str(found)
    recording = d3roc.read_recording(log, found.sensors)
    assert loaded.log_likelihood(recording) == pytest.approx(found.log_likelihood(recording))

    problem = loaded.problem(d3roc.QuadraticCost([10, 10, 5, 1], [0.1, 1]), horizon=15)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tuning = d3roc.tune(problem, recording[:300], kl_bound=0, workers=1)
    # Plain iLQG is on the edge of diverging here, and only if it does not is there a share.
    assert tuning.share.value < 0.1 or tuning.plain.diverges
    is_of_gain = ["gain of over tenfold" in str(each.message) for each in caught]
    assert is_of_gain == ([] if tuning.plain.diverges else [True])
    assert tuning.problem.sensors.latency == pytest.approx(found.sensors.latency)
