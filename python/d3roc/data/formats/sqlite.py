"""The messages of a ROS 2 bag in SQLite."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from d3roc.data.formats.errors import Refusal, warn_cut_short
from d3roc.data.formats.topics import Chooser, Message, Topic
from d3roc.data.formats.unpack import MAX_CHUNK_BYTES, Unpacker

MARK = b"SQLite format 3\0"


def read_sqlite(path: Path, choose: Chooser) -> Iterator[Message]:
    # After a power loss the last messages are in the write-ahead log. Without one, `immutable`
    # keeps SQLite from writing beside the bag.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as database:
        database.execute("PRAGMA writable_schema=ON")  # opens a file shorter than its header says
        listed = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        names = {name for (name,) in listed}
        if not {"topics", "messages"} <= names:
            raise Refusal(f"{path} is an SQLite database, but no ROS 2 bag")
        definitions = {}
        if "message_definitions" in names:
            select = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            definitions = dict(database.execute(select))
        topics = {}
        select = "SELECT id, name, type, serialization_format FROM topics"
        for number, name, kind, encoding in database.execute(select).fetchall():
            if choose(topic := Topic(name, kind, definitions.get(kind, ""), encoding)):
                topics[int(number)] = topic

        select = (
            f"SELECT topic_id, timestamp, length(data), iif(length(data) > {MAX_CHUNK_BYTES}, '', "
            f"data) FROM messages WHERE topic_id IN ({', '.join(map(str, topics))}) ORDER BY id"
        )
        unpacker = Unpacker(path)
        try:
            for number, time, size, message in database.execute(select):
                unpacker.require_room(size)
                yield topics[number], time, message
        except sqlite3.DatabaseError as error:
            if "malformed" not in str(error):
                raise
            warn_cut_short(path)
