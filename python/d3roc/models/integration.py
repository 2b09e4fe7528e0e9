"""One step of continuous-time dynamics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from d3roc import _checks, _core
from d3roc._checks import Array

Integrator = Literal["euler", "rk4", "implicit"]
State = TypeVar("State", bound=Any)


MAX_SUBSTEPS = 1000
# What a step may get wrong of a mode that it starts in.
MAX_MODE_ERROR = 0.25
# What an implicit step may get wrong of a state's largest change in a step.
MAX_STEP_ERROR = 0.01
# How far from one a mode of a discrete model may lie. A parabola misses 1% of one that far off.
MAX_MODE_CHANGE = 0.5
RULES = ("euler", "rk4", "implicit")  # in the core's order


def check_integrator(integrator: str | None, dt: float | None, substeps: int = 1) -> None:
    if _checks.whole(substeps, "substeps", 1, MAX_SUBSTEPS) > 1 and integrator is None:
        raise ValueError("substeps needs an integrator")
    if integrator is not None:
        _checks.choice(integrator, "integrator", list(RULES))
        if dt is None:
            raise ValueError("dt is needed with an integrator")


def integrate(
    rate: Callable[[State], State], x: State, dt: float, integrator: str, substeps: int = 1
) -> State:
    """One explicit step, on arrays or on CasADi expressions."""
    h = dt / substeps
    for _ in range(substeps):
        slope: Any = rate(x)
        if integrator == "rk4":
            second = rate(x + h / 2 * slope)
            third = rate(x + h / 2 * second)
            slope = (slope + 2 * second + 2 * third + rate(x + h * third)) / 6
        x = x + h * slope
    return x


@dataclass(frozen=True)
class Scheme:
    """How a model's continuous-time dynamics are stepped."""

    dt: float
    integrator: str
    substeps: int

    def dynamics(self, rates: _core.Model) -> _core.ContinuousDynamics:
        """For a model whose step is dx/dt."""
        return _core.ContinuousDynamics(rates, self.dt, RULES.index(self.integrator), self.substeps)

    def inaccuracy(
        self, moves: Callable[[int], Array], x: Array, names: Sequence[str]
    ) -> str | None:
        """What to tell the user if more substeps would change the steps from the states x."""

        def errors(substeps: int) -> Array:
            coarse, fine = moves(substeps), moves(min(4 * substeps, MAX_SUBSTEPS))
            # A state that stands still changes only by the rounding of the largest.
            sizes = np.fmax.reduce(np.abs(fine)) + 1e-9 * np.abs(x).max() + 1e-100
            shares: Array = np.nan_to_num(np.fmax.reduce(np.abs(coarse - fine)) / sizes)
            return shares

        if (own := errors(self.substeps)).max() <= MAX_STEP_ERROR:
            return None
        counts = (min(self.substeps * 2**power, MAX_SUBSTEPS) for power in range(1, 11))
        enough = next(n for n in counts if errors(n).max() <= MAX_STEP_ERROR)
        return (
            f"the implicit integrator is not accurate in steps of {self.dt / self.substeps:.3g} s: "
            f"it misses {own.max():.1%} of the change of {names[int(own.argmax())]} in a step. Try "
            f"substeps={enough}"
        )

    def stiffness(self, jacobians: Array) -> str | None:
        """What to tell the user if a step misses a mode of these Jacobians of dx/dt."""
        modes = np.linalg.eigvals(jacobians[np.isfinite(jacobians).all(axis=(1, 2))]).ravel()
        if self._follows(modes, self.substeps):
            return None
        counts = (self.substeps * 2**power for power in range(1, 11))
        enough = next((n for n in counts if n <= MAX_SUBSTEPS and self._follows(modes, n)), None)
        remedy = f"substeps={enough}, " if enough else ""
        return (
            f"the model is too stiff for {self.integrator} in steps of "
            f"{self.dt / self.substeps:.3g} s: its fastest time constant is "
            f"{1 / np.abs(modes).max():.3g} s. Try {remedy}a shorter dt, or "
            'integrator="implicit"'
        )

    def _follows(self, modes: NDArray[Any], substeps: int) -> bool:
        with np.errstate(all="ignore"):
            exact, start = np.exp(modes * self.dt), np.ones_like(modes)
            stepped = integrate(lambda x: modes * x, start, self.dt, self.integrator, substeps)
            return bool((abs(stepped - exact) <= MAX_MODE_ERROR * np.maximum(abs(exact), 1)).all())


def interpolation_error(jacobian: Array) -> str | None:
    """What to tell the user if a discrete model changes too fast for parts of its steps."""
    if not np.isfinite(jacobian).all():
        return None
    if np.abs(np.linalg.eigvals(jacobian) - 1).max() <= MAX_MODE_CHANGE:
        return None
    return (
        "elapsed is not a whole number of steps, and the model is discrete, so its motion is "
        "assumed to be smooth over two steps. But it has a mode that decays or swings faster than "
        "that. Give the model as dx/dt with an integrator, or use a shorter dt"
    )


def integrate_jacobians(
    rate: Callable[[Any], Any],
    jacobians: Callable[[Any], Any],
    start: Any,
    join: Callable[..., Any],
    dt: float,
    integrator: str,
    substeps: int = 1,
) -> list[Any]:
    """A step's exact Jacobians, by integrating the sensitivities with the same rule.

    `start` is the matrix (x, I, 0), and `join` puts columns side by side.
    """
    n = start.shape[0]

    def joint_rate(joint: Any) -> Any:
        a, b = jacobians(joint[:, 0])
        slopes = a @ joint[:, 1:]
        return join(rate(joint[:, 0]), slopes[:, :n], slopes[:, n:] + b)

    joint = integrate(joint_rate, start, dt, integrator, substeps)
    return [joint[:, 1 : n + 1], joint[:, n + 1 :]]
