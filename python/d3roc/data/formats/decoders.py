"""From a topic's definition to a function that decodes its messages."""

import json
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from d3roc.data.formats.topics import Topic

Decoder = Callable[[bytes], Any]
Types = dict[str, Any]  # as `rosbags` describes them

DIVIDER = "=" * 80
# ROS 1 has these built in, and loading the standard types for them would take a tenth of a second.
TIMES = "int32 sec\nuint32 nanosec\n{}\nMSG: builtin_interfaces/Duration\nint32 sec\nuint32 nanosec"
EVENT = """EventInfo info
EventRequest[<=1] request
EventResponse[<=1] response
{0}
MSG: {1}/EventInfo
uint8 event_type
builtin_interfaces/Time stamp
uint8[16] client_gid
int64 sequence_number
{0}
MSG: {1}/EventRequest
{2}
{0}
MSG: {1}/EventResponse
{3}"""


class RosDecoder:
    """By the first of some sets of types, or the next once that fails."""

    def __init__(self, kind: str, encoding: str, candidates: list[Types]) -> None:
        from rosbags.typesys import Stores, get_typestore

        self.kind, self.encoding = kind, encoding
        self._stores = [get_typestore(Stores.EMPTY) for _ in candidates]
        for store, types in zip(self._stores, candidates, strict=True):
            store.register(types)

    @property
    def types(self) -> Types:
        return self._stores[0].fielddefs

    def __call__(self, encoded: bytes) -> Any:
        try:
            return self._decode(encoded)
        except Exception:
            self._stores.reverse()
            return self._decode(encoded)

    def _decode(self, encoded: bytes) -> Any:
        store = self._stores[0]
        decode = store.deserialize_ros1 if self.encoding == "ros1" else store.deserialize_cdr
        return decode(encoded, self.kind)


@lru_cache(maxsize=64)
def decoder(topic: Topic, given: tuple[tuple[str, str], ...] = ()) -> Decoder:
    """Raises LookupError, with the reason, for a topic that cannot be decoded.

    `given` has the user's definitions, as `read_definitions` returns them.
    """
    if topic.encoding == "json":
        # `json.loads` would make a parser for each message.
        parser = json.JSONDecoder(object_hook=lambda members: SimpleNamespace(**members))
        return lambda text: parser.decode(text.decode(json.detect_encoding(text), "surrogatepass"))
    if topic.encoding not in ("ros1", "cdr", "protobuf"):
        raise LookupError(
            f"is encoded as {topic.encoding!r:.30}; convert it to CDR, protobuf or JSON"
        )
    try:
        return _protobuf(topic) if topic.encoding == "protobuf" else _ros(topic, given)
    except _Lacking as error:
        raise LookupError(error) from None
    except Exception as error:  # the parsers have many kinds
        raise LookupError(
            f"has a definition of {topic.type} that cannot be read ({error!s:.100})"
        ) from None


def read_definitions(places: Sequence[Path]) -> tuple[tuple[str, str], ...]:
    """The type and text of each .msg or .idl file. Outside `package/msg/` the package is `*`."""
    files = [file for at in places for file in (sorted(at.rglob("*")) if at.is_dir() else [at])]
    return tuple(
        (
            f"{at.parent.parent.name if at.parent.name == 'msg' else '*'}/msg/{at.stem}",
            at.read_text("utf-8-sig", "replace"),
        )
        for at in map(Path.absolute, files)
        if at.suffix in (".msg", ".idl")
    )


class _Lacking(Exception):
    """Already worded for the user."""


def _protobuf(topic: Topic) -> Decoder:
    try:
        from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
    except ImportError:
        raise _Lacking("is protobuf, which needs: pip install 'd3roc[protobuf]'") from None
    files = descriptor_pb2.FileDescriptorSet.FromString(topic.definition.encode("latin-1")).file
    pool = descriptor_pool.DescriptorPool()
    message_factory.GetMessages(list(files), pool)  # which leaves out types inside others
    decode: Decoder = message_factory.GetMessageClass(
        pool.FindMessageTypeByName(topic.type)
    ).FromString
    return decode


def _ros(topic: Topic, given: tuple[tuple[str, str], ...]) -> Decoder:
    steps = re.split(r"::|/", topic.type)
    kind = f"{steps[0]}/msg/{steps[-1]}"
    own = _parse(TIMES.format(DIVIDER), "builtin_interfaces/msg/Time")
    own |= _parse(topic.definition, kind) if topic.definition.strip() else {}
    # Bags began to hold definitions after Humble, so one without them is likeliest to be of that.
    releases = ["ROS1_NOETIC"] if topic.encoding == "ros1" else ["ROS2_HUMBLE", "LATEST"]
    candidates: list[Types] = []
    for release in releases:
        try:
            candidates.append(_with_members(kind, own, dict(given), release))
        except _Lacking:
            if release == releases[-1] and not candidates:
                raise
        if candidates and candidates[0].keys() <= own.keys():
            break
    return RosDecoder(kind, topic.encoding, candidates)


def _with_members(kind: str, own: Types, given: dict[str, str], release: str) -> Types:
    """All that `kind` is made of: by the bag's definitions, the user's or the standard ones."""
    from rosbags.interfaces import Nodetype

    known, types, waiting = dict(own), {}, [kind]
    while waiting:
        if (name := waiting.pop()) in types:
            continue
        text = given.get(name) or given.get(f"*/msg/{name.rpartition('/')[2]}")
        if name not in known and text:
            known = _parse(text, name) | known
        if not (found := known.get(name) or _standard(release).get(name)):
            raise _Lacking(
                f"needs the type {name}, which is not a standard one and which the bag does not "
                "define. Give its .msg file, or its package's folder, with definitions="
            )
        types[name] = found
        for _, (node, detail) in found[1]:
            element, member = (
                detail[0] if node in (Nodetype.ARRAY, Nodetype.SEQUENCE) else (node, detail)
            )
            waiting += [member] if element == Nodetype.NAME else []
    return types


def _standard(release: str) -> Types:
    fields: Types = import_module(f"rosbags.typesys.stores.{release.lower()}").FIELDDEFS
    return fields


def _parse(definition: str, kind: str) -> Types:
    from rosbags.typesys import get_types_from_idl, get_types_from_msg

    if re.search(r"^\s*module\s+\w+\s*\{", definition, re.MULTILINE):
        sections = re.split(rf"^{DIVIDER}\s+IDL: .*$", definition, flags=re.MULTILINE)
        texts = [re.sub(r"^\s*#.*$", "", each, flags=re.MULTILINE).strip() for each in sections]
        return {
            f"{name.split('/')[0]}/msg/{name.split('/')[-1]}": each
            for text in filter(None, texts)
            for name, each in get_types_from_idl(text + "\n").items()
        }
    halves = re.split(r"^---\s*$", definition, maxsplit=1, flags=re.MULTILINE)
    if len(halves) == 2:  # a service's, whose events wrap a request or a response
        definition = EVENT.format(DIVIDER, kind.partition("/")[0], *halves)
    return dict(get_types_from_msg(definition, kind))
