"""CasADi expressions as tapes, which the core runs without CasADi or a compiler."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.models.machine_code import OPERATION_CODES, attach_machine_code
from d3roc.models.tables import LOOK_UP_MARK, Tables


def import_casadi() -> Any:
    try:
        import casadi
    except ImportError:
        raise ImportError("symbolic models and costs need CasADi: pip install casadi") from None
    return casadi


@dataclass(frozen=True)
class Tape:
    """Plain numbers, so that it pickles and can be loaded where CasADi is absent."""

    instructions: tuple[tuple[str, int, int, int, float], ...] = ()
    registers: int = 0
    input_sizes: tuple[int, ...] = ()
    output_sizes: tuple[int, ...] = ()
    table: tuple[float, ...] = ()

    def compile(self) -> _core.Tape:
        rows = [(OPERATION_CODES[name], *operands) for name, *operands in self.instructions]
        return _core.Tape(rows, self.registers, self.input_sizes, self.output_sizes, self.table)


def load_tapes(
    tapes: Sequence[Tape], compiled: bool, lanes_only: Sequence[int] = ()
) -> list[_core.Tape]:
    """The core's tapes. With `compiled` they run as machine code, those in `lanes_only` always on
    vectors.
    """
    loaded = [tape.compile() for tape in tapes]
    if compiled:
        attach_machine_code(
            [(tape.instructions, len(tape.table)) for tape in tapes], loaded, lanes_only
        )
    return loaded


class Parameters:
    """Named numbers or vectors, which a function takes joined together as its last argument."""

    def __init__(self, given: Mapping[str, ArrayLike] | None) -> None:
        if given is not None and (
            not isinstance(given, Mapping)
            or not all(isinstance(k, str) and not k.endswith("]") for k in given)
        ):
            raise TypeError('parameters must map names to values, such as {"mass": 1.0}')
        self.values: dict[str, Array] = {}
        for name, value in (given or {}).items():
            self.values[name] = array = _checks.real_array(value, f"parameters[{name!r}]")
            if array.ndim > 1 or array.size == 0:
                raise ValueError(f"parameters[{name!r}] must be a number or a vector")
        self.size = sum(value.size for value in self.values.values())
        self.arguments = int(self.size > 0)  # how many more a function takes because of them

    def native(self) -> _core.Parameters:
        names = [
            f"{name}[{i}]" if value.ndim else name
            for name, value in self.values.items()
            for i in range(value.size)
        ]
        return _core.Parameters(names, np.hstack([[], *self.values.values()]).tolist())


def symbolic_function(function: Any, name: str, arities: Sequence[int], outputs: int = 1) -> Any:
    """Checks a user's function, and expands it to scalar operations."""
    casadi = import_casadi()
    if not isinstance(function, casadi.Function):
        raise TypeError(f"{name} must be a casadi.Function, not {type(function).__name__}")
    if function.n_in() not in arities or function.n_out() != outputs:
        raise ValueError(
            f"{name} must have {' or '.join(map(str, arities))} inputs and {outputs} output(s), "
            f"not {function.n_in()} and {function.n_out()}"
        )
    if function.has_free():
        free = ", ".join(function.get_free())
        raise ValueError(f"{name} has free variables ({free}): substitute numbers for them")
    if function.is_a("SXFunction"):
        return function
    try:
        return function.expand()
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1]
        raise ValueError(f"{name} cannot be expanded to scalar operations: {reason}") from None


def call(function: Any, name: str, arguments: list[Any], tables: Tables) -> Any:
    """The function on expressions. What it looks up in interpolants is added to `tables`."""
    sizes = [function.numel_in(i) for i in range(function.n_in())]
    wanted = [argument.numel() for argument in arguments]
    if sizes != wanted:
        raise ValueError(f"{name} must take inputs of sizes {wanted}, not {sizes}")
    shaped = [item.reshape(function.size_in(i)) for i, item in enumerate(arguments)]
    return tables.inline(function, name, shaped) if function.find_functions() else function(*shaped)


def visible_part(states: Any, function: Any, hidden: int) -> Any:
    """Of a vector of states: as many as a function takes that leaves out hidden ones."""
    size = function.numel_in(0)
    return states[:size] if states.numel() - hidden <= size < states.numel() else states


def record(name: str, inputs: list[Any], outputs: list[Any], tables: Tables | None = None) -> Tape:
    """The tape of SX expressions. Matrices are written row by row."""
    casadi = import_casadi()
    flat = [casadi.densify(casadi.vec(casadi.SX(output).T)) for output in outputs]
    function = casadi.Function("tape", inputs, flat, {"cse": True})
    supported = set(OPERATION_CODES)
    instructions = []
    marks: dict[int, str] = {}  # registers that hold a part of the expression for a look-up
    for i in range(function.n_instructions()):
        operation = _operation_names()[function.instruction_id(i)]
        if operation not in supported:
            raise ValueError(
                f"{name} uses the CasADi operation OP_{operation.upper()}, which d3roc cannot run"
                ". Write it with elementary functions, or use CallbackModel"
            )
        sources, targets = function.instruction_input(i), function.instruction_output(i)
        mark = None
        if operation == "fmod" and marks.get(sources[1]) == "mark":
            operation, mark = "fabs", "position"  # a copy, since positions are not negative
        elif operation == "floor" and marks.get(sources[0]) == "position":
            operation = "look_up"
        if operation == "const":
            number = function.instruction_constant(i)
            mark = "mark" if number == LOOK_UP_MARK else None
            instructions.append((operation, targets[0], 0, 0, number))
        elif operation == "output":
            instructions.append((operation, targets[0], sources[0], targets[1], 0.0))
        else:
            instructions.append((operation, targets[0], sources[0], sources[-1], 0.0))
        if operation != "output":
            marks[targets[0]] = mark or ""
    input_sizes, output_sizes = (tuple(item.numel() for item in items) for items in (inputs, flat))
    table = (
        tuple(tables.numbers) if tables and any(row[0] == "look_up" for row in instructions) else ()
    )
    return Tape(tuple(instructions), function.sz_w(), input_sizes, output_sizes, table)


@cache
def _operation_names() -> dict[int, str]:
    casadi = import_casadi()
    return {getattr(casadi, key): key[3:].lower() for key in dir(casadi) if key.startswith("OP_")}
