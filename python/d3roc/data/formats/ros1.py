"""The messages of a ROS 1 bag (wiki.ros.org/Bags/Format/2.0), from front to back, as in `mcap`."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from d3roc.data.formats.errors import Refusal, warn_cut_short
from d3roc.data.formats.topics import Chooser, Message, Topic
from d3roc.data.formats.unpack import Unpacker

MARK = b"#ROSBAG V2.0\n"
MESSAGE, BAG_HEADER, INDEX, CHUNK, CONNECTION = b"\2", b"\3", b"\4", b"\5", b"\7"
MAX_HEADER_BYTES = 2**20

Fields = dict[bytes, bytes]


def read_ros1(path: Path, choose: Chooser) -> Iterator[Message]:
    with path.open("rb") as file:
        yield from _Reader(path, file, choose).messages()


def _fields(header: bytes) -> Fields:
    fields, at = {}, 0
    while at < len(header):
        end = at + 4 + int.from_bytes(header[at : at + 4], "little")
        name, _, value = header[at + 4 : end].partition(b"=")
        fields[name], at = value, end
    return fields


def _records(stream: BinaryIO, start: int, end: int) -> Iterator[tuple[Fields, int, int]]:
    """The header, start and size of each, with the stream at that start. The last may be cut."""
    while True:
        stream.seek(start)
        length = int.from_bytes(stream.read(4), "little")
        start += length + 8
        if start > end or not 0 < length < MAX_HEADER_BYTES:
            return
        header = stream.read(length + 4)
        fields, size = _fields(header[:-4]), int.from_bytes(header[-4:], "little")
        if b"op" not in fields:
            return
        yield fields, start, size
        start += size


class _Reader:
    def __init__(self, path: Path, file: BinaryIO, choose: Chooser) -> None:
        self.path, self.file, self.choose = path, file, choose
        self.end = path.stat().st_size
        self.unpacker = Unpacker(path)
        self.topics: dict[bytes, Topic | None] = {}  # None if it is not wanted

    def messages(self) -> Iterator[Message]:
        index, reached = 0, 0
        for fields, start, size in _records(self.file, len(MARK), self.end):
            reached = start + size
            if fields[b"op"] == BAG_HEADER:
                if fields.get(b"encryptor"):
                    raise Refusal(f"{self.path} is encrypted: run `rosbag decrypt` on it")
                index = int.from_bytes(fields[b"index_pos"], "little")
                # The connections are listed again at the end of a bag that was closed.
                for later, at, length in _records(self.file, index or self.end, self.end):
                    if later[b"op"] != CONNECTION or at + length > self.end:
                        break
                    self._take(self.file, later, length)
            elif fields[b"op"] == CHUNK:
                if not self._holds_nothing_wanted(reached):
                    yield from self._chunk(fields[b"compression"].decode(), start, size)
            elif reached <= self.end and (message := self._take(self.file, fields, size)):
                yield message
            if reached == index:
                return
        if 0 < index < self.end:
            raise Refusal(f"{self.path} is damaged after byte {min(reached, self.end):,}")
        warn_cut_short(self.path)

    def _holds_nothing_wanted(self, after: int) -> bool:
        """A chunk is followed by an index for each connection in it."""
        connections: list[bytes] = []
        for fields, _, _ in _records(self.file, after, self.end):
            if fields[b"op"] != INDEX:
                return bool(connections) and all(self.topics.get(c, 1) is None for c in connections)
            connections.append(fields[b"conn"])
        return False

    def _chunk(self, method: str, start: int, size: int) -> Iterator[Message]:
        size = min(size, self.end - start)
        self.unpacker.require_room(size)
        self.file.seek(start)
        content = self.unpacker.unpack(self.file.read(size), method)
        stream = io.BytesIO(content)
        for fields, at, length in _records(stream, 0, len(content)):
            if at + length <= len(content) and (message := self._take(stream, fields, length)):
                yield message

    def _take(self, stream: BinaryIO, fields: Fields, size: int) -> Message | None:
        if fields[b"op"] == MESSAGE and (topic := self.topics[fields[b"conn"]]):
            self.unpacker.require_room(size)
            seconds, nanoseconds = struct.unpack("<II", fields[b"time"])
            return topic, seconds * 10**9 + nanoseconds, stream.read(size)
        if fields[b"op"] == CONNECTION and fields[b"conn"] not in self.topics:
            self.unpacker.require_room(size)
            about = _fields(stream.read(size))
            package, _, name = about[b"type"].decode().rpartition("/")
            kind = f"{package.removesuffix('/msg')}/msg/{name}"
            topic = Topic(
                fields[b"topic"].decode(), kind, about[b"message_definition"].decode(), "ros1"
            )
            self.topics[fields[b"conn"]] = topic if self.choose(topic) else None
        return None
