"""From ROS messages to numbers, with fields named by path as PlotJuggler shows them."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import numpy as np

from d3roc.data.formats.topics import Topic

# Longer arrays are scans and images. Their elements can be asked for, but are not listed.
MAX_LISTED = 64
LISTING_PARTS = ("/TFMessage", "/tfMessage", "/JointState")

Getter = Callable[[Any], float]
Steps = tuple[str | int, ...]


@lru_cache(maxsize=64)
def decoder(topic: Topic) -> Callable[[bytes], Any]:
    """Raises LookupError, with the reason, for a topic that cannot be decoded."""
    from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

    if topic.encoding not in ("ros1", "cdr"):
        raise LookupError(f"is encoded as {topic.encoding!r:.30}, and not as ROS encodes")
    store = get_typestore(Stores.EMPTY if topic.definition else Stores.LATEST)
    kind = topic.type if "/msg/" in topic.type else topic.type.replace("/", "/msg/")
    divider = "=" * 80 + "\nIDL: "
    if topic.definition.startswith(divider):
        sections = [part.partition("\n")[2] for part in topic.definition.split(divider)[1:]]
        store.register({k: v for idl in sections for k, v in get_types_from_idl(idl).items()})
    elif topic.definition:
        store.register(get_types_from_msg(topic.definition, kind))
    if kind not in store.types:
        raise LookupError(
            f"has the type {kind}, which is not a standard one and which the bag does not define. "
            "Record or convert it with ROS 2 Iron or later, which store definitions"
        )
    decode = store.deserialize_ros1 if topic.encoding == "ros1" else store.deserialize_cdr
    return partial(decode, typename=kind)


def named_parts(message: Any) -> Iterator[tuple[str, Any]]:
    """The transforms or joints in a message that lists them by name, each like a message."""
    for each in getattr(message, "transforms", ()):
        if hasattr(each, "child_frame_id"):
            frames = f"{each.header.frame_id.strip('/')}/{each.child_frame_id.strip('/')}"
            yield frames, SimpleNamespace(header=each.header, **_members(each.transform))
    if message.__msgtype__ == "sensor_msgs/msg/JointState":
        lists = {name: getattr(message, name) for name in ("position", "velocity", "effort")}
        for i, joint in enumerate(message.name):
            values = {name: each[i] if i < len(each) else math.nan for name, each in lists.items()}
            yield joint, SimpleNamespace(header=message.header, **values)


def _members(value: Any) -> dict[str, Any]:
    if isinstance(value, SimpleNamespace):
        return vars(value)
    # Constants are fields with defaults.
    fields = [f for f in dataclasses.fields(value) if f.default is dataclasses.MISSING]
    return {field.name: getattr(value, field.name) for field in fields}


def numeric_fields(value: Any, longest: int, steps: Steps = ()) -> Iterator[Steps]:
    """The way to each number, with arrays up to the element `longest`."""
    if isinstance(value, int | float | np.number | np.bool_):
        yield steps
    elif isinstance(value, list | np.ndarray):
        for i in range(len(value) if len(value) <= MAX_LISTED else min(len(value), longest)):
            yield from numeric_fields(value[i], longest, (*steps, i))
    elif not isinstance(value, str | bytes):
        for name, member in _members(value).items():
            yield from numeric_fields(member, longest, (*steps, name))


def spelt(steps: Steps) -> str:
    return "".join(f"[{step}]" if isinstance(step, int) else f"/{step}" for step in steps)


def getter(steps: Steps) -> Getter:
    if not any(isinstance(step, int) for step in steps):
        return attrgetter(".".join(map(str, steps)))

    def get(value: Any) -> float:
        for step in steps:
            if isinstance(step, int) and step >= len(value):
                return math.nan
            value = value[step] if isinstance(step, int) else getattr(value, step)
        return float(value)

    return get
