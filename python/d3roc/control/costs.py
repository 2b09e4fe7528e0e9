"""Cost terms. They add with `+`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.models import Model

Limits = ArrayLike | Mapping[str, float] | Mapping[int, float]


class Cost(_checks.Frozen):
    """Base of the cost terms and their sums."""

    def __add__(self, other: "Cost") -> "Cost":
        return _Sum(self, other) if isinstance(other, Cost) else NotImplemented

    def __radd__(self, other: int) -> "Cost":
        # Lets the built-in `sum` start from zero.
        return self if other == 0 else NotImplemented

    def _add_to(self, native: _core.Cost, model: Model) -> None:
        raise TypeError("Cost is only a base: use SymbolicCost for a cost of your own")


class _Sum(Cost):
    def __init__(self, *costs: Cost) -> None:
        self.terms: tuple[Cost, ...] = tuple(
            term for cost in costs for term in (cost.terms if isinstance(cost, _Sum) else [cost])
        )

    def _add_to(self, native: _core.Cost, model: Model) -> None:
        for term in self.terms:
            term._add_to(native, model)


class QuadraticCost(Cost):
    """½ eᵀQe + ½ vᵀRv at each stage and ½ eᵀQf e at the end, for e = x − goal, v = u − u_ref.

    Each weight is a diagonal or a matrix; Q and R may also be (horizon, ., .). Qf defaults to the
    last Q. Errors in angles are wrapped. A step's `reference=` takes the place of `goal`.
    """

    def __init__(
        self,
        Q: ArrayLike,
        R: ArrayLike,
        Qf: ArrayLike | None = None,
        *,
        goal: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
    ) -> None:
        self.Q = _checks.square(Q, "Q", stacked=True)
        self.R = _checks.square(R, "R", stacked=True)
        n, m = self.Q.shape[-1], self.R.shape[-1]
        last = self.Q.reshape(-1, n, n)[-1]
        self.Qf = last if Qf is None else _checks.shaped(_checks.square(Qf, "Qf"), "Qf", (n, n))
        self.goal = _checks.shaped(np.zeros(n) if goal is None else goal, "goal", (n,))
        self.u_ref = _checks.shaped(np.zeros(m) if u_ref is None else u_ref, "u_ref", (m,))
        self._compile()

    def _compile(self) -> _core.QuadraticCost:
        sizes = len(self.goal), len(self.u_ref)
        return _core.QuadraticCost(*sizes, self.Q, self.R, self.Qf, self.goal, self.u_ref)

    def _add_to(self, native: _core.Cost, model: Model) -> None:
        for name, size, wanted in [("Q", len(self.goal), model.n), ("R", len(self.u_ref), model.m)]:
            if size != wanted:
                raise ValueError(f"{name} is {size}×{size}, but the model needs {wanted}×{wanted}")
        native.add(self._compile())


class StateLimits(Cost):
    """Soft limits: ½ weight × (the distance outside them)², at every stage and at the end.

    `lower` and `upper` are whole vectors, with infinities for free states, or mappings such as
    `{"v": 3.0}`. `weight` is one number, or one for each state. A plan may break the limits.
    """

    def __init__(
        self, lower: Limits | None = None, upper: Limits | None = None, *, weight: ArrayLike = 100.0
    ) -> None:
        if lower is None and upper is None:
            raise ValueError("give lower, upper or both")
        self.lower = _copy_limits(lower, "lower")
        self.upper = _copy_limits(upper, "upper")
        self.weight = _checks.real_array(weight, "weight")
        if (self.weight < 0).any():
            raise ValueError("weight must not be negative")

    def _add_to(self, native: _core.Cost, model: Model) -> None:
        lower = _spread_limits(self.lower, "lower", -np.inf, model)
        upper = _spread_limits(self.upper, "upper", np.inf, model)
        weight = np.broadcast_to(_checks.shaped(self.weight, "weight", (), (model.n,)), model.n)
        for i, name in enumerate(model.state_names):
            if lower[i] > upper[i] or lower[i] == np.inf or upper[i] == -np.inf:
                raise ValueError(f"lower is above upper for the state {name}")
            if weight[i] > 0 and (np.isfinite(lower[i]) or np.isfinite(upper[i])):
                native.add(_core.StateLimit(i, lower[i], upper[i], weight[i]))


class Obstacle(Cost):
    """A soft circle or sphere: ½ weight × (the depth inside it)², at every stage and at the end.

    `states` are the coordinates of `center`; by default the first ones. A plan may cut into the
    obstacle, so add a margin to `radius`.
    """

    def __init__(
        self,
        center: ArrayLike,
        radius: float,
        *,
        weight: float = 100.0,
        states: Sequence[str | int] | None = None,
    ) -> None:
        self.center = _checks.real_array(center, "center")
        if self.center.ndim != 1 or self.center.size == 0:
            raise ValueError(f"center must be a vector, not of shape {self.center.shape}")
        self.radius = _checks.number(radius, "radius")
        self.weight = _checks.number(weight, "weight")
        self.states = tuple(range(len(self.center)) if states is None else states)
        if len(self.states) != len(self.center):
            raise ValueError("states must have one entry for each coordinate of center")

    def _add_to(self, native: _core.Cost, model: Model) -> None:
        states = _checks.positions(self.states, "states", model.state_names, model.n)
        native.add(_core.Obstacle(states, self.center.tolist(), self.radius, self.weight))


def _copy_limits(limits: Limits | None, name: str) -> dict[Any, Any] | Array:
    if limits is None or isinstance(limits, Mapping):
        return dict((limits or {}).items())
    return _checks.real_array(limits, name, finite=False)


def _spread_limits(limits: dict[Any, Any] | Array, name: str, free: float, model: Model) -> Array:
    if not isinstance(limits, dict):
        return _checks.shaped(limits, name, (model.n,), finite=False)
    vector = np.full(model.n, free)
    states = list(_checks.positions(limits, name, model.state_names, model.n))
    vector[states] = _checks.shaped(list(limits.values()), name, (len(states),), finite=False)
    return vector
