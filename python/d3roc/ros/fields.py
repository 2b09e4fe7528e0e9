"""Between numbers and the fields of live messages, by the names that a bag gives them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from d3roc.data.formats import messages
from d3roc.data.formats.names import euler_angle, missing, parts, sources_of

Columns = Mapping[int, str]  # each one's path below the topic, by its position in a vector


class Reader:
    """Of one topic. Joints and transforms are found by name in each message."""

    def __init__(self, topic: str, columns: Columns) -> None:
        self.topic, self.columns = topic, columns
        self.fault = ""  # what the last message lacked
        self._found: dict[str, dict[int, list[messages.Getter]]] = {}
        self._is_whole = False

    def read(self, message: Any) -> Iterator[tuple[int, float, Any]]:
        """The position, the value and any header of each finite reading."""
        named = list(messages.named_parts(message))
        for name, part in named or [("", message)]:
            # An array may start out empty.
            if name not in self._found or not (named or self._is_whole):
                self._found[name] = self._find(name, part)
            for position, getters in self._found[name].items():
                try:
                    values: list[Any] = [np.float64(get(part)) for get in getters]
                except IndexError:
                    continue
                value = (
                    values[0] if len(values) == 1 else euler_angle(self.columns[position], *values)
                )
                if math.isfinite(value):
                    yield position, float(value), getattr(part, "header", None)

    def _find(self, name: str, part: Any) -> dict[int, list[messages.Getter]]:
        fields = _fields(name, part, self.columns)
        sources = sources_of(self.columns.values(), list(fields), place=self.topic)
        lacking = [key for key in self.columns.values() if key not in sources]
        self._is_whole = not lacking
        self.fault = str(_missing(self.topic, lacking[0], fields)) if lacking and not name else ""
        return {
            position: [messages.getter(fields[each]) for each in sources[key]]
            for position, key in self.columns.items()
            if key in sources
        }


class Writer:
    """Fills messages of one type with commands. Other fields keep their defaults."""

    def __init__(self, topic: str, kind: type, columns: Columns) -> None:
        self._kind, self._columns = kind, columns
        blank = self._blank()
        if messages.is_joint_state(blank):
            self._steps = {i: self._joint_steps(topic, key) for i, key in columns.items()}
            return
        fields = _fields("", blank, columns)
        sources = sources_of(columns.values(), list(fields), place=topic)
        for key in columns.values():
            if len(sources.get(key, ())) != 1:
                raise _missing(topic, key, fields)
        self._steps = {i: fields[sources[key][0]] for i, key in columns.items()}

    def write(self, command: Any, stamp: Any) -> Any:
        message = self._blank()
        if hasattr(message, "header"):
            message.header.stamp = stamp
        for position, (*way, last) in self._steps.items():
            owner, value = message, float(command[position])
            for step in way:
                owner = owner[step] if isinstance(step, int) else getattr(owner, step)
            old = owner[last] if isinstance(last, int) else getattr(owner, last)
            new = value if isinstance(old, float | np.floating) else type(old)(round(value))
            if isinstance(last, int):
                owner[last] = new
            else:
                setattr(owner, last, new)
        return message

    def _blank(self) -> Any:
        """With its arrays as long as the columns need."""
        message, ends = self._kind(), [key.rpartition("/") for key in self._columns.values()]
        if messages.is_joint_state(message):
            message.name = self._joints()
            for kind in {end[2] for end in ends} & {"position", "velocity", "effort"}:
                setattr(message, kind, [0.0] * len(message.name))
        for *way, last in map(parts, self._columns.values()):
            array = message
            for step in way:
                array = next(
                    (getattr(array, n) for n in dir(array) if parts(n) == (step,) and n[0] != "_"),
                    None,
                )
            if last.isdecimal() and hasattr(array, "typecode"):
                array.extend([0] * (int(last) + 1 - len(array)))
        return message

    def _joints(self) -> list[str]:
        return list(dict.fromkeys(key.rpartition("/")[0] for key in self._columns.values()))

    def _joint_steps(self, topic: str, key: str) -> messages.Steps:
        joint, _, kind = key.rpartition("/")
        if not joint or kind not in ("position", "velocity", "effort"):
            raise ValueError(
                f"{topic}: {key!r} must be a joint, and its position, velocity or effort"
            )
        return kind, self._joints().index(joint)


def _fields(name: str, part: Any, columns: Columns) -> dict[str, messages.Steps]:
    indices = [int(step) for key in columns.values() for step in parts(key) if step.isdecimal()]
    ways = messages.numeric_fields(part, max(indices, default=-1) + 1)
    return {(name + messages.spelt(steps)).lstrip("/"): steps for steps in ways}


def _missing(topic: str, key: str, fields: Mapping[str, Any]) -> ValueError:
    return ValueError(str(missing(key, list(fields), topic)).partition("; choose with")[0])
