"""ROS bags and MCAP: a table for each topic with a wanted field. The rest is never decoded."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d3roc.data.formats import mcap, messages, ros1, sqlite
from d3roc.data.formats import table as tables
from d3roc.data.formats.bag_series import MAX_TRIES as MAX_TRIES
from d3roc.data.formats.bag_series import Series
from d3roc.data.formats.decoders import Decoder, RosDecoder, decoder, read_definitions
from d3roc.data.formats.errors import Refusal, limit, warn_cut_short
from d3roc.data.formats.fields import choose_clocks
from d3roc.data.formats.names import below, closest, missing, parts
from d3roc.data.formats.shortcuts import Shortcut
from d3roc.data.formats.table import Query, Table
from d3roc.data.formats.topics import RECORDED, STAMPED, Chooser, Message, Storage, Topic
from d3roc.data.formats.transforms import Chains, TransformTree
from d3roc.data.formats.unpack import ZSTD_MARK, Unpacker, zstd
from d3roc.data.warning import LogWarning

STORAGES: dict[bytes, Storage] = {
    ros1.MARK: ros1.read_ros1,
    mcap.MARK: mcap.read_mcap,
    sqlite.MARK: sqlite.read_sqlite,
}
MAX_SHORTCUTS = 256
CLOCK = "/clock"  # a simulator's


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


def _moving(topic: Topic) -> str:
    return topic.name.removesuffix("_static")


class _Bag:
    def __init__(self, path: Path, query: Query) -> None:
        self.path, self.query = path, query
        self.given = read_definitions(query.definitions)
        self.topics: dict[str, str] = {}  # with the reason, if one cannot be decoded
        self.series: dict[str, Series | None] = {}
        self.trees: dict[str, tuple[TransformTree, Chains]] = {}  # by the moving links' topic
        # The pairs of frames that have come at each place in a message, and their topic.
        self.frames: dict[str, dict[str, str]] = {}

    def keys_below(self, name: str) -> list[str] | None:
        keys = self.query.keys
        return None if keys is None else [key for key in keys if below(key, name)]

    def choose(self, topic: Topic) -> bool:
        self.topics.setdefault(topic.name, "")
        if topic.type.endswith(messages.TRANSFORMS) and self.keys_below(moving := _moving(topic)):
            rests = [below(key, moving) or "" for key in self.keys_below(moving) or ()]
            self.trees.setdefault(moving, (tree := TransformTree(), Chains(tree, rests)))
            return True
        return self.keys_below(topic.name) != []

    def read(self, file: Path) -> None:
        unpacker = Unpacker(file)
        decoders: dict[int, tuple[Topic, Decoder | None]] = {}  # a topic's type may change
        shortcuts: dict[tuple[int, int], tuple[Series, Shortcut] | None] = {}  # by topic and size
        for topic, time, encoded in _messages(file, self.choose):
            if topic.encoding == "cdr" and encoded.startswith(ZSTD_MARK):
                encoded = unpacker.unpack(encoded, "zstd")
            shape = id(topic), len(encoded)
            if (known := shortcuts.get(shape)) and (numbers := known[1](encoded)):
                known[0].add_numbers(time, numbers)
                limit(self.path, len(known[0].recorded), tables.MAX_ROWS, "messages on a topic")
                continue
            if id(topic) not in decoders:
                decoders[id(topic)] = topic, self._decoder(topic)
                shortcuts.clear()  # another type may bring further fields
            decode = decoders[id(topic)][1]
            self._decode(file, topic, time, encoded, decode)
            series = self.series[topic.name]
            is_new = shape not in shortcuts and len(shortcuts) < MAX_SHORTCUTS
            lists_parts = topic.type.endswith(messages.LISTING_PARTS)
            if series and is_new and not lists_parts and isinstance(decode, RosDecoder):
                shortcut = series.learn(decode, encoded)
                shortcuts[shape] = (series, shortcut) if shortcut else None

    def _decode(
        self, file: Path, topic: Topic, time: int, encoded: bytes, decode: Decoder | None
    ) -> None:
        message = None
        try:
            message = decode(encoded) if decode else None
        except Exception as error:
            reason = f"has a message that is damaged, or of another definition ({error!s:.200})"
            if self.query.keys is not None:  # else one topic must not hide the others
                raise Refusal(f"{file}: {topic.name} {reason}") from error
            self.topics[topic.name] = reason
        self.add(topic.name, topic.type, time, message)
        # The type of a JSON topic may have any name.
        is_json = topic.encoding == "json"
        if topic.type.endswith(messages.LISTING_PARTS) or (
            is_json and messages.may_hold_transforms(message)
        ):
            parts = list(messages.named_parts(message))
            if not messages.is_joint_state(message):
                for i, (name, _) in enumerate(parts):
                    whole = messages.is_transform(message)
                    place = topic.name if whole else f"{topic.name}/transforms[{i}]"
                    self.frames.setdefault(place, {})[name] = topic.name
            for name, part in [*parts, *self._chained(topic, time, message)]:
                self.add(f"{topic.name}/{name}", topic.type, time, part)

    def _chained(self, topic: Topic, time: int, message: Any) -> Iterator[tuple[str, Any]]:
        if topic.name in self.trees:
            yield from self.trees[topic.name][1].parts(message, 1e-9 * time)
        elif _moving(topic) in self.trees:
            self.trees[_moving(topic)][0].add(message, 1e-9 * time, is_static=True)

    def _decoder(self, topic: Topic) -> Decoder | None:
        try:
            return decoder(topic, self.given)
        except LookupError as reason:
            self.topics[topic.name] = str(reason)
            return None

    def add(self, name: str, kind: str, time: int, message: Any) -> None:
        if name not in self.series:
            keys, clock = self.keys_below(name), self.query.time * self.query.names_a_clock
            self.series[name] = None if keys == [] else Series(name, keys, clock)
        if series := self.series[name]:
            series.add(kind, time, message)
            limit(self.path, len(series.recorded), tables.MAX_ROWS, "messages on a topic")

    def complain_of(self, key: str) -> ValueError:
        for name, reason in self.topics.items():
            if below(key, name) and (reason or name not in self.series):
                return Refusal(f"{self.path}: {name} {reason or 'has no messages'}")
        for name, (_, chains) in self.trees.items():
            if below(key, name) and chains.fault:
                return Refusal(f"{self.path}: {key} cannot be read, since {chains.fault}")
        names = [name for series in self.series.values() if series for name in series.fields]
        if not any(below(key, name) for name in self.topics):
            rest = key.lstrip("/").partition("/")[2]
            names += [f"{name}/{rest}" for name in self.topics if rest]
        listed = ", ".join(name[:60] for name in sorted(self.topics)[:30]) or "none"
        listing = f"The topics are {listed}, and `d3roc inspect` lists their fields"
        return missing(key, names, str(self.path), listing)

    def used_series(self) -> list[Series]:
        """Each key stays with one of them, though topics may differ only in case."""
        found = [series for series in self.series.values() if series]
        if self.query.keys is None:
            return found + [Series(name, None) for name in self.topics if name not in self.series]
        for key in self.query.keys:
            offers = {each.sources[key][0]: each for each in found if key in each.sources}
            if not offers:
                raise self.complain_of(key)
            chosen = closest(key, list(offers), str(self.path))
            if offers[chosen].name in self.topics:
                self._require_one_pair(key)
            for name, series in offers.items():
                if name != chosen:
                    del series.sources[key]
        return [series for series in found if series.sources]

    def _require_one_pair(self, key: str) -> None:
        for place, pairs in self.frames.items():
            if len(pairs) > 1 and (rest := below(key, place)):
                name, topic = next(iter(pairs.items()))
                raise Refusal(
                    f"{self.path}: {key} would mix the transforms {', '.join(list(pairs)[:8])}. "
                    f"Name the frames, as in {topic}/{name}/{rest.removeprefix('transform/')}"
                )


def read_bag(path: Path, files: list[Path], query: Query) -> list[Table]:
    bag = _read(path, files, query)
    used = bag.used_series()
    is_header = [parts(name)[-2:] for name in query.time] == [("header", "stamp")]
    names = {each.name: [name[len(each.name) + 1 :] for name in each.fields] for each in used}
    clocks = choose_clocks(path, names, replace(query, time=("t",)) if is_header else query)
    found = [series.table(path, clocks[series.name], is_header) for series in used]
    for series, table in zip(used, found, strict=True):
        table.remark = bag.topics.get(series.name, "")
        if query.keys is not None and len(series.kinds) > 1 and series.has_holes:
            message = (
                f"{table.name} changes its type ({', '.join(series.kinds)}), and some of its "
                "messages lack the wanted fields. Those were left out"
            )
            warnings.warn(message, LogWarning, stacklevel=2)
    is_stamped = query.names_a_clock or any(any(series.stamped) for series in used)
    if query.keys is not None and CLOCK in bag.topics and not is_stamped:
        _follow_simulator(
            _read(path, files, Query([f"{CLOCK}/clock/sec", f"{CLOCK}/clock/nanosec"])), found
        )
    return found


def _read(path: Path, files: list[Path], query: Query) -> _Bag:
    bag = _Bag(path, query)
    for file in files:
        bag.read(file)
    return bag


def _follow_simulator(bag: _Bag, found: list[Table]) -> None:
    """Stamps topics that have no stamps with the simulator's time at which they arrived."""
    if not (clock := bag.series.get(CLOCK)) or len(clock.columns) < 2 or len(clock.recorded) < 2:
        return
    whole, part = (np.array(values) for _, values in clock.columns.values())
    arrived = np.array(clock.recorded)
    for table in found:
        since = table.columns[RECORDED].to_numpy() - arrived[0]
        stamps = np.interp(since, arrived - arrived[0], whole * 1e9 + part, left=0, right=0)
        table.columns[STAMPED] = pd.Series(stamps.round().astype(np.int64))
