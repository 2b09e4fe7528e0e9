"""Tells the format of a log, and opens it. Nothing here unpickles."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

from d3roc.data import table as tables
from d3roc.data.formats.arrays import from_arrays
from d3roc.data.formats.errors import guarded, limit
from d3roc.data.formats.mat import read_mat
from d3roc.data.formats.npz import read_npz
from d3roc.data.formats.parquet import read_parquet
from d3roc.data.formats.text import read_text
from d3roc.data.formats.workbook import read_workbook
from d3roc.data.table import Table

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


def open_table(path: Path, wanted: Sequence[str], encoding: str | None) -> Table:
    """The format is told from the content, since suffixes are often wrong."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: list the logs in it")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a pipe or a device: save the log as a file")
    tables.require_size(str(path), path.stat().st_size, tables.MAX_BYTES, "bytes")
    with path.open("rb") as file:
        head = file.read(16)
    for mark, what in REFUSED.items():
        if head.startswith(mark):
            raise ValueError(f"{path} is {what}: save it as CSV, xlsx, Parquet, .mat or .npz")
    if head.startswith(b"PK\x03\x04"):
        return _read_archive(path, wanted)
    if head.startswith(b"PAR1"):
        return tables.from_frame(guarded(path, read_parquet, wanted), wanted, str(path))
    if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return from_arrays(guarded(path, read_mat, wanted), wanted, path)
    return read_text(path, wanted, encoding)


def _read_archive(path: Path, wanted: Sequence[str]) -> Table:
    members = guarded(path, _members)
    if any(name.startswith("xl/") for name in members):
        limit(path, sum(members.values()), tables.MAX_UNPACKED_BYTES, "bytes when unpacked")
        table: Table = guarded(path, read_workbook, wanted)
        return table
    if all(name.endswith(".npy") for name in members):
        return from_arrays(guarded(path, read_npz, wanted), wanted, path)
    raise ValueError(f"{path} is a zip archive, but neither xlsx nor npz: unpack or convert it")


def _members(path: Path) -> dict[str, int]:
    with zipfile.ZipFile(path) as archive:
        return {info.filename: info.file_size for info in archive.infolist()}
