"""The tables of one run as numbers, on one clock."""

from dataclasses import dataclass

import numpy as np

from d3roc._checks import Array
from d3roc.data.formats.names import euler_angle
from d3roc.data.formats.table import Table
from d3roc.data.signals import cells, clock
from d3roc.data.signals.own_clock import PARTING, OwnClock, prompt_lead

# Seconds by which a stamp may lie before its message arrived, and after it.
LATENCY, EARLINESS = 0.15, 0.02
# Seconds by which a topic's stamps may wander from the recorder's clock, and still be shifted to
# it.
DRIFT = 0.25


@dataclass
class Stream:
    """Row i is the table's row i. Its time is `origin + ticks[i]`, in `unit` if that is known."""

    table: Table
    values: dict[str, Array]
    origin: float
    ticks: Array
    unit: str | None
    stamps: Array | None = None  # from the same origin


def parse(table: Table, unit: str | None, decimal: str | None, dt: float) -> Stream:
    cells.drop_labels(table)
    time = table.time
    has_dates = len(time) == 1 and clock.holds_dates(table.columns[time[0]])
    numeric = [key for key in table.columns if not (has_dates and key in time)]
    numbers = cells.parse_numbers(table, numeric, decimal)
    values = {
        key: numbers[own[0]] if len(own) == 1 else euler_angle(key, *(numbers[n] for n in own))
        for key, own in table.sources.items()
        if own[0] in numbers
    }
    if not time:
        return Stream(table, values, 0, np.arange(len(table.lines), dtype=float) * dt, "s")
    if has_dates:
        return Stream(table, values, *clock.parse_dates(table, time[0]), "s")
    if len(time) == 2:
        whole = np.where(clock.unset_stamps(numbers[time[0]]), np.nan, numbers[time[0]])
        joined = clock.join_seconds(whole, numbers[time[1]], time[1], unit)
        return Stream(table, values, *joined, "s")

    is_unset = clock.unset_stamps(numbers[time[0]])
    known = numbers[time[0]][~np.isnan(numbers[time[0]]) & ~is_unset]
    origin = float(known[0]) if len(known) else 0.0

    def since_origin(key: str) -> Array:
        # Nanoseconds since 1970 have more digits than a float.
        if table.columns[key].dtype == np.int64 and abs(origin) < 2**62:
            return (table.columns[key].to_numpy() - int(origin)).astype(float)
        return numbers[key] - origin

    ticks = np.where(is_unset, np.nan, since_origin(time[0]))
    stream = Stream(table, values, origin, ticks, table.time_unit or unit)
    if table.stamp and len(known) > 1:
        stamps = numbers[table.stamp]
        # Many drivers leave the stamp at zero, or set it once.
        if np.mean(stamps > 0) > 0.9 and np.mean(np.diff(stamps) != 0) > 1 / clock.MOST_REPEATS:
            stream.stamps = np.where(stamps > 0, since_origin(table.stamp), np.nan)
    return stream


def synchronize(streams: list[Stream], states: list[str], dt: float, choice: str) -> list[str]:
    """Turns every stream's ticks into seconds from one origin. Returns what it decided."""
    for stream in streams:
        count = int(np.sum(~np.isnan(stream.ticks)))
        if count < (2 if set(states) & set(stream.values) else 1):
            raise ValueError(
                f"{stream.table.name} has {count} rows with a time; a transition needs 2"
            )
        if set(states) & set(stream.values):
            use_stamps = stream.stamps is not None and choice != "recorder"
            ticks = stream.stamps if use_stamps and stream.stamps is not None else stream.ticks
            ticks = stream.origin + ticks[~np.isnan(ticks)]
            stream.unit = clock.find_unit(ticks, stream.unit, dt, stream.table.name)

    first = next(stream for stream in streams if states[0] in stream.values)
    origin, span = first.origin * _size(first), np.nanmax(np.abs(first.ticks)) * _size(first)
    for stream in streams:
        if stream.unit is None:
            # Commands may come at any rate, so their unit is the one that fits the states' span.
            last = stream.origin + np.nanmax(stream.ticks)
            units = sorted(clock.UNITS, key=lambda unit: unit != first.unit)
            fitting = [u for u in units if 0 <= last * clock.UNITS[u] - origin <= 100 * span]
            stream.unit = next(iter(fitting), first.unit)
    for stream, shift in [(each, _shift(each, first)) for each in streams]:
        stream.ticks = stream.ticks * _size(stream) + shift
        if stream.stamps is not None:
            stream.stamps = stream.stamps * _size(stream) + shift
    notes = _follow_own_clock(first, streams) if choice != "recorder" else []
    notes = notes or _choose_clocks([s for s in streams if s.table.stamp], streams, choice)
    start, end = np.nanmin(first.ticks), np.nanmax(first.ticks)
    for stream in streams:
        apart = max(np.nanmin(stream.ticks) - end, start - np.nanmax(stream.ticks))
        # A single command before the start may hold throughout.
        if apart > (0 if np.nanmin(stream.ticks) > end else max(end - start, 60)):
            raise ValueError(
                f"{stream.table.name} and {first.table.name} are {apart:,.1f} s apart, so they are "
                "on different clocks or from different runs"
            )
    return notes


def _size(stream: Stream) -> float:
    return clock.UNITS[stream.unit or "s"]


def _shift(stream: Stream, first: Stream) -> float:
    if stream.unit == first.unit:
        return (stream.origin - first.origin) * _size(first)
    return stream.origin * _size(stream) - first.origin * _size(first)


def _follow_own_clock(first: Stream, streams: list[Stream]) -> list[str]:
    """Puts all streams on the stamps' clock, if that has its own rate, as a simulator's does."""
    stamped = [stream for stream in [first, *streams] if stream.stamps is not None]
    if not stamped or stamped[0].stamps is None:
        return []
    leader = stamped[0]
    if prompt_lead(leader.ticks, stamped[0].stamps, PARTING) is not None:
        return []
    own = OwnClock(leader.ticks, stamped[0].stamps)
    lags = {id(s): np.abs(s.stamps - own(s.ticks)) for s in streams if s.stamps is not None}
    agreeing = {key for key, lag in lags.items() if np.nanquantile(lag, 0.9) <= LATENCY}
    is_dated = (first.origin * _size(first) + np.nanmedian(stamped[0].stamps)) > clock.EARLIEST_DATE
    # Against a topic that keeps the recorder's time, only a clock that counts from zero is
    # believed.
    if not own.has_its_own_rate or (is_dated and len(agreeing) < len(lags)):
        return []
    notes = []
    for stream in streams:
        if stream.stamps is not None and id(stream) in agreeing:
            stream.ticks, how = stream.stamps, "on its header stamps"
        else:
            stream.ticks, how = own(stream.ticks), f"moved onto the stamps of {leader.table.name}"
        rate = f"{own.rate:.4g} times the recorder's rate, as a simulator's do"
        notes.append(f"{stream.table.name}: {how}, which run at {rate}")
    return notes


def _choose_clocks(topics: list[Stream], streams: list[Stream], choice: str) -> list[str]:
    """Stamps say when a thing was measured, but each may come from another computer's clock."""
    leads = {id(s): s.stamps - s.ticks for s in topics if s.stamps is not None}
    typical = [float(np.nanmedian(leads.get(id(stream), 0.0))) for stream in streams]
    notes, shifts = [], list[float]()
    for stream in topics:
        if stream.stamps is None or choice == "recorder":
            if choice == "header" and not leads:
                raise ValueError(f"{stream.table.name} has no header stamps; leave clock= out")
            notes.append(f"{stream.table.name}: on the recorder's clock")
            continue
        low, lead, high = np.nanquantile(leads[id(stream)], [0.05, 0.5, 0.95])
        off = f"{abs(lead):,.2f} s {'ahead of' if lead > 0 else 'behind'} the recorder's clock"
        if choice == "header" or np.ptp(typical) <= LATENCY or -LATENCY <= lead <= EARLINESS:
            stream.ticks, how = stream.stamps, "on its header stamps"
        elif high - low <= DRIFT:
            stream.ticks, how = stream.stamps - lead, f"on its header stamps, which were {off}"
            how += " and are shifted to it"
        elif (prompt := prompt_lead(stream.ticks, stream.stamps, DRIFT)) is not None:
            # Topics from one computer keep their times relative to each other.
            shifts.append(next((each for each in shifts if abs(each - prompt) < LATENCY), prompt))
            stream.ticks = stream.stamps - shifts[-1]
            how = f"on its header stamps, since its messages arrive up to {prompt - low:.2g} s late"
        else:
            how = f"on the recorder's clock, since its header stamps wander, about {off}"
        notes.append(f"{stream.table.name}: {how}")
    return notes
