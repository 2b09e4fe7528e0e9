"""The time in a log: numbers in some unit, seconds with their fraction, or ISO dates."""

import re
from typing import Any

import numpy as np
import pandas as pd

from d3roc._checks import Array, Flags
from d3roc.data.formats.table import Table
from d3roc.data.signals.cells import clean_text, is_text

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# A log may be this much coarser than the model's step, to allow for jitter.
COARSEST = 1.5
# Rows to a stamp, beyond which their times are too uncertain to use.
MOST_REPEATS = 8
# Seconds since 1970. A clock that shows less counts from some start of its own.
EARLIEST_DATE = 3e8


def holds_dates(column: "pd.Series[Any]") -> bool:
    if not is_text(column):
        return column.dtype.kind in "mM"
    return any(":" in str(cell) for cell in column.dropna().iloc[:20])


def parse_dates(table: Table, key: str) -> tuple[float, Array]:
    """The first date in seconds, and the seconds from it."""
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
        return 0.0, np.full(len(column), np.nan)
    first = column.dropna().iloc[0]
    origin = first.timestamp() if isinstance(first, pd.Timestamp) else first.total_seconds()
    return origin, (column - first).dt.total_seconds().to_numpy(dtype=float)


def join_seconds(whole: Array, part: Array, name: str, unit: str | None) -> tuple[float, Array]:
    """From whole seconds and their fraction, whose unit its name or else its size tells."""
    spelt = re.search(r"(n|u|m)(s|sec|secs)$|(n)ano|mi(c)ro|(m)illi", name.casefold())
    if unit is None and spelt:
        unit = {"n": "ns", "u": "us", "c": "us", "m": "ms"}[next(filter(None, spelt.groups()))]
    elif unit is None:
        unit = next((u for u in UNITS if np.nanmax(part, initial=0) * UNITS[u] < 1), "ns")
    origin = float(next(iter(whole[~np.isnan(whole)]), 0))
    return origin, whole - origin + part * UNITS[unit]


def unset_stamps(stamps: Array) -> Flags:
    """Zeros, where the clock was far past zero."""
    later = stamps[stamps > 0]
    is_far = len(later) >= 20 and later.min() > 10 * np.ptp(later)
    is_dated = len(later) > 0 and any(EARLIEST_DATE < later.min() * u < 5e9 for u in UNITS.values())
    unset: Flags = (stamps == 0) & (is_far or (is_dated and later.min() > 100 * np.ptp(later) > 0))
    return unset


def typical_step(times: Array) -> float:
    """Between sorted times. Taken over many rows, so bursts and repeats do not mislead it."""
    width = min(max(len(times) // 5, 1), 60)
    spans = times[width:] - times[:-width]
    return float(np.median(spans[spans > 0])) / width if spans.any() else 0.0


def find_unit(stamps: Array, unit: str | None, dt: float, name: str) -> str:
    """Without a unit, one is taken only if no other can fit."""
    steps = np.abs(np.diff(stamps))
    if not steps.any():
        raise ValueError(f"{name}: the time never advances; is time= the right column?")
    step, typical = float(np.median(steps[steps > 0])), typical_step(np.sort(stamps))
    if step < typical / 5 or typical < step < MOST_REPEATS * typical:
        step = typical
    if unit is None:
        plausible = [u for u, size in UNITS.items() if dt / 500 < step * size <= COARSEST * dt]
        dated = [u for u, size in UNITS.items() if EARLIEST_DATE < abs(stamps[0]) * size < 5e9]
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
    return unit
