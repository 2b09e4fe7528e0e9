"""CasADi expressions as tapes, which the core runs without CasADi or a compiler."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from d3roc import _core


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

    def compile(self) -> _core.Tape:
        codes = {name: code for code, name in enumerate(_core.operation_names())}
        rows = [(codes[name], *operands) for name, *operands in self.instructions]
        return _core.Tape(rows, self.registers, self.input_sizes, self.output_sizes)


def symbolic_function(function: Any, name: str, arities: tuple[int, ...]) -> Any:
    """Checks a user's function, and expands it to scalar operations."""
    casadi = import_casadi()
    if not isinstance(function, casadi.Function):
        raise TypeError(f"{name} must be a casadi.Function, not {type(function).__name__}")
    if function.n_in() not in arities or function.n_out() != 1:
        raise ValueError(
            f"{name} must have {' or '.join(map(str, arities))} inputs and one output, "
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


def call(function: Any, name: str, arguments: list[Any]) -> Any:
    sizes = [function.numel_in(i) for i in range(function.n_in())]
    wanted = [argument.numel() for argument in arguments]
    if sizes != wanted:
        raise ValueError(f"{name} must take inputs of sizes {wanted}, not {sizes}")
    return function(*(item.reshape(function.size_in(i)) for i, item in enumerate(arguments)))


def record(name: str, inputs: list[Any], outputs: list[Any]) -> Tape:
    """The tape of SX expressions. Matrices are written row by row."""
    casadi = import_casadi()
    flat = [casadi.densify(casadi.vec(casadi.SX(output).T)) for output in outputs]
    function = casadi.Function("tape", inputs, flat, {"cse": True})
    supported = set(_core.operation_names())
    instructions = []
    for i in range(function.n_instructions()):
        operation = _operation_names()[function.instruction_id(i)]
        if operation not in supported:
            raise ValueError(
                f"{name} uses the CasADi operation OP_{operation.upper()}, which d3roc cannot run"
                + (": call nodes, such as interpolants, are opaque" if operation == "call" else "")
                + ". Write it with elementary functions, or use CallbackModel"
            )
        sources, targets = function.instruction_input(i), function.instruction_output(i)
        if operation == "const":
            instructions.append((operation, targets[0], 0, 0, function.instruction_constant(i)))
        elif operation == "output":
            instructions.append((operation, targets[0], sources[0], targets[1], 0.0))
        else:
            instructions.append((operation, targets[0], sources[0], sources[-1], 0.0))
    sizes = [tuple(item.numel() for item in items) for items in (inputs, flat)]
    return Tape(tuple(instructions), function.sz_w(), *sizes)


@cache
def _operation_names() -> dict[int, str]:
    casadi = import_casadi()
    return {getattr(casadi, key): key[3:].lower() for key in dir(casadi) if key.startswith("OP_")}
