"""JSON Lines: an object on each line. Nested fields are `pose/x`, and elements `q[0]`."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d3roc.data.formats import table as tables
from d3roc.data.formats.errors import Refusal, limit, warn_cut_short
from d3roc.data.formats.names import count_matches, locate
from d3roc.data.formats.table import Table
from d3roc.data.formats.text import MARKS
from d3roc.data.formats.unpack import MAX_CHUNK_BYTES

MAX_NAMES = 10_000
COMMENTS = ("#", "//", "```")


def _encoding(head: bytes, given: str | None = None) -> str:
    return next((name for mark, name in MARKS if head.startswith(mark)), given or "utf-8")


def opening(head: bytes) -> str:
    """A text's first two characters that are neither blank nor in a comment."""
    lines = head.decode(_encoding(head), "ignore").splitlines()
    return "".join("".join(line.split()) for line in lines if not line.startswith(COMMENTS))[:2]


def _cells(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _cells(member, f"{name}/{key}" if name else key)
    elif isinstance(value, list):
        for i, element in enumerate(value):
            yield from _cells(element, f"{name}[{i}]")
    else:
        yield name, value


def _objects(path: Path, encoding: str | None) -> Iterator[tuple[int, dict[str, Any]]]:
    with path.open("rb") as file:
        encoding = _encoding(file.read(4), encoding)
    with path.open(encoding=encoding, errors="replace") as text:
        for number, line in enumerate(iter(partial(text.readline, MAX_CHUNK_BYTES), ""), 1):
            # Files that were joined have a mark at the start of each.
            if not (content := line.strip("\ufeff\x1a\x1e \t\n")) or line.startswith(COMMENTS):
                continue
            try:
                row = json.loads(content)
            except ValueError:
                if number > 1 and not line.endswith("\n") and len(line) < MAX_CHUNK_BYTES:
                    return warn_cut_short(path)
                row = None
            if not isinstance(row, dict):
                raise Refusal(
                    f"{path}, line {number}: this is no JSON object, and JSON Lines has one on "
                    "each line. Is it damaged? Else `jq -c` writes it so"
                )
            yield number, row


def read_json_lines(path: Path, wanted: Sequence[str], encoding: str | None) -> Table:
    columns: dict[str, list[Any] | None] = {}  # None for those that are not wanted
    lines: list[int] = []
    for number, row in _objects(path, encoding):
        for name, value in _cells(row, ""):
            if name not in columns and count_matches([name], wanted):
                columns[name] = []
            elif len(columns) < MAX_NAMES:
                columns.setdefault(name, None)
            if (cells := columns.get(name)) is not None:
                cells += [None] * (len(lines) - len(cells))
                cells[len(lines) :] = [value]
        lines.append(number)
        limit(path, len(lines), tables.MAX_ROWS, "lines")
    names = list(columns)
    found = {key: columns[names[i]] or [] for key, i in locate(names, wanted, str(path)).items()}
    series = {key: pd.Series(own + [None] * (len(lines) - len(own))) for key, own in found.items()}
    return Table(str(path), series, np.array(lines, dtype=np.intp))
