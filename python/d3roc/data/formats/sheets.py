"""Logs with one row of names: what is asked of them once those names are known."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from d3roc.data.formats.names import MissingColumn, count_matches, quaternion_behind
from d3roc.data.formats.table import Query, Table

# The clocks of `rostopic echo -p` and of PlotJuggler, with their units.
EXPORTED_CLOCKS = {"%time": "ns", "__time": None}
EXPORTED_STAMP = "field.header.stamp"


def from_sheet(read: Callable[[Sequence[str]], Table], query: Query) -> list[Table]:
    """`read` gets exactly the columns that it is asked for, or raises MissingColumn."""
    sources = {key: [key] for key in query.keys or ["\0"]}
    try:
        table = read(list(dict.fromkeys([*query.time, *sources])))
        table.time, table.sources = query.time, sources
        return [table]
    except MissingColumn as error:
        names, first_error = error.names, error

    time, unit, stamp = query.time, None, None
    exported = next((name for name in names if name.lower() in EXPORTED_CLOCKS), None)
    if exported and time == ("t",) and not count_matches(names, time):
        time, unit = (exported,), EXPORTED_CLOCKS[exported.lower()]
        stamp = EXPORTED_STAMP if EXPORTED_STAMP in names else None
    if query.keys is None:
        if count_matches(names, time) < len(time):
            if query.names_a_clock:
                raise first_error
            time = tuple(name for name in names if re.search("time|stamp", name, re.IGNORECASE))[:1]
        sources = {name: [name] for name, count in Counter(names).items() if name and count == 1}
    else:
        for key in query.keys:
            if not count_matches(names, [key]):
                sources[key] = quaternion_behind(key, names) or [key]
    columns = [*time, *filter(None, [stamp]), *(name for each in sources.values() for name in each)]
    if not columns or columns == [*query.time, *(query.keys or [])]:
        raise first_error
    table = read(list(dict.fromkeys(columns)))
    table.time, table.time_unit, table.stamp, table.sources = time, unit, stamp, sources
    return [table]
