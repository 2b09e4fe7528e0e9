"""From a topic's definition to a function that decodes its messages."""

import json
import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from d3roc.data.formats.topics import Topic

Decoder = Callable[[bytes], Any]
Types = dict[str, Any]  # as `rosbags` describes them

DIVIDER = "=" * 80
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


@lru_cache(maxsize=64)
def decoder(topic: Topic, given: tuple[tuple[str, str], ...] = ()) -> Decoder:
    """Raises LookupError, with the reason, for a topic that cannot be decoded.

    `given` has the user's definitions, as `read_definitions` returns them.
    """
    if topic.encoding == "json":
        return partial(json.loads, object_hook=lambda members: SimpleNamespace(**members))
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
        from google.protobuf import descriptor_pb2, message_factory
    except ImportError:
        raise _Lacking("is protobuf, which needs: pip install 'd3roc[protobuf]'") from None
    files = descriptor_pb2.FileDescriptorSet.FromString(topic.definition.encode("latin-1")).file
    decode: Decoder = message_factory.GetMessages(list(files))[topic.type].FromString
    return decode


def _ros(topic: Topic, given: tuple[tuple[str, str], ...]) -> Decoder:
    from rosbags.typesys import Stores, get_typestore

    steps = re.split(r"::|/", topic.type)
    kind = f"{steps[0]}/msg/{steps[-1]}"
    own = _parse(topic.definition, kind) if topic.definition.strip() else {}
    # Bags began to hold definitions after Humble, so one without them is likeliest to be of that.
    releases = ["ROS1_NOETIC"] if topic.encoding == "ros1" else ["ROS2_HUMBLE", "LATEST"]
    decoders: list[Decoder] = []
    for release in releases:
        try:
            types = _with_members(kind, own, dict(given), release)
        except _Lacking:
            if release == releases[-1] and not decoders:
                raise
            continue
        store = get_typestore(Stores.EMPTY)
        store.register(types)
        decode = store.deserialize_ros1 if topic.encoding == "ros1" else store.deserialize_cdr
        decoders.append(partial(decode, typename=kind))
        if types.keys() <= own.keys():
            break
    return decoders[0] if len(decoders) == 1 else partial(_either, decoders)


def _either(decoders: list[Decoder], encoded: bytes) -> Any:
    try:
        return decoders[0](encoded)
    except Exception:
        decoders.reverse()
        return decoders[0](encoded)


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
