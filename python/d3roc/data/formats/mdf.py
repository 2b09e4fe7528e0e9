"""ASAM MDF, as vehicles' loggers write it. A channel is `group/name`, or a name that is unique.

`asammdf` trusts a file's offsets in compiled code, so it runs in a process of its own.
"""

import json
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from d3roc.data.formats import table as tables
from d3roc.data.formats.declared_units import unit_of
from d3roc.data.formats.errors import Refusal, limit, warn_cut_short
from d3roc.data.formats.fields import Fields, to_tables
from d3roc.data.formats.names import below, closest, parts
from d3roc.data.formats.table import Query, Table
from d3roc.data.formats.unpack import Unpacker

MARKS = (b"MDF     ", b"UnFinMF ")
FIRST_BLOCK = 64
BLOCK = struct.Struct("<4s4xQQ")  # its kind, its length, and how many links it has
# Their first link is to the next of their kind.
CHAINED = (b"##DG", b"##CG", b"##CN", b"##FH", b"##AT", b"##EV", b"##DL", b"##LD", b"##CH", b"##SR")
PATIENCE, SLOWEST = 60, 1e6  # seconds, and bytes a second beyond those


def read_mdf(path: Path, query: Query) -> list[Table]:
    unpacked = _check_blocks(path)
    with tempfile.TemporaryDirectory() as folder:
        order = {
            "path": str(path),
            "folder": folder,
            "keys": None if query.keys is None else [*query.keys, *query.time],
            "databases": [str(each) for each in query.definitions if each.suffix.lower() == ".dbc"],
            "most_rows": tables.MAX_ROWS,
        }
        script = Path(__file__).with_name("mdf_worker.py").read_text(encoding="utf-8")
        done = subprocess.run(
            [sys.executable, "-c", f"import sys; sys.path[:] = {sys.path!r}\n{script}"],
            input=json.dumps(order),
            capture_output=True,
            text=True,
            errors="replace",
            timeout=PATIENCE + (path.stat().st_size + unpacked) / SLOWEST,
            check=False,
        )
        if done.returncode != 0:
            raise OSError(done.stderr.strip().rpartition("\n")[2][:200] or "asammdf crashed")
        found = json.loads((Path(folder) / "groups.json").read_text())
        limit(path, found["rows"], tables.MAX_ROWS, "rows")
        topics = [
            Fields(
                group["title"],
                {name: np.load(Path(folder) / file) for name, file in group["files"].items()},
                group["clock"],
                "s",
                units={
                    name: unit for name, own in group["units"].items() if (unit := unit_of(own))
                },
            )
            for group in found["groups"]
        ]
    if not found["names"] and order["databases"]:
        raise Refusal(
            f"{path} holds no CAN frame that its .dbc file defines. Is that file the right one, "
            "and saved with ordinary line ends?"
        )
    if found["is_short"]:
        warn_cut_short(path)
    if query.keys is None:
        return to_tables(path, topics, query)
    paths = {key: _whole_path(_renamed(key, found["renamed"]), topics, path) for key in query.keys}
    if found["has_frames"] and None in paths.values():
        raise Refusal(f"{path} holds raw CAN frames: give their .dbc file with definitions=")
    whole = [own or key for key, own in paths.items()]
    read = to_tables(path, topics, Query(whole, query.time), found["names"])
    for table in read:
        own = table.sources
        table.sources = {
            key: own[name] for key, name in zip(paths, whole, strict=True) if name in own
        }
    return read


def _renamed(key: str, titles: dict[str, str]) -> str:
    """A decoded CAN message also goes by the name that asammdf gives its group."""
    return next((f"{new}/{rest}" for old, new in titles.items() if (rest := below(key, old))), key)


def _whole_path(key: str, topics: list[Fields], path: Path) -> str | None:
    steps = parts(key)
    names = [f"{each.title}/{name}" for each in topics for name in each.arrays]
    names += [name for each in topics for name in each.converted_names()]
    ends = [name for name in names if parts(name)[-len(steps) :] == steps]
    return closest(key, ends, str(path)) if ends else None


def _check_blocks(path: Path) -> int:
    """Refuses links that lead out of the file or in a circle. Returns the bytes when unpacked."""
    unpacker, size = Unpacker(path), path.stat().st_size
    seen, waiting, following = set(), [FIRST_BLOCK], {}
    with path.open("rb") as file:
        if file.read(9)[8:] != b"4":
            return 0
        while waiting:
            if (at := waiting.pop()) in seen:
                continue
            seen.add(at)
            file.seek(min(at, size))
            kind, length, count = BLOCK.unpack(file.read(BLOCK.size).ljust(BLOCK.size, b"\0"))
            if not kind.startswith(b"##") or 8 * count > min(length, size - at):
                raise Refusal(f"{path} is damaged or cut short: no block starts at byte {at:,}")
            links = struct.unpack(f"<{count}Q", file.read(8 * count))
            if kind == b"##DZ":
                unpacker.require_room(whole := int.from_bytes(file.read(16)[8:], "little"))
                unpacker.count(whole)
            if kind in CHAINED and links:
                following[at] = links[0]
            waiting += filter(None, links)
    while following:
        at, chain = next(iter(following)), set()
        while at in following:
            chain.add(at)
            at = following.pop(at)
        if at in chain:
            raise Refusal(f"{path} is damaged: its blocks form a loop at byte {at:,}")
    return unpacker.total
