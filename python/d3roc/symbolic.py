"""Models and costs from CasADi functions, run natively with exact derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._tape import Tape, import_casadi, record, symbolic_function
from d3roc.costs import Cost
from d3roc.models import Integrator, Model, check_integrator, integrate


class SymbolicModel(Model):
    """A model from a CasADi function.

    Args:
        f: (x, u) -> the next state; or with `integrator`, dx/dt.
        integrator: "euler" or "rk4", for continuous-time dynamics. Needs `dt`.
        angles: Names or positions of the states that are angles.
        noise_map: (x, u) -> g, of shape (n, c) with c at most n. The noise then has c components.
    """

    def __init__(
        self,
        f: Any,
        *,
        dt: float | None = None,
        integrator: Integrator | None = None,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        angles: Sequence[str | int] = (),
        noise_map: Any = None,
    ) -> None:
        casadi = import_casadi()
        f = symbolic_function(f, "f", (2,))
        n, m = f.numel_in(0), f.numel_in(1)
        x, u = casadi.SX.sym("x", n), casadi.SX.sym("u", m)
        if f.numel_out(0) != n:
            raise ValueError(f"f must return {n} numbers, like x, not {f.numel_out(0)}")
        g = None
        if noise_map is not None:
            g = _call(symbolic_function(noise_map, "noise_map", (2,)), "noise_map", [x, u])
            if g.size1() != n or not 1 <= g.size2() <= n:
                raise ValueError(f"noise_map must be ({n}, c) with c at most {n}, not {g.shape}")
        super().__init__(
            n,
            m,
            dt=dt,
            state_names=state_names,
            control_names=control_names,
            angles=angles,
            noise_frame="world" if g is None else "custom",
            noise_size=None if g is None else g.size2(),
        )
        check_integrator(integrator, dt)

        def rate(state: Any) -> Any:
            return casadi.vec(_call(f, "f", [state, u]))

        x_next = integrate(rate, x, dt, integrator) if integrator and dt else rate(x)
        self._tapes = [
            record("f", [x, u], [x_next]),
            record("f", [x, u], [casadi.jacobian(x_next, x), casadi.jacobian(x_next, u)]),
            Tape(),
            Tape(),
        ]
        if g is not None:
            slope = casadi.jacobian(casadi.vec(g.T), casadi.vertcat(x, u)).T
            self._tapes[2:] = [record("noise_map", [x, u], [output]) for output in (g, slope)]

    def _compile(self) -> _core.Model:
        return _core.tape_model(self._shape(), *(tape.compile() for tape in self._tapes))


class SymbolicCost(Cost):
    """A general cost from CasADi functions. Its Hessian over (x, u) is made convex.

    Args:
        stage: (x, u) -> a number, or (x, u, reference) -> a number.
        terminal: (x) -> a number, or (x, reference) -> a number.
        goal: The reference when a step gives none; zero by default.
    """

    def __init__(
        self, stage: Any = None, terminal: Any = None, *, goal: ArrayLike | None = None
    ) -> None:
        if stage is None and terminal is None:
            raise ValueError("give stage, terminal or both")
        self._stage = None if stage is None else symbolic_function(stage, "stage", (2, 3))
        self._terminal = (
            None if terminal is None else symbolic_function(terminal, "terminal", (1, 2))
        )
        self.goal = None if goal is None else _checks.real_array(goal, "goal")

    def _add_to(self, native: _core.Cost, model: Model) -> None:
        casadi = import_casadi()
        x, u = casadi.SX.sym("x", model.n), casadi.SX.sym("u", model.m)
        reference = casadi.SX.sym("reference", model.n)
        tapes = []
        for name, function, arguments in [
            ("stage", self._stage, [x, u, reference]),
            ("terminal", self._terminal, [x, reference]),
        ]:
            if function is None:
                tapes += [Tape(), Tape()]
                continue
            value = _call(function, name, arguments[: function.n_in()])
            if value.numel() != 1:
                raise ValueError(f"{name} must return one number, not {value.numel()}")
            tapes.append(record(name, [x, u, reference], [value]))
            hessian, gradient = casadi.hessian(casadi.densify(value), casadi.vertcat(x, u))
            tapes.append(record(name, [x, u, reference], [gradient, hessian]))
        goal = np.zeros(model.n) if self.goal is None else self.goal
        goal = _checks.shaped(goal, "goal", (model.n,))
        native.add(_core.TapeCost([tape.compile() for tape in tapes], goal.tolist()))


def _call(function: Any, name: str, arguments: list[Any]) -> Any:
    sizes = [function.numel_in(i) for i in range(function.n_in())]
    wanted = [argument.numel() for argument in arguments]
    if sizes != wanted:
        raise ValueError(f"{name} must take inputs of sizes {wanted}, not {sizes}")
    return function(*(item.reshape(function.size_in(i)) for i, item in enumerate(arguments)))
