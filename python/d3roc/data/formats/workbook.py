"""Excel workbooks."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from d3roc.data.formats import table as tables
from d3roc.data.formats.errors import Refusal, worded
from d3roc.data.formats.names import count_matches, locate
from d3roc.data.formats.table import Table

MAX_SHEET_ROWS = 2**20  # Excel's own


def read_workbook(path: Path, wanted: Sequence[str]) -> Table:
    """From the sheet with the likeliest header."""
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        headers = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state a wrong size
            rows = list(islice(sheet.iter_rows(values_only=True), tables.HEADER_SEARCH_LINES)) or [
                ()
            ]
            matches = [count_matches(filter(None, row), wanted) for row in rows]
            best = int(np.argmax(matches))
            headers.append((matches[best], best + 1, rows[best], sheet))
        complete = [sheet.title for count, _, _, sheet in headers if count == len(wanted)]
        if len(complete) > 1:
            raise Refusal(
                f"{path}: the sheets {', '.join(complete)} all hold these columns. Save each as "
                "a file, or pass the DataFrames from pandas.read_excel"
            )
        _, line, header, sheet = max(headers, key=lambda found: found[0])
        name = f"{path}, sheet {sheet.title}"
        with worded():
            names = ["" if cell is None else cell for cell in header]
            positions = locate(names, wanted, f"{name}, row {line}")
        # A stray cell far to the right would otherwise pad every row to its column.
        body = sheet.iter_rows(
            min_row=line + 1, max_col=max(positions.values()) + 1, values_only=True
        )
        cells = [[row[i] for i in positions.values()] for row in islice(body, MAX_SHEET_ROWS)]
    columns = {
        key: pd.Series([row[j] for row in cells]).infer_objects() for j, key in enumerate(positions)
    }
    return Table(name, columns, np.arange(len(cells)) + line + 1, "row")
