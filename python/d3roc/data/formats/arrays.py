"""From named arrays, as MAT-files and archives hold them, to a table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d3roc.data import table as tables
from d3roc.data.table import Table


def mentions(wanted: Sequence[str], name: str) -> bool:
    """Whether `name` is one of the wanted columns, or a part of the path to one."""
    parts = [part for key in wanted for part in [key, *re.split(r"[./\[(]", key)]]
    return tables.count_matches([name], parts) > 0


def _flatten(arrays: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str, Any]]:
    """Each array's full name, its own name, and itself. The fields of a struct count as arrays."""
    for name, value in arrays.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {key: value[key] for key in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, name, value


def from_arrays(arrays: Mapping[str, Any], wanted: Sequence[str], path: Path) -> Table:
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
