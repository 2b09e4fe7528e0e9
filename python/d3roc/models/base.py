"""What every model offers."""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.models.integration import Scheme

Quaternions = Sequence[Sequence[str | int]]


class Model(_checks.Frozen):
    """Base of the models.

    Attributes:
        n, m: The state and control sizes.
        noise_size: The length of w; n unless a noise map has fewer columns.
        noise_frame: "world" where g is the identity, else "body" or "custom".
        dt: Seconds a step, or None.
        state_names, control_names: Used by `inputs=`, cost terms, logs and plots.
        angles: Positions of the states that are angles.
        quaternions: The four positions of each quaternion, the scalar part first.
    """

    quaternions: tuple[tuple[int, ...], ...] = ()
    _is_compiled = False
    _scheme: Scheme | None = None

    def __init__(
        self,
        n: int,
        m: int,
        *,
        dt: float | None = None,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        angles: Sequence[str | int] = (),
        quaternions: Quaternions = (),
        noise_frame: str = "world",
        noise_size: int | None = None,
    ) -> None:
        self.n = _checks.whole(n, "n", 1, 1000)
        self.m = _checks.whole(m, "m", 1, 1000)
        self.dt = None if dt is None else _checks.number(dt, "dt")
        self.state_names = _checks.names(state_names, "state_names", "x", self.n)
        self.control_names = _checks.names(control_names, "control_names", "u", self.m)
        if len({*self.state_names, *self.control_names}) < self.n + self.m:
            raise ValueError("state_names and control_names must all differ")
        self.angles = _checks.positions(angles, "angles", self.state_names, self.n)
        self.quaternions = locate_quaternions(quaternions, self.state_names, self.angles)
        self.noise_frame = noise_frame
        self.noise_size = (
            self.n if noise_size is None else _checks.whole(noise_size, "noise_size", 1, self.n)
        )

    def step(self, x: ArrayLike, u: ArrayLike) -> Array:
        """The next state without noise, for one (x, u) or a stack of them."""
        states, controls = self._points(x, u)
        return self.native.step(states, controls).reshape(states.shape)

    def noise_map(self, x: ArrayLike, u: ArrayLike) -> Array:
        """g(x, u), of shape (n, noise_size), for one (x, u) or a stack of them."""
        states, controls = self._points(x, u)
        shape = (*states.shape, self.noise_size)
        if self.noise_frame == "world":
            return np.broadcast_to(np.eye(self.n), shape).copy()
        return self.native.noise_map(states, controls).reshape(shape)

    def residual(self, x: ArrayLike, u: ArrayLike, x_next: ArrayLike) -> Array:
        """The noise w that best explains a transition, or each of a stack of them."""
        states, controls = self._points(x, u)
        after = _checks.shaped(x_next, "x_next", states.shape)
        return self.native.residual(states, controls, after).reshape(
            *states.shape[:-1], self.noise_size
        )

    def difference(self, x: ArrayLike, anchor: ArrayLike) -> Array:
        """x − anchor, with angles and quaternions in their form that is nearest to the anchor."""
        states, anchors = np.broadcast_arrays(np.asarray(x, float), np.asarray(anchor, float))
        if states.shape[-1:] != (self.n,):
            raise ValueError(f"x and anchor must have {self.n} columns, not shape {states.shape}")
        return self._shape().difference(states, anchors).reshape(states.shape)

    @property
    def is_compiled(self) -> bool:
        """Whether its functions run as machine code."""
        return self._is_compiled

    def __repr__(self) -> str:
        states, controls = ", ".join(self.state_names), ", ".join(self.control_names)
        return f"<{type(self).__name__}: states {states}; controls {controls}; dt {self.dt}>"

    @cached_property
    def native(self) -> _core.Model:
        """The core's copy. Its type is private, as it is wherever this name appears."""
        return self._compile()

    def _compile(self) -> _core.Model:
        raise TypeError("Model is only a base: use SymbolicModel or CallbackModel for your own")

    def _rates(self, x: Array, u: Array) -> Array:
        """dx/dt at a stack of points, for a model that has a scheme."""
        raise NotImplementedError

    def check_stiffness(self, x: Array, u: Array, stacklevel: int) -> None:
        """Warns if the integrator's step is too long at the start, middle or end of a plan."""
        if self._scheme is None:
            return
        stages = [t for t in {0, len(u) // 2, len(u) - 1} if np.isfinite([*x[t], *u[t]]).all()]
        if not stages:
            return
        points, steps = x[stages, None], 1e-6 * (1 + np.abs(x[stages, :, None]))
        probes = np.stack([points + side * steps * np.eye(self.n) for side in (1, -1)])
        controls = np.broadcast_to(u[stages, None], (*probes.shape[:-1], self.m))
        above, below = self._rates(
            probes.reshape(-1, self.n), controls.reshape(-1, self.m)
        ).reshape(probes.shape)
        with np.errstate(all="ignore"):
            problem = self._scheme.stiffness((above - below) / (2 * steps))
        if problem:
            warnings.warn(problem, stacklevel=stacklevel)

    def _shape(self) -> _core.ModelShape:
        columns = 0 if self.noise_frame == "world" else self.noise_size
        return _core.ModelShape(self.n, self.m, columns, self.angles, self.quaternions)

    def _points(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        states, controls = _checks.rows(x, "x", self.n), _checks.rows(u, "u", self.m)
        if states.shape[:-1] != controls.shape[:-1]:
            raise ValueError(f"x and u must have as many rows: {states.shape}, {controls.shape}")
        return states, controls


def locate_quaternions(
    quaternions: Quaternions, names: Sequence[str], angles: Sequence[int]
) -> tuple[tuple[int, ...], ...]:
    form = 'quaternions must hold lists of four states, such as [["qw", "qx", "qy", "qz"]]'
    try:
        groups = [list(group) for group in quaternions if not isinstance(group, str)]
    except TypeError:
        raise ValueError(form) from None
    if len(groups) != len(quaternions) or any(len(group) != 4 for group in groups):
        raise ValueError(form)
    keys = [key for group in groups for key in group]
    found = _checks.positions(keys, "quaternions", names, len(names))
    if set(found) & set(angles):
        raise ValueError("quaternions and angles must not share a state")
    return tuple(found[first : first + 4] for first in range(0, len(found), 4))
