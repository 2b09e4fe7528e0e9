"""CasADi's interpolants of one or two inputs, rewritten as polynomials with looked-up coefficients.

CasADi can differentiate those, and the core can run them.
"""

import itertools
import math
import re
from typing import Any

import numpy as np

from d3roc._checks import Array

# A look-up is written floor(fmod(position, LOOK_UP_MARK)). That has the right derivative, zero,
# and `record` knows it by this number.
LOOK_UP_MARK = 2.0**52 + 0xD3
MAX_NUMBERS = 2_000_000

# An interpolant does not tell its grid, but the C code that it generates does: as the arguments
# (dimensions, knots, offsets) of one of these calls, with the degrees next for a B-spline.
_LINEAR = re.compile(r"interpn\)?\(res\[0\], *\d+, *(\w+), *(\w+),")
_SPLINE = re.compile(r"nd_boor_eval\)?\([^,]+, *\d+, *(casadi_\w+), *(\w+), *(\w+),")


class Tables:
    def __init__(self) -> None:
        self.numbers: list[float] = []
        self._known: dict[str, _Table] = {}

    def inline(self, function: Any, name: str, arguments: list[Any]) -> Any:
        """`function(*arguments)`, replayed one operation at a time."""
        import casadi

        nodes, work = function.instructions_sx(), {}
        results = [casadi.SX(function.sparsity_out(i), 0) for i in range(function.n_out())]
        for i in range(function.n_instructions()):
            operation = function.instruction_id(i)
            sources, targets = function.instruction_input(i), function.instruction_output(i)
            if operation == casadi.OP_CONST:
                work[targets[0]] = casadi.SX(function.instruction_constant(i))
            elif operation == casadi.OP_INPUT:
                work[targets[0]] = arguments[sources[0]].nz[sources[1]]
            elif operation == casadi.OP_OUTPUT:
                results[targets[0]].nz[targets[1]] = work[sources[0]]
            elif operation == casadi.OP_CALL:
                table = self._table(nodes[i].which_function(), name)
                work.update(zip(targets, table([work[source] for source in sources]), strict=True))
            else:
                apply = casadi.SX.unary if len(sources) == 1 else casadi.SX.binary
                work[targets[0]] = apply(operation, *(work[source] for source in sources))
        return results if len(results) > 1 else results[0]

    def _table(self, interpolant: Any, name: str) -> "_Table":
        is_table = interpolant.class_name() in ("LinearInterpolant", "BSplineInterpolant")
        if not is_table or interpolant.n_in() != 1 or interpolant.numel_in(0) > 2:
            raise ValueError(
                f"{name} calls {interpolant.name()!r} (OP_CALL), which d3roc cannot run. It takes "
                "interpolants of one or two inputs, with fixed grids and values"
            )
        key = interpolant.serialize()
        if key not in self._known:
            self._known[key] = _Table(interpolant, self.numbers)
        return self._known[key]


class _Table:
    def __init__(self, interpolant: Any, numbers: list[float]) -> None:
        self._grids, self._degrees = _read_grids(interpolant)
        self._is_zero_outside = interpolant.class_name() == "BSplineInterpolant"
        coefficients = _fit_cells(interpolant, self._grids, self._degrees)
        self._shape = coefficients.shape
        self._starts = []
        for block in [*self._grids, coefficients.ravel()]:
            self._starts.append(len(numbers))
            numbers += block.tolist()

    def __call__(self, point: list[Any]) -> list[Any]:
        import casadi

        cell, shares, is_inside = 0, [], 1
        for x, grid, start in zip(point, self._grids, self._starts, strict=False):
            index = _find_cell(x, grid, start)
            left, right = _look_up(start + index), _look_up(start + 1 + index)
            shares.append((x - left) / (right - left))
            cell = cell * (len(grid) - 1) + index
            is_inside = casadi.logic_and(is_inside, casadi.logic_and(x >= grid[0], x <= grid[-1]))
        terms = []
        for powers in itertools.product(*(range(degree + 1) for degree in self._degrees)):
            factors = [
                share for share, power in zip(shares, powers, strict=True) for _ in range(power)
            ]
            terms.append(math.prod(factors))
        outputs = self._shape[-1]
        first = self._starts[-1] + cell * (len(terms) * outputs)
        values = [
            sum(_look_up(first + (i * outputs + j)) * term for i, term in enumerate(terms))
            for j in range(outputs)
        ]
        return [casadi.if_else(is_inside, v, 0) if self._is_zero_outside else v for v in values]


def _look_up(position: Any) -> Any:
    import casadi

    return casadi.floor(casadi.fmod(position, LOOK_UP_MARK))


def _find_cell(x: Any, grid: Array, start: int) -> Any:
    """The outermost cells reach on for ever."""
    import casadi

    last = len(grid) - 2
    spacing = (grid[-1] - grid[0]) / (last + 1)
    if np.allclose(np.diff(grid), spacing, rtol=1e-12, atol=0) and last > 0:
        return casadi.fmin(casadi.fmax(casadi.floor((x - grid[0]) / spacing), 0), last)
    index = x < -np.inf  # a zero that CasADi cannot fold, or it would work the look-ups out itself
    for bit in reversed(range(last.bit_length())):
        further = casadi.fmin(index + 2**bit, last)
        index = index + (further - index) * (x >= _look_up(start + further))
    return index


def _read_grids(interpolant: Any) -> tuple[list[Array], list[int]]:
    import casadi

    generator = casadi.CodeGenerator("table.c")
    generator.add(interpolant)
    code = generator.dump()

    def array(name: str) -> Array:
        found = re.search(rf"\b{name}\[\d+\] =\s*\{{(.*?)\}}", code, re.DOTALL)
        return np.array(found[1].split(",") if found else [], dtype=float)

    found = _LINEAR.search(code) or _SPLINE.search(code)
    if found is None:
        raise ValueError(
            f"the grid of {interpolant.name()!r} cannot be read with this version of CasADi"
        )
    knots, offsets, *degrees = map(array, found.groups())
    grids = [np.unique(axis) for axis in np.split(knots, offsets[1:-1].astype(int))]
    return grids, degrees[0].astype(int).tolist() if degrees else [1] * len(grids)


def _fit_cells(interpolant: Any, grids: list[Array], degrees: list[int]) -> Array:
    """Coefficients, by cell on each axis, power on each axis and output, from values inside each
    cell.
    """
    outputs, axes = interpolant.numel_out(0), len(grids)
    sizes = [(len(grid) - 1, degree + 1) for grid, degree in zip(grids, degrees, strict=True)]
    if np.prod(sizes, dtype=float) * outputs > MAX_NUMBERS:
        raise ValueError(
            f"the table {interpolant.name()!r} needs over {MAX_NUMBERS:,} coefficients"
        )
    shares = [(np.arange(count) + 0.5) / count for _, count in sizes]
    samples = [
        (g[:-1, None] + np.diff(g)[:, None] * s).ravel() for g, s in zip(grids, shares, strict=True)
    ]
    points = np.array([axis.ravel() for axis in np.meshgrid(*samples, indexing="ij")])
    values: Array = (
        interpolant.map(points.shape[1])(points).full().T.reshape(*np.ravel(sizes), outputs)
    )
    for axis, share in enumerate(shares):
        inverse = np.linalg.inv(np.vander(share, increasing=True))
        values = np.moveaxis(np.tensordot(inverse, values, (1, 2 * axis + 1)), 0, 2 * axis + 1)
    return values.transpose(*range(0, 2 * axes, 2), *range(1, 2 * axes, 2), 2 * axes)
