"""The wanted columns of a log, not yet parsed, and how to point at a place in it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d3roc._checks import Indices
from d3roc.data.formats.declared_units import Unit
from d3roc.data.formats.names import count_matches, locate

MAX_ROWS = 20_000_000
MAX_BYTES = 2 * 2**30
# Of what has to be unpacked whole, though only a part of it may be wanted.
MAX_UNPACKED_BYTES = 512 * 2**20
HEADER_SEARCH_LINES = 200


@dataclass
class Table:
    """Columns on one clock.

    `lines` has each row's number as its user would count it, and `unit` their word for it.
    `time` names the clock's columns, and `stamp` that of the messages' own stamps, if any.
    `sources` gives each wanted name its column, or the four of a quaternion.
    `units` has those that the log declares, if they are not SI, and `remark` says why fields are
    missing.
    """

    name: str
    columns: dict[str, "pd.Series[Any]"]
    lines: Indices
    unit: str = "line"
    dropped: Counter[str] = field(default_factory=Counter)
    sources: dict[str, list[str]] = field(default_factory=dict)
    time: tuple[str, ...] = ()
    time_unit: str | None = None
    stamp: str | None = None
    units: dict[str, Unit] = field(default_factory=dict)
    remark: str = ""

    def place(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[row]}"

    def drop(self, rows: Any, cause: str) -> None:
        mask = np.asarray(rows, dtype=bool)
        if mask.any():
            self.dropped[cause] += int(mask.sum())
            self.columns = {key: column[~mask] for key, column in self.columns.items()}
            self.lines = self.lines[~mask]


@dataclass(frozen=True)
class Query:
    """What is wanted of a log. `keys` of None asks for all that it holds."""

    keys: Sequence[str] | None
    time: tuple[str, ...] = ("t",)
    encoding: str | None = None
    definitions: tuple[Path, ...] = ()

    @property
    def names_a_clock(self) -> bool:
        return self.time != ("t",)


def require_size(name: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"{name} has {size:,} {unit}, and the limit is {limit:,}: split the log")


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
