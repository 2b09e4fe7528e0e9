"""Limits on states. In a cost they are soft, and under `constraints=` hard."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._checks import Array
from d3roc.control.terms import FunctionTerm, Recipe, checked_name
from d3roc.models import Model
from d3roc.models.base import padded_states
from d3roc.models.stages import rows_from

Limits = ArrayLike | Mapping[str, ArrayLike] | Mapping[int, ArrayLike]
Side = dict[Any, Any] | Array


class StateLimits(FunctionTerm):
    """Limits on states, at every stage and at the end.

    Under `constraints=` they are hard. Added to a cost they are soft, and cost ½ weight × (the
    distance outside)².

    Args:
        lower, upper: Whole vectors, with infinities for free states, or mappings such as
            `{"v": 3.0}`. Either may have a row for each stage and for the end.
        weight: One number, or one for each state.
        name: Makes each limit a parameter, such as "lane.upper.y" for the name "lane". A step can
            then give it anew, for all stages or for each.

    Raises:
        ValueError: If neither side is given, or a lower limit is above its upper one.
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
        if checked_name(name) and self.moves:
            raise ValueError(
                "limits with a name take one default value each: give the rows to each step, under "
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
        """Returns them this many steps later. With `stays`, that row holds throughout."""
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

    def recipes(self, model: Model) -> Iterator[Recipe]:
        weights = np.broadcast_to(
            _checks.shaped(padded_states(model, self.weight), "weight", (), (model.n,)), model.n
        )
        for i, lower, upper in self._bounds(model):
            state = model.state_names[i]
            fields: dict[str, Any] = {"state": i, "lower": lower, "upper": upper}
            for word in ("lower", "upper") if self.name or self.moves else ():
                is_named = self.name and np.isfinite(fields[word][0])
                fields[f"{word}_name"] = f"{self.name}.{word}.{state}" if is_named else ""
            yield Recipe(f"the limit on {state}", "state_limit", fields, weights[i])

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
        limits = padded_states(model, limits, free)
        stages = (max(len(limits), 1),) if limits.ndim == 2 else ()
        return list(np.atleast_2d(_checks.shaped(limits, name, (*stages, model.n), finite=False)).T)
    columns = [np.array([free])] * model.n
    states = _checks.positions(limits, name, model.state_names, model.n)
    for i, (key, value) in zip(states, limits.items(), strict=True):
        columns[i] = np.atleast_1d(_checks.real_array(value, name, finite=False))
        if columns[i].ndim > 1 or not columns[i].size:
            raise ValueError(f"{name}[{key!r}] must be one number, or one for each stage")
    return columns
