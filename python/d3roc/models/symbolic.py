"""Models from CasADi functions, run natively with exact derivatives."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _core
from d3roc._checks import Array
from d3roc.models.base import Model, Quaternions
from d3roc.models.integration import (
    Integrator,
    Scheme,
    check_integrator,
    integrate,
    integrate_jacobians,
)
from d3roc.models.tables import Tables
from d3roc.models.tape import (
    Parameters,
    Tape,
    call,
    import_casadi,
    load_tapes,
    record,
    symbolic_function,
)


class SymbolicModel(Model):
    """A model from a CasADi function.

    Args:
        f: (x, u) -> the next state; or with `integrator`, dx/dt.
        integrator: "euler", "rk4", or for stiff dynamics "implicit", which is Radau IIA of order
            five. Needs `dt`.
        substeps: Of the integrator, in each step. A solve warns if the model needs more, to be
            stable or, with "implicit", accurate.
        angles: Names or positions of the states that are angles.
        quaternions: The same for each quaternion, the scalar part first. q and −q are one attitude.
        noise_map: (x, u) -> g, of shape (n, c) with c at most n. The noise then has c components.
        parameters: Names and default values, such as `{"mass": 1.0}`. Each can be fitted, estimated
            online, given at a step or read from a log. The functions then take (x, u, p), with the
            values joined in this order.
        compile: Run the model, and the symbolic costs and constraints of its problems, as machine
            code. It needs a C compiler, and without one warns and interprets them.
        jacobians: Takes what f takes, and returns its derivatives by x and by u, where you can
            write them more cheaply than CasADi derives them. They are checked once against f.

    Raises:
        ValueError: If a function has the wrong sizes, or uses an operation that the core lacks.
        ImportError: If CasADi is not installed.

    Examples:
        >>> x, u, mass = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("mass")
        >>> rate = ca.Function("rate", [x, u, mass], [ca.vertcat(x[1], u / mass)])
        >>> cart = d3roc.SymbolicModel(rate, dt=1, integrator="rk4", parameters={"mass": 2.0})
        >>> cart.step([0, 0], [4])
        array([1., 2.])
    """

    _parameters = Parameters(None)
    _rate_slopes: Tape | None = None  # as in pickles from before it was recorded

    def __init__(
        self,
        f: Any,
        *,
        dt: float | None = None,
        integrator: Integrator | None = None,
        substeps: int = 1,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        angles: Sequence[str | int] = (),
        quaternions: Quaternions = (),
        noise_map: Any = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        compile: bool = False,
        jacobians: Any = None,
    ) -> None:
        casadi = import_casadi()
        self._parameters, self._is_compiled = Parameters(parameters), bool(compile)
        arity, tables = [2 + self._parameters.arguments], Tables()
        f = symbolic_function(f, "f", arity)
        n, m = f.numel_in(0), f.numel_in(1)
        x, u = casadi.SX.sym("x", n), casadi.SX.sym("u", m)
        rest = [u, casadi.SX.sym("p", self._parameters.size)][: arity[0] - 1]
        if f.numel_out(0) != n:
            raise ValueError(f"f must return {n} numbers, like x, not {f.numel_out(0)}")
        g = None
        if noise_map is not None:
            g = call(
                symbolic_function(noise_map, "noise_map", arity), "noise_map", [x, *rest], tables
            )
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
        check_integrator(integrator, dt, substeps)

        def rate(state: Any) -> Any:
            return casadi.vec(call(f, "f", [state, *rest], tables))

        x_next = rate(x)
        if integrator and dt:
            self._scheme = Scheme(dt, integrator, substeps)
        # The core takes implicit steps itself, from the tapes of dx/dt.
        own = x_next
        if integrator and dt and not self._is_implicit:
            x_next = integrate(rate, x, dt, integrator, substeps)
        if jacobians is None:
            own_slopes, slopes = ([casadi.jacobian(y, z) for z in (x, u)] for y in (own, x_next))
        else:
            given = symbolic_function(jacobians, "jacobians", arity, outputs=2)
            self._check_jacobians(f, given)

            def slopes_at(state: Any) -> Any:
                return call(given, "jacobians", [state, *rest], tables)

            own_slopes = slopes = slopes_at(x)
            if integrator and dt and not self._is_implicit:
                start = casadi.horzcat(x, casadi.SX.eye(n), casadi.SX(n, m))
                slopes = integrate_jacobians(
                    rate, slopes_at, start, casadi.horzcat, dt, integrator, substeps
                )
        if integrator and dt and not self._is_implicit:
            self._rate_tape, self._rate_slopes = (
                record("f", [x, *rest], outputs, tables) for outputs in ([own], own_slopes)
            )
        self._tapes = [record("f", [x, *rest], outputs, tables) for outputs in ([x_next], slopes)]
        self._tapes.extend([Tape(), Tape()])
        if g is not None:
            slope = casadi.jacobian(casadi.vec(g.T), casadi.vertcat(x, u)).T
            self._tapes[2:] = [
                record("noise_map", [x, *rest], [output], tables) for output in (g, slope)
            ]
        if compile:
            _ = self.native  # now, and not in the first step

    def _compile(self) -> _core.Model:
        # Explicit Jacobians are mostly taken for several stages or values of θ at once.
        lanes_only = [] if self._is_implicit else [1]
        step, jacobians, *maps = load_tapes(self._tapes, self._is_compiled, lanes_only)
        parameters, dynamics = self._parameters.native(), None
        if self._scheme is not None and self._rate_slopes is not None:
            dynamics = self._scheme.dynamics(self._rate_model(parameters))
        return self._stepped(
            _core.tape_model(self._shape(), step, jacobians, maps[0], maps[1], parameters, dynamics)
        )

    @cached_property
    def _native_rate(self) -> _core.Model:
        return self._rate_model(self.native.step_parameters)

    def _rate_model(self, parameters: _core.Parameters) -> _core.Model:
        """One whose step is dx/dt."""
        slopes = self._rate_slopes or self._tapes[1]
        rate, jacobians, none = load_tapes([self._rate_tape, slopes, Tape()], False)
        shape = _core.ModelShape(self.n, self.m, 0, (), ())
        return _core.tape_model(shape, rate, jacobians, none, none, parameters, None)

    def _rates(self, x: Array, u: Array) -> Array:
        return self._native_rate.step(x, u)

    def _check_jacobians(self, f: Any, jacobians: Any) -> None:
        casadi, rng = import_casadi(), np.random.default_rng(0)
        shapes = [jacobians.size_out(i) for i in range(2)]
        if shapes != [(self.n, self.n), (self.n, self.m)]:
            raise ValueError(
                f"jacobians must return shapes {(self.n, self.n)} and {(self.n, self.m)}, not "
                f"{shapes}"
            )
        inputs = [casadi.MX.sym("argument", f.sparsity_in(i)) for i in range(f.n_in())]
        exact = casadi.Function(
            "exact", inputs, [casadi.jacobian(f(*inputs), each) for each in inputs[:2]]
        )
        defaults = [self._parameters.native().values] * self._parameters.arguments
        # Positive points, and large ones, for models that are finite only there.
        for low, high in [(-1, 1), (-1, 1), (0.1, 1), (100, 400)]:
            x, u = rng.uniform(low, high, self.n), rng.uniform(low, high, self.m)
            for parts in self.quaternions:
                x[list(parts)] /= np.linalg.norm(x[list(parts)])
            right, given = (
                np.hstack([part.full() for part in function(x, u, *defaults)])
                for function in (exact, jacobians)
            )
            if not np.isfinite(right).all():
                continue
            is_wrong = ~(
                np.abs(given - right)
                <= 1e-6 * (np.abs(right) + np.abs(right).max(axis=1, keepdims=True)) + 1e-12
            )
            if is_wrong.any():
                row, column = np.argwhere(is_wrong)[0]
                names = self.state_names + self.control_names
                raise ValueError(
                    f"jacobians does not match f: at x = {x} and u = {u}, the derivative of "
                    f"{names[row]} by {names[column]} is {right[row, column]:.6g}, not "
                    f"{given[row, column]:.6g}"
                )
