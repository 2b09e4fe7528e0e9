"""An optimal control problem over a finite horizon."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import MAX_HORIZON, Array
from d3roc.control.costs import Cost
from d3roc.models import Model
from d3roc.noise import NoiseModel


class Problem(_checks.Frozen):
    """A model, a cost, the reference noise and hard limits on the controls.

    `u_min` and `u_max` are one number or one for each control, and may be infinite. A problem is
    immutable, so controllers on any threads may share it.
    """

    def __init__(
        self,
        model: Model,
        cost: Cost,
        noise: NoiseModel,
        *,
        horizon: int,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
    ) -> None:
        self.model = _checks.instance(model, "model", Model)
        self.cost = _checks.instance(cost, "cost", Cost)
        self.noise = _checks.instance(noise, "noise", NoiseModel)
        self.horizon = _checks.whole(horizon, "horizon", 1, MAX_HORIZON)
        self.u_min = self._limit(-np.inf if u_min is None else u_min, "u_min")
        self.u_max = self._limit(np.inf if u_max is None else u_max, "u_max")
        noise._require_fit(model)
        _ = self._native

    def trajectory_cost(
        self,
        x: ArrayLike,
        u: ArrayLike,
        *,
        reference: ArrayLike | None = None,
        u_reference: ArrayLike | None = None,
    ) -> float:
        """The stage costs of x (steps + 1, n) and u (steps, m), plus the terminal cost.

        Any number of steps will do: past the horizon, time-varying weights keep their last value.
        The references are one row, or shaped like x and u.
        """
        controls = np.atleast_2d(_checks.rows(u, "u", self.model.m))
        states = _checks.shaped(x, "x", (len(controls) + 1, self.model.n))
        steps = len(controls)
        target = self._states(reference, "reference", steps)
        usual = self._controls(u_reference, "u_reference", steps)
        return self._native.trajectory_cost(states, controls, target, usual)

    def __repr__(self) -> str:
        return f"<Problem: horizon {self.horizon}, {self.model!r}, {self.noise!r}>"

    @cached_property
    def _native(self) -> _core.Problem:
        cost = _core.Cost()
        self.cost._add_to(cost, self.model)
        limits = self.u_min.tolist(), self.u_max.tolist()
        return _core.Problem(self.model._native, cost, self.noise._native, self.horizon, *limits)

    def _limit(self, value: ArrayLike, name: str) -> Array:
        limit = _checks.shaped(value, name, (self.model.m,), (), finite=False)
        return np.broadcast_to(limit, self.model.m)

    def _states(self, value: ArrayLike | None, name: str, steps: int | None = None) -> Array | None:
        """A row for each stage and for the end, from that or from one row."""
        return _rows(value, name, ((self.horizon if steps is None else steps) + 1, self.model.n))

    def _controls(
        self, value: ArrayLike | None, name: str, steps: int | None = None
    ) -> Array | None:
        """A row for each stage, from that or from one row."""
        return _rows(value, name, (self.horizon if steps is None else steps, self.model.m))


def _rows(value: ArrayLike | None, name: str, shape: tuple[int, int]) -> Array | None:
    if value is None:
        return None
    array = _checks.shaped(value, name, shape[1:], shape)
    return array if array.ndim == 2 else np.tile(array, (shape[0], 1))
