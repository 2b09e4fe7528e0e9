import numpy as np
import pytest

import d3roc
from drives import CAR, drive


def recording_of(frames):
    return d3roc.Recording(
        *(
            np.concatenate([frame[columns] for frame in frames])
            for columns in ("t", list(CAR.state_names), list(CAR.control_names))
        ),
        runs=np.repeat(["first", "second"], [len(frame) for frame in frames]),
    )


def test_noise_from_a_recording_is_the_simulated_noise():
    (first, noise), (second, _) = drive(60, 0), drive(40, 1)
    first.loc[30, "v"] = np.nan
    data = d3roc.NoiseData.from_recording(recording_of([first, second]), CAR)
    expected = np.delete(noise[: len(first) - 1], [29, 30], axis=0)
    assert data[data.runs == "first"].residuals == pytest.approx(expected, abs=1e-12)
    assert data.dropped == {"transitions over missing cells": 2}
    assert np.flatnonzero(~data.follows).tolist() == [0, 29, len(expected)]


def test_rows_that_are_chosen_follow_only_their_neighbours():
    recording = d3roc.Recording(np.arange(5), np.zeros((5, 2)), np.ones((5, 1)))
    assert recording[[0, 1, 3, 4]].follows.tolist() == [False, True, False, True]
    assert repr(recording[2:]) == "<Recording: 3 rows in 1 run(s); dropped 0>"


def test_what_is_no_recording_is_named():
    times, rows = np.arange(3), np.zeros((3, 2))
    for message, make in [
        ("measurements holds infinity", lambda: d3roc.Recording(times, rows + np.inf, rows)),
        ("controls must have 3 rows", lambda: d3roc.Recording(times, rows, rows[1:])),
        ("no row", lambda: d3roc.Recording(times, rows, rows)[times < 0]),
        (
            "all 4 states",
            lambda: d3roc.NoiseData.from_recording(d3roc.Recording(times, rows, rows), CAR),
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            make()
