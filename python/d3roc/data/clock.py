"""The time column: numbers in some unit, or ISO dates."""

import re
from typing import Any

import numpy as np
import pandas as pd

from d3roc._checks import Array
from d3roc.data.cells import clean_text, is_text
from d3roc.data.table import Table

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# A log may be this much coarser than the model's step, to allow for jitter.
COARSEST = 1.5


def holds_dates(column: "pd.Series[Any]") -> bool:
    if not is_text(column):
        return column.dtype.kind in "mM"
    return any(":" in str(cell) for cell in column.dropna().iloc[:20])


def parse_dates(table: Table, key: str) -> Array:
    """Seconds from the first date."""
    column = table.columns[key]
    if is_text(column):
        text = clean_text(column.astype(str)).str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
        first = next(iter(text.dropna()), "")
        if re.fullmatch(r"\d+:\d\d:\d\d(\.\d+)?", first):
            column = pd.to_timedelta(text, errors="coerce")
        else:
            column = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        is_bad = (column.isna() & text.notna()).to_numpy(dtype=bool)
        if is_bad.any():
            row = int(is_bad.argmax())
            raise ValueError(
                f"{table.place(row)}: the time {text.iloc[row]!r:.50} is not an ISO date, such as "
                "2024-09-16T10:30:00.250. Other orders of day and month are not guessed"
            )
    if column.isna().all():
        return np.full(len(column), np.nan)
    seconds: Array = (column - column.dropna().iloc[0]).dt.total_seconds().to_numpy(dtype=float)
    return seconds


def to_seconds(stamps: Array, unit: str | None, dt: float, name: str) -> Array:
    """Seconds from the first stamp. Without a unit, one is taken only if no other can fit."""
    steps = np.abs(np.diff(stamps))
    if not steps.any():
        raise ValueError(f"{name}: the time never advances; is time= the right column?")
    step = float(np.median(steps[steps > 0]))
    if unit is None:
        plausible = [u for u, size in UNITS.items() if dt / 500 < step * size <= COARSEST * dt]
        dated = [u for u, size in UNITS.items() if 3e8 < abs(stamps[0]) * size < 5e9]
        if step <= COARSEST * dt:
            unit = "s"
        elif plausible and (plausible == dated or plausible[0] in ("us", "ns")):
            unit = plausible[0]
        else:
            raise ValueError(
                f"{name}: the time advances by {step:g} a row. If that is not seconds, give "
                f'time_unit= ("ms", "us" or "ns"); if it is, a dt of {dt:g} s is too short'
            )
    if step * UNITS[unit] > COARSEST * dt:
        raise ValueError(
            f"{name}: the rows are {step * UNITS[unit]:g} s apart, too far for the model's dt of "
            f"{dt:g} s. Use a longer dt, or check that the times were saved with all their digits"
        )
    seconds: Array = (stamps - stamps[0]) * UNITS[unit]
    return seconds
