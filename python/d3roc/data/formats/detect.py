"""Tells the format of a log, and opens it. Nothing here unpickles."""

import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from d3roc.data.formats import bags, dataflash, mdf, tlog
from d3roc.data.formats import table as tables
from d3roc.data.formats.arrays import from_arrays, wanted_arrays
from d3roc.data.formats.errors import guarded, limit, require_library
from d3roc.data.formats.hdf5 import is_hdf5, read_hdf5
from d3roc.data.formats.json_lines import opening, read_json_lines
from d3roc.data.formats.mat import read_mat
from d3roc.data.formats.npz import read_npz
from d3roc.data.formats.parquet import read_feather, read_parquet
from d3roc.data.formats.sheets import from_sheet
from d3roc.data.formats.table import Query, Table
from d3roc.data.formats.text import read_text
from d3roc.data.formats.ulog import read_ulog
from d3roc.data.formats.unpack import ZSTD_MARK
from d3roc.data.formats.workbook import read_workbook

HEAD_BYTES = 4096
USUAL = "save it as CSV, xlsx, Parquet, .mat or .npz"
# What each is, and the way to read it.
REFUSED = {
    b"\x80\x02": ("a pickle, which could run code", USUAL),
    b"\x80\x03": ("a pickle, which could run code", USUAL),
    b"\x80\x04": ("a pickle, which could run code", USUAL),
    b"\x80\x05": ("a pickle, which could run code", USUAL),
    b"\xd0\xcf\x11\xe0": ("an old or encrypted Excel file", USUAL),
    b"\x1f\x8b": ("compressed", "unpack it with gunzip"),
    ZSTD_MARK: ("compressed", "unpack it with unzstd"),
    b"\xfd7zXZ": ("compressed", "unpack it with unxz"),
    b"\x93NUMPY": ("a single array, without column names", USUAL),
    b"WPILOG": ("a WPILOG", "export it as CSV or MCAP with AdvantageScope"),
    b"FMT, 128,": ("an ArduPilot log as text", "give the .bin that it was made from"),
    b"H Product:Blackbox": ("a Betaflight log", "convert it to CSV with blackbox_decode"),
    b"LOGG": ("a Vector BLF log", "convert it to .mf4 with python-can's can_logconvert"),
    b"TDSm": ("a TDMS file", "convert it to HDF5 with npTDMS's TdmsFile.as_hdf"),
    b"FEA1": ("a Feather file of version 1", "read it with pandas, and give the DataFrame"),
    b"#ROSRECORD": ("a ROS bag of an old version", "convert it with `rosbag fix`"),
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
        head = file.read(HEAD_BYTES)
    if head.startswith(b"MATLAB 7.3") or is_hdf5(log):
        what = "a version 7.3 MAT-file" if head.startswith(b"MATLAB") else "an HDF5 file"
        require_library("h5py", log, what)
        return guarded(log, read_hdf5, query)
    tables.require_size(str(log), log.stat().st_size, tables.MAX_BYTES, "bytes")
    return _open_whole(log, head, query)


def _open_whole(path: Path, head: bytes, query: Query) -> list[Table]:
    """The formats whose size is limited."""
    for mark, (what, way) in REFUSED.items():
        if head.startswith(mark) and not head.startswith((b"LOGGE", b"LOGGI")):
            raise ValueError(f"{path} is {what}: {way}")
    for fits, library, extra, what, read in (
        (head.startswith(b"ULog\x01\x12\x35"), "pyulog", "logs", "a PX4 ULog", read_ulog),
        (
            head.startswith(dataflash.MARK),
            "pymavlink",
            "mavlink",
            "an ArduPilot log",
            dataflash.read_dataflash,
        ),
        (tlog.is_tlog(head), "pymavlink", "mavlink", "a MAVLink log", tlog.read_tlog),
        (head.startswith(mdf.MARKS), "asammdf", "mdf", "an MDF file", mdf.read_mdf),
    ):
        if fits:
            require_library(library, path, what, extra)
            return guarded(path, read, query)
    for mark, what, load in (
        (b"PAR1", "Parquet", read_parquet),
        (b"ARROW1", "Feather", read_feather),
    ):
        if head.startswith(mark):
            require_library("pyarrow", path, f"a {what} file", "parquet")
            return from_sheet(partial(_read_frame, path, load), query)
    if head.startswith(b"PK\x03\x04"):
        return _read_archive(path, query)
    if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return from_arrays(guarded(path, read_mat, wanted_arrays(query)), query, path)
    if opening(head) == "[{":
        raise ValueError(f"{path} is a JSON array: `jq -c '.[]'` turns it into JSON Lines")
    if opening(head) in ('{"', "{}"):
        return from_sheet(lambda keys: guarded(path, read_json_lines, keys, query.encoding), query)
    return from_sheet(partial(read_text, path, encoding=query.encoding), query)


def _read_frame(path: Path, load: Callable[..., pd.DataFrame], keys: Sequence[str]) -> Table:
    return tables.from_frame(guarded(path, load, keys), keys, str(path))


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
