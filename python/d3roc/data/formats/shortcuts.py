"""Reads a few numbers of a ROS message without decoding the rest, which takes ten times as long.

Messages whose strings and sequences have the same lengths have their numbers in the same places.
"""

import struct
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

from d3roc.data.formats.decoders import RosDecoder
from d3roc.data.formats.messages import Steps

CODES = {"bool": "?", "byte": "b", "char": "B", "octet": "B", "float32": "f", "float64": "d"}
CODES |= {f"int{8 << i}": code for i, code in enumerate("bhiq")}
CODES |= {f"uint{8 << i}": code for i, code in enumerate("BHIQ")}
CDR_HEAD = b"\0\1"  # little-endian, which is all that a shortcut reads
MAX_PLACES = 2000

# A message -> the wanted numbers, or None if it has another shape
Shortcut = Callable[[bytes], Sequence[float] | None]


class _Walk:
    """Finds the wanted numbers in one message, and the lengths that their places depend on."""

    def __init__(self, decoder: RosDecoder, encoded: bytes, wanted: Sequence[Steps]) -> None:
        self.types, self.encoded, self.wanted = decoder.types, encoded, wanted
        self.is_cdr = decoder.encoding == "cdr"
        self.at = 4 * self.is_cdr
        self.lengths = [(0, "H")] * self.is_cdr  # the head stands in as one
        self.numbers: dict[Steps, tuple[int, str]] = {}

    def take(self, code: str, count: int = 1) -> int:
        size = struct.calcsize(code)
        start = self.at + -(self.at - 4) % size * (self.is_cdr and count > 0)
        self.at = start + size * count
        return start

    def length(self) -> int:
        self.lengths.append((at := self.take("I"), "I"))
        return int.from_bytes(self.encoded[at : at + 4], "little")

    def members(self, kind: str, steps: Steps) -> None:
        for name, (node, detail) in self.types[kind][1]:
            self.visit(node, detail, (*steps, name))

    def visit(self, node: Any, detail: Any, steps: Steps) -> None:
        if len(self.lengths) > MAX_PLACES:
            raise LookupError
        if node.name == "NAME":
            self.members(detail, steps)
        elif node.name == "BASE" and detail[0] == "string":
            self.take("B", self.length())
        elif node.name == "BASE":
            self.numbers[steps] = self.take(CODES[detail[0]]), CODES[detail[0]]
        else:
            element, count = detail[0], detail[1] if node.name == "ARRAY" else self.length()
            if element[0].name == "BASE" and (code := CODES.get(element[1][0])):
                start, size = self.take(code, count), struct.calcsize(code)
                for each in self.wanted:
                    if each[:-1] == steps and int(each[-1]) < count:
                        self.numbers[each] = start + int(each[-1]) * size, code
            else:
                for i in range(count):
                    self.visit(element[0], element[1], (*steps, i))


def find_shortcut(decoder: RosDecoder, encoded: bytes, wanted: Sequence[Steps]) -> Shortcut | None:
    """For messages of the size and shape of this one, which the library has decoded."""
    walk = _Walk(decoder, encoded, wanted)
    if walk.is_cdr and not encoded.startswith(CDR_HEAD):
        return None
    try:
        walk.members(decoder.kind, ())
        numbers = [walk.numbers[steps] for steps in wanted]
    except LookupError:
        return None
    places, layout, end = sorted({*walk.lengths, *numbers}), "<", 0
    for at, code in places:
        layout, end = f"{layout}{at - end}x{code}", at + struct.calcsize(code)
    if not 0 <= len(encoded) - walk.at < 4:
        return None
    unpack = struct.Struct(layout).unpack_from
    # Two more, since for one index itemgetter gives no tuple.
    pick = itemgetter(*map(places.index, numbers), 0, 0)
    shape_of = itemgetter(*map(places.index, walk.lengths)) if walk.lengths else len
    shape = shape_of(unpack(encoded))

    def read(other: bytes) -> Sequence[float] | None:
        values = unpack(other)
        return pick(values)[:-2] if shape_of(values) == shape else None

    return read
