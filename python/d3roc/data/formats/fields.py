"""From topics whose fields are arrays already, each on a clock of its own, to tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d3roc.data.formats import table as tables
from d3roc.data.formats.declared_units import Unit
from d3roc.data.formats.errors import Refusal, limit
from d3roc.data.formats.names import angles_among, below, missing, normalize, sources_of
from d3roc.data.formats.table import Query, Table


@dataclass
class Fields:
    """A topic. The names in it do not have its `title` before them."""

    title: str
    arrays: dict[str, Any]
    clock: str | None
    unit: str | None = None
    stamp: str | None = None
    units: Mapping[str, Unit] = field(default_factory=dict)  # those that are not SI
    # Fields that are on the same clock as other topics' own, and so need not be in all of them.
    other_clocks: Sequence[str] = ()

    def converted_names(self) -> list[str]:
        """By which fields can be asked for in SI units."""
        pairs = [(name, suffix) for name, unit in self.units.items() for suffix in unit.suffixes]
        return [f"{self.title}/{name}/{suffix}" for name, suffix in pairs]


def is_wanted(topic: str, query: Query) -> bool:
    return query.keys is None or any(below(key, topic) for key in query.keys)


def to_tables(
    path: Path, topics: Sequence[Fields], query: Query, unread: Sequence[str] = ()
) -> list[Table]:
    """`unread` are the titles of the log's other topics, for an error to suggest."""
    fields = {f"{each.title}/{name}": (each, name) for each in topics for name in each.arrays}
    offered = [name for each in topics for name in each.converted_names()]
    angles = angles_among(list(fields), w_first=True)
    stamps = {f"{each.title}/{each.stamp}" for each in topics}
    keys = [n for n in [*fields, *angles] if n not in stamps] if query.keys is None else query.keys
    sources = sources_of(keys, [*fields, *offered], w_first=True, place=str(path))
    for key in keys:
        if key not in sources:
            names, (start, _, rest) = [*fields, *angles], key.lstrip("/").partition("/")
            if not any(below(name, start) for name in names):
                names += [f"{title}/{rest}" for title in unread]
            raise missing(key, names, str(path), "`d3roc inspect` lists the fields")

    groups: dict[str, dict[str, list[str]]] = {}
    for key, own in sources.items():
        topic = (fields.get(own[0]) or fields[own[0].rpartition("/")[0]])[0]
        groups.setdefault(topic.title, {})[key] = own
    used = {each.title: each for each in topics if each.title in groups}
    if not used:
        raise Refusal(f"{path} holds no messages")
    clocks = choose_clocks(
        path,
        {title: list(each.arrays) for title, each in used.items()},
        query,
        [name for each in used.values() for name in each.other_clocks],
    )
    return [_table(path, each, groups[title], clocks[title], query) for title, each in used.items()]


def choose_clocks(
    path: Path, topics: Mapping[str, Sequence[str]], query: Query, optional: Sequence[str] = ()
) -> dict[str, tuple[str, ...]]:
    """The fields that `time=` names in each topic, or none where that keeps its own clock."""
    if not query.names_a_clock:
        return dict.fromkeys(topics, ())
    if not query.time:
        raise Refusal(f"{path} has times of its own, so its rows are no steps: leave time= out")
    clocks = {}
    for title, names in topics.items():
        found = sources_of([below(key, title) or key for key in query.time], names, place=str(path))
        clocks[title] = tuple(own[0] for own in found.values()) * (len(found) == len(query.time))
    lacking = [title for title, clock in clocks.items() if not clock]
    is_optional = query.keys is None or normalize(query.time[0]) in map(normalize, optional)
    if lacking and (len(lacking) == len(clocks) or not is_optional):
        raise Refusal(
            f"{path}: time= names {' and '.join(map(repr, query.time))}, which {lacking[0]} does "
            "not have. Name a field that each topic has, or leave time= out to use the log's own "
            "clock"
        )
    return clocks


def _table(
    path: Path, topic: Fields, sources: dict[str, list[str]], clock: tuple[str, ...], query: Query
) -> Table:
    is_own = not clock or clock == (topic.clock,)
    clock = clock or ((topic.clock,) if topic.clock else ())
    if not clock and query.keys is not None:
        raise Refusal(f"{path}: the messages of {topic.title} have no time")
    start = f"{topic.title}/"
    stamp = [start + topic.stamp] if topic.stamp and is_own else []
    time = tuple(start + name for name in clock)
    columns = {}
    for name in [*time, *stamp, *(name for own in sources.values() for name in own)]:
        short = name.removeprefix(start)
        is_raw, stem = short in topic.arrays, short.rpartition("/")[0]
        values = topic.arrays[short if is_raw else stem]
        limit(path, len(values), tables.MAX_ROWS, "messages on a topic")
        with np.errstate(invalid="ignore"):  # a damaged number may be a signalling NaN
            numbers = np.asarray(values, dtype=float)
            columns[name] = pd.Series(numbers if is_raw else numbers * topic.units[stem].size)
    return Table(
        f"{path}, {topic.title}",
        columns,
        np.arange(len(values)),
        "message",
        sources=sources,
        time=time,
        time_unit=topic.unit if is_own or clock[0] in topic.other_clocks else None,
        stamp=next(iter(stamp), None),
        units={start + name: unit for name, unit in topic.units.items()},
    )
