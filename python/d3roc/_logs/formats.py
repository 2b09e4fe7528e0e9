"""Opens a log of any format. Nothing here unpickles."""

import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d3roc._logs import table as tables
from d3roc._logs.table import Table
from d3roc._logs.text import read_text

MAX_SHEET_BYTES = 512 * 2**20
REFUSED = {
    b"\x80\x02": "a pickle, which could run code",
    b"\x80\x03": "a pickle, which could run code",
    b"\x80\x04": "a pickle, which could run code",
    b"\x80\x05": "a pickle, which could run code",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"\x1f\x8b": "compressed",
    b"\x93NUMPY": "a single array, without column names",
    b"MATLAB 7.3": "a version 7.3 MAT-file (in MATLAB, save with -v7)",
    b"\x89HDF": "an HDF5 file",
}


class _Refusal(ValueError):
    """An error that is already worded for the user."""


def open_table(path: Path, wanted: Sequence[str], encoding: str | None) -> Table:
    """The format is told from the content, since suffixes are often wrong."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: list the logs in it")
    tables.require_size(str(path), path.stat().st_size, tables.MAX_BYTES, "bytes")
    with path.open("rb") as file:
        head = file.read(16)
    for mark, what in REFUSED.items():
        if head.startswith(mark):
            raise ValueError(f"{path} is {what}: save it as CSV, xlsx, Parquet, .mat or .npz")
    if head.startswith(b"PK\x03\x04"):
        return _read_archive(path, wanted)
    if head.startswith(b"PAR1"):
        return tables.from_frame(_guarded(path, _parquet, wanted), wanted, str(path))
    if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return _from_arrays(_guarded(path, _mat), wanted, path)
    return read_text(path, wanted, encoding)


def _guarded(path: Path, load: Callable[..., Any], *arguments: Any) -> Any:
    """The libraries raise errors of many kinds on a damaged file, and none names it."""
    try:
        return load(path, *arguments)
    except (_Refusal, ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"{path} cannot be read; is it damaged or cut short? ({error})") from error


def _limit(path: Path, size: int, limit: int, unit: str) -> None:
    try:
        tables.require_size(str(path), size, limit, unit)
    except ValueError as error:
        raise _Refusal(error) from None


def _read_archive(path: Path, wanted: Sequence[str]) -> Table:
    members = _guarded(path, _members)
    if any(name.startswith("xl/") for name in members):
        _limit(path, sum(members.values()), MAX_SHEET_BYTES, "bytes when unpacked")
        name, line, rows = _guarded(path, _workbook, wanted)
        return _from_sheet(name, line, rows, wanted)
    if all(name.endswith(".npy") for name in members):
        _limit(path, sum(members.values()), tables.MAX_BYTES, "bytes when unpacked")
        return _from_arrays(_guarded(path, _npz, wanted), wanted, path)
    raise ValueError(f"{path} is a zip archive, but neither xlsx nor npz: unpack or convert it")


def _members(path: Path) -> dict[str, int]:
    with zipfile.ZipFile(path) as archive:
        return {info.filename: info.file_size for info in archive.infolist()}


def _workbook(path: Path, wanted: Sequence[str]) -> tuple[str, int, list[tuple[Any, ...]]]:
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
            raise _Refusal(
                f"{path}: the sheets {', '.join(complete)} all hold these columns. Save each as "
                "a file, or pass the DataFrames from pandas.read_excel"
            )
        _, row, sheet = max(headers, key=lambda header: header[0])
        cells = list(sheet.iter_rows(min_row=row + 1, values_only=True))
    return f"{path}, sheet {sheet.title}", row + 1, cells


def _from_sheet(name: str, line: int, rows: list[tuple[Any, ...]], wanted: Sequence[str]) -> Table:
    header = ["" if cell is None else cell for cell in rows[0]] if rows else []
    columns = {
        key: pd.Series([row[i] if i < len(row) else None for row in rows[1:]]).infer_objects()
        for key, i in tables.locate(header, wanted, f"{name}, row {line}").items()
    }
    return Table(name, columns, np.arange(len(rows) - 1) + line + 1, "row")


def _parquet(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ImportError(f"reading {path} needs pyarrow: pip install pyarrow") from None
    with parquet.ParquetFile(path) as file:
        _limit(path, file.metadata.num_rows, tables.MAX_ROWS, "rows")
        names = file.schema_arrow.names
        chosen = [name for name in names if tables.count_matches([name], wanted)]
        is_complete = tables.count_matches(chosen, wanted) == len(wanted)
        frame: pd.DataFrame = file.read(chosen if is_complete else None).to_pandas()
    return frame


def _npz(path: Path, wanted: Sequence[str]) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                if tables.count_matches([name], wanted):
                    raise _Refusal(f"{path}: {name!r} is pickled; save it as numbers") from None
    return arrays


def _mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    numbers = sum(int(np.prod(shape, dtype=float)) for _, shape, _ in whosmat(path))
    _limit(path, 8 * numbers, tables.MAX_BYTES, "bytes when unpacked")
    variables = loadmat(path, simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _flatten(arrays: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str, Any]]:
    """Each array's full name, its own name, and itself. The fields of a struct count as arrays."""
    for name, value in arrays.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {key: value[key] for key in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, name, value


def _from_arrays(arrays: Mapping[str, Any], wanted: Sequence[str], path: Path) -> Table:
    flat = list(_flatten(arrays))
    names = [full if tables.count_matches([full], wanted) else own for full, own, _ in flat]
    columns = {}
    for key, i in tables.locate(names, wanted, str(path)).items():
        values = np.atleast_1d(np.squeeze(flat[i][2]))
        if values.ndim != 1:
            raise ValueError(f"{path}: {key!r} must be a vector, not of shape {values.shape}")
        columns[key] = values.astype(
            str if values.dtype.kind == "S" else values.dtype.newbyteorder("=")
        )
    lengths = {key: len(values) for key, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"{path}: the columns differ in length: {lengths}")
    return tables.from_frame(pd.DataFrame(columns), wanted, str(path))
