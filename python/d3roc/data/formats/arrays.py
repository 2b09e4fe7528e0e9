"""From named arrays, as MAT-files, HDF5 and archives hold them, to tables."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d3roc.data.formats import table as tables
from d3roc.data.formats.names import (
    ANGLES,
    closest,
    count_matches,
    locate,
    missing,
    parts,
    quaternion_behind,
)
from d3roc.data.formats.table import Query, Table

# Of a matrix. With more on both sides it is an image or a scan.
MAX_COLUMNS = 64
MAX_STRUCTS_LISTED = 100
QUATERNION = ("qw", "qx", "qy", "qz")


def wanted_arrays(query: Query) -> list[str] | None:
    if query.keys is None:
        return None
    has_angle = any(key.casefold().endswith(ANGLES) for key in query.keys)
    return [*query.time, *query.keys, *(QUATERNION if has_angle else [])]


def mentions(wanted: Sequence[str], name: str) -> bool:
    """Whether `name` is one of the wanted columns, or a part of the path to one."""
    steps = [step for key in wanted for step in [key, *re.split(r"[./\[(]", key)]]
    return count_matches([name], steps) > 0


def _flatten(arrays: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each array under its path. The fields of a struct count as arrays."""
    for name, value in arrays.items():
        if isinstance(value, list) and value and all(isinstance(row, Mapping) for row in value):
            value = _by_field(value)
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {key: value[key] for key in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _by_field(structs: list[Mapping[str, Any]]) -> dict[str, Any]:
    """An array of structs, as a row each if their fields are alike, and else by position."""
    rows = [dict(_flatten(struct)) for struct in structs]
    shapes = [{name: np.shape(value) for name, value in row.items()} for row in rows]
    is_small = all(np.prod(shape) <= min(MAX_COLUMNS, len(rows)) for shape in shapes[0].values())
    if is_small and all(each == shapes[0] for each in shapes):
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return {str(i): struct for i, struct in enumerate(structs[:MAX_STRUCTS_LISTED])}


def _shape(array: Any) -> tuple[int, ...]:
    return tuple(size for size in getattr(array, "shape", ()) if size != 1)


class _Vectors:
    """The vectors among the arrays, with a matrix's columns as `name[0]` and on."""

    def __init__(self, arrays: Mapping[str, Any], path: Path) -> None:
        self.path = path
        self.places: dict[str, tuple[Any, int | None]] = {}
        for name, array in _flatten(arrays):
            shape = _shape(array)
            if len(shape) == 2 and min(shape) <= MAX_COLUMNS:
                self.places.update({f"{name}[{i}]": (array, i) for i in range(min(shape))})
            else:
                self.places[name] = (array, None)
        self.names = list(self.places)

    def find(self, key: str) -> list[str]:
        """By its whole path or else by its end; four for an angle of a quaternion."""
        steps, place = parts(key), str(self.path)
        if count_matches(self.names, [key]):
            return [self.names[locate(self.names, [key], place)[key]]]
        ends = [name for name in self.names if parts(name)[-len(steps) :] == steps]
        if len({parts(name) for name in ends}) == 1:
            return [closest(key, ends, place)]
        if len(ends) > 1:
            raise ValueError(f"{place}: {key!r} could be {' or '.join(ends[:5])}; give its path")
        if found := ends or quaternion_behind(key, self.names):
            return found
        if any(parts(name)[-len(steps) - 1 :] == (*steps, "0") for name in self.names):
            raise ValueError(f"{place}: {key!r} must be a vector; name a column, as in '{key}[0]'")
        raise missing(key, self.names, place)

    def clock_of(self, name: str, time: str) -> str | None:
        """The time in the column's own struct, or in the nearest around it."""
        known = {parts(each): each for each in self.names}
        for depth in range(len(parts(name)) - 1, 0, -1):
            if found := known.get((*parts(name)[:depth], *parts(time))):
                return found
        return None

    def read(self, name: str) -> Any:
        array, column = self.places[name]
        values = np.atleast_1d(np.squeeze(np.asarray(array)))
        if column is not None:
            values = values[:, column] if len(values) >= values.shape[1] else values[column]
        if values.ndim != 1:
            raise ValueError(f"{self.path}: {name!r} must be a vector, not of shape {values.shape}")
        return values.astype(str if values.dtype.kind == "S" else values.dtype.newbyteorder("="))

    def length(self, name: str) -> int:
        array, column = self.places[name]
        is_vector = column is not None or len(_shape(array)) == 1
        return max(_shape(array)) if is_vector else 0

    def table(self, time: tuple[str, ...], sources: dict[str, list[str]]) -> Table:
        names = [*time, *(name for each in sources.values() for name in each)]
        columns = {name: self.read(name) for name in names}
        lengths = {name: len(values) for name, values in columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"{self.path}: the columns differ in length: {lengths}")
        table = tables.from_frame(pd.DataFrame(columns), list(columns), str(self.path))
        table.time, table.sources = time, sources
        return table


def from_arrays(arrays: Mapping[str, Any], query: Query, path: Path) -> list[Table]:
    vectors = _Vectors(arrays, path)
    if query.keys is None:
        return _everything(vectors, query)
    groups: dict[tuple[str, ...], dict[str, list[str]]] = {}
    for key in query.keys:
        names = vectors.find(key)
        time = tuple(vectors.clock_of(names[0], t) or vectors.find(t)[0] for t in query.time)
        groups.setdefault(time, {})[key] = names
    return [vectors.table(time, sources) for time, sources in groups.items()]


def _everything(vectors: _Vectors, query: Query) -> list[Table]:
    """A table for each length, on the clock that was named or else on one that looks like it."""
    groups: dict[int, list[str]] = {}
    for name in vectors.names:
        if vectors.length(name) > 1:
            groups.setdefault(vectors.length(name), []).append(name)
    found = []
    for names in groups.values():
        named = [n for t in query.time for n in names if parts(n)[-len(parts(t)) :] == parts(t)]
        likely = [name for name in names if re.search("time|stamp", name, re.IGNORECASE)]
        time = tuple(named[: len(query.time)] or likely[:1])
        found.append(vectors.table(time, {name: [name] for name in names}))
    return found
