"""One step of continuous-time dynamics."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

from d3roc import _checks

Integrator = Literal["euler", "rk4"]
State = TypeVar("State", bound=Any)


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


def integrate_jacobians(
    rate: Callable[[Any], Any],
    jacobians: Callable[[Any], Any],
    start: Any,
    join: Callable[..., Any],
    dt: float,
    integrator: str,
) -> list[Any]:
    """A step's exact Jacobians, by integrating the sensitivities with the same rule.

    `start` is the matrix (x, I, 0), and `join` puts columns side by side.
    """
    n = start.shape[0]

    def joint_rate(joint: Any) -> Any:
        a, b = jacobians(joint[:, 0])
        slopes = a @ joint[:, 1:]
        return join(rate(joint[:, 0]), slopes[:, :n], slopes[:, n:] + b)

    joint = integrate(joint_rate, start, dt, integrator)
    return [joint[:, 1 : n + 1], joint[:, n + 1 :]]
