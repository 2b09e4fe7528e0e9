"""Costs from CasADi functions, run natively with exact derivatives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc.control.costs import Cost
from d3roc.models import Model
from d3roc.models.base import padded_states
from d3roc.models.tables import Tables
from d3roc.models.tape import (
    Parameters,
    Tape,
    call,
    import_casadi,
    load_tapes,
    record,
    symbolic_function,
    visible_part,
)


class SymbolicCost(Cost):
    """A general cost from CasADi functions. Its Hessian over (x, u) is made convex.

    The model's angles and quaternions count by whichever of their forms is nearest the reference,
    or, in a function that does not read the reference, costs least. So `x - reference` is right.

    Args:
        stage: (x, u), (x, u, reference) or (x, u, reference, u_reference) -> a number. The control
            reference is zero when a step gives none.
        terminal: (x) or (x, reference) -> a number.
        goal: The reference when a step gives none; zero by default.
        parameters: As in `SymbolicModel`. Both functions then take them as a last argument.
        compile: As in `SymbolicModel`. A compiled model's costs are compiled anyway.

    Raises:
        ValueError: If neither function is given, or one takes the wrong number of arguments.
    """

    _parameters, _is_compiled = Parameters(None), False

    def __init__(
        self,
        stage: Any = None,
        terminal: Any = None,
        *,
        goal: ArrayLike | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        compile: bool = False,
    ) -> None:
        if stage is None and terminal is None:
            raise ValueError("give stage, terminal or both")
        self._parameters, self._is_compiled = Parameters(parameters), bool(compile)
        more = self._parameters.arguments
        self._stage = (
            None if stage is None else symbolic_function(stage, "stage", range(2 + more, 5 + more))
        )
        self._terminal = (
            None
            if terminal is None
            else symbolic_function(terminal, "terminal", range(1 + more, 3 + more))
        )
        self.goal = None if goal is None else _checks.real_array(goal, "goal")

    def native_costs(self, model: Model) -> list["_core.AnyCost"]:
        return [self._for_model(model, self._record)]

    def _record(self, model: Model) -> _core.TapeCost:
        casadi, tables, more = import_casadi(), Tables(), self._parameters.arguments
        sizes = [model.n, model.m, model.n, model.m, self._parameters.size]
        x, u, reference, _, p = inputs = [casadi.SX.sym("argument", size) for size in sizes]
        tapes = []
        for name, function, arguments in [
            ("stage", self._stage, inputs),
            ("terminal", self._terminal, [x, reference]),
        ]:
            if function is None:
                tapes += [Tape(), Tape()]
                continue
            arguments = [
                visible_part(each, function, model.hidden_states)
                if each is x or each is reference
                else each
                for each in arguments
            ]
            value = call(function, name, arguments[: function.n_in() - more] + [p] * more, tables)
            if value.numel() != 1:
                raise ValueError(f"{name} must return one number, not {value.numel()}")
            hessian, gradient = casadi.hessian(casadi.densify(value), casadi.vertcat(x, u))
            tapes += [
                record(name, inputs, outputs, tables) for outputs in ([value], [gradient, hessian])
            ]
        goal = _checks.shaped(
            np.zeros(model.n) if self.goal is None else padded_states(model, self.goal),
            "goal",
            (model.n,),
        )
        loaded = load_tapes(tapes, self._is_compiled or model.is_compiled)
        return _core.TapeCost(loaded, goal.tolist(), self._parameters.native())
