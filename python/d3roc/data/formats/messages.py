"""From decoded messages to numbers, with fields named by path as PlotJuggler shows them."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import numpy as np

from d3roc.data.formats.decoders import decoder as decoder

# Longer arrays are scans and images. Their elements can be asked for, but are not listed.
MAX_LISTED = 64
TRANSFORMS = ("/TFMessage", "/tfMessage", "TransformStamped", "FrameTransform", "FrameTransforms")
LISTING_PARTS = (*TRANSFORMS, "/JointState")

Getter = Callable[[Any], float]
Steps = tuple[str | int, ...]


def is_joint_state(message: Any) -> bool:
    kind = getattr(message, "__msgtype__", type(message).__module__)
    return kind in ("sensor_msgs/msg/JointState", "sensor_msgs.msg._joint_state")


def is_transform(message: Any) -> bool:
    """ROS's or Foxglove's. Odometry names two frames too, but is none."""
    return hasattr(message, "child_frame_id") and (
        hasattr(message, "transform") or hasattr(message, "parent_frame_id")
    )


def may_hold_transforms(message: Any) -> bool:
    return hasattr(message, "transforms") or hasattr(message, "child_frame_id")


def transforms_in(message: Any) -> Iterator[tuple[str, str, Any]]:
    """The parent, the child, and a part with a header, a translation and a rotation."""
    listed = getattr(message, "transforms", None)
    for each in filter(is_transform, listed if isinstance(listed, Sequence) else [message]):
        if hasattr(each, "transform") and hasattr(each, "header"):
            header, members = each.header, _members(each.transform)
        else:
            seconds, nanoseconds = divmod(stamp_getter(each)(each), 10**9)
            stamp = SimpleNamespace(sec=seconds, nanosec=nanoseconds)
            header = SimpleNamespace(stamp=stamp, frame_id=getattr(each, "parent_frame_id", ""))
            members = {k: v for k, v in _members(each).items() if k in ("translation", "rotation")}
        frames = (
            str(name).strip("/") for name in (getattr(header, "frame_id", ""), each.child_frame_id)
        )
        yield next(frames), next(frames), SimpleNamespace(**members | {"header": header})


def named_parts(message: Any) -> Iterator[tuple[str, Any]]:
    """The transforms or joints in a message that has them by name, each like a message."""
    for parent, child, part in transforms_in(message):
        yield f"{parent}/{child}", part
    if is_joint_state(message):
        lists = {name: getattr(message, name) for name in ("position", "velocity", "effort")}
        for i, joint in enumerate(message.name):
            values = {name: each[i] if i < len(each) else math.nan for name, each in lists.items()}
            yield joint, SimpleNamespace(header=message.header, **values)


def _members(value: Any) -> dict[str, Any]:
    if isinstance(value, SimpleNamespace):
        return vars(value)
    if hasattr(value, "get_fields_and_field_types"):  # from rclpy
        return {name: getattr(value, name) for name in value.get_fields_and_field_types()}
    if hasattr(value, "DESCRIPTOR"):
        # A member that is left out may be of a type that holds itself.
        return {
            field.name: getattr(value, field.name)
            for field in value.DESCRIPTOR.fields
            if not (field.has_presence and field.message_type) or value.HasField(field.name)
        }
    if not dataclasses.is_dataclass(value):
        return {}
    # Constants are fields with defaults.
    fields = [f for f in dataclasses.fields(value) if f.default is dataclasses.MISSING]
    return {field.name: getattr(value, field.name) for field in fields}


def numeric_fields(value: Any, longest: int, steps: Steps = ()) -> Iterator[Steps]:
    """The way to each number, with arrays up to the element `longest`."""
    if isinstance(value, int | float | np.number | np.bool_):
        yield steps
    elif isinstance(value, str | bytes):
        return
    elif isinstance(value, Sequence | np.ndarray):
        for i in range(len(value) if len(value) <= MAX_LISTED else min(len(value), longest)):
            yield from numeric_fields(value[i], longest, (*steps, i))
    else:
        for name, member in _members(value).items():
            yield from numeric_fields(member, longest, (*steps, name))


def spelt(steps: Steps) -> str:
    return "".join(f"[{step}]" if isinstance(step, int) else f"/{step}" for step in steps)


def getter(steps: Steps) -> Getter:
    """It raises AttributeError, IndexError or TypeError where a message lacks the field."""
    if all(isinstance(step, str) and "." not in step for step in steps) and steps:
        return attrgetter(".".join(map(str, steps)))

    def get(value: Any) -> float:
        for step in steps:
            value = value[step] if isinstance(step, int) else getattr(value, step)
        return float(value)

    return get


def protobuf_getter(steps: Steps, example: Any) -> Getter:
    """Likewise. Protobuf itself gives a default for an optional field or a member that is left out.

    `example` is a message of the same type.
    """
    unchecked, default = getter(steps), _default_of(steps, example.DESCRIPTOR)

    def get(value: Any) -> float:
        if (number := unchecked(value)) != default:
            return number
        for step in steps:
            if isinstance(step, int):
                value = value[step]
                continue
            if value.DESCRIPTOR.fields_by_name[step].has_presence and not value.HasField(step):
                raise AttributeError(step)
            value = getattr(value, step)
        return number

    return get


def _default_of(steps: Steps, descriptor: Any) -> Any:
    for step in steps:
        field = descriptor.fields_by_name.get(step) if isinstance(step, str) else None
        if field and not (descriptor := field.message_type):
            return field.default_value  # an empty list if it is repeated, which no number equals
    return 0


def stamp_getter(message: Any) -> Callable[[Any], int]:
    """For nanoseconds, from ROS's header or Foxglove's timestamp; zero without either."""
    for start in ("header.stamp", "timestamp"):
        for whole, part in (("sec", "nanosec"), ("sec", "nsec"), ("seconds", "nanos")):
            both = attrgetter(f"{start}.{whole}", f"{start}.{part}")
            with suppress(AttributeError):
                both(message)
                return partial(_nanoseconds, both)
    return lambda _: 0


def _nanoseconds(both: Callable[[Any], Any], message: Any) -> int:
    try:
        whole, part = both(message)
        return min(max(int(whole) * 10**9 + int(part), 0), 2**63 - 1)
    except (AttributeError, TypeError, ValueError, OverflowError):
        return 0
