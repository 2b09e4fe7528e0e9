"""`read_recording` makes nothing up, and takes noise for no fault."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import d3roc
from drives import CAR, drive
from log_formats import WRITERS

FRAME = drive(150)[0]
SENSORS = d3roc.Sensors(CAR, CAR.state_names)
pytestmark = pytest.mark.filterwarnings("error::d3roc.LogWarning")


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_readings_and_commands(tmp_path, kind):
    log, options = WRITERS[kind](tmp_path / "log", FRAME)
    options = {{"state": "measurement"}.get(key, key): value for key, value in options.items()}
    recording = d3roc.read_recording([log], SENSORS, **options)
    assert_allclose(
        CAR.difference(recording.measurements, FRAME[list(CAR.state_names)]), 0, atol=1e-9
    )
    assert_allclose(recording.controls[:-1], FRAME[["a", "steer"]][:-1], atol=1e-9)
    assert abs(np.diff(recording.measurements[:, 2])).max() < 1


def test_an_empty_cell_stays_empty(tmp_path):
    frame = FRAME.copy()
    frame.loc[frame.index % 5 > 0, ["x", "y"]] = np.nan
    frame.loc[40:70, "v"] = np.nan
    frame.to_csv(tmp_path / "log.csv")
    recording = d3roc.read_recording(tmp_path / "log.csv", d3roc.Sensors(CAR, ["x", "y", "v"]))
    assert_allclose(recording.measurements, frame[["x", "y", "v"]], atol=1e-9)
    assert recording.follows[1:].all()


def test_each_reading_of_a_slow_topic_is_used_once():
    fast = pd.DataFrame({"t": np.arange(1500) / 100, "v": np.arange(1500.0)})
    topics = {
        "gps": FRAME[["t", "x", "y"]][::5],
        "wheels": fast,
        "commands": FRAME[["t", "a", "steer"]],
    }
    names = {
        "measurement": ["gps/x", "gps/y", "wheels/v"],
        "control": ["commands/a", "commands/steer"],
    }
    recording = d3roc.read_recording(topics, d3roc.Sensors(CAR, ["x", "y", "v"]), **names)
    assert_allclose(recording.measurements[:150:5, :2], topics["gps"][["x", "y"]])
    assert np.isfinite(recording.measurements[:, 0]).sum() == 30
    assert_array_equal(recording.measurements[:150, 2], fast["v"][::10])


def test_noise_is_no_glitch_but_a_leap_is():
    frame = FRAME.copy()
    frame[list(CAR.state_names)] += np.random.default_rng(0).normal(0, [2, 2, 0.3, 1], (150, 4))
    assert np.isfinite(d3roc.read_recording(frame, SENSORS).measurements).all()
    frame.loc[77, "y"] += 500
    with pytest.warns(d3roc.LogWarning, match="'y' leaps out and back"):
        recording = d3roc.read_recording(frame, SENSORS)
    assert np.argwhere(np.isnan(recording.measurements)).tolist() == [[77, 1]]


def test_a_missing_column_is_named():
    with pytest.raises(ValueError, match=r"'v'.*measurement="):
        d3roc.read_recording(FRAME.drop(columns="v"), SENSORS)
