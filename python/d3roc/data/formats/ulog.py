"""PX4's ULog. A topic's further instances are `name.01` and on, as in PlotJuggler."""

import contextlib
import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d3roc.data.formats import table as tables
from d3roc.data.formats.errors import Refusal, limit, warn_cut_short
from d3roc.data.formats.names import (
    angles_among,
    missing,
    normalize,
    parts,
    sources_of,
)
from d3roc.data.formats.table import Query, Table

MESSAGE_TYPES = b"FDIMPQARSOLCB"
TAIL_BYTES = 2**16


def read_ulog(path: Path, query: Query) -> list[Table]:
    known = list(_parse(path, parse_header_only=True).message_formats)
    starts = {step for key in query.keys or () for step in parts(key)[:1]}
    chosen = None if query.keys is None else [name for name in known if normalize(name) in starts]
    log = _parse(path, message_name_filter_list=chosen)
    if log.file_corruption or not _ends_on_a_message(path):
        warn_cut_short(path)

    found, names, unfound = [], [], list(query.keys or ())
    for topic in log.data_list:
        title = topic.name + (f".{topic.multi_id:02}" if topic.multi_id else "")
        fields = {f"{title}/{name}": values for name, values in topic.data.items()}
        names += [*fields, *angles_among(list(fields), w_first=True)]
        keys = [n for n in names if n.startswith(f"{title}/")] if chosen is None else unfound
        sources = sources_of(keys, list(fields), w_first=True)
        if sources:
            unfound = [key for key in unfound if key not in sources]
            found.append(_table(path, title, fields, sources))
    if unfound:
        if not any(parts(name)[:1] == parts(unfound[0])[:1] for name in names):
            names = [name + "/" + unfound[0].lstrip("/").partition("/")[2] for name in known]
        raise missing(unfound[0], names, str(path), "`d3roc inspect` lists the fields")
    if not found:
        raise Refusal(f"{path} holds no messages")
    return found


def _parse(path: Path, **options: Any) -> Any:
    from pyulog import ULog

    with path.open("rb") as file, contextlib.redirect_stdout(io.StringIO()):
        return ULog(file, **options)


def _table(path: Path, title: str, fields: dict[str, Any], sources: dict[str, list[str]]) -> Table:
    time = f"{title}/timestamp"
    limit(path, len(fields[time]), tables.MAX_ROWS, "messages on a topic")
    names = [time, *(name for each in sources.values() for name in each)]
    columns = {name: pd.Series(fields[name].astype(float)) for name in names}
    rows = np.arange(len(fields[time]))
    name = f"{path}, {title}"
    return Table(name, columns, rows, "message", sources=sources, time=(time,), time_unit="us")


def _ends_on_a_message(path: Path) -> bool:
    """The library stops in silence at half a message. A whole file ends a long chain of them."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - TAIL_BYTES, 0))
        tail = file.read()
    chain = {len(tail): 0}
    for at in range(len(tail) - 3, -1, -1):
        if tail[at + 2] in MESSAGE_TYPES:
            end = at + 3 + tail[at] + 256 * tail[at + 1]
            if end in chain and end - at < len(tail) // 4:
                chain[at] = chain[end] + 1
    return min(chain) < len(tail) // 4
