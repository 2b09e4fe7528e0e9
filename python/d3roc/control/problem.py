"""An optimal control problem over a finite horizon."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import MAX_HORIZON, Array
from d3roc.control.costs import Cost as Cost
from d3roc.control.costs import _Sum, add_derived_terms
from d3roc.control.limits import StateLimits
from d3roc.control.obstacles import Obstacle
from d3roc.control.path import Path
from d3roc.control.point_obstacles import PointObstacles
from d3roc.control.terms import Constraint
from d3roc.models import Model, Sensors
from d3roc.models.base import own_parameters, padded_states, stages_of, with_step_parameters
from d3roc.models.delays import Delays, checked_delays
from d3roc.models.stages import ParameterValues as ParameterValues
from d3roc.models.stages import Stages
from d3roc.models.uncertainty import ParameterUncertainty
from d3roc.models.varying import Varying, VaryingParameters
from d3roc.noise import NoiseModel
from d3roc.system import SYSTEM_ARGUMENTS, System, shared_values


class Problem(_checks.Frozen):
    """What the MPC solves at each step: a `System`, a cost, a horizon, limits and constraints.

    `system.problem(cost, horizon=...)` makes one. So does this constructor, which takes the
    system's arguments along with the task's. A problem is immutable, so controllers on any threads
    may share it. The arguments of both are its attributes.

    Args:
        horizon: The number of steps that a plan looks ahead.
        u_min, u_max: Limits of the commands: one number, or one for each control.
        du_max: Likewise: the most that a command may differ from the one before it.
        du_min: Likewise, where it may fall by more or less than it may rise. It is negative.
        constraints: Such as `StateLimits`, `Obstacle` and `SymbolicConstraint`. They are hard here.
        probability: Makes them chance constraints, which must hold with it at each stage: one
            number, or one for each constraint. None binds only the path without noise.
        probability_steps: Makes `probability` that of no breach of any constraint in this many
            steps, such as a whole run.
        model, noise, sensors, lags, drift, gains, offsets, delay_steps, varying, doubt: As in
            `System`.

    Attributes:
        system: The plant.

    Raises:
        ValueError: If a part does not fit the model or the horizon. The message names the part.

    Examples:
        >>> cost = d3roc.QuadraticCost(Q=[10, 10, 1], R=[1, 1])
        >>> noise = d3roc.StationaryNoise([1e-4] * 3)
        >>> problem = d3roc.Problem(d3roc.Unicycle(), cost, noise, horizon=10, u_min=-1, u_max=1)
        >>> problem.replace(horizon=20).horizon
        20
    """

    # The system's.
    model: Model
    noise: NoiseModel
    sensors: Sensors | None = None
    lags: Array | None = None
    drift: Array | None = None
    gains: Array | None = None
    offsets: Array | None = None
    delay_steps: Delays = 0
    varying: dict[str, Varying] | None = None
    doubt: ParameterUncertainty | None = None

    du_max: Array | None = None
    du_min: Array | None = None
    constraints: tuple[Constraint, ...] = ()
    probability: tuple[float | None, ...] = ()
    probability_steps: int | None = None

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
        probability_steps: int | None = None,
        sensors: Sensors | None = None,
        lags: ArrayLike | None = None,
        drift: ArrayLike | None = None,
        gains: ArrayLike | None = None,
        offsets: ArrayLike | None = None,
        varying: VaryingParameters | None = None,
        doubt: ParameterUncertainty | None = None,
    ) -> None:
        given = locals()
        system = System(**{name: given[name] for name in SYSTEM_ARGUMENTS if name in given})
        self._set_task(system, **{name: given[name] for name in _TASK_ARGUMENTS})

    def _set_task(
        self,
        system: System,
        cost: Cost,
        horizon: int,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        du_min: ArrayLike | None = None,
        constraints: Sequence[Constraint] = (),
        probability: float | Sequence[float | None] | None = None,
        probability_steps: int | None = None,
    ) -> None:
        self.system = system
        vars(self).update({name: getattr(system, name) for name in SYSTEM_ARGUMENTS})
        self.cost = _checks.instance(cost, "cost", Cost)
        self.horizon = _checks.whole(horizon, "horizon", 1, MAX_HORIZON)
        self.u_min = self._limit(-np.inf if u_min is None else u_min, "u_min")
        self.u_max = self._limit(np.inf if u_max is None else u_max, "u_max")
        self.du_max = None if du_max is None else self._limit(du_max, "du_max")
        self.du_min = None if du_min is None else self._limit(du_min, "du_min")
        self.constraints = _constraint_list(constraints)
        self.probability = _probabilities(probability, self.constraints)
        self.probability_steps = _probability_steps(probability_steps, self.probability)
        checked_delays(system.delay_steps, self.model.m, self.horizon - 1)
        for obstacle in self.obstacles:
            obstacle.check_horizon(self.horizon)
        _ = self.native, self.stages

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of earlier releases have no system, and stages of another form.
        vars(self).update({name: value for name, value in state.items() if name != "stages"})
        if "system" not in state:
            self.system = System(
                **{name: state[name] for name in SYSTEM_ARGUMENTS if name in state}
            )

    def trajectory_cost(
        self,
        x: ArrayLike,
        u: ArrayLike,
        *,
        reference: ArrayLike | Path | None = None,
        u_reference: ArrayLike | None = None,
        parameters: ParameterValues | None = None,
    ) -> float:
        """Returns the stage costs of x (steps + 1, n) and u (steps, m), plus the terminal cost.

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
        """Returns the terms of `trajectory_cost`: one for each step, and the terminal cost."""
        if (wider := self.accepting(parameters)) is not self:
            return wider.stage_costs(
                x, u, reference=reference, u_reference=u_reference, parameters=parameters
            )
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
        """Returns each constraint's greatest h at each state, as (steps + 1, constraints).

        `u` are the controls that act. An equality gives |h|, and a terminal constraint minus
        infinity.
        """
        if (wider := self.accepting(parameters)) is not self:
            return wider.constraint_values(x, u, parameters=parameters)
        states, controls = self._path(x, u)
        rows = self.stages.parameters(parameters or {}, len(controls))
        assert rows is not None
        values = self.native.constraint_values(states, controls, rows)
        greatest = np.full((len(states), len(self.constraints)), -np.inf)
        for column, (owner, _) in zip(values.T, self.constraint_names, strict=True):
            greatest[:, owner] = np.maximum(greatest[:, owner], column)
        return greatest

    def replace(self, **changes: Any) -> "Problem":
        """Returns a problem like this one, but for the given arguments of it or of its system.

        A probability that all its constraints share also holds for other constraints.
        """
        given = {name: getattr(self, name) for name in _TASK_ARGUMENTS}
        if "constraints" in changes:
            changes["constraints"] = _constraint_list(changes["constraints"])
            pairs = zip(self.constraints, self.probability, strict=True)
            if len(shared := {chance for each, chance in pairs if not each.equal}) < 2:
                given["probability"] = shared.pop() if shared and changes["constraints"] else None
        chances = changes.get("probability", given["probability"])
        if chances is None or (np.ndim(chances) > 0 and not any(chances)):
            given["probability_steps"] = None
        return problem_for(changes.pop("system", self.system), **given | changes)

    def accepting(self, parameters: Any) -> "Problem":
        """Returns it, or a copy whose built-in model takes these parameters from a step."""
        if not isinstance(parameters, Mapping) or parameters.keys() <= self.stages.places.keys():
            return self
        new = {name: None for name in parameters if name not in self.stages.places}
        model = with_step_parameters(self.model, own_parameters(self.model, new))
        return self if model is self.model else self.replace(model=model)

    @property
    def obstacles(self) -> list[Obstacle]:
        """The obstacles among the cost's terms and the constraints."""
        return [
            each for each in [*self.cost.terms, *self.constraints] if isinstance(each, Obstacle)
        ]

    @property
    def point_obstacles(self) -> list[PointObstacles]:
        """Those among the cost's terms and the constraints."""
        parts = [*self.cost.terms, *self.constraints]
        return [each for each in parts if isinstance(each, PointObstacles)]

    def with_points(self, points: ArrayLike) -> "Problem":
        """Returns it with these points (k, 2) in its `PointObstacles`, as `solve` needs them.

        Raises:
            ValueError: If it has no `PointObstacles`, or their capacity is too small.
        """
        if not self.point_obstacles:
            raise ValueError("points need a problem with PointObstacles, as a cost or a constraint")
        return self._with_terms(
            {id(each): each.with_points(points) for each in self.point_obstacles}
        )

    @property
    def moving(self) -> list[Obstacle | StateLimits]:
        """The obstacles and the limits that differ from stage to stage."""
        parts = [*self.cost.terms, *self.constraints]
        return [each for each in parts if isinstance(each, Obstacle | StateLimits) and each.moves]

    def later(self, steps: int, *, stays: bool = False) -> "Problem":
        """Returns it with all that moves this many steps on. With `stays`, they stand there."""
        return self._with_terms({id(each): each.later(steps, stays=stays) for each in self.moving})

    def _with_terms(self, new: dict[int, Any]) -> "Problem":
        cost = _Sum(*(new.get(id(term), term) for term in self.cost.terms))
        return self.replace(
            cost=cost, constraints=[new.get(id(each), each) for each in self.constraints]
        )

    def __repr__(self) -> str:
        count = f", {len(self.constraints)} constraint(s)" if self.constraints else ""
        sensors = f", {self.sensors!r}" if self.sensors else ""
        return f"<Problem: horizon {self.horizon}{count}, {self.model!r}, {self.noise!r}{sensors}>"

    @cached_property
    def native(self) -> _core.Problem:
        # By kind, so that the order of a sum does not even change its rounding.
        costs = sorted(
            self.cost.native_costs(self.model),
            key=lambda each: each.function.tag if isinstance(each, _core.Term) else "",
        )
        constraints = [
            term.with_probability(probability or 0.0)
            for constraint, probability in zip(self.constraints, self.probability, strict=True)
            for _, term in constraint.native_terms(self.model)
        ]
        native = (
            _core.Problem(self.system.native, self.horizon, [*costs, *constraints])
            .with_limits(self.u_min.tolist(), self.u_max.tolist())
            .with_rate_limits(_checks.listed(self.du_min), _checks.listed(self.du_max))
        )
        if self.probability_steps:
            native = native.with_probability_steps(self.probability_steps)
        if fitted := shared_values(self.system):
            native = native.with_shared_values(
                _core.Parameters(list(fitted), list(fitted.values()))
            )
        return add_derived_terms(native, self.cost)

    @cached_property
    def constraint_names(self) -> list[tuple[int, str]]:
        """For each of the core's constraints, its place in `constraints` and its name."""
        return [
            (i, name)
            for i, each in enumerate(self.constraints)
            for name, _ in each.native_terms(self.model)
        ]

    @cached_property
    def step_probability(self) -> tuple[float | None, ...]:
        """With which each constraint must hold at one step, after `probability_steps`."""
        by_owner = {
            owner: self.native.step_probability(i) or None
            for i, (owner, _) in enumerate(self.constraint_names)
        }
        return tuple(by_owner.get(i, given) for i, given in enumerate(self.probability))

    @cached_property
    def stages(self) -> Stages:
        """What turns references and parameters into the rows that the core takes."""
        return stages_of(self.model, self.horizon, self.native.parameters)

    def _path(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        controls = np.atleast_2d(_checks.rows(u, "u", self.model.m))
        return _checks.shaped(
            padded_states(self.model, x), "x", (len(controls) + 1, self.model.n)
        ), controls

    def _limit(self, value: ArrayLike, name: str) -> Array:
        limit = _checks.shaped(value, name, (self.model.m,), (), finite=False)
        return np.broadcast_to(limit, self.model.m)


_TASK_ARGUMENTS = tuple(
    name for name in inspect.signature(Problem).parameters if name not in SYSTEM_ARGUMENTS
)


def problem_for(system: System, **arguments: Any) -> Problem:
    """Those among the arguments that are a system's change it first."""
    if unknown := arguments.keys() - {*SYSTEM_ARGUMENTS, *_TASK_ARGUMENTS}:
        raise TypeError(f"a problem got an unexpected keyword argument {min(unknown)!r}")
    changes = {name: arguments.pop(name) for name in SYSTEM_ARGUMENTS if name in arguments}
    system = system.replace(**changes) if changes else _checks.instance(system, "system", System)
    problem = Problem.__new__(Problem)
    problem._set_task(system, **arguments)  # noqa: SLF001  # this is its second constructor
    # A step that gives a fitted number to a cost must give it to the model too.
    shared = [name for name in shared_values(system) if name in problem.stages.places]
    model = with_step_parameters(system.model, shared)
    return problem if model is system.model else problem.replace(model=model)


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


def _probability_steps(steps: int | None, probability: Sequence[float | None]) -> int | None:
    if steps is None:
        return None
    if not any(probability):
        raise ValueError("probability_steps needs constraints with a probability")
    return _checks.whole(steps, "probability_steps", 1, 10**9)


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
