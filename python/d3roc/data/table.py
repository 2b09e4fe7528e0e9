"""The wanted columns of a log, not yet parsed, and how to point at a place in it."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from d3roc._checks import Indices

MAX_ROWS = 20_000_000
MAX_BYTES = 2 * 2**30
# Of what has to be unpacked whole, though only a part of it may be wanted.
MAX_UNPACKED_BYTES = 512 * 2**20
HEADER_SEARCH_LINES = 200


@dataclass
class Table:
    """`lines` has each row's number as its user would count it, and `unit` their word for it."""

    name: str
    columns: dict[str, "pd.Series[Any]"]
    lines: Indices
    unit: str = "line"
    dropped: Counter[str] = field(default_factory=Counter)

    def place(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[row]}"

    def drop(self, rows: Any, cause: str) -> None:
        mask = np.asarray(rows, dtype=bool)
        if mask.any():
            self.dropped[cause] += int(mask.sum())
            self.columns = {key: column[~mask] for key, column in self.columns.items()}
            self.lines = self.lines[~mask]


def require_size(name: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"{name} has {size:,} {unit}, and the limit is {limit:,}: split the log")


def normalize(name: object) -> str:
    """A column's name without case, spacing, quotes or a comment mark."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_\ufeff\u200b]+", "", text).lstrip("#%/").strip("\"'")


def count_matches(header: Iterable[object], wanted: Sequence[str]) -> int:
    present = {normalize(cell) for cell in header}
    return sum(normalize(name) in present for name in wanted)


def locate(header: Sequence[object], wanted: Sequence[str], place: str) -> dict[str, int]:
    """The position of each wanted column. An exact name wins over one that is merely alike."""
    names = [str(cell).strip() for cell in header]
    positions = {}
    for name in wanted:
        exact = [i for i, cell in enumerate(names) if cell == name]
        found = exact or [i for i, cell in enumerate(names) if normalize(cell) == normalize(name)]
        if len(found) > 1:
            raise ValueError(f"{place}: more than one column is called {name!r}; rename one")
        if not found:
            close = difflib.get_close_matches(name, names, n=1)
            listed = ", ".join(repr(cell[:40]) for cell in names[:30]) or "none"
            raise ValueError(
                f"{place}: there is no column {name!r}"
                + (f" (did you mean {close[0]!r}?)" if close else "")
                + f". The columns are {listed}; choose with time=, state= and control="
            )
        positions[name] = found[0]
    return positions


def from_frame(frame: pd.DataFrame, wanted: Sequence[str], name: str) -> Table:
    require_size(name, len(frame), MAX_ROWS, "rows")
    is_row_number = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    if count_matches(frame.columns, wanted) < len(wanted) and not is_row_number:
        # Time is often the index; an unnamed one of dates stands for the first wanted column.
        is_time = frame.index.name is None and frame.index.dtype.kind in "mM"
        frame = frame.rename_axis(wanted[0]) if is_time else frame
        frame = frame.reset_index(allow_duplicates=True)
    positions = locate(list(frame.columns), wanted, name)
    columns = {key: _plain(frame.iloc[:, i]) for key, i in positions.items()}
    return Table(name, columns, np.arange(len(frame)), "row")


def _plain(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """With NumPy's types in place of Arrow's and of categories, which lack methods that we use."""
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        column = pyarrow.array(column).to_pandas()
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    return column
