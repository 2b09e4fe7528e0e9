"""Constraints from CasADi functions."""

from collections.abc import Iterator, Mapping
from typing import Any

from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._core import Term as Term
from d3roc.control.terms import Constraint as Constraint
from d3roc.control.terms import FunctionTerm, Recipe
from d3roc.models import Model
from d3roc.models.tables import Tables
from d3roc.models.tape import (
    Parameters,
    call,
    import_casadi,
    load_tapes,
    record,
    symbolic_function,
    visible_part,
)


class SymbolicConstraint(FunctionTerm):
    """h ≤ 0, for CasADi functions that return one number or several.

    Under `constraints=` it is hard, and the units of h do not matter. Added to a cost it is soft:
    it costs ½ weight × h² where h is positive, or everywhere if it is `equal`.

    Args:
        h: (x) or (x, u), where u is the control that acts. Rows that do not depend on u also hold
            at the end of the horizon.
        terminal: (x), only at the end.
        equal: h = 0 instead. That holds for the plan without noise, and takes no margin.
        parameters: As in `SymbolicModel`. Both functions then take them as a last argument.
        compile: As in `SymbolicModel`. A compiled model's constraints are compiled anyway.
        weight: Counts only in a cost.

    Raises:
        ValueError: If neither function is given, or one takes the wrong number of arguments.
    """

    weight = 100.0

    def __init__(
        self,
        h: Any = None,
        terminal: Any = None,
        *,
        equal: bool = False,
        parameters: Mapping[str, ArrayLike] | None = None,
        compile: bool = False,
        weight: float = 100.0,
    ) -> None:
        if h is None and terminal is None:
            raise ValueError("give h, terminal or both")
        self._parameters, self._is_compiled = Parameters(parameters), bool(compile)
        self.weight = _checks.number(weight, "weight")
        self.equal, more = bool(equal), self._parameters.arguments
        self._h = None if h is None else symbolic_function(h, "h", [1 + more, 2 + more])
        self._terminal = (
            None if terminal is None else symbolic_function(terminal, "terminal", [1 + more])
        )

    def recipes(self, model: Model) -> Iterator[Recipe]:
        casadi, tables, more = import_casadi(), Tables(), self._parameters.arguments
        x, u, p = (
            casadi.SX.sym("argument", size) for size in (model.n, model.m, self._parameters.size)
        )
        z, parameters = casadi.vertcat(x, u), self._parameters.native()
        for name, function in [("h", self._h), ("terminal", self._terminal)]:
            if function is None:
                continue
            seen = visible_part(x, function, model.hidden_states)
            values = call(function, name, [seen, u][: function.n_in() - more] + [p] * more, tables)
            rows = casadi.vertsplit(casadi.densify(casadi.vec(values)))
            if not rows:
                raise ValueError(f"{name} must return at least one number")
            for reads_control in (False, True):
                h = casadi.vertcat(
                    *(row for row in rows if casadi.depends_on(row, u) == reads_control)
                )
                if h.numel() == 0:
                    continue
                multipliers = casadi.SX.sym("multipliers", h.numel())
                outputs = [
                    h,
                    casadi.jacobian(h, z),
                    casadi.hessian(casadi.dot(multipliers, h), z)[0],
                ]
                tapes = [
                    record(name, [x, u, p, multipliers], [output], tables) for output in outputs
                ]
                value, jacobian, curvature = load_tapes(
                    tapes, self._is_compiled or model.is_compiled
                )
                fields = {
                    "rows": h.numel(),
                    "value": value,
                    "jacobian": jacobian,
                    "curvature": curvature,
                    "only_at_end": name == "terminal",
                    "parameter_names": parameters.names,
                    "parameter_values": parameters.values,
                }
                yield Recipe(function.name(), "tape", fields, self.weight)
