"""ArduPilot's binary log. Fields are `ATT/Roll`, and a further instance's `IMU[1]/GyrX`."""

import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from d3roc.data.formats import frames
from d3roc.data.formats import table as tables
from d3roc.data.formats.errors import limit
from d3roc.data.formats.fields import Fields, is_wanted, to_tables
from d3roc.data.formats.table import Query, Table

SYNC, FORMAT = b"\xa3\x95", 0x80
MARK = SYNC + bytes([FORMAT])
DEFINITION = struct.Struct("<BB4s16s64s")
# A log from a flash chip ends where its last page does.
PAGE_BYTES = 528
# In older logs GPS has the week's time as TimeMS, and the clock as T.
CLOCKS = {"TimeUS": "us", "T": "ms", "TimeMS": "ms"}
# Of the units that FMTU gives: degrees, a heading, and their rates.
DEGREES, INSTANCE = "dhke", "#"
ANGLES = ("Roll", "Pitch", "Yaw")


@dataclass
class _Kind:
    """A type of message, and the bodies of those that are wanted."""

    name: str
    codes: str
    columns: list[str]
    size: int
    is_wanted: bool
    units: str = ""
    multipliers: str = ""
    bodies: bytearray = field(default_factory=bytearray)


def _text(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode("latin-1")


class _Reader:
    def __init__(self, path: Path, query: Query) -> None:
        from pymavlink.DFReader import FORMAT_TO_STRUCT

        self.path, self.query, self.types = path, query, FORMAT_TO_STRUCT
        self.kinds = {FORMAT: _Kind("FMT", "", [], 3 + DEFINITION.size, False)}

    def take(self, block: bytes, at: int) -> int:
        if not block.startswith(SYNC, at) or at + 2 >= len(block):
            return 0
        if not (kind := self.kinds.get(block[at + 2])):
            return 0
        end = at + kind.size
        # There is no checksum, so a message counts only if another follows it.
        if not block.startswith(SYNC, end) and end + PAGE_BYTES < len(block):
            return 0
        if end > len(block):
            return kind.size
        if block[at + 2] == FORMAT:
            self._define(*DEFINITION.unpack_from(block, at + 3))
        elif kind.name == "FMTU" and kind.size >= 44 and (about := self.kinds.get(block[at + 11])):
            about.units = _text(block[at + 12 : at + 28])
            about.multipliers = _text(block[at + 28 : at + 44])
        if kind.is_wanted:
            kind.bodies += block[at + 3 : end]
        return kind.size

    def _define(self, number: int, size: int, *texts: bytes) -> None:
        name, codes, columns = map(_text, texts)
        if number in self.kinds or size < 3:
            return
        names = columns.split(",")
        is_known = all(code in self.types for code in codes) and len(set(names)) == len(codes)
        is_sound = (
            is_known and len(names) == len(codes) and self._layout(codes).itemsize == size - 3
        )
        self.kinds[number] = _Kind(
            name, codes, names, size, is_sound and is_wanted(name, self.query)
        )

    def _layout(self, codes: str) -> "np.dtype[Any]":
        spelt = [self.types[code][0] for code in codes]
        return np.dtype([("", f"S{each[:-1]}" if "s" in each else f"<{each}") for each in spelt])

    def topics(self, kind: _Kind) -> list[Fields]:
        limit(
            self.path, len(kind.bodies) // (kind.size - 3), tables.MAX_ROWS, "messages on a topic"
        )
        records = np.frombuffer(kind.bodies, self._layout(kind.codes))
        arrays, in_degrees, instances = {}, [], None
        for i, (name, code) in enumerate(zip(kind.columns, kind.codes, strict=True)):
            values, unit, scale = records[f"f{i}"], kind.units[i : i + 1], self.types[code][1]
            if unit == INSTANCE:
                instances = values
            if values.dtype.kind == "S":
                continue
            arrays[name] = values / round(1 / scale) if scale else values
            # A plain number with a multiplier counts parts of its unit. Logs from before FMTU hold
            # their angles in the types for hundredths.
            is_whole = bool(scale) or kind.multipliers[i : i + 1] in "0-"
            if unit in DEGREES and is_whole if unit else code in "cC" and name.endswith(ANGLES):
                in_degrees.append(name)
        is_gps = kind.name.startswith("GPS")
        clock = next((name for name in CLOCKS if name in arrays and (is_gps or name != "T")), None)
        return [
            Fields(
                title,
                {name: values[rows] for name, values in arrays.items()},
                clock,
                CLOCKS.get(clock or ""),
                in_degrees=in_degrees,
            )
            for title, rows in self._instances(kind.name, instances).items()
        ]

    def _instances(self, name: str, instances: Any) -> dict[str, Any]:
        if instances is None:
            return {name: slice(None)}
        found = {
            f"{name}[{_text(each) if isinstance(each, bytes) else each}]": instances == each
            for each in np.unique(instances)[:256]
        }
        # The first also goes by the bare name.
        is_bare = self.query.keys is not None
        return found | ({name: found[f"{name}[0]"]} if is_bare and f"{name}[0]" in found else {})


def read_dataflash(path: Path, query: Query) -> list[Table]:
    reader = _Reader(path, query)
    frames.walk(path, reader.take, PAGE_BYTES)
    kinds = reader.kinds.values()
    topics = [topic for kind in kinds if kind.bodies for topic in reader.topics(kind)]
    return to_tables(path, topics, query, [kind.name for kind in kinds if not kind.is_wanted])
