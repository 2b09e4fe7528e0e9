"""A model of which only the readings and the commands are known."""

from collections.abc import Sequence

import numpy as np

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.models.base import Model
from d3roc.models.builtin import Linear


class BlackBox(Linear):
    """No model at all: `identify` finds a linear one, with as many hidden states as the logs show.

    The fitted model is x' − x₀ = A (x − x₀) + B (u − u₀). Its first states are the readings. Costs,
    constraints, references and starts are written for those alone.

    Args:
        readings, controls: Their names, which are also those of the log's columns by default.
        dt: Seconds a step.

    Attributes:
        A, B: The identity and zero, until it is fitted.
        center: (n + m,): the equilibrium (x₀, u₀), near the logs' means.
        hidden_states: How many states come after the readings. Each is about zero on average over
            the logs, with a variance of about one.

    Raises:
        ValueError: If a list is empty, a name is given twice, or `dt` is not positive.

    Examples:
        >>> rng, level, flow, rows = np.random.default_rng(0), 5.0, 0.0, []
        >>> for valve in rng.normal(size=500):
        ...     rows.append([level + 0.01 * rng.normal(), valve])
        ...     level, flow = 0.5 + 0.9 * level + 0.1 * flow, 0.7 * flow + 0.3 * valve
        >>> tank = d3roc.BlackBox(["level"], ["valve"], dt=1)
        >>> log = d3roc.Recording(range(500), *np.hsplit(np.array(rows), 2))
        >>> fit = d3roc.identify(log, sensors=d3roc.Sensors(tank, ["level"]))
        >>> np.sort(np.linalg.eigvals(fit.model.A)).round(1)
        array([0.7, 0.9])
    """

    def __init__(self, readings: Sequence[str], controls: Sequence[str], *, dt: float) -> None:
        for name, given in [("readings", readings), ("controls", controls)]:
            if isinstance(given, str) or not hasattr(given, "__len__") or not len(given):
                raise ValueError(f"{name} must be a list of one or more names, not {given!r}")
            _checks.names(given, name, "", len(given))
        k, m = len(readings), len(controls)
        super().__init__(
            np.eye(k),
            np.zeros((k, m)),
            dt=_checks.number(dt, "dt"),
            state_names=readings,
            control_names=controls,
        )
        self.center = _checks.real_array(np.zeros(k + m), "center")

    def _compile(self) -> _core.Model:
        return _core.linear(self.n, self.m, self.A, self.B, self.center)


def with_dynamics(blank: BlackBox, a: Array, b: Array, center: Array) -> BlackBox:
    assert blank.dt is not None
    k = blank.n - blank.hidden_states
    hidden = [f"hidden {i + 1}" for i in range(len(a) - k)]
    model = BlackBox([*blank.state_names[:k], *hidden], blank.control_names, dt=blank.dt)
    parts = {"A": a, "B": b, "center": center}
    vars(model).update({name: _checks.real_array(own, name) for name, own in parts.items()})
    model.hidden_states = len(hidden)
    return model


def require_fitted(model: Model) -> None:
    if isinstance(model, BlackBox) and not model.B.any():
        raise ValueError(
            "this BlackBox knows no effect of any command: control the model that `identify` "
            "returns for it, with `fit.problem`"
        )
