"""The messages of a ROS 1 bag (wiki.ros.org/Bags/Format/2.0)."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from d3roc.data.formats.chunked import Walker
from d3roc.data.formats.errors import Refusal, warn_cut_short
from d3roc.data.formats.topics import Chooser, Message, Topic

MARK = b"#ROSBAG V2.0\n"
MESSAGE, BAG_HEADER, INDEX, CHUNK, CONNECTION = b"\2", b"\3", b"\4", b"\5", b"\7"
MAX_HEADER_BYTES = 2**20

Fields = dict[bytes, bytes]


def read_ros1(path: Path, choose: Chooser) -> Iterator[Message]:
    return _Reader.read(path, choose)


def _head(header: bytes) -> Fields:
    """The heads of one connection's messages differ only in the time, with which they end."""
    if header[-17:-8] == b"\r\0\0\0time=":
        return {**_remembered_fields(header[:-17]), b"time": header[-8:]}
    return _fields(header)


def _fields(header: bytes) -> Fields:
    fields, at = {}, 0
    while at < len(header):
        end = at + 4 + int.from_bytes(header[at : at + 4], "little")
        name, _, value = header[at + 4 : end].partition(b"=")
        fields[name], at = value, end
    return fields


_remembered_fields = lru_cache(maxsize=256)(_fields)


class _Reader(Walker[Fields]):
    def messages(self) -> Iterator[Message]:
        index, reached = 0, 0
        for fields, start, size in self.records(self.file, len(MARK), self.end):
            reached = start + size
            if fields[b"op"] == BAG_HEADER:
                if fields.get(b"encryptor"):
                    raise Refusal(f"{self.path} is encrypted: run `rosbag decrypt` on it")
                index = int.from_bytes(fields[b"index_pos"], "little")
                # The connections are listed again at the end of a bag that was closed.
                for later, at, length in self.records(self.file, index or self.end, self.end):
                    if later[b"op"] != CONNECTION or at + length > self.end:
                        break
                    self.take(self.file, later, length)
            elif fields[b"op"] == CHUNK:
                if not self.holds_nothing_wanted(reached):
                    yield from self._chunk(fields[b"compression"].decode(), start, size)
            elif reached <= self.end and (message := self.take(self.file, fields, size)):
                yield message
            if reached == index:
                return
        if 0 < index < self.end:
            raise Refusal(f"{self.path} is damaged after byte {min(reached, self.end):,}")
        warn_cut_short(self.path)

    def records(self, stream: BinaryIO, start: int, end: int) -> Iterator[tuple[Fields, int, int]]:
        while True:
            stream.seek(start)
            length = int.from_bytes(stream.read(4), "little")
            start += length + 8
            if start > end or not 0 < length < MAX_HEADER_BYTES:
                return
            header = stream.read(length + 4)
            fields, size = _head(header[:-4]), int.from_bytes(header[-4:], "little")
            if b"op" not in fields:
                return
            yield fields, start, size
            start += size

    def indexed_channel(self, head: Fields) -> bytes | None:
        return head[b"conn"] if head[b"op"] == INDEX else None

    def _chunk(self, method: str, start: int, size: int) -> Iterator[Message]:
        size = min(size, self.end - start)
        self.unpacker.require_room(size)
        if method == "none":  # so the images in it need not even be read
            return self.messages_between(self.file, start, start + size)
        self.file.seek(start)
        return self.messages_in(self.unpacker.unpack(self.file.read(size), method))

    def take(self, stream: BinaryIO, fields: Fields, size: int) -> Message | None:
        if fields[b"op"] == MESSAGE and (topic := self.topics[fields[b"conn"]]):
            self.unpacker.require_room(size)
            seconds, nanoseconds = struct.unpack("<II", fields[b"time"])
            return topic, seconds * 10**9 + nanoseconds, stream.read(size)
        if fields[b"op"] == CONNECTION and fields[b"conn"] not in self.topics:
            self.unpacker.require_room(size)
            about = _fields(stream.read(size))
            package, _, name = about[b"type"].decode().rpartition("/")
            kind = f"{package.removesuffix('/msg')}/msg/{name}"
            # Only comments and constants have other letters than ASCII's, in any code page.
            definition = about.get(b"message_definition", b"").decode("latin-1")
            topic = Topic(fields[b"topic"].decode(errors="replace"), kind, definition, "ros1")
            self.define(fields[b"conn"], topic)
        return None
