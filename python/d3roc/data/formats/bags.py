"""ROS bags: a table for each topic that holds a wanted field. The rest is never decoded."""

import math
import re
import tempfile
from array import array
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d3roc.data.formats import mcap, messages, ros1, sqlite
from d3roc.data.formats import table as tables
from d3roc.data.formats.errors import Refusal, limit, warn_cut_short
from d3roc.data.formats.names import below, missing, parts, sources_of
from d3roc.data.formats.table import Query, Table
from d3roc.data.formats.topics import Chooser, Message, Storage, Topic
from d3roc.data.formats.unpack import ZSTD_MARK, Unpacker, zstd

STORAGES: dict[bytes, Storage] = {
    ros1.MARK: ros1.read_ros1,
    mcap.MARK: mcap.read_mcap,
    sqlite.MARK: sqlite.read_sqlite,
}
RECORDED, STAMPED = "recorder's clock", "header stamps"
# Messages of a topic in which a wanted field is looked for. An array may start out empty.
MAX_TRIES = 100


def storage_files(path: Path) -> list[Path]:
    """Empty if it is no bag. A folder needs no metadata.yaml, which a power loss leaves out."""
    if path.is_dir():
        files = [f for f in path.iterdir() if re.search(r"\.(mcap|db3)(\.zstd)?$", f.name)]
        # A recorder numbers the parts of one bag. Other names are other runs.
        if len({re.sub(r"(_\d+)?\.(mcap|db3)(\.zstd)?$", "", f.name) for f in files}) > 1:
            return []
        unpacked = [f for f in files if f.is_file() and f.with_suffix("") not in files]
        return sorted(unpacked, key=lambda file: (len(file.name), file.name))
    is_packed = path.name.endswith((".mcap.zstd", ".db3.zstd"))
    return [path] if _storage(path) or is_packed else []


def _storage(path: Path) -> Storage | None:
    with path.open("rb") as file:
        head = file.read(16)
    return next((read for mark, read in STORAGES.items() if head.startswith(mark)), None)


def _messages(path: Path, choose: Chooser) -> Iterator[Message]:
    if read := _storage(path):
        yield from read(path, choose)
    elif path.suffix == ".zstd":
        with tempfile.TemporaryDirectory() as folder:
            unpacked, unpacker = Path(folder) / path.stem, Unpacker(path)
            with zstd().open(path) as source, unpacked.open("wb") as target, suppress(EOFError):
                while block := source.read(2**20):
                    unpacker.count(len(block))
                    target.write(block)
            yield from _messages(unpacked, choose)
    elif path.stat().st_size < 16:
        warn_cut_short(path)
    else:
        raise Refusal(f"{path} is not a part of a bag; is it damaged?")


class _Series:
    """The wanted fields of one topic, joint or transform."""

    def __init__(self, name: str, keys: list[str] | None) -> None:
        self.name, self.keys = name, keys
        self.names: list[str] = []
        self.sources: dict[str, list[str]] = {}
        self.columns: dict[str, tuple[messages.Getter, array[float]]] = {}
        self.recorded, self.stamped = array("q"), array("q")

    def add(self, time: int, message: Any) -> None:
        count = len(self.recorded)
        if count == 0 or (count < MAX_TRIES and len(self.sources) < len(self.keys or ())):
            self._find_fields(message)
        self.recorded.append(time)
        stamp = getattr(getattr(message, "header", None), "stamp", None)
        self.stamped.append(stamp.sec * 10**9 + stamp.nanosec if stamp else 0)
        for get, values in self.columns.values():
            values.append(get(message))

    def _find_fields(self, message: Any) -> None:
        indices = [int(step) for key in self.keys or () for step in parts(key) if step.isdecimal()]
        fields = {
            self.name + messages.spelt(steps): steps
            for steps in messages.numeric_fields(message, max(indices, default=-1) + 1)
        }
        self.names = list(fields)
        self.sources |= sources_of(self.names if self.keys is None else self.keys, self.names)
        for own in self.sources.values():
            for name in own:
                if name in self.columns:
                    continue
                earlier = array("d", [math.nan] * len(self.recorded))
                self.columns[name] = (messages.getter(fields[name]), earlier)

    def table(self, path: Path) -> Table:
        columns = {name: pd.Series(np.array(values)) for name, (_, values) in self.columns.items()}
        columns |= {RECORDED: pd.Series(self.recorded), STAMPED: pd.Series(self.stamped)}
        table = Table(f"{path}, {self.name}", columns, np.arange(len(self.recorded)), "message")
        table.sources, table.time, table.stamp = self.sources, (RECORDED,), STAMPED
        table.time_unit = "ns"
        return table


class _Bag:
    def __init__(self, path: Path, keys: list[str] | None) -> None:
        self.path, self.keys = path, keys
        self.topics: dict[str, str] = {}  # with the reason, if one cannot be decoded
        self.series: dict[str, _Series | None] = {}

    def keys_below(self, name: str) -> list[str] | None:
        return None if self.keys is None else [key for key in self.keys if below(key, name)]

    def choose(self, topic: Topic) -> bool:
        self.topics[topic.name] = ""
        if self.keys_below(topic.name) == []:
            return False
        try:
            messages.decoder(topic)
        except LookupError as reason:
            self.topics[topic.name] = f"{self.path}: {topic.name} {reason}"
        return not self.topics[topic.name]

    def read(self, file: Path) -> None:
        unpacker, decoders = Unpacker(file), {}
        for topic, time, encoded in _messages(file, self.choose):
            if topic.name not in decoders:
                decoders[topic.name] = messages.decoder(topic)
            if topic.encoding == "cdr" and encoded.startswith(ZSTD_MARK):
                encoded = unpacker.unpack(encoded, "zstd")
            try:
                message = decoders[topic.name](encoded)
            except Exception as error:
                if self.keys is None:  # one bad topic must not hide the others from a listing
                    continue
                raise Refusal(f"{file}: a message on {topic.name} is damaged ({error})") from error
            self.add(topic.name, time, message)
            lists_parts = topic.type.endswith(messages.LISTING_PARTS)
            for name, part in messages.named_parts(message) if lists_parts else ():
                self.add(f"{topic.name}/{name}", time, part)

    def add(self, name: str, time: int, message: Any) -> None:
        if name not in self.series:
            keys = self.keys_below(name)
            self.series[name] = None if keys == [] else _Series(name, keys)
        if series := self.series[name]:
            series.add(time, message)
            limit(self.path, len(series.recorded), tables.MAX_ROWS, "messages on a topic")

    def complain_of(self, key: str) -> ValueError:
        for name, reason in self.topics.items():
            if below(key, name) and (reason or name not in self.series):
                return Refusal(reason or f"{self.path}: {name} has no messages")
        names = [name for series in self.series.values() if series for name in series.names]
        if not any(below(key, name) for name in self.topics):
            rest = key.lstrip("/").partition("/")[2]
            names += [f"{name}/{rest}" for name in self.topics if rest]
        listed = ", ".join(name[:60] for name in sorted(self.topics)[:30]) or "none"
        listing = f"The topics are {listed}, and `d3roc inspect` lists their fields"
        return missing(key, names, str(self.path), listing)


def read_bag(path: Path, files: list[Path], query: Query) -> list[Table]:
    bag = _Bag(path, None if query.keys is None else list(query.keys))
    for file in files:
        bag.read(file)
    found = [s.table(path) for s in bag.series.values() if s and (s.sources or bag.keys is None)]
    for key in bag.keys or ():
        if not any(key in table.sources for table in found):
            raise bag.complain_of(key)
    if bag.keys is None:
        silent = [name for name in bag.topics if name not in bag.series]
        found += [_Series(name, None).table(path) for name in silent]
    return found
