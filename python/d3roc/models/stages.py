"""What may be given once or for each stage, as the rows that the core takes."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array

ParameterValues = Mapping[str, ArrayLike]
# As the core has them: "mass", or "wind[2]" for an entry of a vector.
_PARAMETER_NAME = re.compile(r"(.*?)(?:\[(\d+)\])?", re.DOTALL)


class Stages:
    """`steps` is the horizon unless it is given. None stays None."""

    def __init__(self, n: int, m: int, horizon: int, parameters: _core.Parameters) -> None:
        self._n, self._m, self._horizon = n, m, horizon
        self._usual = np.array(parameters.values)
        blocks: list[tuple[str, list[int]]] = []
        for place, entry in enumerate(parameters.names):
            name, index = _PARAMETER_NAME.fullmatch(entry).groups()  # type: ignore[union-attr]
            if index in (None, "0") or not blocks:
                blocks.append((name, []))
            blocks[-1][1].append(place)
        # Where the functions that take each parameter have it in a stage's row.
        self.places: dict[str, list[list[int]]] = {}
        for name, places in blocks:
            known = self.places.setdefault(name, [])
            known.append(places)
            usual, values = self._usual[known[0]], self._usual[places]
            if not np.array_equal(usual, values):
                raise ValueError(f"the parameter {name!r} is declared as both {usual} and {values}")

    def states(self, value: ArrayLike | None, name: str, steps: int | None = None) -> Array | None:
        """A row for each stage and for the end, from that or from one row."""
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
                known = ", ".join(self.places) or "none"
                raise ValueError(f"parameters has {name!r}, but the problem's are: {known}")
            label, size = f"parameters[{name!r}]", len(self.places[name][0])
            array = _checks.real_array(value, label)
            series[name] = np.atleast_2d(
                _checks.rows(array[:, None] if size == array.ndim == 1 else array, label, size)
            )
        return series

    def parameters(self, given: ParameterValues | None, steps: int | None = None) -> Array | None:
        """All the parameters, with a row for each stage and for the end."""
        if given is None:
            return None
        steps = self._horizon if steps is None else steps
        rows = np.tile(self._usual, (steps + 1, 1))
        for name, values in self.parameter_series(given).items():
            if len(values) not in (1, steps, steps + 1):
                raise ValueError(
                    f"parameters[{name!r}] must be one value, or {steps} or {steps + 1}, not "
                    f"{len(values)}"
                )
            for place in self.places[name]:
                rows[: len(values), place], rows[len(values) :, place] = values, values[-1]
        return rows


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
