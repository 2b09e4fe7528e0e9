"""ArduPilot's binary log. Fields are `ATT/Roll`, and a further instance's `IMU[1]/GyrX`."""

import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from d3roc.data.formats import frames
from d3roc.data.formats import table as tables
from d3roc.data.formats.declared_units import Unit, unit_of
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
# What FMTU's letters stand for. A log's own MULT messages come first.
UNITS = {"d": "deg", "h": "deg", "k": "deg/s", "e": "deg/s/s", "r": "rad", "E": "rad/s"}
UNITS |= {"m": "m", "n": "m/s", "o": "m/s²", "A": "A", "v": "V", "P": "Pa", "O": "°C"}
MULTIPLIERS = {"2": 100.0, "1": 10.0, "I": 1e-9} | {c: 10.0**-i for i, c in enumerate("ABCDEFG", 1)}
INSTANCE, SECONDS = "#", "s"
MULTIPLIER = struct.Struct("<Qcd")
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
        self.multipliers = dict(MULTIPLIERS)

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
        elif kind.name == "MULT" and kind.size == 3 + MULTIPLIER.size:
            _, letter, size = MULTIPLIER.unpack_from(block, at + 3)
            if letter.isalnum() and 0 < size < np.inf:  # ArduPilot keeps them in single precision
                self.multipliers[letter.decode()] = float(f"{size:.6g}")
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
        arrays, units, instances = {}, {}, None
        for i, (name, code) in enumerate(zip(kind.columns, kind.codes, strict=True)):
            values, unit, scale = records[f"f{i}"], kind.units[i : i + 1], self.types[code][1]
            if unit == INSTANCE:
                instances = values
            if values.dtype.kind == "S":
                continue
            arrays[name] = values / round(1 / scale) if scale else values
            if declared := self._unit(kind, i):
                units[name] = declared
        is_gps = kind.name.startswith("GPS")
        clock = next((name for name in CLOCKS if name in arrays and (is_gps or name != "T")), None)
        return [
            Fields(
                title,
                {name: values[rows] for name, values in arrays.items()},
                clock,
                CLOCKS.get(clock or ""),
                units=units,
            )
            for title, rows in self._instances(kind.name, instances).items()
        ]

    def _unit(self, kind: _Kind, i: int) -> Unit | None:
        code, letter = kind.codes[i], kind.units[i : i + 1]
        if not letter:  # logs from before FMTU hold their angles in the types for hundredths
            return unit_of("deg") if code in "cC" and kind.columns[i].endswith(ANGLES) else None
        # A type with a scale of its own has been scaled already.
        is_plain = not self.types[code][1] and letter != SECONDS
        multiplier = self.multipliers.get(kind.multipliers[i : i + 1], 1.0) if is_plain else 1.0
        return unit_of(UNITS.get(letter, ""), multiplier)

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
