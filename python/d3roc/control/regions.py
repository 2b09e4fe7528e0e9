"""Limits on states, and obstacles. In a cost they are soft, and under `constraints=` hard."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.control.constraints import Constraint, Term
from d3roc.control.costs import Cost
from d3roc.models import Model

Limits = ArrayLike | Mapping[str, float] | Mapping[int, float]


class StateLimits(Cost, Constraint):
    """Limits on states, at every stage and at the end. As a cost: ½ weight × (the distance
    outside)².

    `lower` and `upper` are whole vectors, with infinities for free states, or mappings such as
    `{"v": 3.0}`. `weight` is one number, or one for each state.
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

    def _bounds(self, model: Model) -> list[tuple[int, float, float]]:
        lower = _spread_limits(self.lower, "lower", -np.inf, model)
        upper = _spread_limits(self.upper, "upper", np.inf, model)
        for i, name in enumerate(model.state_names):
            if lower[i] > upper[i] or lower[i] == np.inf or upper[i] == -np.inf:
                raise ValueError(f"lower is above upper for the state {name}")
        return [
            (i, lower[i], upper[i])
            for i in range(model.n)
            if upper[i] < np.inf or lower[i] > -np.inf
        ]

    def add_to(self, native: _core.Cost, model: Model) -> None:
        weight = np.broadcast_to(_checks.shaped(self.weight, "weight", (), (model.n,)), model.n)
        for i, lower, upper in self._for_model(model, self._bounds):
            if weight[i] > 0:
                native.add(_core.StateLimit(i, lower, upper, weight[i]))

    def native_terms(self, model: Model) -> list[tuple[str, Term]]:
        return [
            (f"the limit on {model.state_names[i]}", _core.StateLimit(i, lower, upper, 1.0))
            for i, lower, upper in self._for_model(model, self._bounds)
        ]


class Obstacle(Cost, Constraint):
    """A circle or sphere, at every stage and at the end. As a cost: ½ weight × (the depth inside)².

    `center` is a point, or a predicted path with a row for each stage and for the end. `states` are
    its coordinates; by default the first ones.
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
        if self.center.ndim not in (1, 2) or self.center.size == 0:
            raise ValueError(f"center must be a point or a path, not of shape {self.center.shape}")
        self.radius = _checks.number(radius, "radius")
        self.weight = _checks.number(weight, "weight")
        self.states = tuple(range(self.center.shape[-1]) if states is None else states)
        if len(self.states) != self.center.shape[-1]:
            raise ValueError("states must have one entry for each coordinate of center")

    def positions(self, model: Model) -> tuple[int, ...]:
        return _checks.positions(self.states, "states", model.state_names, model.n)

    def _term(self, model: Model) -> _core.Obstacle:
        return _core.Obstacle(
            self.positions(model), self.center.ravel().tolist(), self.radius, self.weight
        )

    def add_to(self, native: _core.Cost, model: Model) -> None:
        native.add(self._term(model))

    def native_terms(self, model: Model) -> list[tuple[str, Term]]:
        return [("the obstacle", self._term(model))]

    def _centers(self, first: int, count: int) -> Array:
        """Past the end of its path, an obstacle stays where it is."""
        path = np.atleast_2d(self.center)
        return path[np.minimum(first + np.arange(count), len(path) - 1)]

    @property
    def moves(self) -> bool:
        return self.center.ndim == 2

    def later(self, steps: int, *, stays: bool = False) -> "Obstacle":
        """This far along its path. With `stays`, it stands there."""
        center = self._centers(steps, 1)[0] if stays else self._centers(steps, len(self.center))
        return Obstacle(center, self.radius, weight=self.weight, states=self.states)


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
