"""Models from Python functions."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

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
from d3roc.models.tape import Parameters

ModelFunction = Callable[..., ArrayLike]  # of (x, u), or of (x, u, p)


class CallbackModel(Model):
    """A model from a Python function. Simple, but far slower than `SymbolicModel`.

    The functions are called on the thread that runs the solve, and their exceptions reach the
    caller unchanged.

    Args:
        f: (x, u) -> the next state; or with `integrator`, dx/dt.
        jacobians: (x, u) -> (df/dx, df/du). Without it, central differences are used.
        integrator, substeps, angles, quaternions: As in `SymbolicModel`.
        noise_map: (x, u) -> g, of shape (n, noise_size).
        parameters: Names and default values, as in `SymbolicModel`. The functions then take
            (x, u, p), where p is an array of the values in this order.

    Raises:
        ValueError: If the sizes or the names do not fit together.

    Examples:
        >>> tank = d3roc.CallbackModel(lambda x, u, p: x + u - p[0], 1, 1, parameters={"draw": 0.5})
        >>> tank.step([1], [2], parameters={"draw": 1.0})
        array([2.])
    """

    _parameters = Parameters(None)

    def __init__(
        self,
        f: ModelFunction,
        n: int,
        m: int,
        *,
        jacobians: Callable[..., tuple[ArrayLike, ArrayLike]] | None = None,
        dt: float | None = None,
        integrator: Integrator | None = None,
        substeps: int = 1,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        angles: Sequence[str | int] = (),
        quaternions: Quaternions = (),
        noise_map: ModelFunction | None = None,
        noise_size: int | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        for name, function in [("f", f), ("jacobians", jacobians), ("noise_map", noise_map)]:
            if not callable(function) and (function is not None or name == "f"):
                raise TypeError(f"{name} must be a function of (x, u)")
        if noise_size is not None and noise_map is None:
            raise ValueError("noise_size needs a noise_map")
        super().__init__(
            n,
            m,
            dt=dt,
            state_names=state_names,
            control_names=control_names,
            angles=angles,
            quaternions=quaternions,
            noise_frame="world" if noise_map is None else "custom",
            noise_size=noise_size,
        )
        check_integrator(integrator, dt, substeps)
        self._functions = (f, jacobians, noise_map)
        self._integrator, self._parameters = integrator, Parameters(parameters)
        self._scheme = Scheme(dt, integrator, substeps) if integrator and dt else None

    @cached_property
    def native(self) -> _core.Model:
        return self.native_with(self._values)

    def native_with(self, constants: Array) -> _core.Model:
        # The closures must not hold `self`: the collector cannot see a cycle through the core.
        f, jacobians, noise_map = self._functions
        integrator, dt, n, m = self._integrator, self.dt, self.n, self.m
        substeps = self._scheme.substeps if self._scheme else 1
        head = self._shape(), _core.Parameters(self._parameters.native().names, constants.tolist())
        direct = _core.python_model(*head, f, jacobians, noise_map, None)
        if integrator is None or dt is None or self._is_implicit:
            return self._stepped(direct)

        def rate(x: Array, given: tuple[Array, ...]) -> Array:
            result = np.array(f(x.copy(), *map(np.ndarray.copy, given)), dtype=float).ravel()
            if result.shape != (n,):
                raise ValueError(f"f must return numbers of shape ({n},), not {result.shape}")
            return result

        def step(x: Array, *given: Array) -> Array:
            return integrate(lambda state: rate(state, given), x, dt, integrator, substeps)

        def step_jacobians(x: Array, *given: Array) -> list[Array]:
            def slopes_at(state: Array) -> tuple[Array, Array]:
                assert jacobians is not None
                a, b = jacobians(state.copy(), *map(np.ndarray.copy, given))
                return np.reshape(a, (n, n)), np.reshape(b, (n, m))

            start = np.column_stack([x, np.eye(n, n + m)])
            return integrate_jacobians(
                lambda state: rate(state, given),
                slopes_at,
                start,
                lambda *parts: np.column_stack(parts),
                dt,
                integrator,
                substeps,
            )

        derivative = None if jacobians is None else step_jacobians
        dynamics = Scheme(dt, integrator, substeps).dynamics(direct)
        return _core.python_model(*head, step, derivative, noise_map, dynamics)

    @property
    def _values(self) -> Array:
        declared = np.array(self._parameters.native().values)
        return declared if self._constants is None else self._constants

    def _rates(self, x: Array, u: Array) -> Array:
        f, p = self._functions[0], [self._values] * self._parameters.arguments
        rates = [np.ravel(f(*map(np.copy, [x[i], u[i], *p]))) for i in range(len(x))]
        return np.array(rates, dtype=float)
