"""Saves the wanted channels of an MDF file as arrays. mdf.py runs it, apart from d3roc."""

import json
import re
import shutil
import sys
from collections import Counter
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

FRAGMENT_BYTES = 2**22
UNFINALIZED = b"UnFinMF "
# Releases of asammdf write "CAN1 message Wheels ID=0x100" as a decoded group's name, or
# "CAN1 - message Wheels 0x100" as its comment.
CAN_MESSAGE = re.compile(r"\b(CAN\d+) (?:- )?message (?!ID=)(\S+) ")


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).casefold()


def _unique(names: list[str], others: list[str]) -> list[str]:
    counts = Counter(names)
    return [
        own if own and counts[own] == 1 else other for own, other in zip(names, others, strict=True)
    ]


def _titles(log: Any) -> tuple[list[str], list[str]]:
    """Each group's, and the one that it has without its CAN message's name."""
    groups = [group.channel_group for group in log.groups]
    plain = _unique(
        [each.acq_name or "" for each in groups], [f"group{i}" for i in range(len(groups))]
    )
    found = [CAN_MESSAGE.search(f"{each.acq_name} {each.comment}") for each in groups]
    with_bus = _unique([f"{own[1]}/{own[2]}" if own else "" for own in found], plain)
    return _unique([own[2] if own else "" for own in found], with_bus), plain


def _columns(log: Any, group: int, index: int) -> dict[str, Any]:
    """Physical values, with NaN for invalid ones. A conversion to text is left out."""
    signal = log.get(group=group, index=index, raw=True, ignore_invalidation_bits=True)
    values = signal.samples
    if values.dtype.kind in "biuf" and signal.conversion:
        values = signal.conversion.convert(values, ignore_value2text_conversions=True)
    if values.dtype.names and signal.name in values.dtype.names:
        values = values[signal.name]
    if values.dtype.kind not in "biuf" or values.ndim > 2:
        return {}
    values = values.astype(float)
    if signal.invalidation_bits is not None:
        values[np.asarray(signal.invalidation_bits, dtype=bool)] = np.nan
    if values.ndim == 1:
        return {signal.name: values}
    return {f"{signal.name}[{i}]": column for i, column in enumerate(values.T[:64])}


def export(file: BinaryIO, order: dict[str, Any]) -> dict[str, Any]:
    from asammdf import MDF

    log = MDF(file, temporary_folder=order["folder"], process_bus_logging=False)
    log.configure(read_fragment_size=FRAGMENT_BYTES)
    has_frames = "CAN_DataFrame" in log.channels_db
    if has_frames and order["databases"]:
        log = log.extract_bus_logging({"CAN": [(each, 0) for each in order["databases"]]})
        has_frames = False
    keys = None if order["keys"] is None else [_letters(key) for key in order["keys"]]
    titles, plain = _titles(log)
    found: dict[str, Any] = {"groups": [], "names": titles, "rows": 0, "is_short": False}
    found["renamed"] = {old: new for old, new in zip(plain, titles, strict=True) if old != new}
    for number, (title, group) in enumerate(zip(titles, log.groups, strict=True)):
        wanted = [
            index
            for index, channel in enumerate(group.channels)
            if index != log.masters_db.get(number)
            and (keys is None or any(_letters(channel.name) in key for key in keys))
        ]
        if not wanted or not group.channel_group.cycles_nr:
            continue
        found["rows"] = max(found["rows"], group.channel_group.cycles_nr)
        if found["rows"] > order["most_rows"]:
            break
        master = log.masters_db.get(number)
        # A master may also be an angle or a distance.
        is_timed = master is not None and getattr(group.channels[master], "sync_type", 1) == 1
        clock = str(group.channels[master].name) if is_timed else ""
        files: dict[str, str] = {}
        units = {}
        for index in [None] * is_timed + wanted:
            columns = (
                {clock: log.get_master(number)} if index is None else _columns(log, number, index)
            )
            for name, values in columns.items():
                files[name] = f"{number}.{index}.{len(files)}.npy"
                np.save(Path(order["folder"]) / files[name], values)
                found["is_short"] |= len(values) < group.channel_group.cycles_nr
                if index is not None:
                    units[name] = str(log.get_channel_unit(group=number, index=index))
        found["groups"].append(
            {"title": title, "files": files, "clock": clock or None, "units": units}
        )
    return found | {"has_frames": has_frames}


if __name__ == "__main__":
    given = json.load(sys.stdin)
    path = Path(given["path"])
    with path.open("rb") as head:
        is_unfinalized = head.read(len(UNFINALIZED)) == UNFINALIZED
    if is_unfinalized:  # the library finalizes a file in place
        path = shutil.copyfile(path, Path(given["folder"]) / "copy.mf4")
    # Given a path, the library would map all of the file into memory.
    with path.open("r+b" if is_unfinalized else "rb") as source:
        (Path(given["folder"]) / "groups.json").write_text(json.dumps(export(source, given)))
