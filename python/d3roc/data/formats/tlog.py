"""A ground station's log of MAVLink. Fields are `ATTITUDE/roll`.

Where a message has several senders or instances, they are `ATTITUDE[system][component]` and
`BATTERY_STATUS[id]`.
"""

from array import array
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from d3roc.data.formats import frames
from d3roc.data.formats import table as tables
from d3roc.data.formats.declared_units import unit_of
from d3roc.data.formats.errors import limit
from d3roc.data.formats.fields import Fields, is_wanted, to_tables
from d3roc.data.formats.mavlink_fields import About, about_fields
from d3roc.data.formats.table import Query, Table
from d3roc.data.formats.topics import RECORDED, STAMPED

FIRST, SECOND = 0xFE, 0xFD  # how each version of the protocol starts a frame
TIME_BYTES, SIGNATURE_BYTES = 8, 13
# The sender's own clocks, in microseconds.
STAMPS = {"time_usec": 1, "time_boot_ms": 1000}


def frame_size(block: bytes, at: int) -> int:
    """With the time before it; zero if none starts here."""
    if block[at] != 0 or at + TIME_BYTES + 3 > len(block):
        return 0
    mark, payload, flags = block[at + TIME_BYTES : at + TIME_BYTES + 3]
    if mark == SECOND:
        return TIME_BYTES + 12 + payload + SIGNATURE_BYTES * (flags & 1)
    return TIME_BYTES + 8 + payload if mark == FIRST else 0


def is_tlog(head: bytes) -> bool:
    size = frame_size(head, 0) if head else 0
    return size > 0 and (size + TIME_BYTES + 3 > len(head) or frame_size(head, size) > 0)


class _Reader:
    def __init__(self, path: Path, query: Query) -> None:
        from pymavlink.dialects.v20 import all as dialect

        self.path, self.dialect, self.link = path, dialect, dialect.MAVLink(None)
        self.kinds = dialect.mavlink_map
        self.wanted = {n for n, kind in self.kinds.items() if is_wanted(kind.msgname, query)}
        self.seen: set[int] = set()
        # By type, and then by sender and instance.
        self.series: dict[int, dict[tuple[str, str], dict[str, array[float]]]] = defaultdict(dict)

    def take(self, block: bytes, at: int) -> int:
        size = frame_size(block, at)
        start, end = at + TIME_BYTES, at + size
        if not size or end > len(block):
            return size
        is_second = block[start] == SECOND
        number = (
            int.from_bytes(block[start + 7 : start + 10], "little")
            if is_second
            else block[start + 5]
        )
        is_followed = end + TIME_BYTES + 3 > len(block) or frame_size(block, end) > 0
        # A frame that another follows can be skipped without its checksum.
        if number in self.wanted or not is_followed:
            try:
                message = self.link.decode(bytearray(block[start:end]))
            except self.dialect.MAVError:
                return 0
            if number not in self.kinds:
                return 0
            if number in self.wanted:
                self._add(number, message, int.from_bytes(block[at:start], "big"))
        self.seen.add(number)
        return size

    def _add(self, number: int, message: Any, time: int) -> None:
        instance = f"[{getattr(message, message.instance_field)}]" if message.instance_field else ""
        sender = f"[{message.get_srcSystem()}][{message.get_srcComponent()}]"
        columns = self.series[number].setdefault(
            (sender, instance), defaultdict(lambda: array("d"))
        )
        columns[RECORDED].append(time)
        limit(self.path, len(columns[RECORDED]), tables.MAX_ROWS, "messages on a topic")
        for name in message.fieldnames:
            value = getattr(message, name)
            if isinstance(value, int | float):
                columns[name].append(value)
                if name in STAMPS:
                    columns[STAMPED].append(value * STAMPS[name])
            elif isinstance(value, list):
                for i, each in enumerate(value):
                    columns[f"{name}[{i}]"].append(each)

    def topics(self, number: int) -> list[Fields]:
        kind, series = self.kinds[number], self.series[number]
        senders, instances = (len(set(each)) > 1 for each in zip(*series, strict=True))
        return [
            self._fields(kind, kind.msgname + sender * senders + instance * instances, columns)
            for (sender, instance), columns in series.items()
        ]

    def _fields(self, kind: Any, title: str, columns: dict[str, Any]) -> Fields:
        known, arrays, units = about_fields(Path(self.dialect.__file__).parent), {}, {}
        for name, values in columns.items():
            field = name.partition("[")[0]
            multiplier, invalid = known.get((kind.msgname, field), About())
            arrays[name] = np.where(np.equal(values, invalid), np.nan, values)
            if unit := unit_of(kind.fieldunits_by_name.get(field, ""), multiplier):
                units[name] = unit
        is_stamped = len(columns.get(STAMPED, ())) == len(columns[RECORDED])
        return Fields(title, arrays, RECORDED, "us", STAMPED if is_stamped else None, units)


def read_tlog(path: Path, query: Query) -> list[Table]:
    reader = _Reader(path, query)
    frames.walk(path, reader.take)
    topics = [topic for number in reader.series for topic in reader.topics(number)]
    unread = [reader.kinds[n].msgname for n in reader.seen & set(reader.kinds) - reader.wanted]
    return to_tables(path, topics, query, unread)
