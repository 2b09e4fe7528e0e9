"""An optimal control problem over a finite horizon."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import MAX_HORIZON, Array
from d3roc.control.constraints import Constraint
from d3roc.control.costs import Cost, _Sum
from d3roc.control.regions import Obstacle
from d3roc.models import Model
from d3roc.noise import NoiseModel

ParameterValues = Mapping[str, ArrayLike]
# As the core has them: "mass", or "wind[2]" for an entry of a vector.
_PARAMETER_NAME = re.compile(r"(.*?)(?:\[(\d+)\])?", re.DOTALL)


class Problem(_checks.Frozen):
    """A model, a cost, the reference noise, and what must hold whatever it costs.

    A problem is immutable, so controllers on any threads may share it.

    Args:
        u_min, u_max: One number, or one for each control. They may be infinite.
        du_max: Likewise: the most that a command may differ from the one before it.
        delay_steps: A command acts this many steps after it was sent.
        constraints: `StateLimits`, `Obstacle` and `SymbolicConstraint`, which are hard here.
        probability: With which a constraint must hold at each stage: one number, or one for each
            constraint. Left out, or None for one of them, it binds the path without noise.
    """

    du_max: Array | None = None
    delay_steps = 0
    constraints: tuple[Constraint, ...] = ()
    probability: tuple[float | None, ...] = ()

    def __init__(
        self,
        model: Model,
        cost: Cost,
        noise: NoiseModel,
        *,
        horizon: int,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        delay_steps: int = 0,
        constraints: Sequence[Constraint] = (),
        probability: float | Sequence[float | None] | None = None,
    ) -> None:
        self.model = _checks.instance(model, "model", Model)
        self.cost = _checks.instance(cost, "cost", Cost)
        self.noise = _checks.instance(noise, "noise", NoiseModel)
        self.horizon = _checks.whole(horizon, "horizon", 1, MAX_HORIZON)
        self.u_min = self._limit(-np.inf if u_min is None else u_min, "u_min")
        self.u_max = self._limit(np.inf if u_max is None else u_max, "u_max")
        self.du_max = None if du_max is None else self._limit(du_max, "du_max")
        self.delay_steps = _checks.whole(delay_steps, "delay_steps", 0, self.horizon - 1)
        self.constraints = _constraint_list(constraints)
        self.probability = _probabilities(probability, len(self.constraints))
        for obstacle in self._moving_obstacles():
            _checks.shaped(obstacle.center, "center", (self.horizon + 1, len(obstacle.states)))
        noise._require_fit(model)
        _ = self._native, self._parameter_slots

    def trajectory_cost(
        self,
        x: ArrayLike,
        u: ArrayLike,
        *,
        reference: ArrayLike | None = None,
        u_reference: ArrayLike | None = None,
        parameters: ParameterValues | None = None,
    ) -> float:
        """The stage costs of x (steps + 1, n) and u (steps, m), plus the terminal cost.

        Any number of steps will do: past the horizon, time-varying weights keep their last value.
        The references and the parameters are one row, or one for each step.
        """
        return float(sum(self._stage_costs(x, u, reference, u_reference, parameters).tolist()))

    def __repr__(self) -> str:
        count = f", {len(self.constraints)} constraint(s)" if self.constraints else ""
        return f"<Problem: horizon {self.horizon}{count}, {self.model!r}, {self.noise!r}>"

    @cached_property
    def _native(self) -> _core.Problem:
        cost = _core.Cost()
        self.cost._add_to(cost, self.model)
        constraints = [
            _core.Constraint(term, probability or 0.0)
            for constraint, probability in zip(self.constraints, self.probability, strict=True)
            for _, term in constraint._terms(self.model)
        ]
        rates = [] if self.du_max is None else self.du_max.tolist()
        options = _core.ProblemOptions(constraints, rates, self.delay_steps)
        limits = self.u_min.tolist(), self.u_max.tolist()
        return _core.Problem(
            self.model._native, cost, self.noise._native, self.horizon, *limits, options
        )

    @cached_property
    def _constraint_names(self) -> list[tuple[int, str]]:
        """For each of the core's constraints, its place in `constraints` and its name."""
        return [
            (i, name)
            for i, each in enumerate(self.constraints)
            for name, _ in each._terms(self.model)
        ]

    @cached_property
    def _parameter_slots(self) -> dict[str, tuple[Array, list[list[int]]]]:
        """Each parameter's usual value, and where the functions that take it have it in a stage's
        row.
        """
        native = self._native.parameters
        blocks: list[tuple[str, list[int]]] = []
        for place, entry in enumerate(native.names):
            name, index = _PARAMETER_NAME.fullmatch(entry).groups()  # type: ignore[union-attr]
            if index in (None, "0") or not blocks:
                blocks.append((name, []))
            blocks[-1][1].append(place)
        slots: dict[str, tuple[Array, list[list[int]]]] = {}
        for name, places in blocks:
            values = np.array(native.values)[places]
            usual, known = slots.setdefault(name, (values, []))
            if not np.array_equal(usual, values):
                raise ValueError(f"the parameter {name!r} is declared as both {usual} and {values}")
            known.append(places)
        return slots

    def _replace(self, **changes: Any) -> "Problem":
        names = [
            "model",
            "cost",
            "noise",
            "horizon",
            "u_min",
            "u_max",
            "du_max",
            "delay_steps",
            "constraints",
            "probability",
        ]
        return Problem(**{**{name: getattr(self, name) for name in names}, **changes})

    def _cost_terms(self) -> tuple[Cost, ...]:
        return self.cost.terms if isinstance(self.cost, _Sum) else (self.cost,)

    def _moving_obstacles(self) -> list[Obstacle]:
        parts = [*self._cost_terms(), *self.constraints]
        return [part for part in parts if isinstance(part, Obstacle) and part.center.ndim == 2]

    def _later(self, steps: int) -> "Problem":
        """With the obstacles this far along their paths."""
        moved: dict[int, Any] = {id(each): each._later(steps) for each in self._moving_obstacles()}
        cost = _Sum(*(moved.get(id(term), term) for term in self._cost_terms()))
        return self._replace(
            cost=cost, constraints=[moved.get(id(each), each) for each in self.constraints]
        )

    def _stage_costs(
        self,
        x: ArrayLike,
        u: ArrayLike,
        reference: ArrayLike | None,
        u_reference: ArrayLike | None,
        parameters: ParameterValues | None = None,
    ) -> Array:
        controls = np.atleast_2d(_checks.rows(u, "u", self.model.m))
        steps = len(controls)
        return self._native.stage_costs(
            _checks.shaped(x, "x", (steps + 1, self.model.n)),
            controls,
            self._states(reference, "reference", steps),
            self._controls(u_reference, "u_reference", steps),
            self._parameters(parameters, steps),
        )

    def _excesses(self, x: Array, acting: Array, parameters: ParameterValues | None) -> Array:
        """Each constraint's greatest h at each state of a path, as (steps + 1, constraints)."""
        rows = self._parameters(parameters or {}, len(acting))
        assert rows is not None
        values = self._native.constraint_values(x, acting, rows)
        excesses = np.full((len(x), len(self.constraints)), -np.inf)
        for column, (owner, _) in zip(values.T, self._constraint_names, strict=True):
            excesses[:, owner] = np.maximum(excesses[:, owner], column)
        return excesses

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

    def _parameter_series(self, given: ParameterValues) -> dict[str, Array]:
        """Each given parameter as rows: one, or one for each of any number of stages."""
        if not isinstance(given, Mapping):
            raise TypeError('parameters must map names to values, such as {"mass": 1.0}')
        series = {}
        for name, value in given.items():
            if name not in self._parameter_slots:
                known = ", ".join(self._parameter_slots) or "none"
                raise ValueError(f"parameters has {name!r}, but the problem's are: {known}")
            label, size = f"parameters[{name!r}]", len(self._parameter_slots[name][0])
            array = _checks.real_array(value, label)
            series[name] = np.atleast_2d(
                _checks.rows(array[:, None] if size == array.ndim == 1 else array, label, size)
            )
        return series

    def _parameters(self, given: ParameterValues | None, steps: int | None = None) -> Array | None:
        """All the parameters, with a row for each stage and for the end."""
        if given is None:
            return None
        steps = self.horizon if steps is None else steps
        rows = np.tile(np.array(self._native.parameters.values), (steps + 1, 1))
        for name, values in self._parameter_series(given).items():
            if len(values) not in (1, steps, steps + 1):
                raise ValueError(
                    f"parameters[{name!r}] must be one value, or {steps} or {steps + 1}, not "
                    f"{len(values)}"
                )
            for place in self._parameter_slots[name][1]:
                rows[: len(values), place], rows[len(values) :, place] = values, values[-1]
        return rows


def _rows(value: ArrayLike | None, name: str, shape: tuple[int, int]) -> Array | None:
    if value is None:
        return None
    array = _checks.shaped(value, name, shape[1:], shape)
    return array if array.ndim == 2 else np.tile(array, (shape[0], 1))


def _constraint_list(constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
    given = constraints.terms if isinstance(constraints, _Sum) else constraints
    listed = (
        [given]
        if isinstance(given, Constraint | Cost) or not isinstance(given, Iterable)
        else given
    )
    return tuple(
        _checks.instance(each, f"constraints[{i}]", Constraint) for i, each in enumerate(listed)
    )


def _probabilities(given: Any, count: int) -> tuple[float | None, ...]:
    is_one = np.ndim(given) == 0
    if (is_one and given is not None and not count) or (not is_one and len(given) != count):
        raise ValueError(
            f"probability must be one number, or one for each constraint, and there are {count} "
            "constraints"
        )
    listed = [given] * count if is_one else given
    return tuple(
        None if each is None else _checks.probability(each, "probability") for each in listed
    )
