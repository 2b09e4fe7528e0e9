"""MAT-files, up to version 7."""

import io
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from d3roc.data.formats import table as tables
from d3roc.data.formats.arrays import QUATERNION, mentions
from d3roc.data.formats.errors import Refusal
from d3roc.data.formats.names import count_matches

# From "MAT-File Format": the header's length, two types of element, and the classes of array
# that hold other arrays.
HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
CONTAINERS = [1, 2, 3]
BLOCK_BYTES = 2**22
# Each array within a struct or a cell becomes a Python object.
MAX_ARRAYS = 200_000


def read_mat(path: Path, wanted: Sequence[str] | None) -> dict[str, Any]:
    """Only the variables that may hold a wanted column are unpacked. The others are None."""
    from scipy.io import loadmat, whosmat

    listed = whosmat(path)
    names = [name for name, _, _ in listed]
    wanted = names if wanted is None else wanted
    wanted = [key for key in wanted if key in names or key not in QUATERNION]
    is_flat = count_matches(names, wanted) == len(wanted)
    named = [name for name in names if mentions(wanted, name)]
    has_paths = all(any(mentions([key], name) for name in named) for key in wanted)
    structs = [] if is_flat or has_paths else [name for name, _, kind in listed if kind == "struct"]
    chosen = [*named, *structs]
    with path.open("rb") as file:
        _require_room(path, file, [name in chosen for name in names])
    variables = loadmat(path, simplify_cells=True, variable_names=chosen) if chosen else {}
    return {name: variables.get(name) for name in names}


def _require_room(path: Path, file: BinaryIO, is_chosen: list[bool]) -> None:
    """SciPy unpacks a struct whole, and lists no size for it. So its bytes are counted first."""
    mark = file.read(HEADER_BYTES)[-2:]
    if mark not in (b"IM", b"MI"):  # version 4, which has neither compression nor structs
        return
    order = "<" if mark == b"IM" else ">"
    size = arrays = 0
    for chosen in is_chosen:
        kind, length = struct.unpack(f"{order}II", file.read(8))
        end = file.tell() + length
        for block in _blocks(file, length, kind == COMPRESSED) if chosen else ():
            size += len(block)
            arrays += _count_inner_arrays(block, order)
            if size > tables.MAX_UNPACKED_BYTES or arrays > MAX_ARRAYS:
                raise Refusal(
                    f"{path}: its structs unpack to over {tables.MAX_UNPACKED_BYTES >> 20} MiB or "
                    f"{MAX_ARRAYS:,} arrays, which is the limit. Save the columns as variables of "
                    "their own, or with -v7.3"
                )
        file.seek(end)


def _blocks(file: BinaryIO, length: int, is_compressed: bool) -> Iterator[bytes]:
    """An element's array, with its tag, in blocks that start on multiples of eight bytes."""
    if not is_compressed:
        file.seek(-8, io.SEEK_CUR)
        for done in range(0, length + 8, BLOCK_BYTES):
            yield file.read(min(BLOCK_BYTES, length + 8 - done))
        return
    stream, packed = zlib.decompressobj(), file.read(length)
    while block := stream.decompress(packed, BLOCK_BYTES):
        yield block
        packed = stream.unconsumed_tail


def _count_inner_arrays(block: bytes, order: str) -> int:
    """How many arrays the cells and structs that start in this block claim to hold, at least."""
    words = np.frombuffer(block, f"{order}u4", len(block) // 8 * 2).reshape(-1, 2)
    # An array starts with pairs of words: its tag, (6, 8), its flags, a tag, and two dimensions.
    at = np.flatnonzero(words[:-4, 0] == MATRIX)
    at = at[(words[at + 1, 0] == 6) & (words[at + 1, 1] == 8)]
    containers = at[np.isin(words[at + 2, 0] & 0xFF, CONTAINERS)]
    return int(max(len(at), words[containers + 4].astype(float).prod(axis=1).sum()))
