"""Limits on states. In a cost they are soft, and under `constraints=` hard."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.control.constraints import Constraint, Term
from d3roc.control.costs import Cost
from d3roc.models import Model
from d3roc.models.stages import rows_from

Limits = ArrayLike | Mapping[str, ArrayLike] | Mapping[int, ArrayLike]
Side = dict[Any, Any] | Array


class StateLimits(Cost, Constraint):
    """Limits on states, at every stage and at the end. As a cost: ½ weight × (the distance
    outside)².

    Args:
        lower, upper: Whole vectors, with infinities for free states, or mappings such as
            `{"v": 3.0}`. Either may have a row for each stage and for the end.
        weight: One number, or one for each state.
        name: Makes each limit a parameter, such as "lane.upper.y" for the name "lane". A step can
            then give it anew, for all stages or for each.
    """

    name: str | None = None

    def __init__(
        self,
        lower: Limits | None = None,
        upper: Limits | None = None,
        *,
        weight: ArrayLike = 100.0,
        name: str | None = None,
    ) -> None:
        if lower is None and upper is None:
            raise ValueError("give lower, upper or both")
        self.lower, self.upper = _copied(lower, "lower"), _copied(upper, "upper")
        self.weight = _checks.real_array(weight, "weight")
        if (self.weight < 0).any():
            raise ValueError("weight must not be negative")
        if name is not None and not (isinstance(name, str) and name):
            raise TypeError(f"name must be a word, not {name!r}")
        if name is not None and self.moves:
            raise ValueError(
                "limits with a name take one usual value each: give the rows to each step, under "
                "parameters="
            )
        self.name = name

    @property
    def moves(self) -> bool:
        """Whether they differ from stage to stage."""
        return any(
            any(np.ndim(each) > 0 for each in side.values())
            if isinstance(side, dict)
            else side.ndim == 2
            for side in (self.lower, self.upper)
        )

    def later(self, steps: int, *, stays: bool = False) -> "StateLimits":
        """With the rows moved this far up. With `stays`, that row holds throughout."""
        twin = copy.copy(self)
        for name, side in [("lower", self.lower), ("upper", self.upper)]:
            if isinstance(side, dict):
                vars(twin)[name] = {
                    key: rows_from(rows, steps, stays) if np.ndim(rows) else rows
                    for key, rows in side.items()
                }
            elif side.ndim == 2:
                vars(twin)[name] = rows_from(side, steps, stays)
        return twin

    def add_to(self, native: _core.Cost, model: Model) -> None:
        weight = np.broadcast_to(_checks.shaped(self.weight, "weight", (), (model.n,)), model.n)
        for i, lower, upper in self._for_model(model, self._bounds):
            if weight[i] > 0:
                native.add(self._term(model, i, lower, upper, weight[i]))

    def native_terms(self, model: Model) -> list[tuple[str, Term]]:
        return [
            (f"the limit on {model.state_names[i]}", self._term(model, i, lower, upper, 1.0))
            for i, lower, upper in self._for_model(model, self._bounds)
        ]

    def _term(
        self, model: Model, i: int, lower: list[float], upper: list[float], weight: float
    ) -> _core.StateLimit | _core.StageLimit:
        if self.name is None and not self.moves:
            return _core.StateLimit(i, lower[0], upper[0], weight)
        names = [
            f"{self.name}.{word}.{model.state_names[i]}"
            if self.name and np.isfinite(side[0])
            else ""
            for word, side in [("lower", lower), ("upper", upper)]
        ]
        return _core.StageLimit(i, lower, upper, weight, names[0], names[1])

    def _bounds(self, model: Model) -> list[tuple[int, list[float], list[float]]]:
        lower = _by_state(self.lower, "lower", -np.inf, model)
        upper = _by_state(self.upper, "upper", np.inf, model)
        bounds = []
        for i, (name, low, high) in enumerate(zip(model.state_names, lower, upper, strict=True)):
            stages = np.arange(max(len(low), len(high)))
            least, most = (side.take(stages, mode="clip") for side in (low, high))
            if (wrong := (least > most) | (least == np.inf) | (most == -np.inf)).any():
                where = f" at stage {np.argmax(wrong)}" * (len(stages) > 1)
                raise ValueError(f"lower is above upper for the state {name}{where}")
            if np.isfinite([least, most]).any():
                bounds.append((i, low.tolist(), high.tolist()))
        return bounds


def _copied(limits: Limits | None, name: str) -> Side:
    if limits is None or isinstance(limits, Mapping):
        return copy.deepcopy(dict((limits or {}).items()))
    return _checks.real_array(limits, name, finite=False)


def _by_state(limits: Side, name: str, free: float, model: Model) -> list[Array]:
    """For each state, its one limit or those of the stages."""
    if not isinstance(limits, dict):
        stages = (max(len(limits), 1),) if limits.ndim == 2 else ()
        return list(np.atleast_2d(_checks.shaped(limits, name, (*stages, model.n), finite=False)).T)
    columns = [np.array([free])] * model.n
    states = _checks.positions(limits, name, model.state_names, model.n)
    for i, (key, value) in zip(states, limits.items(), strict=True):
        columns[i] = np.atleast_1d(_checks.real_array(value, name, finite=False))
        if columns[i].ndim > 1 or not columns[i].size:
            raise ValueError(f"{name}[{key!r}] must be one number, or one for each stage")
    return columns
