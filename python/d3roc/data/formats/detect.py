"""Tells the format of a log, and opens it. Nothing here unpickles."""

import zipfile
from functools import partial
from pathlib import Path

import pandas as pd

from d3roc.data.formats import bags
from d3roc.data.formats import table as tables
from d3roc.data.formats.arrays import from_arrays, wanted_arrays
from d3roc.data.formats.errors import guarded, limit, require_library
from d3roc.data.formats.hdf5 import read_hdf5
from d3roc.data.formats.mat import read_mat
from d3roc.data.formats.npz import read_npz
from d3roc.data.formats.parquet import read_parquet
from d3roc.data.formats.sheets import from_sheet
from d3roc.data.formats.table import Query, Table
from d3roc.data.formats.text import read_text
from d3roc.data.formats.ulog import read_ulog
from d3roc.data.formats.workbook import read_workbook

REFUSED = {
    b"\x80\x02": "a pickle, which could run code",
    b"\x80\x03": "a pickle, which could run code",
    b"\x80\x04": "a pickle, which could run code",
    b"\x80\x05": "a pickle, which could run code",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"\x1f\x8b": "compressed",
    b"\x93NUMPY": "a single array, without column names",
}


def open_log(log: Path | pd.DataFrame, query: Query, label: str = "DataFrame") -> list[Table]:
    """A table for each clock. The format is told from the content, as suffixes are often wrong."""
    if isinstance(log, pd.DataFrame):
        return from_sheet(lambda wanted: tables.from_frame(log, wanted, label), query)
    if log.exists() and not (log.is_file() or log.is_dir()):
        raise ValueError(f"{log} is a pipe or a device: save the log as a file")
    if files := bags.storage_files(log):
        require_library("rosbags", log, "a ROS bag")
        return guarded(log, bags.read_bag, files, query)
    if log.is_dir():
        raise IsADirectoryError(f"{log} is a folder, and no ROS 2 bag: list the logs in it")
    with log.open("rb") as file:
        head = file.read(16)
    if head.startswith((b"\x89HDF", b"MATLAB 7.3")):
        what = "a version 7.3 MAT-file" if head.startswith(b"MATLAB") else "an HDF5 file"
        require_library("h5py", log, what)
        return guarded(log, read_hdf5, query)
    tables.require_size(str(log), log.stat().st_size, tables.MAX_BYTES, "bytes")
    return _open_whole(log, head, query)


def _open_whole(path: Path, head: bytes, query: Query) -> list[Table]:
    """The formats that are not read as a stream."""
    for mark, what in REFUSED.items():
        if head.startswith(mark):
            raise ValueError(f"{path} is {what}: save it as CSV, xlsx, Parquet, .mat or .npz")
    if head.startswith(b"ULog\x01\x12\x35"):
        require_library("pyulog", path, "a PX4 ULog")
        return guarded(path, read_ulog, query)
    if head.startswith(b"PK\x03\x04"):
        return _read_archive(path, query)
    if head.startswith(b"PAR1"):
        return from_sheet(
            lambda keys: tables.from_frame(guarded(path, read_parquet, keys), keys, str(path)),
            query,
        )
    if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return from_arrays(guarded(path, read_mat, wanted_arrays(query)), query, path)
    return from_sheet(partial(read_text, path, encoding=query.encoding), query)


def _read_archive(path: Path, query: Query) -> list[Table]:
    members = guarded(path, _members)
    if any(name.startswith("xl/") for name in members):
        limit(path, sum(members.values()), tables.MAX_UNPACKED_BYTES, "bytes when unpacked")
        return from_sheet(partial(guarded, path, read_workbook), query)
    if all(name.endswith(".npy") for name in members):
        return from_arrays(guarded(path, read_npz, wanted_arrays(query)), query, path)
    raise ValueError(f"{path} is a zip archive, but neither xlsx nor npz: unpack or convert it")


def _members(path: Path) -> dict[str, int]:
    with zipfile.ZipFile(path) as archive:
        return {info.filename: info.file_size for info in archive.infolist()}
