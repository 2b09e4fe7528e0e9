"""HDF5, and MAT-files of version 7.3, which are HDF5. A dataset is read only if it is wanted."""

from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from d3roc.data.formats import table as tables
from d3roc.data.formats.arrays import from_arrays
from d3roc.data.formats.errors import Refusal, limit, worded
from d3roc.data.formats.table import Query, Table

MARK = b"\x89HDF\r\n\x1a\n"
MAX_NAMES = 100_000
MAX_LINKS = 16  # in a row, as in the library


def is_hdf5(path: Path) -> bool:
    """A block of the user's may come first, of 512 bytes times a power of two."""
    with path.open("rb") as file:
        for start in (0, *(512 << i for i in range((path.stat().st_size // 512).bit_length()))):
            file.seek(start)
            if file.read(len(MARK)) == MARK:
                return True
    return False


def _stays_in_file(group: Any, name: str) -> bool:
    """False also for a link that leads nowhere or in a circle."""
    import h5py

    steps, links = [name], 0
    while steps:
        step = steps.pop(0)
        if step in ("", "."):
            continue
        link = group.get(step, getlink=True) if isinstance(group, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            group = group[step]
        elif isinstance(link, h5py.SoftLink) and (links := links + 1) <= MAX_LINKS:
            group = group.file if link.path.startswith("/") else group
            steps[:0] = link.path.split("/")
        else:
            return False
    return True


class _Unread:
    """A dataset, or a field of one, that NumPy reads when it needs to."""

    def __init__(self, dataset: Any, field: str | None, path: Path, unpacked: list[int]) -> None:
        self.dataset, self.field, self.path, self.unpacked = dataset, field, path, unpacked
        self.shape = (dataset.shape or ()) + (dataset.dtype[field].shape if field else ())
        self.values: Any = None

    def __array__(self, *_: Any, **__: Any) -> Any:
        dataset, path = self.dataset, self.path
        if self.values is None:
            if dataset.external or dataset.is_virtual:
                raise Refusal(f"{path}: {dataset.name} is kept in other files; copy it in")
            limit(path, max(self.shape, default=1), tables.MAX_ROWS, "rows")
            chunk = int(np.prod(dataset.chunks or 0, dtype=float)) * dataset.dtype.itemsize
            limit(path, chunk, tables.MAX_UNPACKED_BYTES, "bytes in a chunk")
            self.unpacked.append(dataset.nbytes // len(dataset.dtype.names or "1"))
            limit(path, sum(self.unpacked), tables.MAX_BYTES, "bytes when unpacked")
            is_text = dataset.dtype.kind == "O" and dataset.dtype.metadata.get("vlen")
            source = dataset.fields(self.field) if self.field else dataset
            self.values = np.asarray((source.asstr() if is_text else source)[()])
        return self.values


def read_hdf5(path: Path, query: Query) -> list[Table]:
    import h5py

    arrays: dict[str, Any] = {}
    unpacked: list[int] = []
    visits = count(1)

    def add(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset):
            return
        if h5py.check_dtype(ref=item.dtype) is None and item.attrs.get("MATLAB_class") != b"char":
            for field in item.dtype.names or [None]:
                arrays[f"{name}/{field}" if field else name] = _Unread(item, field, path, unpacked)

    def visit(group: Any, prefix: str, around: list[Any]) -> None:
        """Links to other files are not followed, nor those back to a group around."""
        for name in group:
            limit(path, next(visits), MAX_NAMES, "names, with those of its links")
            # MATLAB keeps the contents of cells under "#refs#".
            if name.startswith("#") or not _stays_in_file(group, name):
                continue
            item = group.get(name)
            if isinstance(item, h5py.Group) and item not in around:
                visit(item, f"{prefix}{name}/", [*around, item])
            add(prefix + name, item)

    with h5py.File(path, "r") as file:
        visit(file, "", [file["/"]])
        with worded():
            return from_arrays(arrays, query, path)
