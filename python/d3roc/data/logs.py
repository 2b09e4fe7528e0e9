"""From a robot's logs to recordings, and to the noise in them."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Union

from d3roc import _checks
from d3roc._files import PathLike
from d3roc.data.faults import delay as delays
from d3roc.data.faults.dead import dead_sensors
from d3roc.data.faults.spikes import cleaned
from d3roc.data.faults.transitions import Transitions
from d3roc.data.noise_data import NoiseData
from d3roc.data.recording import Provenance, Recording, join
from d3roc.data.warning import LogWarning
from d3roc.models import Model, Sensors

if TYPE_CHECKING:
    import pandas as pd

    from d3roc.data.reader import Reader
    from d3roc.data.signals.run import Run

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
    definitions: PathLike | Iterable[PathLike] = (),
) -> NoiseData:
    """Resamples logs to the model's step, and takes what the model failed to predict as noise.

    Each log is one run. `data.runs` numbers them, `data.dropped` counts what was left out, and
    `data.notes` says which clocks were used. Glitches, a delay and wrong units get a `LogWarning`.
    What cannot be read for certain raises ValueError, with the file, the place and the cause.

    Args:
        paths: Files in any format of docs/logs.md, or DataFrames. A dict of them is one
            run, whose columns start with its keys.
        model: What the residuals are taken from.
        time: The column of numbers or ISO dates, or those of the seconds and their fraction. None
            if each row is one step of the model. For a run of several files it may be a dict too.
            Logs of messages have their own, unless this names a field that each topic has.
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
        definitions: Files or folders that say what a log does not: .msg or .idl for a bag's own
            types, and .dbc for CAN frames in MDF.

    Returns:
        The residuals of all the logs, with their states and controls. Each log is a run.

    Raises:
        ValueError: If a log lacks a column or cannot be understood. The message says where.
        OSError: If a file cannot be read.
    """
    _checks.instance(model, "model", Model)
    delay = _check_faults(delay, outliers, max_standstill)
    keys = _columns(state, "state", model.state_names)
    keys += _columns(control, "control", model.control_names)
    reader = _reader(model, time, keys, time_unit, max_gap, decimal, encoding, clock, definitions)
    runs = [reader.read(log, number) for number, log in enumerate(_listed(paths))]
    recording = _record(
        runs,
        model,
        delay,
        max_standstill,
        Provenance(names=keys, notes=reader.notes, warnings=reader.warnings),
    )
    data = NoiseData.from_recording(
        recording, model, max_standstill=max_standstill, outliers=outliers
    )
    for message in data.warnings:
        warnings.warn(message, LogWarning, stacklevel=2)
    return data


def read_recording(
    paths: Log | Mapping[str, Log] | Iterable[Log | Mapping[str, Log]],
    sensors: Sensors,
    *,
    time: Time | Mapping[str, Time] = "t",
    measurement: Sequence[str] | None = None,
    control: Sequence[str] | None = None,
    time_unit: Literal["s", "ms", "us", "ns"] | None = None,
    max_gap: float | None = None,
    max_standstill: float | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    delay: float | Literal["auto"] | None = None,
    outliers: Literal["drop", "keep"] = "drop",
    clock: Literal["auto", "header", "recorder"] = "auto",
    definitions: PathLike | Iterable[PathLike] = (),
    parameters: Sequence[str] | Mapping[str, str | Sequence[str]] = (),
    sigma: Mapping[str, str] | None = None,
) -> Recording:
    """Reads what sensors measured, with a row for each step of their model.

    A row has each sensor's nearest reading, or NaN: none is interpolated or used twice. Angles and
    quaternions are made continuous. The sources and the other options are those of `read_log`.

    Args:
        measurement: Columns or paths, in the sensors' order and units; by default their names.
        max_gap: Seconds without a reading that keep their rows; by default ten. A longer gap, or
            one in the commands, is a break.
        max_standstill: By default none is left out, since it shows the sensors' own noise.
        delay: Seconds by which to shift the commands. Left out, they are as they were sent, and
            `identify` finds a delay. "auto" is for sensors of all the states.
        outliers: "keep" keeps even a reading that leaps far out and straight back.
        parameters: Series to read by row: measured inputs, which the model has as parameters, and
            targets, which a cost has. Give their names, or map each name to its column, or for a
            vector to its columns. Each value is held until the next.
        sigma: For sensors whose readings bring their own standard deviation: its column, by the
            sensor's name.

    Returns:
        The rows of all the logs. Each log is a run, numbered from zero.

    Raises:
        ValueError: If a log lacks a column or cannot be understood. The message says where.
        OSError: If a file cannot be read.

    Examples:
        >>> step = lambda x, u, p: x + u - p
        >>> tank = d3roc.CallbackModel(step, 1, 1, dt=1, parameters={"draw": 0})
        >>> log = pd.DataFrame({"t": [0, 1, 2], "x0": [5, 4, 2], "u0": 0.0, "flow": [1, 2, 3]})
        >>> rows = d3roc.read_recording(log, d3roc.Sensors(tank, [0]), parameters={"draw": "flow"})
        >>> rows.parameters
        {'draw': array([1., 2., 3.])}
    """
    from d3roc.data.formats.names import MissingColumn

    model = _checks.instance(sensors, "sensors", Sensors).model
    delay, dt = _check_faults(delay, outliers, max_standstill), model.dt or 1.0
    if delay == "auto" and sensors.states != tuple(range(model.n)):
        raise ValueError('delay="auto" needs sensors of all the states: leave it to `identify`')
    keys = _columns(measurement, "measurement", sensors.names)
    keys += _columns(control, "control", model.control_names)
    logged = _parameter_columns(parameters)
    wanted = keys + [
        key for own in logged.values() for key in ([own] if isinstance(own, str) else own)
    ]
    sigmas = _sigma_columns(sigma or {}, sensors)
    wanted += dict.fromkeys(sigmas.values())
    reader = _reader(model, time, wanted, time_unit, max_gap, decimal, encoding, clock, definitions)
    try:
        runs = [
            reader.read_sensors(log, i, sensors, logged, sigmas)
            for i, log in enumerate(_listed(paths))
        ]
    except MissingColumn as error:
        raise MissingColumn(
            str(error).replace(", state= ", ", measurement= "), error.names
        ) from None
    known = Provenance(names=keys, notes=reader.notes, warnings=reader.warnings)
    if isinstance(delay, str):
        found = _record(runs, model, delay, max_standstill, known)
        delay, known = found.delay, replace(known, notes=found.notes)
    still_steps = None if max_standstill is None else max(round(max_standstill / dt), 1)
    # A reading that says it is poor may leap.
    drops_spikes = [outliers == "drop" and i not in sigmas for i in range(sensors.k)]
    parts = [
        cleaned(run.record(delay or 0.0, to_the_end=True), keys, drops_spikes, still_steps)
        for run in runs
    ]
    cautions = [*known.warnings, *(each for part in parts for each in part.warnings)]
    recording = join(parts, replace(known, warnings=cautions + dead_sensors(parts, keys)), sensors)
    for message in recording.warnings:
        warnings.warn(message, LogWarning, stacklevel=2)
    return recording


def _check_faults(delay: Any, outliers: str, max_standstill: float | None) -> Any:
    """Returns the delay."""
    _checks.choice(outliers, "outliers", ["drop", "keep"])
    if max_standstill is not None:
        _checks.number(max_standstill, "max_standstill")
    if isinstance(delay, str):
        return _checks.choice(delay, "delay", ["auto"])
    return None if delay is None else _checks.number(delay, "delay", zero=True)


def _reader(
    model: Model,
    time: object,
    keys: list[str],
    time_unit: str | None,
    max_gap: float | None,
    decimal: str | None,
    encoding: str | None,
    clock: str,
    definitions: PathLike | Iterable[PathLike],
) -> "Reader":
    from d3roc.data.reader import Reader
    from d3roc.data.signals.clock import UNITS

    if time is not None and model.dt is None:
        raise ValueError("the model has no dt to resample to: give it dt=, or pass time=None")
    places = tuple(
        map(Path, [definitions] if isinstance(definitions, str | os.PathLike) else definitions)
    )
    for place in places:
        if not place.exists():
            raise FileNotFoundError(f"definitions: {place} does not exist")
    return Reader(
        model,
        time,
        keys,
        None if time_unit is None else _checks.choice(time_unit, "time_unit", list(UNITS)),
        None if max_gap is None else _checks.number(max_gap, "max_gap"),
        None if decimal is None else _checks.choice(decimal, "decimal", [".", ","]),
        encoding,
        _checks.choice(clock, "clock", ["auto", "header", "recorder"]),
        definitions=places,
    )


def _listed(paths: object) -> list[object]:
    import pandas as pd

    is_single = isinstance(paths, str | os.PathLike | pd.DataFrame | Mapping)
    logs = list(paths) if isinstance(paths, Iterable) and not is_single else [paths]
    if not logs:
        raise ValueError("paths is empty")
    return logs


def _columns(names: Sequence[str] | None, argument: str, default: Sequence[str]) -> list[str]:
    columns = list(default if names is None else [names] if isinstance(names, str) else names)
    if len(columns) != len(default):
        raise ValueError(
            f"{argument} must name {len(default)} columns, for {', '.join(default)}, not {columns}"
        )
    given: list[object] = list(columns)
    if None in given and argument == "state":
        raise ValueError(
            f"state has no column for {default[given.index(None)]}. If the log lacks a state, "
            "give what it does measure to `read_recording`, and fit with `identify`"
        )
    if None in given:
        raise ValueError(f"{argument} needs a column for {default[given.index(None)]}")
    return columns


def _parameter_columns(given: Any) -> dict[str, str | list[str]]:
    listed = [given] if isinstance(given, str) else given or []
    try:
        pairs = listed.items() if isinstance(listed, Mapping) else zip(listed, listed, strict=True)
        columns = {name: own if isinstance(own, str) else list(own) for name, own in pairs}
        if all(
            own and isinstance(each, str) for name, own in columns.items() for each in [name, *own]
        ):
            return columns
    except TypeError:
        pass
    raise TypeError(
        f'parameters must list names, or map them to columns like {{"feed": "T"}}, not {given!r}'
    )


def _sigma_columns(given: Mapping[str, str], sensors: Sensors) -> dict[int, str]:
    if not isinstance(given, Mapping) or not all(isinstance(each, str) for each in given.values()):
        raise TypeError(f'sigma must map sensors to columns, like {{"x": "eph"}}, not {given!r}')
    places = _checks.positions(list(given), "sigma", sensors.names, sensors.k)
    return dict(zip(places, given.values(), strict=True))


def _record(
    runs: list["Run"],
    model: Model,
    delay: float | str | None,
    max_standstill: float | None,
    provenance: Provenance,
) -> Recording:
    """With the delay that was given, or else one that is found or suspected."""
    if not isinstance(delay, str | None):
        return join([run.record(delay) for run in runs], provenance)
    recordings, dt = [run.record(0.0) for run in runs], model.dt or 1.0
    found = delays.find_delay(
        [
            (Transitions(model, recording, max_standstill), run.controls)
            for recording, run in zip(recordings, runs, strict=True)
        ]
    )
    if delay is None:
        if found.evidence <= delays.ENOUGH_TO_WARN:
            return join(recordings, provenance)
        suspected = found.steps_before_lag if found.lag else found.steps
        return join(
            recordings, replace(provenance, suspected_delay=suspected, suspected_lag=found.lag * dt)
        )
    steps = found.steps if found.evidence > delays.ENOUGH_TO_USE else 0
    notes = [*provenance.notes, f"The commands act {delays.in_words(steps, dt)} late"]
    if steps and found.lag:
        notes[-1] += f", though a first-order lag of about {found.lag * dt:.2g} s fits them better"
    if steps:
        recordings = [run.record(steps * dt) for run in runs]
    return join(recordings, replace(provenance, notes=notes))
