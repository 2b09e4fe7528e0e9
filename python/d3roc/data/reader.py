"""From the file or files of one run to the model's grid."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from d3roc._checks import Array, Indices
from d3roc.data import formats
from d3roc.data.formats.names import below, missing
from d3roc.data.formats.table import Query, Table
from d3roc.data.recording import SLACK
from d3roc.data.signals import streams
from d3roc.data.signals.clock import COARSEST, typical_step
from d3roc.data.signals.placement import place
from d3roc.data.signals.resample import SPARSE, Control, resample
from d3roc.data.signals.run import Run
from d3roc.data.signals.samples import Signal, make_signals
from d3roc.models import Model, Sensors

# Seconds without a reading, up to which a filter is left to bridge the gap.
LONGEST_OUTAGE = 10.0
OFTEN_MISSING = 0.05  # of the rows


@dataclass(frozen=True)
class Reader:
    model: Model
    time: object
    keys: list[str]
    time_unit: str | None
    max_gap: float | None
    decimal: str | None
    encoding: str | None
    clock: str
    notes: list[str] = field(default_factory=list)
    definitions: tuple[Path, ...] = ()
    warnings: list[str] = field(default_factory=list)

    def read(self, log: object, number: int) -> Run:
        """Of the states, which are interpolated."""
        model, dt = self.model, self.model.dt or 1.0
        parsed = self._parse(log, number, model.angles)
        self.notes.extend(streams.synchronize(parsed, self.keys[: model.n], dt, self.clock))

        dropped: Counter[str] = Counter()
        widest_gap = max(COARSEST**2 * dt, self.max_gap or 0)
        signals = make_signals(parsed, self.keys, model, COARSEST * dt, widest_gap, dropped)
        self._tell_of_repeats(signals[: model.n], dt)
        for key, signal in zip(self.keys[: model.n], signals, strict=False):
            self._require_dense(key, signal, dt)
        grid = resample(signals[: model.n], dt, self.max_gap, dropped)
        commands = [Control(signal, dt) for signal in signals[model.n :]]
        return Run(grid, commands, dropped)

    def read_sensors(
        self,
        log: object,
        number: int,
        sensors: Sensors,
        parameters: Mapping[str, str | list[str]],
        sigma: Mapping[int, str],
    ) -> Run:
        """The columns of the parameters and of the readings' sigma are the last of the keys."""
        dt, keys = self.model.dt or 1.0, self.keys[: sensors.k]
        parsed = self._parse(log, number, sensors.angles)
        # A slow sensor's stream says little of its time's unit, so the quickest one decides it.
        quickest = max((s for s in parsed if set(keys) & set(s.values)), key=lambda s: len(s.ticks))
        paced = [key for key in keys if key in quickest.values]
        coarsest = dt if quickest.unit is None else max(dt, LONGEST_OUTAGE)
        self.notes.extend(streams.synchronize(parsed, paced, coarsest, self.clock))

        dropped: Counter[str] = Counter()
        bridge = max(LONGEST_OUTAGE, 2 * dt) if self.max_gap is None else self.max_gap
        signals = make_signals(
            parsed, self.keys, sensors, COARSEST * dt, 10 * bridge + 10 * dt, dropped
        )
        self._tell_of_repeats(signals[: sensors.k], dt)
        del dropped["missing cells"]  # they are kept, as NaN
        grid, notes = place(dict(zip(sensors.names, signals, strict=False)), dt, bridge, dropped)
        self.notes.extend(notes)
        end = sensors.k + self.model.m
        others = dict(zip(self.keys[end:], signals[end:], strict=True))
        held = {
            key: self._held(key, signal, grid.times)
            for key, signal in others.items()
            if any(key in ([own] if isinstance(own, str) else own) for own in parameters.values())
        }
        sigmas = np.full(grid.states.shape, np.nan)
        for i, key in sigma.items():
            own = others[key].values[self._latest(others[key], grid.times).clip(min=0)]
            # Receivers write zero or a negative number when they do not know.
            sigmas[:, i] = np.where(own > 0, own, np.nan)
        series = {
            name: held[own] if isinstance(own, str) else np.column_stack([held[key] for key in own])
            for name, own in parameters.items()
        }
        commands = [Control(signal, dt) for signal in signals[sensors.k : end]]
        return Run(grid, commands, dropped, series, sigmas if sigma else None)

    def _latest(self, signal: Signal, times: Array) -> Indices:
        """For each row, the sample that is in force for most of the step after it, or -1."""
        return np.searchsorted(signal.times, times + (0.5 - SLACK) * (self.model.dt or 1.0)) - 1

    def _held(self, key: str, signal: Signal, times: Array) -> Array:
        latest = self._latest(signal, times)
        holes = max(len(signal.blanks), len(signal.row_times) - len(signal.times))
        if np.mean(latest < 0) > OFTEN_MISSING:
            self.warnings.append(
                f"{signal.table.name}: {key!r} is first logged {signal.times[0] - times[0]:.3g} s "
                "after the start, and that value stands for the rows before it. If it differed "
                "then, leave those rows out"
            )
        elif holes > OFTEN_MISSING * len(signal.times):
            self.warnings.append(
                f"{signal.table.name}: {key!r} is missing in {holes} rows, which keep "
                "its last value. If it changed meanwhile, leave those rows out"
            )
        values: Array = signal.values[latest.clip(min=0)]
        return values

    def _tell_of_repeats(self, signals: list[Signal], dt: float) -> None:
        for key, signal in zip(self.keys, signals, strict=False):
            start = f"{signal.table.name}: {key!r}"
            if signal.is_held:
                self.notes.append(
                    f"{start} is new every {typical_step(signal.times):.2g} s, and its repeats in "
                    "between were left out"
                )
            elif signal.seems_held:
                period = typical_step(signal.times[1:][np.diff(signal.values) != 0])
                if period > SPARSE * dt:
                    self.warnings.append(
                        f"{start} is repeated, and changes only every {period:.2g} s, with a "
                        "command. If it is a slow sensor's, empty the repeated cells or use a "
                        "longer dt"
                    )

    def _require_dense(self, key: str, signal: Signal, dt: float) -> None:
        steps = np.diff(signal.row_times)
        if len(steps) and np.quantile(steps, 0.1) > 1.01 * max(COARSEST * dt, self.max_gap or 0):
            raise ValueError(
                f"{signal.table.name}: {key!r} is measured every {np.median(steps):.2g} s, and "
                f"{'repeated' if signal.is_held else 'missing'} in between. That is too sparse for "
                f"the model's dt of {dt:g} s: use a longer dt, or `read_recording`"
            )

    def _mind_units(self, stream: streams.Stream, angles: Sequence[int]) -> None:
        table = stream.table
        for key in stream.values:
            if (unit := table.units.get(table.sources[key][0])) is None:
                continue
            if self.keys.index(key) in angles and unit.si_name == "rad":
                stream.values[key] = stream.values[key] * unit.size
                self.notes.append(f"{table.name}: {key!r} was converted from {unit.name}")
            else:
                target = "radians" if unit.is_angular else unit.si_name or "its true size"
                self.warnings.append(
                    f"{table.name}: {key!r} is in {unit.name.strip()}. For {target}, ask for "
                    f"'{key}/{unit.suffixes[0]}'"
                )

    def _parse(self, log: object, number: int, angles: Sequence[int]) -> list[streams.Stream]:
        dt, keys = self.model.dt or 1.0, list(dict.fromkeys(self.keys))
        if isinstance(log, Mapping):
            tables = self._open_several(log, keys, number)
        else:
            tables = self._open(log, keys, self.time, f"DataFrame {number}")
        parsed = [streams.parse(table, self.time_unit, self.decimal, dt) for table in tables]
        for stream in parsed:
            self._mind_units(stream, angles)
        return parsed

    def _open(self, log: object, keys: list[str], time: object, label: str) -> list[Table]:
        if not isinstance(log, str | os.PathLike | pd.DataFrame):
            raise TypeError(f"paths must be paths or DataFrames, not {type(log).__name__}")
        columns = () if time is None else time if isinstance(time, tuple | list) else (time,)
        if len(columns) > 2 or isinstance(time, Mapping):
            raise ValueError(
                f"time must be one column, or two for seconds and their fraction: {time}"
            )
        query = Query(keys, tuple(columns), self.encoding, self.definitions)
        return formats.open_log(log if isinstance(log, pd.DataFrame) else Path(log), query, label)

    def _open_several(
        self, files: Mapping[str, object], keys: list[str], number: int
    ) -> list[Table]:
        tables, remaining = [], keys
        for label in sorted(files, key=lambda label: -len(str(label))):
            inner = {key: rest for key in remaining if (rest := below(key, label))}
            remaining = [key for key in remaining if key not in inner]
            if not inner:
                continue
            time = self.time.get(label, "t") if isinstance(self.time, Mapping) else self.time
            name = f"DataFrame {label!r} of run {number}"
            for table in self._open(files[label], list(dict.fromkeys(inner.values())), time, name):
                own = table.sources
                table.sources = {key: own[rest] for key, rest in inner.items() if rest in own}
                tables.append(table)
        if remaining:
            listing = f"A name must start with one of {', '.join(map(repr, files)) or 'no files'}"
            known = [f"{label}/{remaining[0].rpartition('/')[2]}" for label in files]
            raise missing(remaining[0], known, f"run {number}", listing)
        return tables
