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
