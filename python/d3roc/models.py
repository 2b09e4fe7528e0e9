"""Discrete-time models x' = f(x, u) + g(x, u) w."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array

Integrator = Literal["euler", "rk4"]
ModelFunction = Callable[[Array, Array], ArrayLike]
State = TypeVar("State", bound=Any)


class Model(_checks.Frozen):
    """Base of the models.

    Attributes:
        n, m: The state and control sizes.
        noise_size: The length of w; n unless a noise map has fewer columns.
        noise_frame: "world" where g is the identity, else "body" or "custom".
        dt: Seconds a step, or None.
        state_names, control_names: Used by `inputs=`, cost terms, logs and plots.
        angles: Positions of the states that are angles.
    """

    def __init__(
        self,
        n: int,
        m: int,
        *,
        dt: float | None = None,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        angles: Sequence[str | int] = (),
        noise_frame: str = "world",
        noise_size: int | None = None,
    ) -> None:
        self.n = _checks.whole(n, "n", 1, 1000)
        self.m = _checks.whole(m, "m", 1, 1000)
        self.dt = None if dt is None else _checks.number(dt, "dt")
        self.state_names = _names(state_names, "state_names", "x", self.n)
        self.control_names = _names(control_names, "control_names", "u", self.m)
        if len({*self.state_names, *self.control_names}) < self.n + self.m:
            raise ValueError("state_names and control_names must all differ")
        self.angles = _checks.positions(angles, "angles", self.state_names, self.n)
        self.noise_frame = noise_frame
        self.noise_size = (
            self.n if noise_size is None else _checks.whole(noise_size, "noise_size", 1, self.n)
        )

    def step(self, x: ArrayLike, u: ArrayLike) -> Array:
        """The next state without noise, for one (x, u) or a stack of them."""
        states, controls = self._points(x, u)
        return self._native.step(states, controls).reshape(states.shape)

    def noise_map(self, x: ArrayLike, u: ArrayLike) -> Array:
        """g(x, u), of shape (n, noise_size), for one (x, u) or a stack of them."""
        states, controls = self._points(x, u)
        shape = (*states.shape, self.noise_size)
        if self.noise_frame == "world":
            return np.broadcast_to(np.eye(self.n), shape).copy()
        return self._native.noise_map(states, controls).reshape(shape)

    def residual(self, x: ArrayLike, u: ArrayLike, x_next: ArrayLike) -> Array:
        """The noise w that best explains a transition, or each of a stack of them."""
        predicted = self.step(x, u)
        error = _checks.shaped(x_next, "x_next", predicted.shape) - predicted
        error[..., self.angles] = _checks.wrap_angle(error[..., self.angles])
        if self.noise_frame == "world":
            return error
        maps = self.noise_map(x, u)
        inverses = maps.swapaxes(-1, -2) if self.noise_frame == "body" else np.linalg.pinv(maps)
        noise: Array = np.einsum("...ij,...j->...i", inverses, error)
        return noise

    def __repr__(self) -> str:
        states, controls = ", ".join(self.state_names), ", ".join(self.control_names)
        return f"<{type(self).__name__}: states {states}; controls {controls}; dt {self.dt}>"

    @cached_property
    def _native(self) -> _core.Model:
        return self._compile()

    def _compile(self) -> _core.Model:
        raise TypeError("Model is only a base: use SymbolicModel or CallbackModel for your own")

    def _shape(self) -> _core.ModelShape:
        columns = 0 if self.noise_frame == "world" else self.noise_size
        return _core.ModelShape(self.n, self.m, columns, self.angles)

    def _points(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        states, controls = _checks.rows(x, "x", self.n), _checks.rows(u, "u", self.m)
        if states.shape[:-1] != controls.shape[:-1]:
            raise ValueError(f"x and u must have as many rows: {states.shape}, {controls.shape}")
        return states, controls


class Car(Model):
    """A kinematic bicycle of wheelbase `length`, with Euler steps.

    With `noise_frame="body"`, the first two noise components lie along and across the heading.
    """

    def __init__(
        self,
        length: float = 0.3,
        dt: float = 0.1,
        *,
        noise_frame: Literal["world", "body"] = "world",
    ) -> None:
        super().__init__(
            4,
            2,
            dt=_checks.number(dt, "dt"),
            state_names=("x", "y", "yaw", "v"),
            control_names=("a", "steer"),
            angles=["yaw"],
            noise_frame=_checks.choice(noise_frame, "noise_frame", ["world", "body"]),
        )
        self.length = _checks.number(length, "length")

    def _compile(self) -> _core.Model:
        return _core.car(self.length, self.dt, self.noise_frame == "body")


class Unicycle(Model):
    """A differential-drive robot commanded in speed and yaw rate, with Euler steps."""

    def __init__(self, dt: float = 0.1) -> None:
        super().__init__(
            3,
            2,
            dt=_checks.number(dt, "dt"),
            state_names=("x", "y", "yaw"),
            control_names=("v", "yaw_rate"),
            angles=["yaw"],
        )

    def _compile(self) -> _core.Model:
        return _core.unicycle(self.dt)


class Linear(Model):
    """x' = A x + B u. `dt` is needed only to resample logs."""

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        *,
        dt: float | None = None,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
    ) -> None:
        self.A = _checks.real_array(A, "A")
        self.B = _checks.real_array(B, "B")
        if self.A.ndim != 2 or self.A.shape[0] != self.A.shape[1]:
            raise ValueError(f"A must be a square matrix, not of shape {self.A.shape}")
        if self.B.ndim != 2 or len(self.B) != len(self.A):
            raise ValueError(f"B must have shape ({len(self.A)}, m), not {self.B.shape}")
        n, m = self.B.shape
        super().__init__(n, m, dt=dt, state_names=state_names, control_names=control_names)

    def _compile(self) -> _core.Model:
        return _core.linear(self.n, self.m, self.A, self.B)


class CallbackModel(Model):
    """A model from a Python function. Simple, but far slower than `SymbolicModel`.

    The functions are called on the thread that runs the solve, and their exceptions reach the
    caller unchanged.

    Args:
        f: (x, u) -> the next state; or with `integrator`, dx/dt.
        jacobians: (x, u) -> (df/dx, df/du). Without it, central differences are used.
        integrator: "euler" or "rk4", for continuous-time dynamics. Needs `dt`.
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
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        angles: Sequence[str | int] = (),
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
            noise_frame="world" if noise_map is None else "custom",
            noise_size=noise_size,
        )
        check_integrator(integrator, dt)
        self._functions = (f, jacobians, noise_map)
        self._integrator = integrator

    def _compile(self) -> _core.Model:
        # The closures must not hold `self`: the collector cannot see a cycle through the core.
        f, jacobians, noise_map = self._functions
        integrator, dt, n, m = self._integrator, self.dt, self.n, self.m
        if integrator is None or dt is None:
            return _core.python_model(self._shape(), f, jacobians, noise_map)

        def rate(x: Array, u: Array) -> Array:
            result = np.array(f(x.copy(), u.copy()), dtype=float).ravel()
            if result.shape != (n,):
                raise ValueError(f"f must return numbers of shape ({n},), not {result.shape}")
            return result

        def step(x: Array, u: Array) -> Array:
            return integrate(lambda state: rate(state, u), x, dt, integrator)

        def step_jacobians(x: Array, u: Array) -> tuple[Array, Array]:
            # Integrating the sensitivities by the same rule differentiates the step exactly.
            def joint_rate(joint: Array) -> Array:
                assert jacobians is not None
                a, b = jacobians(joint[:, 0].copy(), u.copy())
                slopes = np.reshape(a, (n, n)) @ joint[:, 1:]
                slopes[:, n:] += np.reshape(b, (n, m))
                return np.column_stack([rate(joint[:, 0], u), slopes])

            joint = integrate(joint_rate, np.column_stack([x, np.eye(n, n + m)]), dt, integrator)
            return joint[:, 1 : n + 1], joint[:, n + 1 :]

        derivative = None if jacobians is None else step_jacobians
        return _core.python_model(self._shape(), step, derivative, noise_map)


def check_integrator(integrator: str | None, dt: float | None) -> None:
    if integrator is not None:
        _checks.choice(integrator, "integrator", ["euler", "rk4"])
        if dt is None:
            raise ValueError("dt is needed with an integrator")


def integrate(rate: Callable[[State], State], x: State, dt: float, integrator: str) -> State:
    """One step, on arrays or on CasADi expressions."""
    slope: Any = rate(x)
    if integrator == "rk4":
        second = rate(x + dt / 2 * slope)
        third = rate(x + dt / 2 * second)
        slope = (slope + 2 * second + 2 * third + rate(x + dt * third)) / 6
    result: State = x + dt * slope
    return result


def _names(names: Sequence[str] | None, argument: str, prefix: str, size: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{i}" for i in range(size))
    if isinstance(names, str) or len(names) != size or not all(isinstance(n, str) for n in names):
        raise ValueError(f"{argument} must be a list of {size} names, not {names!r}")
    return tuple(names)
