"""NumPy's archives."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from d3roc.data.formats import table as tables
from d3roc.data.formats.arrays import mentions
from d3roc.data.formats.errors import Refusal, limit


def read_npz(path: Path, wanted: Sequence[str] | None) -> dict[str, Any]:
    """Only arrays that are wanted, or have a wanted field, are unpacked. The others are None."""
    arrays: dict[str, Any] = {}
    unpacked = 0
    with zipfile.ZipFile(path) as archive:
        wanted = archive.namelist() if wanted is None else wanted
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            is_named = mentions(wanted, name)
            limit(
                path,
                unpacked + is_named * member.file_size,
                tables.MAX_BYTES,
                "bytes when unpacked",
            )
            shape, dtype = _header(archive, member)
            if not is_named and not any(mentions(wanted, field) for field in dtype.names or ()):
                arrays[name] = dict.fromkeys(dtype.names) if dtype.names else None
                continue
            if dtype.hasobject:
                raise Refusal(f"{path}: {name!r} is pickled; save it as numbers")
            unpacked += math.prod(shape) * dtype.itemsize
            limit(path, unpacked, tables.MAX_BYTES, "bytes when unpacked")
            limit(path, max(shape, default=1), tables.MAX_ROWS, "rows")
            with archive.open(member) as file:
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays


def _header(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo
) -> tuple[tuple[int, ...], np.dtype[Any]]:
    with archive.open(member) as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0
            if is_first_version
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(file)
    return shape, dtype
