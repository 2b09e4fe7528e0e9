"""The built-in models."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.models.base import Model
from d3roc.models.wheeled_tapes import wheeled_model

Integrator = Literal["euler", "midpoint"]


class Car(Model):
    """A kinematic bicycle model of wheelbase `length`, with Euler steps of `dt` seconds.

    With `noise_frame="body"`, the first two noise components lie along and across the heading.

    The states are x, y, yaw and v, and the controls are a and steer. `length` is its parameter.

    Raises:
        ValueError: If `length` or `dt` is not positive.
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

    def _attributes_for(self, constants: Array) -> dict[str, Any]:
        return {"length": float(constants[0])}


class Unicycle(Model):
    """A differential-drive robot commanded in speed and yaw rate.

    The states are x, y and yaw, and the controls are v and yaw_rate.

    Args:
        integrator: "euler" moves along the heading that a step starts with. A real robot turns
            during the step, and "midpoint" follows that far better.

    Raises:
        ValueError: If `dt` is not positive.
    """

    integrator = "euler"

    def __init__(self, dt: float = 0.1, *, integrator: Integrator = "euler") -> None:
        super().__init__(3, 2, **_planar(dt, "yaw_rate"))
        self.integrator = _checks.choice(integrator, "integrator", ["euler", "midpoint"])

    def _compile(self) -> _core.Model:
        if self.integrator == "euler" or self.dt is None:
            return _core.unicycle(self.dt)
        return wheeled_model(self._shape(), self.dt, self.integrator)


class Ackermann(Model):
    """A kinematic bicycle of wheelbase `length`, commanded in speed and steering angle.

    That is what ROS's `AckermannDrive` holds. The states are x, y and yaw, of the rear axle, and
    the controls are v and steer. `length` is its parameter.

    Args:
        integrator: As in `Unicycle`.

    Raises:
        ValueError: If `length` or `dt` is not positive.

    Examples:
        >>> d3roc.Ackermann(length=2, dt=0.5).step([0, 0, 0], [4, np.pi / 4]).round(9)
        array([2., 0., 1.])
    """

    _positive_parameters = ("length",)

    def __init__(
        self, length: float = 0.3, dt: float = 0.1, *, integrator: Integrator = "euler"
    ) -> None:
        super().__init__(3, 2, **_planar(dt, "steer"))
        self.length = _checks.number(length, "length")
        self.integrator = _checks.choice(integrator, "integrator", ["euler", "midpoint"])

    def _compile(self) -> _core.Model:
        assert self.dt is not None
        return wheeled_model(self._shape(), self.dt, self.integrator, self.length)

    def _attributes_for(self, constants: Array) -> dict[str, Any]:
        return {"length": _checks.number(float(constants[0]), "length")}


def _planar(dt: float, second_control: str) -> dict[str, Any]:
    return {
        "dt": _checks.number(dt, "dt"),
        "state_names": ("x", "y", "yaw"),
        "control_names": ("v", second_control),
        "angles": ["yaw"],
    }


class Linear(Model):
    """The linear model x' = A x + B u.

    `dt` is needed only for logs, lags and paths. Its parameters are "A", "B" and their entries,
    such as "B[1,0]".

    Raises:
        ValueError: If A is not square, or B has another number of rows.
    """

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
        return _core.linear(self.n, self.m, self.A, self.B, np.empty(0))

    def _attributes_for(self, constants: Array) -> dict[str, Any]:
        a, b = np.split(constants, [self.A.size])
        return {"A": a.reshape(self.A.shape), "B": b.reshape(self.B.shape)}
