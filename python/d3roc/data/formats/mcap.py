"""The messages of an MCAP file (mcap.dev/spec)."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from d3roc.data.formats.chunked import Walker
from d3roc.data.formats.errors import Refusal, warn_cut_short
from d3roc.data.formats.topics import Chooser, Message, Topic

MARK = b"\x89MCAP0\r\n"
FOOTER, SCHEMA, CHANNEL, MESSAGE, CHUNK, MESSAGE_INDEX, DATA_END = 2, 3, 4, 5, 6, 7, 15
RECORD = struct.Struct("<BQ")
MESSAGE_HEAD = struct.Struct("<HIQQ")


def read_mcap(path: Path, choose: Chooser) -> Iterator[Message]:
    return _Reader.read(path, choose)


def _text(record: BinaryIO, encoding: str = "utf-8") -> str:
    return record.read(int.from_bytes(record.read(4), "little")).decode(encoding)


class _Reader(Walker[int]):
    def __init__(self, path: Path, file: BinaryIO, choose: Chooser) -> None:
        super().__init__(path, file, choose)
        self.schemas = {0: ("", "")}
        self.skipped: list[tuple[int, int]] = []

    def messages(self) -> Iterator[Message]:
        for kind, start, size in self.records(self.file, len(MARK), self.end):
            if kind in (DATA_END, FOOTER):
                return
            if kind == CHUNK and self.holds_nothing_wanted(start + size):
                self.skipped.append((start, size))
            elif kind == CHUNK:
                yield from self._chunk(start, size)
            elif start + size <= self.end and (message := self.take(self.file, kind, size)):
                yield message
        warn_cut_short(self.path)

    def records(self, stream: BinaryIO, start: int, end: int) -> Iterator[tuple[int, int, int]]:
        while start + RECORD.size <= end:
            stream.seek(start)
            kind, size = RECORD.unpack(stream.read(RECORD.size))
            if kind == 0:  # space that was reserved and never written
                return
            yield kind, start + RECORD.size, size
            start += RECORD.size + size

    def indexed_channel(self, head: int) -> int | None:
        return int.from_bytes(self.file.read(2), "little") if head == MESSAGE_INDEX else None

    def _chunk(self, start: int, size: int) -> Iterator[Message]:
        file, is_whole = self.file, start + size <= self.end
        self.unpacker.require_room(min(size, self.end - start))
        file.seek(start + 16)
        declared = int.from_bytes(file.read(8), "little")
        checksum, method = int.from_bytes(file.read(4), "little"), _text(file)
        length = min(int.from_bytes(file.read(8), "little"), size, self.end - start)
        content = self.unpacker.unpack(file.read(length), method)
        if is_whole and (len(content) < declared or (checksum and zlib.crc32(content) != checksum)):
            if start + size < self.end and any(self.records(file, start + size, self.end)):
                raise Refusal(f"{self.path} is damaged: the chunk at byte {start:,} has changed")
            return
        yield from self.messages_in(content)

    def take(self, stream: BinaryIO, kind: int, size: int) -> Message | None:
        if kind == MESSAGE:
            channel, _, time, _ = MESSAGE_HEAD.unpack(stream.read(MESSAGE_HEAD.size))
            if channel not in self.topics:
                self._read_skipped_definitions()
            if not (topic := self.topics[channel]):
                return None
            self.unpacker.require_room(size)
            return topic, time, stream.read(max(size - MESSAGE_HEAD.size, 0))
        if kind in (SCHEMA, CHANNEL):
            self.unpacker.require_room(size)
            self._define(kind, io.BytesIO(stream.read(size)))
        return None

    def _define(self, kind: int, record: BinaryIO) -> None:
        number = int.from_bytes(record.read(2), "little")
        if kind == SCHEMA:
            # Latin-1 keeps every byte, and protobuf's schemas are binary.
            name, _, definition = _text(record), _text(record), _text(record, "latin-1")
            self.schemas[number] = (name, definition)
        elif number not in self.topics:
            schema = int.from_bytes(record.read(2), "little")
            if schema not in self.schemas:
                self._read_skipped_definitions()
            topic = Topic(_text(record), *self.schemas[schema], _text(record))
            self.define(number, topic)

    def _read_skipped_definitions(self) -> None:
        """A channel may be defined long before its first message."""
        position, skipped, self.skipped = self.file.tell(), self.skipped, []
        for start, size in skipped:
            list(self._chunk(start, size))
        self.file.seek(position)
