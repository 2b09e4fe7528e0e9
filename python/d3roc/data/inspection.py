"""What a log holds: its topics and fields, with their rates, ranges and gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from d3roc._checks import Array
from d3roc._figures import COLORS, literal, new_figure, saved
from d3roc._files import PathLike
from d3roc.data import formats
from d3roc.data.formats.names import angles_among, below, missing, normalize, quaternion_behind
from d3roc.data.formats.table import Query, Table
from d3roc.data.signals import cells, clock, streams

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A pause of this many typical steps.
GAP = 3
MAX_DRAWN = 24


@dataclass(frozen=True)
class Group:
    """Fields on one clock. Without a clock, `times` counts rows."""

    name: str
    clock: str
    times: Array
    fields: dict[str, Array]
    stamp_lead: float | None
    remark: str = ""

    @property
    def step(self) -> float:
        return clock.typical_step(np.sort(self.times)) if len(self.times) > 1 else 0.0

    @property
    def gaps(self) -> Array:
        steps = np.diff(np.sort(self.times))
        gaps: Array = steps[steps > GAP * self.step]
        return gaps


def inspect_log(path: Path, query: Query, unit: str | None, decimal: str | None) -> list[Group]:
    parsed = [_parse(table, unit, decimal) for table in formats.open_log(path, query)]
    sizes = [clock.UNITS[stream.unit or _likely_unit(stream)] for stream in parsed]
    starts = [
        s.origin * size for s, size in zip(parsed, sizes, strict=True) if s.origin and len(s.ticks)
    ]
    groups = []
    for stream, size in zip(parsed, sizes, strict=True):
        rows = ~np.isnan(stream.ticks)
        shift = stream.origin * size - min(starts) if stream.origin else 0
        fields = {key: values[rows] for key, values in stream.values.items()}
        lead = None if stream.stamps is None else np.nanmedian(stream.stamps - stream.ticks) * size
        name = stream.table.name.removeprefix(str(path)).lstrip(", ") or path.name
        times = stream.ticks[rows] * size + shift
        groups.append(
            Group(name, " + ".join(stream.table.time), times, fields, lead, stream.table.remark)
        )
    return sorted(groups, key=lambda group: group.name)


def _parse(table: Table, unit: str | None, decimal: str | None) -> streams.Stream:
    """Columns of text are left out, and the angles of quaternions are added."""
    cells.drop_labels(table)
    for key in [key for key in table.columns if key not in table.time]:
        try:
            cells.parse_numbers(table, [key], decimal)
        except ValueError:
            del table.columns[key], table.sources[key]
    names = [key for key in table.sources if key not in table.time]
    table.sources = {key: table.sources[key] for key in names}
    table.sources |= {key: quaternion_behind(key, names) for key in angles_among(names)}
    return streams.parse(table, unit, decimal, 1.0)


def _likely_unit(stream: streams.Stream) -> str:
    return next(
        (u for u, size in clock.UNITS.items() if clock.EARLIEST_DATE < stream.origin * size < 5e9),
        "s",
    )


def select(groups: list[Group], wanted: Sequence[str], path: Path) -> list[Group]:
    """The fields with these paths, or below them."""

    def matches(name: str, key: str) -> bool:
        return normalize(name) == normalize(key) or bool(below(name, key))

    names = [name for group in groups for name in group.fields]
    for key in wanted:
        if not any(matches(name, key) for name in names):
            known = [*(group.name for group in groups), *names]
            error = missing(key, known, str(path), "Without a name, all are listed")
            raise ValueError(str(error).partition("; choose with")[0])
    chosen = []
    for group in groups:
        fields = {n: v for n, v in group.fields.items() if any(matches(n, key) for key in wanted)}
        if fields:
            chosen.append(replace(group, fields=fields))
    return chosen


def varies(values: Array) -> bool:
    known = values[~np.isnan(values)]
    return len(known) > 0 and bool(known.min() < known.max())


def plot_groups(groups: list[Group], path: PathLike) -> tuple["Figure", int]:
    """The fields that vary, with gaps shaded. Also how many did not fit."""
    fields = [
        (group, name)
        for group in sorted(groups, key=lambda group: -len(group.times))
        for name, values in group.fields.items()
        if varies(values) and not {"header", "timestamp"} & set(normalize(name).split("/"))
    ]
    if not fields:
        raise ValueError("there is nothing to draw: no field varies")
    drawn = fields[:MAX_DRAWN]
    columns = min(-(-len(drawn) // 4), 3)
    figure, axes = new_figure(-(-len(drawn) // columns), columns, (5.5, 1.7))
    for ax, (group, name) in zip(axes, drawn, strict=False):
        order = np.argsort(group.times, kind="stable")
        times, values = group.times[order], group.fields[name][order]
        ax.plot(times[~np.isnan(values)], values[~np.isnan(values)], color=COLORS[1], linewidth=0.8)
        for at in np.flatnonzero(np.diff(times) > GAP * group.step)[:200]:
            ax.axvspan(times[at], times[at + 1], color=COLORS[0], alpha=0.3, linewidth=0)
        ax.set_title(literal(name), loc="left", fontsize=9)
    for ax in axes[len(drawn) :]:
        ax.set_visible(False)
    figure.supxlabel("seconds; gaps are shaded" if groups[0].clock else "row", fontsize=10)
    return saved(figure, path), len(fields) - len(drawn)
