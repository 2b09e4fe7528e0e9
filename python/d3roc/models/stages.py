"""What may be given once or for each stage, as the rows that the core takes."""

import re
from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.models.hidden import with_hidden

ParameterValues = Mapping[str, ArrayLike]
# As the core has them: "mass", "wind[2]" for an entry of a vector, or "A[0,1]" of a matrix.
_PARAMETER_NAME = re.compile(r"(.*?)(?:\[(\d+)(?:,(\d+))?\])?", re.DOTALL)


class Stages:
    """`steps` is the horizon unless it is given. None stays None.

    Attributes:
        places: For each name that a parameter can be given by, where the functions that take it
            have it in a stage's row.
    """

    def __init__(
        self,
        n: int,
        m: int,
        horizon: int,
        parameters: _core.Parameters,
        positive: Collection[str] = (),
        hidden: int = 0,
    ) -> None:
        self._hidden = hidden
        self._n, self._m, self._horizon, self._positive = n, m, horizon, positive
        self._defaults = np.array(parameters.values)
        self.places = _places(parameters.names, {"A": n * n, "B": n * m})
        for name, (first, *others) in self.places.items():
            for places in others:
                if not np.array_equal(
                    one := self._defaults[first], other := self._defaults[places]
                ):
                    raise ValueError(
                        f"the parameter {name!r} is declared as both {one} and {other}"
                    )

    def states(self, value: ArrayLike | None, name: str, steps: int | None = None) -> Array | None:
        """A row for each stage and for the end, from that or from one row."""
        value = with_hidden(value, self._n, self._hidden) if self._hidden else value
        return _rows(value, name, ((self._horizon if steps is None else steps) + 1, self._n))

    def controls(
        self, value: ArrayLike | None, name: str, steps: int | None = None
    ) -> Array | None:
        """A row for each stage, from that or from one row."""
        return _rows(value, name, (self._horizon if steps is None else steps, self._m))

    def parameter_series(self, given: ParameterValues) -> dict[str, Array]:
        """Each given parameter as rows: one, or one for each of any number of stages."""
        if not isinstance(given, Mapping):
            raise TypeError('parameters must map names to values, such as {"mass": 1.0}')
        series = {}
        for name, value in given.items():
            if name not in self.places:
                known = ", ".join(dict.fromkeys(map(stem, self.places))) or "none"
                raise ValueError(f"parameters has {name!r}, but the problem's are: {known}")
            label, size = f"parameters[{name!r}]", len(self.places[name][0])
            array = _checks.real_array(value, label)
            if name in self._positive and (array <= 0).any():
                raise ValueError(f"{label} must be positive")
            if f"{name}[0,0]" in self.places and array.shape[-2:] == (self._n, size // self._n):
                array = array.reshape(-1, size)
            series[name] = np.atleast_2d(
                _checks.rows(array[:, None] if size == array.ndim == 1 else array, label, size)
            )
        return series

    def parameters(self, given: ParameterValues | None, steps: int | None = None) -> Array | None:
        """All the parameters, with a row for each stage and for the end."""
        if given is None:
            return None
        steps = self._horizon if steps is None else steps
        rows = np.tile(self._defaults, (steps + 1, 1))
        for name, values in self.parameter_series(given).items():
            if len(values) not in (1, steps, steps + 1):
                raise ValueError(
                    f"parameters[{name!r}] must be one value, or {steps} or {steps + 1}, not "
                    f"{len(values)}"
                )
            for place in self.places[name]:
                rows[: len(values), place], rows[len(values) :, place] = values, values[-1]
        return rows


def stem(name: str) -> str:
    """The name of the vector or the matrix that an entry belongs to."""
    return name.rpartition("[")[0] if name.endswith("]") else name


def _places(entries: list[str], matrix_sizes: dict[str, int]) -> dict[str, list[list[int]]]:
    places: dict[str, list[list[int]]] = {}
    matrices: dict[str, list[tuple[int, int, int]]] = {}
    for place, entry in enumerate(entries):
        name, row, column = _PARAMETER_NAME.fullmatch(entry).groups()  # type: ignore[union-attr]
        if column is not None:
            matrices.setdefault(name, []).append((int(row), int(column), place))
        elif row in (None, "0") or name not in places:
            places.setdefault(name, []).append([place])
        else:
            places[name][-1].append(place)
        if row is not None:
            places.setdefault(entry, []).append([place])
    for name, found in matrices.items():
        if len(found) == matrix_sizes.get(name) and name not in places:
            places[name] = [[place for _, _, place in sorted(found)]]
    return places


def in_steps(elapsed: float | None, dt: float | None) -> float:
    """None is one step."""
    if elapsed is None:
        return 1.0
    if dt is None:
        raise ValueError("elapsed is in seconds, so the model needs a dt")
    return _checks.number(elapsed, "elapsed") / dt


def rows_from(series: ArrayLike, first: int, stays: bool = False) -> Array:
    """As many rows from that one on, with the last held. With `stays`, that row alone."""
    rows = np.asarray(series, dtype=float)
    return rows.take(first if stays else first + np.arange(len(rows)), axis=0, mode="clip")


def _rows(value: ArrayLike | None, name: str, shape: tuple[int, int]) -> Array | None:
    if value is None:
        return None
    array = _checks.shaped(value, name, shape[1:], shape)
    return array if array.ndim == 2 else np.tile(array, (shape[0], 1))
