"""A recording as the stretches that a filter can run through."""

from typing import NamedTuple

import numpy as np

from d3roc import _checks
from d3roc._checks import Array
from d3roc.data import Recording
from d3roc.models import Sensors
from d3roc.models.delays import Delays, delayed


class Stretch(NamedTuple):
    """`controls` are those that acted."""

    rows: slice
    measurements: Array
    controls: Array


def require_fit(recording: Recording, sensors: Sensors, name: str = "recording") -> None:
    _checks.instance(recording, name, Recording)
    sizes, model = (recording.measurements.shape[1], recording.controls.shape[1]), sensors.model
    if sizes != (sensors.k, model.m):
        raise ValueError(
            f"{name} has {sizes[0]} measurements and {sizes[1]} controls, but the sensors give "
            f"{sensors.k} and the model takes {model.m}"
        )
    steps = np.diff(recording.times)[recording.follows[1:]]
    if model.dt and len(steps) and not 0.6 < np.median(steps) / model.dt < 1.6:
        raise ValueError(
            f"{name} has rows {np.median(steps):g} s apart, but the model's dt is {model.dt:g} s"
        )


def stretches_of(recording: Recording, delay_steps: Delays) -> list[Stretch]:
    """Each row is in one. They end at a break in time, and at a command that is not known."""
    is_known = ~np.isnan(recording.controls.sum(axis=1))
    starts = np.flatnonzero(~recording.follows | ~np.append(False, is_known[:-1]))
    shift, stretches = 0 if recording.delay else delay_steps, []
    for start, end in zip(starts, [*starts[1:], len(recording)], strict=True):
        # Before the first command, it is taken to have acted already. The last never acts.
        sent = delayed(recording.controls[start:end], shift)
        rows = slice(int(start), int(end))
        stretches.append(Stretch(rows, recording.measurements[rows], np.nan_to_num(sent)))
    return stretches
