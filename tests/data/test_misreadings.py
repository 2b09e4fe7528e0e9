"""Ordinary logs that would give wrong noise in silence, or a wrong warning."""

import struct

import numpy as np
import pandas as pd
import pytest

import d3roc
from raw_logs import (
    CDR,
    EPOCH,
    IN_BAG,
    IN_ULOG,
    ROBOT,
    assert_true_noise,
    topics,
    wander,
    write_mcap,
    write_ulog,
)

pytestmark = pytest.mark.filterwarnings("error::d3roc.LogWarning")
SENSORS = d3roc.Sensors(ROBOT, ROBOT.state_names)


def recorded(log, state=None, **options):
    return d3roc.read_recording(log, SENSORS, measurement=state, **options)


def test_a_gap_or_a_zero_stamp_at_the_start_costs_that_row():
    log = wander()
    for damaged in (log.drop(range(1, 20)), log.assign(t=(log.t + EPOCH) * (log.index > 0))):
        assert len(assert_true_noise(damaged, 1)) == len(damaged) - 2
        assert len(recorded(damaged)) <= len(log)


@pytest.mark.parametrize(
    "arrival",
    [lambda t: t / 0.8, lambda t: t * 0.998, lambda t: t + 6 * np.sin(t / 9) + 9 * (t > 130)],
)
def test_unstamped_commands_go_onto_a_simulators_clock(tmp_path, arrival):
    log = wander(3000, 0.02)
    path = write_mcap(tmp_path / "log", *topics(log, arrival=lambda t: EPOCH + arrival(t)))
    assert "simulator" in assert_true_noise(path, 595, **IN_BAG).notes[0]
    np.testing.assert_allclose(
        recorded(path, **IN_BAG).controls[:500, 0], log.v[:2500:5], atol=0.02
    )


def test_without_any_stamps_the_clock_topic_gives_the_time(tmp_path):
    log = wander()
    pose, cmd = topics(log, arrival=lambda t: EPOCH + 2 * t)
    ticks = [(at, message[:12]) for at, message in pose[4]]
    pose[4] = [(at, CDR + struct.pack("<2I", 0, 0) + message[12:]) for at, message in pose[4]]
    clock = ["/clock", "rosgraph_msgs/msg/Clock", "ros2msg", "", ticks]
    assert_true_noise(write_mcap(tmp_path / "log", pose, cmd, clock), 595, **IN_BAG)


def test_a_named_clock_is_obeyed_or_refused(tmp_path):
    log = wander(3000, 0.02).assign(timestamp_sample=5_000_000 + 20_000 * np.arange(3000))
    bag = write_mcap(tmp_path / "bag", *topics(log.iloc[:200, :6]))
    log["t"] += np.random.default_rng(2).uniform(0, 0.018, 3000)
    path = write_ulog(tmp_path / "log", log, ["timestamp_sample"], ["timestamp_sample"])
    assert_true_noise(path, 595, time="timestamp_sample", **IN_ULOG)
    for each, names in [(path, IN_ULOG), (bag, IN_BAG)]:
        for time in ("nothing", None):
            with pytest.raises(ValueError, match="time="):
                d3roc.read_log(each, ROBOT, time=time, **names)


def held(log, rows):
    is_new = np.diff(log.index // rows, prepend=-1) > 0
    return log.assign(**{key: log[key].where(is_new).ffill() for key in "xy"})


@pytest.mark.parametrize("rows", [1.6, 3, 10])
def test_a_repeated_fix_counts_once(rows):
    assert "repeats" in assert_true_noise(held(wander(6000, 0.01), rows), 590).notes[0]


def test_a_repeated_fix_that_is_slower_than_the_model_is_not_made_up():
    log, slow = wander(12000, 0.01), d3roc.Unicycle(0.2)
    own, right = (d3roc.read_log(each, slow).residuals for each in (held(log, 20), log))
    np.testing.assert_allclose(own, right, atol=1e-9)
    with pytest.raises(ValueError, match=r"'x' is measured every 0\.2 s, and repeated"):
        d3roc.read_log(held(log, 20), ROBOT)
    holes = np.isnan(recorded(held(log, 20)).measurements[:, 0])
    assert holes.mean() == pytest.approx(0.5, abs=0.01)


def test_a_coarse_sensor_s_repeats_are_readings():
    log = wander(3000, 0.01).round({"x": 2, "y": 2})
    assert not np.isnan(recorded(log).measurements).any()


def test_sparse_columns_are_not_interpolated():
    log = wander()
    log.loc[log.index % 5 > 0, ["x", "y"]] = np.nan
    with pytest.raises(ValueError, match=r"every 0\.5 s, and missing.*read_recording"):
        d3roc.read_log(log, ROBOT)


def test_no_transition_is_made_without_a_command(tmp_path):
    log, (pose, cmd) = wander(), topics(wander())
    log.loc[200:299, ["v", "yaw_rate"]] = np.nan
    sent = cmd[4]
    for path, names, rows in [
        (write_ulog(tmp_path / "nan", log), IN_ULOG, 499),
        (write_mcap(tmp_path / "end", pose, [*cmd[:4], sent[:400]]), IN_BAG, 400),
        (write_mcap(tmp_path / "pause", pose, [*cmd[:4], sent[:200] + sent[300:]]), IN_BAG, 499),
    ]:
        assert len(assert_true_noise(path, 1, **names)) == rows
        assert np.isfinite(recorded(path, **names).controls[:, 0]).sum() in (rows, rows + 1)


def test_commands_that_are_sent_only_on_change_hold(tmp_path):
    log = wander()
    log.loc[400:, ["v", "yaw_rate"]] = log.loc[400, ["v", "yaw_rate"]].to_numpy()
    pose, cmd = topics(log)
    path = write_mcap(tmp_path / "log", pose, [*cmd[:4], cmd[4][:401:8]])
    assert len(d3roc.read_log(path, ROBOT, outliers="keep", **IN_BAG)) == 599


@pytest.mark.parametrize("seed", range(4))
def test_rough_ground_is_kept_and_bad_readings_on_smooth_ground_are_not(seed):
    log = wander(3000, rough=np.where(np.arange(3000) % 1000 // 30 == 15, 20, 1), seed=seed)
    assert len(d3roc.read_log(log, ROBOT)) == 2999
    assert not np.isnan(recorded(log).measurements).any()
    log.loc[700, "x"] += 0.15
    log.loc[1800:1815, "y"] += np.random.default_rng(seed).normal(0, 2, 16)
    with pytest.warns(d3roc.LogWarning, match="glitches at row 700, rows? 180"):
        assert np.abs(d3roc.read_log(log, ROBOT).residuals).max() < 0.5


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"delay": 2}, "with a delay of 2 steps"),
        ({"lag": 0.3}, r"lag of about 0\.3 s\."),
        (
            {"lag": 0.3, "delay": 2},
            r"0\.3 s, after a delay of 2 steps|0\.4 s, after a delay of 1 step",
        ),
    ],
)
def test_a_lag_and_a_delay_are_told_apart(fault, words):
    with pytest.warns(d3roc.LogWarning, match=words):
        d3roc.read_log(wander(1500, **fault), ROBOT)


@pytest.mark.parametrize("sigma", [0.2, 0.5])
def test_sensor_noise_is_no_wrong_unit(sigma):
    car = d3roc.Car(length=0.3)
    for rng in map(np.random.default_rng, range(6)):
        u, x = np.repeat(rng.uniform(-0.3, 0.3, (75, 2)), 8, 0), np.tile([0.0, 0, 0, 1], (600, 1))
        for i in range(599):
            u[i, 0] += 1 - x[i, 3]
            x[i + 1] = car.step(x[i], u[i]) + 0.003 * rng.normal(size=4)
        rows = np.c_[np.arange(600) / 10, x + sigma * rng.normal(size=x.shape), u]
        log = pd.DataFrame(rows, columns=["t", *car.state_names, *car.control_names])
        assert d3roc.read_log(log, car).warnings == ()


def test_a_slow_process_with_a_coarse_sensor_is_no_standstill():
    rng, model, x = np.random.default_rng(0), d3roc.Linear([[0.95]], [[0.05]], dt=5), np.zeros(400)
    u = np.repeat(rng.uniform(0, 10, 20), 20)
    for k in range(399):
        x[k + 1] = 0.95 * x[k] + 0.05 * u[k]
    log = pd.DataFrame({"t": 5.0 * np.arange(400), "x0": np.round(x / 0.3) * 0.3, "u0": u})
    assert len(d3roc.read_log(log, model)) > 380


@pytest.mark.parametrize("name", ["y", "yaw", "yaw_rate"])
def test_a_dead_column_is_named(name):
    log = wander().assign(**{name: 0.0})
    with pytest.warns(d3roc.LogWarning, match=f"'{name}' is 0 throughout"):
        d3roc.read_log(log, ROBOT)
    if name != "yaw_rate":
        with pytest.warns(d3roc.LogWarning, match=f"'{name}' is 0 throughout"):
            recorded(log)


def test_a_state_without_a_column_points_to_recordings():
    with pytest.raises(ValueError, match=r"no column for yaw.*read_recording"):
        d3roc.read_log(wander(), ROBOT, state=["x", "y", None])
