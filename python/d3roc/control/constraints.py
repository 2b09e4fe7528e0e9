"""Hard constraints. `StateLimits` and `Obstacle`, which are also costs, have their own files."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc.models import Model
from d3roc.models.tables import Tables
from d3roc.models.tape import Parameters, call, import_casadi, load_tapes, record, symbolic_function

Term = (
    _core.StateLimit
    | _core.StageLimit
    | _core.Obstacle
    | _core.Polygon
    | _core.TapeConstraint
    | _core.Equality
)


class Constraint(_checks.Frozen):
    """Base of what `Problem` takes under `constraints=`."""

    equal = False

    def native_terms(self, model: Model) -> list[tuple[str, Term]]:
        """What the core takes, each with a name for plans to use."""
        raise TypeError("Constraint is only a base: use SymbolicConstraint for one of your own")


class SymbolicConstraint(Constraint):
    """h ≤ 0, for CasADi functions that return one number or several. Their units do not matter.

    Args:
        h: (x) or (x, u), where u is the control that acts. Rows that do not depend on u also hold
            at the end of the horizon.
        terminal: (x), only at the end.
        equal: h = 0 instead. That holds for the plan without noise, and takes no margin.
        parameters: As in `SymbolicModel`. Both functions then take them as a last argument.
        compile: As in `SymbolicModel`. A compiled model's constraints are compiled anyway.
    """

    def __init__(
        self,
        h: Any = None,
        terminal: Any = None,
        *,
        equal: bool = False,
        parameters: Mapping[str, ArrayLike] | None = None,
        compile: bool = False,
    ) -> None:
        if h is None and terminal is None:
            raise ValueError("give h, terminal or both")
        self._parameters, self._is_compiled = Parameters(parameters), bool(compile)
        self.equal, more = bool(equal), self._parameters.arguments
        self._h = None if h is None else symbolic_function(h, "h", [1 + more, 2 + more])
        self._terminal = (
            None if terminal is None else symbolic_function(terminal, "terminal", [1 + more])
        )

    def native_terms(self, model: Model) -> list[tuple[str, Term]]:
        return self._for_model(model, self._record)

    def _record(self, model: Model) -> list[tuple[str, Term]]:
        casadi, tables, more = import_casadi(), Tables(), self._parameters.arguments
        x, u, p = (
            casadi.SX.sym("argument", size) for size in (model.n, model.m, self._parameters.size)
        )
        z, terms = casadi.vertcat(x, u), []
        for name, function in [("h", self._h), ("terminal", self._terminal)]:
            if function is None:
                continue
            values = call(function, name, [x, u][: function.n_in() - more] + [p] * more, tables)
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
                term = _core.TapeConstraint(
                    h.numel(),
                    value,
                    jacobian,
                    curvature,
                    name == "terminal",
                    self._parameters.native(),
                )
                terms.append((function.name(), _core.Equality(term) if self.equal else term))
        return list(terms)
