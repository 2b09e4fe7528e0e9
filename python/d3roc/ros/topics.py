"""Finds the topics that columns lie in. Their types come from the graph, as they appear."""

from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any

from rclpy.exceptions import InvalidTopicNameException, NameValidationException

from d3roc.data.formats.names import below
from d3roc.ros.fields import Columns


class Unconnected:
    """The columns whose topic nobody has offered yet."""

    def __init__(self, node: Any, columns: Sequence[str]) -> None:
        self._node, self.columns = node, dict(enumerate(columns))
        self._remapped = {
            prefix: resolved
            for key in columns
            for prefix in _prefixes(key)
            if (resolved := self._resolve(prefix)) not in (None, "/" + prefix.lstrip("/"))
        }

    def take(self) -> Iterator[tuple[str, type, Columns]]:
        """Each topic that has appeared, with its type and the paths of its columns below it."""
        if not self.columns:
            return
        kinds = dict(self._node.get_topic_names_and_types())
        aliases = {name: name for name in kinds} | self._remapped
        found: dict[str, dict[int, str]] = {}
        for position, key in self.columns.items():
            fitting = [name for name in aliases if aliases[name] in kinds and below(key, name)]
            if fitting:
                name = max(fitting, key=len)
                found.setdefault(aliases[name], {})[position] = below(key, name) or ""
        for topic, columns in found.items():
            yield topic, _message_type(topic, kinds[topic]), columns
            for position in columns:
                del self.columns[position]

    def _resolve(self, name: str) -> str | None:
        try:
            return str(self._node.resolve_topic_name(name))
        except (InvalidTopicNameException, NameValidationException, RuntimeError, ValueError):
            return None


def _prefixes(key: str) -> list[str]:
    return [key[:i] for i, letter in enumerate(key) if letter == "/" and i]


def _message_type(topic: str, kinds: Sequence[str]) -> type:
    if len(kinds) > 1:
        raise ValueError(f"{topic} has more than one type: {', '.join(kinds)}")
    module, _, name = kinds[0].replace("/", ".").rpartition(".")
    try:
        kind: type = getattr(import_module(module), name)
    except (ImportError, AttributeError):
        raise ValueError(
            f"{topic} is a {kinds[0]}, which is not installed or not sourced"
        ) from None
    return kind
