"""The shape that MCAP files and ROS 1 bags share: records, some of which are packed chunks of more.

They are walked from front to back. That needs no index, so a file that was cut short reads too, and
it unpacks within limits. The readers of `rosbags` do neither.
"""

import io
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import BinaryIO, Generic, TypeVar

from d3roc.data.formats.topics import Chooser, Message, Topic
from d3roc.data.formats.unpack import Unpacker

Head = TypeVar("Head")  # what says a record's kind


class Walker(ABC, Generic[Head]):
    def __init__(self, path: Path, file: BinaryIO, choose: Chooser) -> None:
        self.path, self.file, self.choose = path, file, choose
        self.end = path.stat().st_size
        self.unpacker = Unpacker(path)
        self.topics: dict[Hashable, Topic | None] = {}  # by channel; None if it is not wanted

    @classmethod
    def read(cls, path: Path, choose: Chooser) -> Iterator[Message]:
        with path.open("rb") as file:
            yield from cls(path, file, choose).messages()

    @abstractmethod
    def messages(self) -> Iterator[Message]: ...

    @abstractmethod
    def records(self, stream: BinaryIO, start: int, end: int) -> Iterator[tuple[Head, int, int]]:
        """The head, start and size of each, with the stream at that start. The last may be cut."""

    @abstractmethod
    def indexed_channel(self, head: Head) -> Hashable | None:
        """If the record at the file's position is an index of a chunk's messages."""

    @abstractmethod
    def take(self, stream: BinaryIO, head: Head, size: int) -> Message | None:
        """Returns a wanted message, and notes a definition."""

    def define(self, channel: Hashable, topic: Topic) -> None:
        self.topics[channel] = topic if self.choose(topic) else None

    def holds_nothing_wanted(self, after: int) -> bool:
        """Of the chunk that ends here, which is followed by an index for each channel in it."""
        channels: list[Hashable] = []
        for head, _, _ in self.records(self.file, after, self.end):
            if (channel := self.indexed_channel(head)) is None:
                return bool(channels) and all(self.topics.get(c, 1) is None for c in channels)
            channels.append(channel)
        return False

    def messages_in(self, chunk: bytes) -> Iterator[Message]:
        return self.messages_between(io.BytesIO(chunk), 0, len(chunk))

    def messages_between(self, stream: BinaryIO, start: int, end: int) -> Iterator[Message]:
        for head, at, size in self.records(stream, start, end):
            if at + size <= end and (message := self.take(stream, head, size)):
                yield message
