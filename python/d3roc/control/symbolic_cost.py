"""Costs from CasADi functions, run natively with exact derivatives."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc.control.costs import Cost
from d3roc.models import Model
from d3roc.models.tape import Tape, call, import_casadi, record, symbolic_function


class SymbolicCost(Cost):
    """A general cost from CasADi functions. Its Hessian over (x, u) is made convex.

    The model's angles and quaternions count by whichever of their forms is nearest the reference,
    or, in a function that does not read the reference, costs least. So `x - reference` is right.

    Args:
        stage: (x, u), (x, u, reference) or (x, u, reference, u_reference) -> a number. The control
            reference is zero when a step gives none.
        terminal: (x) or (x, reference) -> a number.
        goal: The reference when a step gives none; zero by default.
    """

    def __init__(
        self, stage: Any = None, terminal: Any = None, *, goal: ArrayLike | None = None
    ) -> None:
        if stage is None and terminal is None:
            raise ValueError("give stage, terminal or both")
        self._stage = None if stage is None else symbolic_function(stage, "stage", (2, 3, 4))
        self._terminal = (
            None if terminal is None else symbolic_function(terminal, "terminal", (1, 2))
        )
        self.goal = None if goal is None else _checks.real_array(goal, "goal")

    def _add_to(self, native: _core.Cost, model: Model) -> None:
        casadi = import_casadi()
        x, u = casadi.SX.sym("x", model.n), casadi.SX.sym("u", model.m)
        reference = casadi.SX.sym("reference", model.n)
        inputs = [x, u, reference, casadi.SX.sym("u_reference", model.m)]
        tapes = []
        for name, function, arguments in [
            ("stage", self._stage, inputs),
            ("terminal", self._terminal, [x, reference]),
        ]:
            if function is None:
                tapes += [Tape(), Tape()]
                continue
            value = call(function, name, arguments[: function.n_in()])
            if value.numel() != 1:
                raise ValueError(f"{name} must return one number, not {value.numel()}")
            tapes.append(record(name, inputs, [value]))
            hessian, gradient = casadi.hessian(casadi.densify(value), casadi.vertcat(x, u))
            tapes.append(record(name, inputs, [gradient, hessian]))
        goal = np.zeros(model.n) if self.goal is None else self.goal
        goal = _checks.shaped(goal, "goal", (model.n,))
        native.add(_core.TapeCost([tape.compile() for tape in tapes], goal.tolist()))
