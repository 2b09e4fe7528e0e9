"""An optimal control problem over a finite horizon."""

import inspect
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import MAX_HORIZON, Array
from d3roc.control.constraints import Constraint
from d3roc.control.costs import Cost, _Sum, add_derived_terms
from d3roc.control.limits import StateLimits
from d3roc.control.obstacles import Obstacle
from d3roc.control.path import Path
from d3roc.estimation.varying import Varying, VaryingParameters, resolve
from d3roc.models import Model, Sensors
from d3roc.models.delays import Delays, checked_delays
from d3roc.models.doubt import Doubt
from d3roc.models.stages import ParameterValues as ParameterValues
from d3roc.models.stages import Stages
from d3roc.noise import NoiseModel


class Problem(_checks.Frozen):
    """A model, a cost, the reference noise, and what must hold whatever it costs.

    A problem is immutable, so controllers on any threads may share it.

    Args:
        u_min, u_max: One number, or one for each control. They may be infinite.
        du_max: Likewise: the most that a command may differ from the one before it.
        du_min: Likewise, where it may fall by more or less than it may rise. It is negative.
        delay_steps: A command acts this many steps after it was sent: one number, or one for each
            control.
        constraints: `StateLimits`, `Obstacle` and `SymbolicConstraint`, which are hard here.
        probability: With which a constraint must hold at each stage: one number, or one for each
            constraint. Left out, or None for one of them, it binds the path without noise.
        sensors: For `step(measurement=)`. Plans are then for the filter's estimate.
        lags: One number, or one for each control: its actuator's first-order lag, in seconds.
        drift: Likewise: the standard deviation of the change in a step of an offset on the control.
            The controller estimates that offset, which gives it integral action.
        gains, offsets: Likewise: the model gets gain × the lagged command + offset. Costs, limits,
            constraints and the noise read the command itself.
        varying: Parameters of the model that the filter estimates on the way: their names, or a
            mapping to each one's drift in a step, or to a `Varying`. See `Plan.parameters`.
        doubt: From `Identification.problem`: how far the model may be off, for `tune`.
    """

    du_max: Array | None = None
    du_min: Array | None = None
    delay_steps: Delays = 0
    constraints: tuple[Constraint, ...] = ()
    probability: tuple[float | None, ...] = ()
    sensors: Sensors | None = None
    lags: Array | None = None
    drift: Array | None = None
    gains: Array | None = None
    offsets: Array | None = None
    varying: dict[str, Varying] | None = None
    doubt: Doubt | None = None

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
        du_min: ArrayLike | None = None,
        delay_steps: int | Sequence[int] = 0,
        constraints: Sequence[Constraint] = (),
        probability: float | Sequence[float | None] | None = None,
        sensors: Sensors | None = None,
        lags: ArrayLike | None = None,
        drift: ArrayLike | None = None,
        gains: ArrayLike | None = None,
        offsets: ArrayLike | None = None,
        varying: VaryingParameters | None = None,
        doubt: Doubt | None = None,
    ) -> None:
        self.model = _checks.instance(model, "model", Model)
        self.cost = _checks.instance(cost, "cost", Cost)
        self.noise = _checks.instance(noise, "noise", NoiseModel)
        self.horizon = _checks.whole(horizon, "horizon", 1, MAX_HORIZON)
        self.u_min = self._limit(-np.inf if u_min is None else u_min, "u_min")
        self.u_max = self._limit(np.inf if u_max is None else u_max, "u_max")
        self.du_max = None if du_max is None else self._limit(du_max, "du_max")
        self.du_min = None if du_min is None else self._limit(du_min, "du_min")
        self.delay_steps = checked_delays(delay_steps, model.m, self.horizon - 1)
        self.constraints = _constraint_list(constraints)
        self.probability = _probabilities(probability, self.constraints)
        self.sensors = None if sensors is None else _sensors_for(model, sensors)
        self.lags, self.drift = self._each(lags, "lags"), self._each(drift, "drift")
        self.gains, self.offsets = self._each(gains, "gains"), self._each(offsets, "offsets")
        self.varying = resolve(varying, model) or None
        self.doubt = None if doubt is None else _checks.instance(doubt, "doubt", Doubt)
        if self.lags is not None and self.lags.any() and model.dt is None:
            raise ValueError("lags are in seconds, so the model needs a dt")
        for obstacle in self.obstacles:
            obstacle.check_horizon(self.horizon)
        noise.check_model(model)
        _ = self.native, self.stages

    def trajectory_cost(
        self,
        x: ArrayLike,
        u: ArrayLike,
        *,
        reference: ArrayLike | Path | None = None,
        u_reference: ArrayLike | None = None,
        parameters: ParameterValues | None = None,
    ) -> float:
        """The stage costs of x (steps + 1, n) and u (steps, m), plus the terminal cost.

        Any number of steps will do: past the horizon, time-varying weights keep their last value.
        The references and the parameters are one row, or one for each step. On a `Path`, each
        state is compared with its own place.
        """
        costs = self.stage_costs(
            x, u, reference=reference, u_reference=u_reference, parameters=parameters
        )
        return float(sum(costs.tolist()))

    def stage_costs(
        self,
        x: ArrayLike,
        u: ArrayLike,
        *,
        reference: ArrayLike | Path | None = None,
        u_reference: ArrayLike | None = None,
        parameters: ParameterValues | None = None,
    ) -> Array:
        """The terms of `trajectory_cost`: one for each step, and the terminal cost."""
        states, controls = self._path(x, u)
        steps = len(controls)
        if isinstance(reference, Path):
            _, reference, needed = reference.track(self, states)
            u_reference = needed[:-1] if u_reference is None else u_reference
        return self.native.stage_costs(
            states,
            controls,
            self.stages.states(reference, "reference", steps),
            self.stages.controls(u_reference, "u_reference", steps),
            self.stages.parameters(parameters, steps),
        )

    def constraint_values(
        self, x: ArrayLike, u: ArrayLike, *, parameters: ParameterValues | None = None
    ) -> Array:
        """Each constraint's greatest h at each state of a path, as (steps + 1, constraints).

        `u` are the controls that act. An equality gives |h|, and a terminal constraint minus
        infinity.
        """
        states, controls = self._path(x, u)
        rows = self.stages.parameters(parameters or {}, len(controls))
        assert rows is not None
        values = self.native.constraint_values(states, controls, rows)
        greatest = np.full((len(states), len(self.constraints)), -np.inf)
        for column, (owner, _) in zip(values.T, self.constraint_names, strict=True):
            greatest[:, owner] = np.maximum(greatest[:, owner], column)
        return greatest

    def replace(self, **changes: Any) -> "Problem":
        """A problem like this one, but for the arguments that are given.

        A probability that all its constraints share also holds for other constraints.
        """
        given = {name: getattr(self, name) for name in _ARGUMENTS}
        if "constraints" in changes:
            changes["constraints"] = _constraint_list(changes["constraints"])
            pairs = zip(self.constraints, self.probability, strict=True)
            if len(shared := {chance for each, chance in pairs if not each.equal}) < 2:
                given["probability"] = shared.pop() if shared and changes["constraints"] else None
        return Problem(**given | changes)

    @property
    def obstacles(self) -> list[Obstacle]:
        """Among the cost's terms and the constraints."""
        return [
            each for each in [*self.cost.terms, *self.constraints] if isinstance(each, Obstacle)
        ]

    @property
    def moving(self) -> list[Obstacle | StateLimits]:
        """The obstacles and the limits that differ from stage to stage."""
        parts = [*self.cost.terms, *self.constraints]
        return [each for each in parts if isinstance(each, Obstacle | StateLimits) and each.moves]

    def later(self, steps: int, *, stays: bool = False) -> "Problem":
        """With those this many steps on. With `stays`, they stand there."""
        moved: dict[int, Any] = {id(each): each.later(steps, stays=stays) for each in self.moving}
        cost = _Sum(*(moved.get(id(term), term) for term in self.cost.terms))
        return self.replace(
            cost=cost, constraints=[moved.get(id(each), each) for each in self.constraints]
        )

    def __repr__(self) -> str:
        count = f", {len(self.constraints)} constraint(s)" if self.constraints else ""
        sensors = f", {self.sensors!r}" if self.sensors else ""
        return f"<Problem: horizon {self.horizon}{count}, {self.model!r}, {self.noise!r}{sensors}>"

    @cached_property
    def native(self) -> _core.Problem:
        cost = _core.Cost()
        self.cost.add_to(cost, self.model)
        constraints = [
            _core.Constraint(term, probability or 0.0)
            for constraint, probability in zip(self.constraints, self.probability, strict=True)
            for _, term in constraint.native_terms(self.model)
        ]
        rates: list[list[float]] = [
            [] if side is None else side.tolist() for side in (self.du_min, self.du_max)
        ]
        options = _core.ProblemOptions(
            constraints,
            rates[0],
            rates[1],
            np.broadcast_to(self.delay_steps, self.model.m).tolist(),
            [_core.Varying(name, *how) for name, how in (self.varying or {}).items()],
        )
        limits = self.u_min.tolist(), self.u_max.tolist()
        native = _core.Problem(
            self.model.native, cost, self.noise.native, self.horizon, *limits, options
        )
        native = add_derived_terms(native, self.cost)
        lags = None if self.lags is None else self.lags / (self.model.dt or 1.0)
        parts: list[list[float]] = [
            [] if part is None else part.tolist()
            for part in (lags, self.drift, self.gains, self.offsets)
        ]
        if any(parts):
            native = native.with_actuators(_core.Actuators(*parts))
        return native if self.sensors is None else native.with_sensors(self.sensors.native)

    @cached_property
    def constraint_names(self) -> list[tuple[int, str]]:
        """For each of the core's constraints, its place in `constraints` and its name."""
        return [
            (i, name)
            for i, each in enumerate(self.constraints)
            for name, _ in each.native_terms(self.model)
        ]

    @cached_property
    def stages(self) -> Stages:
        return Stages(self.model.n, self.model.m, self.horizon, self.native.parameters)

    def _each(self, value: ArrayLike | None, name: str) -> Array | None:
        if value is None:
            return None
        return np.broadcast_to(_checks.shaped(value, name, (self.model.m,), ()), self.model.m)

    def _path(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        controls = np.atleast_2d(_checks.rows(u, "u", self.model.m))
        return _checks.shaped(x, "x", (len(controls) + 1, self.model.n)), controls

    def _limit(self, value: ArrayLike, name: str) -> Array:
        limit = _checks.shaped(value, name, (self.model.m,), (), finite=False)
        return np.broadcast_to(limit, self.model.m)


_ARGUMENTS = tuple(inspect.signature(Problem).parameters)


def _sensors_for(model: Model, sensors: Sensors) -> Sensors:
    own = _checks.instance(sensors, "sensors", Sensors).model
    if (own.n, own.m) != (model.n, model.m):
        raise ValueError("sensors were made for a model with other state or control sizes")
    return sensors if own is model else sensors.replace(model=model)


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


def _probabilities(given: Any, constraints: Sequence[Constraint]) -> tuple[float | None, ...]:
    is_one, count = np.ndim(given) == 0, len(constraints)
    if (is_one and given is not None and not count) or (not is_one and len(given) != count):
        raise ValueError(
            f"probability must be one number, or one for each constraint, and there are {count} "
            "constraints"
        )
    listed = [None if each.equal else given for each in constraints] if is_one else given
    return tuple(
        None if each is None else _checks.probability(each, "probability") for each in listed
    )
