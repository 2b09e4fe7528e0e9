"""Models from CasADi functions, run natively with exact derivatives."""

from collections.abc import Sequence
from typing import Any

from d3roc import _core
from d3roc.models.base import Model, Quaternions
from d3roc.models.integration import Integrator, check_integrator, integrate
from d3roc.models.tape import Tape, call, import_casadi, record, symbolic_function


class SymbolicModel(Model):
    """A model from a CasADi function.

    Args:
        f: (x, u) -> the next state; or with `integrator`, dx/dt.
        integrator: "euler" or "rk4", for continuous-time dynamics. Needs `dt`.
        angles: Names or positions of the states that are angles.
        quaternions: The same for each quaternion, the scalar part first. q and −q are one attitude.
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
        quaternions: Quaternions = (),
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
            g = call(symbolic_function(noise_map, "noise_map", (2,)), "noise_map", [x, u])
            if g.size1() != n or not 1 <= g.size2() <= n:
                raise ValueError(f"noise_map must be ({n}, c) with c at most {n}, not {g.shape}")
        super().__init__(
            n,
            m,
            dt=dt,
            state_names=state_names,
            control_names=control_names,
            angles=angles,
            quaternions=quaternions,
            noise_frame="world" if g is None else "custom",
            noise_size=None if g is None else g.size2(),
        )
        check_integrator(integrator, dt)

        def rate(state: Any) -> Any:
            return casadi.vec(call(f, "f", [state, u]))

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
