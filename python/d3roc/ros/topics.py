"""Finds the topics that columns lie in. Their types come from the graph, as they appear."""

from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any

from rclpy.exceptions import InvalidTopicNameException, NameValidationException
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_profile_sensor_data

from d3roc.data.formats.names import below
from d3roc.ros.fields import Columns


class Unconnected:
    """The columns whose topic nobody has offered yet."""

    def __init__(self, node: Any, columns: Sequence[str], *, are_relative: bool = False) -> None:
        """With `are_relative`, their topics lie in the node's namespace, as a bag's names do."""
        self._node, self.columns = node, dict(enumerate(columns))
        space = node.get_namespace().rstrip("/")
        self._remapped: dict[str, str] = {}
        self._relative: dict[str, str] = {}
        for key in columns:
            is_moved = are_relative and space and not (below(key, space) or below(key, "/tf"))
            for prefix in _prefixes(key):
                if (resolved := self._resolve(prefix)) not in (None, "/" + prefix.lstrip("/")):
                    self._remapped[prefix] = str(resolved)
                elif is_moved and (resolved := self._resolve(prefix.lstrip("/"))):
                    self._relative[prefix] = resolved
        self._count = len(columns)

    @property
    def lies_elsewhere(self) -> bool:
        """Whether it looks in a namespace, and has found nothing there."""
        return bool(self._relative) and len(self.columns) == self._count

    def is_offered_outside(self) -> bool:
        return any(name in self._relative for name, _ in self._node.get_topic_names_and_types())

    def leave_namespace(self) -> None:
        self._relative = {}

    def take(self) -> Iterator[tuple[str, type, Columns]]:
        """Each topic that has appeared, with its type and the paths of its columns below it."""
        if not self.columns:
            return
        kinds = dict(self._node.get_topic_names_and_types())
        aliases = {name: name for name in kinds} | self._relative | self._remapped
        found: dict[str, dict[int, str]] = {}
        for position, key in self.columns.items():
            fitting = [name for name in aliases if aliases[name] in kinds and below(key, name)]
            if fitting:
                name = max(fitting, key=len)
                found.setdefault(aliases[name], {})[position] = below(key, name) or ""
        for topic, columns in found.items():
            yield topic, message_type(topic, kinds[topic]), columns
            for position in columns:
                del self.columns[position]

    def _resolve(self, name: str) -> str | None:
        try:
            return str(self._node.resolve_topic_name(name))
        except (InvalidTopicNameException, NameValidationException, RuntimeError, ValueError):
            return None


def latched(depth: int = 1) -> Any:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def latching(node: Any, topic: str) -> list[bool]:
    """Whether each of its publishers keeps the last message for those who come late."""
    found = node.get_publishers_info_by_topic(topic)
    return [each.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL for each in found]


def reading_quality(node: Any, topic: str) -> Any:
    """A latched subscription would hear nothing from a publisher that is not."""
    found = node.get_publishers_info_by_topic(topic)
    is_reliable = all(each.qos_profile.reliability == ReliabilityPolicy.RELIABLE for each in found)
    is_latched = found and is_reliable and all(latching(node, topic))
    return latched(5) if is_latched else qos_profile_sensor_data


def _prefixes(key: str) -> list[str]:
    return [key[:i] for i, letter in enumerate(key) if letter == "/" and i]


def message_type(topic: str, kinds: Sequence[str]) -> type:
    if len(kinds) != 1:
        raise ValueError(f"{topic} must have one type, and has {len(kinds)}: {', '.join(kinds)}")
    module, _, name = kinds[0].replace("/", ".").rpartition(".")
    try:
        kind: type = getattr(import_module(module), name)
    except (ImportError, AttributeError):
        raise ValueError(
            f"{topic} is a {kinds[0]}, which is not installed or not sourced"
        ) from None
    return kind
