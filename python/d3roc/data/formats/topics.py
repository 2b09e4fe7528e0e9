"""What every kind of bag is made of, whichever way it is stored."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

RECORDED, STAMPED = "recorder's clock", "header stamps"


@dataclass(frozen=True)
class Topic:
    """`definition` is empty in bags that hold none."""

    name: str
    type: str
    definition: str
    encoding: str  # "ros1", "cdr", "protobuf" or "json"


# A topic, the recorder's time in nanoseconds, and the encoded message.
Message = tuple[Topic, int, bytes]
# Is asked once of each topic in a file.
Chooser = Callable[[Topic], bool]
Storage = Callable[[Path, Chooser], Iterator[Message]]
