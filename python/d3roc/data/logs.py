"""From a robot's logs to the noise in them."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Union

import numpy as np

from d3roc import _checks
from d3roc._checks import Array
from d3roc._files import PathLike
from d3roc.data.noise_data import NoiseData
from d3roc.models import Model

if TYPE_CHECKING:
    import pandas as pd

    from d3roc.data.resample import Flags, Grid
    from d3roc.data.table import Table

Log = Union[PathLike, "pd.DataFrame"]


def read_log(
    paths: Log | Iterable[Log],
    model: Model,
    *,
    time: str | None = "t",
    state: Sequence[str] | None = None,
    control: Sequence[str] | None = None,
    time_unit: Literal["s", "ms", "us", "ns"] | None = None,
    max_gap: float | None = None,
    max_standstill: float | None = 2.0,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> NoiseData:
    """Resamples logs to the model's step, and takes what the model failed to predict as noise.

    Each log is one run; `data.runs` numbers them, and `data.dropped` counts what was left out.
    What cannot be read for certain raises ValueError, with the file, the line and the cause.

    Args:
        paths: CSV, TSV, xlsx, Parquet, .mat or .npz files, or DataFrames.
        time: The column of numbers or ISO dates. None if each row is one step of the model.
        state, control: Columns, in the model's order and units; by default the model's own names.
            Letter case and spacing do not matter.
        time_unit: Needed only where it cannot be told from the numbers.
        max_gap: Seconds without a value that are not bridged; by default one and a half steps.
        max_standstill: A standstill of this many seconds or more is left out, since it says
            nothing about the noise in motion. None keeps all.
        decimal, encoding: Needed only where a text file is ambiguous.
    """
    import pandas as pd

    from d3roc.data import clock, formats, table

    _checks.instance(model, "model", Model)
    if time is not None and model.dt is None:
        raise ValueError("the model has no dt to resample to: give it dt=, or pass time=None")
    reader = _Reader(
        model,
        time,
        _columns(state, "state", model.state_names)
        + _columns(control, "control", model.control_names),
        None if time_unit is None else _checks.choice(time_unit, "time_unit", list(clock.UNITS)),
        None if max_gap is None else _checks.number(max_gap, "max_gap"),
        None if max_standstill is None else _checks.number(max_standstill, "max_standstill"),
        None if decimal is None else _checks.choice(decimal, "decimal", [".", ","]),
        Counter(),
    )
    is_single = isinstance(paths, str | os.PathLike | pd.DataFrame) or not isinstance(
        paths, Iterable
    )
    wanted = list(dict.fromkeys([*([] if time is None else [time]), *reader.keys]))
    runs = []
    for number, log in enumerate([paths] if is_single else paths):  # type: ignore[arg-type]
        if isinstance(log, pd.DataFrame):
            runs.append(reader.transitions(table.from_frame(log, wanted, f"DataFrame {number}")))
        elif isinstance(log, str | os.PathLike):
            runs.append(reader.transitions(formats.open_table(Path(log), wanted, encoding)))
        else:
            raise TypeError(f"paths must be paths or DataFrames, not {type(log).__name__}")
    if not runs:
        raise ValueError("paths is empty")
    states, controls, residuals, follows = (
        np.concatenate(part) for part in zip(*runs, strict=True)
    )
    return NoiseData(
        states,
        residuals,
        controls=controls,
        model=model,
        runs=np.repeat(np.arange(len(runs)), [len(run[0]) for run in runs]),
        follows=follows,
        dropped=+reader.dropped,
    )


def _columns(names: Sequence[str] | None, argument: str, default: Sequence[str]) -> list[str]:
    columns = list(default if names is None else [names] if isinstance(names, str) else names)
    if len(columns) != len(default):
        raise ValueError(
            f"{argument} must name {len(default)} columns, for {', '.join(default)}, not {columns}"
        )
    return columns


@dataclass(frozen=True)
class _Reader:
    model: Model
    time: str | None
    keys: list[str]
    time_unit: str | None
    max_gap: float | None
    max_standstill: float | None
    decimal: str | None
    dropped: Counter[str]

    def transitions(self, table: "Table") -> tuple[Array, Array, Array, "Flags"]:
        """One run's states, controls and residuals, and which rows follow the one before."""
        from d3roc.data.resample import standstills

        model, grid = self.model, self._grid(table)
        rows = np.flatnonzero(grid.usable)
        if len(rows) and self.max_standstill is not None and model.dt is not None:
            changes = np.diff(grid.values[:, : model.n], axis=0)[rows]
            steps = max(round(self.max_standstill / model.dt), 1)
            is_still = standstills(changes, np.diff(rows, prepend=-2) == 1, steps)
            self.dropped["transitions at a standstill"] += int(is_still.sum())
            rows = rows[~is_still]
        if not len(rows):
            causes = ", ".join(f"{count} {cause}" for cause, count in (+self.dropped).items())
            raise ValueError(
                f"{table.name} gives no transition: "
                + (f"it has {causes}" if causes else "it is shorter than one step of the model")
            )
        states, controls = grid.values[rows, : model.n], grid.values[rows, model.n :]
        states[:, model.angles] = _checks.wrap_angle(states[:, model.angles])
        residuals = model.residual(states, controls, grid.values[rows + 1, : model.n])
        is_bad = ~np.isfinite(residuals).all(axis=1)
        if is_bad.any():
            at = int(is_bad.argmax())
            raise ValueError(
                f"{table.name}: the model is not finite at x = {states[at]}, u = {controls[at]}"
            )
        return states, controls, residuals, np.diff(rows, prepend=-2) == 1

    def _grid(self, table: "Table") -> "Grid":
        from d3roc.data import cells, clock
        from d3roc.data.resample import resample

        cells.drop_labels(table)
        time, dt = self.time, self.model.dt or 1.0
        has_dates = time is not None and clock.holds_dates(table.columns[time])
        numeric = self.keys if time is None or has_dates else [time, *self.keys]
        numbers = cells.parse_numbers(table, numeric, self.decimal)
        if time is None:
            stamps: Array = np.arange(len(table.lines), dtype=float) * dt
        else:
            stamps = clock.parse_dates(table, time) if has_dates else numbers[time]
        self.dropped.update(table.dropped)

        rows = np.flatnonzero(~np.isnan(stamps))
        self.dropped["rows without a time"] += len(stamps) - len(rows)
        if len(rows) < 2:
            raise ValueError(f"{table.name} has {len(rows)} rows with a time; a transition needs 2")
        if np.sign(np.diff(stamps[rows])).sum() < 0:
            rows = rows[::-1]  # newest first
        unit = "s" if time is None or has_dates else self.time_unit
        seconds = clock.to_seconds(stamps[rows], unit, dt, table.name)

        columns = [numbers[key][rows] for key in self.keys]
        for j, (key, column) in enumerate(zip(self.keys, columns, strict=True)):
            known = ~np.isnan(column)
            if not known.any():
                raise ValueError(f"{table.name}: the column {key!r} has no numbers")
            self.dropped["missing cells"] += int((~known).sum())
            if j in self.model.angles:
                jumps = np.abs(np.abs(np.diff(column[known])) - 360) < 30
                if jumps.any() and np.abs(column[known]).max() <= 360:
                    place = table.place(rows[known][jumps.argmax() + 1])
                    raise ValueError(f"{place}: {key!r} wraps by 360; convert degrees to radians")
                column[known] = np.unwrap(column[known])
        for parts in self.model.quaternions:
            _align_signs([columns[j] for j in parts])
        return resample(seconds, columns, dt, self.max_gap, table.name, self.dropped)


def _align_signs(parts: list[Array]) -> None:
    """Undoes a quaternion's jumps to its negative, which interpolation would take for motion."""
    values = np.column_stack(parts)
    is_whole = ~np.isnan(values).any(axis=1)
    whole = values[is_whole]
    flips = np.append(0, np.cumsum(np.sum(whole[1:] * whole[:-1], axis=1) < 0))[: len(whole)]
    for part in parts:
        part[is_whole] *= 1 - 2 * (flips % 2)
        part[~is_whole] = np.nan
