"""Excel workbooks."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d3roc.data import table as tables
from d3roc.data.formats.errors import Refusal
from d3roc.data.table import Table


def read_workbook(path: Path, wanted: Sequence[str]) -> tuple[str, int, list[tuple[Any, ...]]]:
    """The sheet with the likeliest header: its name, that header's row, and the rows from it on."""
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        headers = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state a wrong size
            rows = islice(sheet.iter_rows(values_only=True), tables.HEADER_SEARCH_LINES)
            matches = [tables.count_matches(row, wanted) for row in rows] or [0]
            headers.append((max(matches), int(np.argmax(matches)), sheet))
        complete = [sheet.title for count, _, sheet in headers if count == len(wanted)]
        if len(complete) > 1:
            raise Refusal(
                f"{path}: the sheets {', '.join(complete)} all hold these columns. Save each as "
                "a file, or pass the DataFrames from pandas.read_excel"
            )
        _, row, sheet = max(headers, key=lambda header: header[0])
        cells = list(sheet.iter_rows(min_row=row + 1, values_only=True))
    return f"{path}, sheet {sheet.title}", row + 1, cells


def from_sheet(name: str, line: int, rows: list[tuple[Any, ...]], wanted: Sequence[str]) -> Table:
    header = ["" if cell is None else cell for cell in rows[0]] if rows else []
    columns = {
        key: pd.Series([row[i] if i < len(row) else None for row in rows[1:]]).infer_objects()
        for key, i in tables.locate(header, wanted, f"{name}, row {line}").items()
    }
    return Table(name, columns, np.arange(len(rows) - 1) + line + 1, "row")
