"""The wanted fields of one topic, joint or transform, gathered a message at a time."""

import math
from array import array
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d3roc.data.formats import messages
from d3roc.data.formats.decoders import RosDecoder
from d3roc.data.formats.errors import Refusal
from d3roc.data.formats.names import below, parts, sources_of
from d3roc.data.formats.shortcuts import Shortcut, find_shortcut
from d3roc.data.formats.table import Table
from d3roc.data.formats.topics import RECORDED, STAMPED

# Messages of a type in which a wanted field is looked for. An array may start out empty.
MAX_TRIES = 100


class Series:
    def __init__(self, name: str, keys: list[str] | None, clock: tuple[str, ...] = ()) -> None:
        """`clock` are the fields that the user named for the time."""
        self.name, self.keys = name, keys
        self.clock = [key if below(key, name) else f"{name}/{key}" for key in clock]
        self.fields: dict[str, messages.Steps] = {}
        self.sources: dict[str, list[str]] = {}
        self.columns: dict[str, tuple[messages.Getter, array[float]]] = {}
        self.recorded, self.stamped = array("q"), array("q")
        self.kinds: dict[str, int] = {}  # how many messages each type has had
        self.has_holes = False
        self._stamp = messages.stamp_getter(None)

    def add(self, kind: str, time: int, message: Any) -> None:
        count = self.kinds[kind] = self.kinds.get(kind, 0) + 1
        is_lacking = len(self.sources) < len(self.keys or ())
        if count == 1 or (is_lacking and (count < MAX_TRIES or count % MAX_TRIES == 0)):
            self._find_fields(message)
        self.recorded.append(time)
        self.stamped.append(self._stamp(message))
        for get, values in self.columns.values():
            try:
                values.append(get(message))
            except (AttributeError, IndexError, TypeError, ValueError):
                values.append(math.nan)
                self.has_holes = True

    def learn(self, decoder: RosDecoder, encoded: bytes) -> Shortcut | None:
        """A shortcut for messages like the one that was added last, if it reads that one alike."""
        if self.keys is None or len(self.sources) < len(self.keys):
            return None
        wanted = [self.fields[name] for name in self.columns]
        added = [values[-1] for _, values in self.columns.values()]
        if f"{self.name}/header/stamp/nanosec" in self.fields:
            wanted += [("header", "stamp", "sec"), ("header", "stamp", "nanosec")]
            added += divmod(self.stamped[-1], 10**9)
        elif self.stamped[-1]:
            return None
        shortcut = find_shortcut(decoder, encoded, wanted)
        numbers = shortcut and shortcut(encoded)
        return shortcut if numbers and np.array_equal(numbers, added, equal_nan=True) else None

    def add_numbers(self, time: int, numbers: Sequence[float]) -> None:
        """What a shortcut has read."""
        self.recorded.append(time)
        is_stamped = len(numbers) > len(self.columns)
        self.stamped.append(int(numbers[-2] * 10**9 + numbers[-1]) if is_stamped else 0)
        for (_, values), number in zip(self.columns.values(), numbers, strict=False):
            values.append(number)

    def _find_fields(self, message: Any) -> None:
        indices = [int(step) for key in self.keys or () for step in parts(key) if step.isdecimal()]
        self.fields |= {
            self.name + messages.spelt(steps): steps
            for steps in messages.numeric_fields(message, max(indices, default=-1) + 1)
        }
        if not any(self.stamped):
            self._stamp = messages.stamp_getter(message)
        names = list(self.fields)
        is_protobuf = hasattr(message, "DESCRIPTOR")
        getter = (
            partial(messages.protobuf_getter, example=message) if is_protobuf else messages.getter
        )
        self.sources |= sources_of(names if self.keys is None else self.keys, names)
        for own in [*self.sources.values(), *sources_of(self.clock, names).values()]:
            for name in own:
                if name not in self.columns:
                    earlier = array("d", [math.nan]) * len(self.recorded)
                    self.columns[name] = (getter(self.fields[name]), earlier)

    def table(self, path: Path, clock: tuple[str, ...] = (), is_header: bool = False) -> Table:
        """On the fields in `clock`, or the header's stamps, or else both of a bag's clocks."""
        columns = {name: pd.Series(np.array(values)) for name, (_, values) in self.columns.items()}
        columns |= {
            RECORDED: pd.Series(np.array(self.recorded)),
            STAMPED: pd.Series(np.array(self.stamped)),
        }
        table = Table(f"{path}, {self.name}", columns, np.arange(len(self.recorded)), "message")
        table.sources = self.sources
        if clock:
            table.time = tuple(f"{self.name}/{name}" for name in clock)
        elif is_header and any(self.stamped):
            table.time, table.time_unit = (STAMPED,), "ns"
        elif is_header and self.keys is not None:
            raise Refusal(f'{table.name} has no header stamps for time=; use clock="header"')
        else:
            table.time, table.stamp, table.time_unit = (RECORDED,), STAMPED, "ns"
        return table
