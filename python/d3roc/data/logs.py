"""From a robot's logs to the noise in them."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, Union

import numpy as np

from d3roc import _checks
from d3roc._files import PathLike
from d3roc.data.noise_data import LogWarning, NoiseData
from d3roc.models import Model

if TYPE_CHECKING:
    import pandas as pd

    from d3roc.data.run import Run

Log = Union[PathLike, "pd.DataFrame"]
Time = str | tuple[str, str] | None


def read_log(
    paths: Log | Mapping[str, Log] | Iterable[Log | Mapping[str, Log]],
    model: Model,
    *,
    time: Time | Mapping[str, Time] = "t",
    state: Sequence[str] | None = None,
    control: Sequence[str] | None = None,
    time_unit: Literal["s", "ms", "us", "ns"] | None = None,
    max_gap: float | None = None,
    max_standstill: float | None = 2.0,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    delay: float | Literal["auto"] | None = None,
    outliers: Literal["drop", "keep"] = "drop",
    clock: Literal["auto", "header", "recorder"] = "auto",
) -> NoiseData:
    """Resamples logs to the model's step, and takes what the model failed to predict as noise.

    Each log is one run. `data.runs` numbers them, `data.dropped` counts what was left out, and
    `data.notes` says which clocks were used. Glitches, a delay and wrong units get a `LogWarning`.
    What cannot be read for certain raises ValueError, with the file, the place and the cause.

    Args:
        paths: ROS bags, ULog, HDF5, CSV, xlsx, Parquet, .mat or .npz files, or DataFrames. A dict
            of them is one run, whose columns start with its keys.
        model: What the residuals are taken from.
        time: The column of numbers or ISO dates, or those of the seconds and their fraction. None
            if each row is one step of the model. For a run of several files it may be a dict too.
            Bags and ULogs have their own.
        state: Columns or paths, in the model's order and units; by default the model's own names.
            Letter case and spacing do not matter. A quaternion offers `roll`, `pitch` and `yaw`.
        control: Likewise. A command holds until the next one.
        time_unit: Needed only where it cannot be told from the numbers.
        max_gap: Seconds without a state that are not bridged; by default one and a half steps.
        max_standstill: A standstill of this many seconds or more is left out, since it says
            nothing about the noise in motion. None keeps all.
        decimal: Needed only where a text file is ambiguous.
        encoding: Likewise.
        delay: Seconds after which a command acts, or "auto" to find it in whole steps. Left out,
            it is zero, with a warning if the log says otherwise. `data.delay` holds it.
        outliers: "keep" keeps even the transitions that no motion could explain.
        clock: Which of a bag's two clocks to use.
    """
    import pandas as pd

    from d3roc.data.clock import UNITS
    from d3roc.data.reader import Reader

    _checks.instance(model, "model", Model)
    if time is not None and model.dt is None:
        raise ValueError("the model has no dt to resample to: give it dt=, or pass time=None")
    if isinstance(delay, str):
        _checks.choice(delay, "delay", ["auto"])
    elif delay is not None:
        delay = _checks.number(delay, "delay", zero=True)
    _checks.choice(outliers, "outliers", ["drop", "keep"])
    keys = _columns(state, "state", model.state_names)
    keys += _columns(control, "control", model.control_names)
    reader = Reader(
        model,
        time,
        keys,
        None if time_unit is None else _checks.choice(time_unit, "time_unit", list(UNITS)),
        None if max_gap is None else _checks.number(max_gap, "max_gap"),
        None if max_standstill is None else _checks.number(max_standstill, "max_standstill"),
        None if decimal is None else _checks.choice(decimal, "decimal", [".", ","]),
        encoding,
        _checks.choice(clock, "clock", ["auto", "header", "recorder"]),
    )
    is_single = isinstance(paths, str | os.PathLike | pd.DataFrame | Mapping)
    logs = paths if isinstance(paths, Iterable) and not is_single else [paths]
    runs = [reader.read(log, number) for number, log in enumerate(logs)]
    if not runs:
        raise ValueError("paths is empty")
    data = _noise_in(runs, keys, delay, outliers == "keep", reader.notes)
    for message in data.warnings:
        warnings.warn(message, LogWarning, stacklevel=2)
    return data


def _columns(names: Sequence[str] | None, argument: str, default: Sequence[str]) -> list[str]:
    columns = list(default if names is None else [names] if isinstance(names, str) else names)
    if len(columns) != len(default):
        raise ValueError(
            f"{argument} must name {len(default)} columns, for {', '.join(default)}, not {columns}"
        )
    return columns


def _steps(count: int, dt: float) -> str:
    return f"{count} step{'s' * (count != 1)} ({count * dt:g} s)"


def _noise_in(
    runs: list["Run"],
    keys: list[str],
    delay: float | str | None,
    keeps_glitches: bool,
    notes: list[str],
) -> NoiseData:
    from d3roc.data import delay as delays
    from d3roc.data.units import find_unit_fault

    model, dt, doubts = runs[0].model, runs[0].dt, []
    found = delays.find_delay(runs) if delay in (None, "auto") else delays.Delay()
    if delay == "auto":
        delay = found.steps * dt if found.evidence > delays.ENOUGH_TO_USE else 0.0
        notes.append(f"The commands act {_steps(round(delay / dt), dt)} late")
        found = delays.Delay()
    seconds = float(delay or 0)

    parts = []
    for run in runs:
        *arrays, doubt = run.noise(seconds, keeps_glitches)
        parts.append([*arrays, run.follows, run.grid.states[run.points]])
        doubts += [doubt] if doubt else []
    states, controls, residuals, changes, follows, unwrapped = (
        np.concatenate(part) for part in zip(*parts, strict=True)
    )
    if fault := find_unit_fault(model, keys, unwrapped, controls, changes):
        doubts.append(fault)
    elif found.evidence > delays.ENOUGH_TO_WARN:  # a wrong unit can pass for a delay
        doubts.append(
            f"The commands seem to act with a delay of {_steps(found.steps, dt)}. Read the log "
            f'with delay="auto", and give the problem delay_steps={found.steps}'
        )
    return NoiseData(
        states,
        residuals,
        controls=controls,
        model=model,
        runs=np.repeat(np.arange(len(runs)), [len(run.points) for run in runs]),
        follows=follows,
        dropped=sum((run.dropped for run in runs), Counter()),
        delay=seconds,
        notes=notes,
        warnings=doubts,
    )
