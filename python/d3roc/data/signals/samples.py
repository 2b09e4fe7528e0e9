"""Each wanted column of a run as samples in the order of time."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from d3roc import _core
from d3roc._checks import Array, Indices
from d3roc.data.formats.table import Table
from d3roc.data.signals import order
from d3roc.data.signals.clock import typical_step
from d3roc.data.signals.repeats import find_repeats, follows_a_command
from d3roc.data.signals.streams import Stream
from d3roc.models import Model, Sensors

# A column with cells in this share of the rows is meant to have one in each.
DENSE = 0.8


@dataclass
class Signal:
    """`times` rise strictly. `row_times` are those at which it should have had a value."""

    times: Array
    values: Array
    table: Table
    rows: Indices
    row_times: Array
    is_logged_with_states: bool
    # The times at which the log says that there is no value.
    blanks: Array = field(default_factory=lambda: np.empty(0))
    repeats: float = 0.0  # the share of its messages that equal the one before
    is_held: bool = False  # the log repeats each reading until the next
    seems_held: bool = False  # the same, unless a command sets it


def make_signals(
    streams: list[Stream],
    keys: list[str],
    model: Model | Sensors,
    gap: float,
    widest_gap: float,
    dropped: Counter[str],
) -> list[Signal]:
    """A jump back by over `gap` may be a reset. The times then go on after over `widest_gap`."""
    count = model.n if isinstance(model, Model) else model.k
    timed = [_timed_rows(stream, dropped) for stream in streams]
    starts = [order.resets(s.ticks[rows], gap) for s, rows in zip(streams, timed, strict=True)]
    if len({len(each) for each in starts}) > 1:
        name = streams[int(np.argmax([len(each) for each in starts]))].table.name
        raise ValueError(
            f"{name}: the time jumps back, and not in the run's other signals. Split the log "
            'there, or in a bag try clock="recorder"'
        )
    dropped["jumps back in time"] += len(starts[0])
    pieces = [np.split(s.ticks[r], at) for s, r, at in zip(streams, timed, starts, strict=True)]
    lows = np.min([[piece.min() for piece in each] for each in pieces], axis=0)
    highs = np.max([[piece.max() for piece in each] for each in pieces], axis=0)
    shifts = np.append(0, np.cumsum(highs - lows + 2 * widest_gap)[:-1]) - lows

    signals = {}
    for stream, rows, at in zip(streams, timed, starts, strict=True):
        times = stream.ticks[rows] + np.repeat(shifts, np.diff(at, prepend=0, append=len(rows)))
        if (np.diff(times) < 0).any():
            ranks = np.argsort(times, kind="stable")
            times, rows = times[ranks], rows[ranks]
        signals.update(_split(stream, times, rows, keys[:count], dropped))
    found = [replace(signals[key]) for key in keys]
    for j, signal in enumerate(found):
        if j in model.angles:
            signal.values = _unwrapped(signal, keys[j])
    for parts in model.quaternions or _unit_quadruples(found[:count]):
        _align_signs([found[j] for j in parts])
    return found


def _timed_rows(stream: Stream, dropped: Counter[str]) -> Indices:
    rows = np.flatnonzero(~np.isnan(stream.ticks))
    dropped.update(stream.table.dropped)
    dropped["rows without a time"] += len(stream.ticks) - len(rows)
    is_newest_first = np.sign(np.diff(stream.ticks[rows])).sum() < 0
    return rows[::-1] if is_newest_first else rows


def _split(
    stream: Stream, times: Array, rows: Indices, states: list[str], dropped: Counter[str]
) -> dict[str, Signal]:
    columns = {key: values[rows] for key, values in stream.values.items()}
    held, doubtful = _blank_repeats(columns, times, states, dropped)
    known = {key: ~np.isnan(values) for key, values in columns.items()}
    for key, has_cell in known.items():
        if not has_cell.any():
            raise ValueError(f"{stream.table.name}: the column {key!r} has no numbers")
    # Columns that are filled in the same rows come from one message, and share its clock.
    signals: dict[str, Signal] = {}
    for leader in sorted(columns, key=lambda key: (key not in states, -known[key].sum())):
        if leader in signals:
            continue
        is_state = leader in states
        is_dense = is_state and known[leader].mean() >= DENSE
        own = np.ones(len(times), dtype=bool) if is_dense else known[leader]
        members = [leader] + [
            key
            for key in columns
            if key not in (leader, *signals)
            and np.sum(known[key] & own) >= DENSE * max(own.sum(), known[key].sum())
            and (is_dense or not (known[key] & ~own).any())
        ]
        at = np.flatnonzero(own)
        is_copy = np.append(False, np.diff(times[at]) == 0)
        for key in members if is_copy.any() else ():
            is_copy[1:] &= (np.diff(columns[key][at]) == 0) | ~known[key][at[1:]]
        at = at[~is_copy]
        own_times = order.spread_bursts(times[at]) if is_state and len(at) > 1 else times[at]
        distinct = own_times[np.append(np.diff(own_times) > 0, True)]
        dropped["rows with a repeated time"] += int(own.sum()) - len(distinct)
        same = np.all([np.diff(columns[key][at]) == 0 for key in members], axis=0)
        for key in members:
            kept = np.flatnonzero(known[key][at])
            dropped["missing cells"] += len(at) - len(kept)
            kept = kept[np.append(np.diff(own_times[kept]) > 0, True)]
            values, places = columns[key][at[kept]], rows[at[kept]]
            # In a sheet of several topics, an empty cell only belongs to another message.
            is_own = stream.table.unit == "message" or known[key].mean() >= DENSE
            signals[key] = Signal(
                own_times[kept],
                values,
                stream.table,
                places,
                distinct,
                is_state,
                times[~known[key] & (is_own and not is_state)],
                float(same.mean()) if len(same) else 0.0,
                key in held,
                key in doubtful,
            )
    return signals


def _blank_repeats(
    columns: dict[str, Array], times: Array, states: list[str], dropped: Counter[str]
) -> tuple[set[str], set[str]]:
    """Returns the states whose repeats became NaN, and those that may as well be right."""
    held, doubtful = set(), set()
    for key in set(states) & set(columns):
        rows = np.flatnonzero(~np.isnan(columns[key]))
        # Rows that share a time are copies or a burst, which `_split` deals with.
        if np.sum(np.diff(times[rows]) == 0) > 0.1 * len(rows):
            continue
        if (is_repeat := find_repeats(columns[key][rows])) is None:
            continue
        commands = [values[rows] for name, values in columns.items() if name not in states]
        if follows_a_command(columns[key][rows], commands):
            doubtful.add(key)
        else:
            held.add(key)
            columns[key][rows[is_repeat]] = np.nan
            dropped["repeated readings"] += int(is_repeat.sum())
    return held, doubtful


def _unwrapped(signal: Signal, key: str) -> Array:
    jumps = np.abs(np.abs(np.diff(signal.values)) - 360) < 30
    if jumps.any() and np.abs(signal.values).max() <= 360:
        place = signal.table.place(signal.rows[jumps.argmax() + 1])
        raise ValueError(f"{place}: {key!r} wraps by 360; convert degrees to radians")
    # Degrees that do not wrap take such steps. Folded into ±π, no later check could name them.
    steps = np.diff(signal.values)
    is_leap = (np.abs(steps) > np.pi) & (np.abs(_core.wrap_angle(steps)) > 0.5)
    if is_leap.sum() > 0.005 * len(steps) and np.median(np.abs(signal.values)) > np.pi:
        return signal.values
    return _core.ModelShape(1, 1, 0, [0], []).continuous(signal.values)[:, 0]


def _unit_quadruples(states: list[Signal]) -> list[list[int]]:
    """Four states in a row whose squares sum to one are a quaternion that was not declared."""
    found: list[list[int]] = []
    for j in range(len(states) - 3):
        four = states[j : j + 4]
        if (found and j <= found[-1][-1]) or len({len(each.values) for each in four}) > 1:
            continue
        squares = np.square([each.values[:1000] for each in four])
        # Without its first part, the next four would do as well.
        if np.quantile(np.abs(squares.sum(axis=0) - 1), 0.9) < 0.02 and squares[0].any():
            found.append(list(range(j, j + 4)))
    return found


def _align_signs(parts: list[Signal]) -> None:
    """Undoes a quaternion's jumps to its negative, which interpolation would take for motion."""
    shared = parts[0].times
    for part in parts[1:]:
        shared = (
            shared if np.array_equal(shared, part.times) else np.intersect1d(shared, part.times)
        )
    places = [np.searchsorted(part.times, shared) for part in parts]
    whole = np.column_stack([part.values[at] for part, at in zip(parts, places, strict=True)])
    aligned = _core.ModelShape(4, 1, 0, [], [range(4)]).continuous(whole)
    for part, at, values in zip(parts, places, aligned.T, strict=True):
        part.times, part.rows, part.values = shared, part.rows[at], values


def slowest(signals: list[Signal]) -> Signal:
    """The first, unless another is sampled clearly less often."""
    steps = np.array([typical_step(signal.row_times) for signal in signals])
    return signals[int(np.argmax(steps >= 0.9 * steps.max()))]
