"""HDF5, and MAT-files of version 7.3, which are HDF5. A dataset is read only if it is wanted."""

from pathlib import Path
from typing import Any

import numpy as np

from d3roc.data.formats import table as tables
from d3roc.data.formats.arrays import from_arrays
from d3roc.data.formats.errors import Refusal, limit, worded
from d3roc.data.formats.table import Query, Table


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

    def add(name: str, item: Any) -> None:
        # MATLAB keeps the contents of cells under "#refs#".
        if not isinstance(item, h5py.Dataset) or name.startswith("#"):
            return
        if h5py.check_dtype(ref=item.dtype) is None and item.attrs.get("MATLAB_class") != b"char":
            for field in item.dtype.names or [None]:
                arrays[f"{name}/{field}" if field else name] = _Unread(item, field, path, unpacked)

    # Links to other files are not followed.
    with h5py.File(path, "r") as file:
        file.visititems(add)
        with worded():
            return from_arrays(arrays, query, path)
