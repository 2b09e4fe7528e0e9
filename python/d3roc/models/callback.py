"""Models from Python functions."""

from collections.abc import Callable, Sequence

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

ModelFunction = Callable[[Array, Array], ArrayLike]


class CallbackModel(Model):
    """A model from a Python function. Simple, but far slower than `SymbolicModel`.

    The functions are called on the thread that runs the solve, and their exceptions reach the
    caller unchanged.

    Args:
        f: (x, u) -> the next state; or with `integrator`, dx/dt.
        jacobians: (x, u) -> (df/dx, df/du). Without it, central differences are used.
        integrator, substeps, angles, quaternions: As in `SymbolicModel`.
        noise_map: (x, u) -> g, of shape (n, noise_size).
    """

    def __init__(
        self,
        f: ModelFunction,
        n: int,
        m: int,
        *,
        jacobians: Callable[[Array, Array], tuple[ArrayLike, ArrayLike]] | None = None,
        dt: float | None = None,
        integrator: Integrator | None = None,
        substeps: int = 1,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        angles: Sequence[str | int] = (),
        quaternions: Quaternions = (),
        noise_map: ModelFunction | None = None,
        noise_size: int | None = None,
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
        self._integrator = integrator
        self._scheme = Scheme(dt, integrator, substeps) if integrator and dt else None

    def _rates(self, x: Array, u: Array) -> Array:
        f = self._functions[0]
        rates = [np.ravel(f(x[i].copy(), u[i].copy())) for i in range(len(x))]
        return np.array(rates, dtype=float)

    def _compile(self) -> _core.Model:
        # The closures must not hold `self`: the collector cannot see a cycle through the core.
        f, jacobians, noise_map = self._functions
        integrator, dt, n, m = self._integrator, self.dt, self.n, self.m
        substeps = self._scheme.substeps if self._scheme else 1
        if integrator is None or dt is None or self._is_implicit:
            return self._stepped(_core.python_model(self._shape(), f, jacobians, noise_map, None))

        def rate(x: Array, u: Array) -> Array:
            result = np.array(f(x.copy(), u.copy()), dtype=float).ravel()
            if result.shape != (n,):
                raise ValueError(f"f must return numbers of shape ({n},), not {result.shape}")
            return result

        def step(x: Array, u: Array) -> Array:
            return integrate(lambda state: rate(state, u), x, dt, integrator, substeps)

        def step_jacobians(x: Array, u: Array) -> list[Array]:
            def slopes_at(state: Array) -> tuple[Array, Array]:
                assert jacobians is not None
                a, b = jacobians(state.copy(), u.copy())
                return np.reshape(a, (n, n)), np.reshape(b, (n, m))

            start = np.column_stack([x, np.eye(n, n + m)])
            return integrate_jacobians(
                lambda state: rate(state, u),
                slopes_at,
                start,
                lambda *parts: np.column_stack(parts),
                dt,
                integrator,
                substeps,
            )

        derivative = None if jacobians is None else step_jacobians
        rates = _core.python_model(self._shape(), f, jacobians, noise_map, None)
        dynamics = Scheme(dt, integrator, substeps).dynamics(rates)
        return _core.python_model(self._shape(), step, derivative, noise_map, dynamics)
