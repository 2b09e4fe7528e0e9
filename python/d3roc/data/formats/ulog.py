"""PX4's ULog. A topic's further instances are `name.01` and on, as in PlotJuggler."""

import contextlib
import io
import struct
from pathlib import Path
from typing import Any

from d3roc.data.formats.errors import warn_cut_short
from d3roc.data.formats.fields import Fields, is_wanted, to_tables
from d3roc.data.formats.table import Query, Table

MESSAGE_TYPES = b"FDIMPQARSOLCB"
TAIL_BYTES = 2**16
HEADER_BYTES = 16
# The first message's size and type, its flags, and where data was appended.
FLAGS = struct.Struct("<Hc8xB7x3Q")


def read_ulog(path: Path, query: Query) -> list[Table]:
    known = list(_parse(path, parse_header_only=True).message_formats)
    log = _parse(path, message_name_filter_list=[name for name in known if is_wanted(name, query)])
    if log.file_corruption or not _is_whole(path):
        warn_cut_short(path)
    topics = [
        Fields(
            topic.name + (f".{topic.multi_id:02}" if topic.multi_id else ""),
            topic.data,
            "timestamp",
            "us",
            other_clocks=[name for name in topic.data if name == "timestamp_sample"],
        )
        for topic in log.data_list
    ]
    return to_tables(path, topics, query, known)


def _parse(path: Path, **options: Any) -> Any:
    from pyulog import ULog

    with path.open("rb") as file, contextlib.redirect_stdout(io.StringIO()):
        return ULog(file, **options)


def _is_whole(path: Path) -> bool:
    """The library stops in silence at half a message."""
    end = path.stat().st_size
    with path.open("rb") as file:
        file.seek(HEADER_BYTES)
        _, kind, flags, *appended = FLAGS.unpack(file.read(FLAGS.size).ljust(FLAGS.size, b"\0"))
        if kind == b"B" and flags & 1 and (at := max(appended)):
            while at + 3 <= end:
                file.seek(at)
                at += 3 + int.from_bytes(file.read(2), "little")
            return bool(at == end)
        file.seek(max(end - TAIL_BYTES, 0))
        return _ends_on_a_message(file.read())


def _ends_on_a_message(tail: bytes) -> bool:
    """A whole file ends a long chain of them."""
    chain = {len(tail): 0}
    for at in range(len(tail) - 3, -1, -1):
        if tail[at + 2] in MESSAGE_TYPES:
            end = at + 3 + tail[at] + 256 * tail[at + 1]
            if end in chain and end - at < len(tail) // 4:
                chain[at] = chain[end] + 1
    return min(chain) < len(tail) // 4
