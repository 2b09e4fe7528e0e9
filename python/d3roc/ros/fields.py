"""Between numbers and the fields of live messages, by the names that a bag gives them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from d3roc.data.formats import messages
from d3roc.data.formats.names import euler_angle, missing, parts, sources_of
from d3roc.data.formats.transforms import Chains, TransformTree

Columns = Mapping[int, str]  # each one's path below the topic, by its position in a vector
# In these, NaN means that a value is not controlled.
PX4_TAKES_NAN = ("TrajectorySetpoint", "ActuatorMotors", "ActuatorServos")


class Reader:
    """Of one topic. Joints and transforms are found by name in each message."""

    def __init__(self, topic: str, columns: Columns, tree: TransformTree | None = None) -> None:
        self.topic, self.columns = topic, columns
        self._chains = Chains(tree or TransformTree(), list(columns.values()))
        self.fault = ""  # what the last message lacked
        self._found: dict[str, dict[int, list[messages.Getter]]] = {}
        self._is_whole = False

    def read(self, message: Any, now: float = 0.0) -> Iterator[tuple[int, float, Any]]:
        """The position, the value and any header of each finite reading."""
        named = list(messages.named_parts(message))
        if named and not messages.is_joint_state(message):
            named += self._chains.parts(message, now)
        is_whole_too = not named or messages.is_transform(message)
        for name, part in named + [("", message)] * is_whole_too:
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
        if named and not self._is_whole:
            self.fault = self._chains.fault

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
    """Fills messages of one type with commands. Other fields are left neutral."""

    def __init__(self, topic: str, kind: type, columns: Columns) -> None:
        self._kind, self._columns = kind, columns
        self._unset: list[messages.Steps] = []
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
        self._unset = _unset_fields(topic, blank, set(self._steps.values()))

    def write(self, command: Any, stamp: Any, frame: str = "") -> Any:
        message = self._blank()
        if hasattr(message, "header"):
            message.header.stamp, message.header.frame_id = stamp, frame
        elif _package(message) == "px4_msgs" and stamp is not None:
            message.timestamp = stamp.sec * 10**6 + stamp.nanosec // 1000
        for steps in self._unset:
            _set(message, steps, math.nan)
        for position, steps in self._steps.items():
            _set(message, steps, float(command[position]))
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


def _package(message: Any) -> str:
    return str(type(message).__module__).partition(".")[0]


def _unset_fields(topic: str, blank: Any, commanded: set[messages.Steps]) -> list[messages.Steps]:
    """Those that must be NaN. It refuses a type in which a zero would be a command too."""
    kind = type(blank).__name__
    others = [
        steps
        for steps in messages.numeric_fields(blank, 0)
        if steps not in commanded and isinstance(messages.getter(steps)(blank), float | np.floating)
    ]
    is_px4 = _package(blank) == "px4_msgs"
    if is_px4 and kind in PX4_TAKES_NAN:
        return others
    is_setpoint = is_px4 or hasattr(blank, "type_mask")
    if risky := [each for each in others if is_setpoint or {"position", "pose", "point"} & {*each}]:
        raise ValueError(
            f"{topic} is a {_package(blank)}/{kind}, in which the zero of "
            f"{messages.spelt(risky[0]).lstrip('/')} would be a command too. Send a Twist or an "
            "array, and convert that in a node of your own"
        )
    return []


def _set(message: Any, steps: messages.Steps, value: float) -> None:
    *way, last = steps
    for step in way:
        message = message[step] if isinstance(step, int) else getattr(message, step)
    old = message[last] if isinstance(last, int) else getattr(message, last)
    new = value if isinstance(old, float | np.floating) else type(old)(round(value))
    if isinstance(last, int):
        message[last] = new
    else:
        setattr(message, last, new)


def _fields(name: str, part: Any, columns: Columns) -> dict[str, messages.Steps]:
    indices = [int(step) for key in columns.values() for step in parts(key) if step.isdecimal()]
    ways = messages.numeric_fields(part, max(indices, default=-1) + 1)
    return {(name + messages.spelt(steps)).lstrip("/"): steps for steps in ways}


def _missing(topic: str, key: str, fields: Mapping[str, Any]) -> ValueError:
    return ValueError(str(missing(key, list(fields), topic)).partition("; choose with")[0])
