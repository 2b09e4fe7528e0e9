"""The distributionally robust model-predictive controller."""

import copy
import math
import threading
import warnings
from collections.abc import Sequence
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import FLOAT, Array
from d3roc._files import PathLike
from d3roc.compat.pickles import plan_from_tuple
from d3roc.control.cross_entropy import CrossEntropy
from d3roc.control.history import CAPACITY, History
from d3roc.control.margins import (
    ONLINE,
    Margin,
    checked_margin,
    narrow_margin,
    require_chance_constraint,
    wide_margin,
)
from d3roc.control.path import Path
from d3roc.control.plan import Plan, Status, to_plan
from d3roc.control.point_obstacles import checked_points
from d3roc.control.problem import ParameterValues, Problem
from d3roc.control.saving import save_controller
from d3roc.control.solver import solver_settings
from d3roc.control.stability import UNSTABLE, has_same_loop, instability
from d3roc.control.step_data import checked_margins, step_table
from d3roc.estimation.estimator import (
    Start,
    checked_covariance,
    checked_start,
    not_varying,
    sensors_of,
)
from d3roc.estimation.observability import warn_of_unseen_states
from d3roc.estimation.readings import checked_measurement, checked_readings
from d3roc.models.black_box import require_fitted
from d3roc.models.stages import in_steps, stem
from d3roc.noise import KLBound

# The stability is checked again when a plan costs this many times what it did at the last check.
_COST_GROWTH = 100
_IN_USE = "this controller is in use by another call; give each thread its own"


class Controller:
    """A distributionally robust model predictive controller (MPC).

    Each step minimises a bound on the expected cost under every noise within the KL divergence d of
    the fitted one. That bound is risk(θ) + d/θ, where risk is the risk-sensitive (LEQG) cost. The
    solver is warm-started from the last plan.

    Separate controllers run in parallel. A call that overlaps another on the same controller
    raises RuntimeError. A copy or a pickle carries on from the same warm start.

    Args:
        kl_bound: d, from `d3roc.kl_bound` or as a number. Zero gives iLQG.
        search: Over θ. "bracket" is deterministic, wholly in C++ and several times faster than
            "cross-entropy", the paper's. It is the default, unless a seed is given.
        seed: Of the cross-entropy search.
        deadline: Seconds that a step may take. It does one iteration whatever that takes, and the
            next step carries on with what is left.
        adapt: Follow the size of the noise online; see `Plan.noise_scale`.
        margin: Standard deviations by which chance constraints are tightened, in place of the
            margin that holds for the whole KL ball. With "online", each constraint learns its own
            from the plans' prediction errors, and keeps its probability when the world differs
            from the logs; see `breach_bound`. That includes `adapt`.
        history: Record each step's iterations, in `Plan.history`.
        warn_of_margin: Warn once of a margin that is too wide for the task, and once of a fixed one
            that is missed clearly more often than the probability allows.
        warn_of_instability: Warn, once, if `closed_loop_radius` is above one. It is checked after
            the first plan, and without a deadline again whenever the cost has grown a hundredfold.
        columns: What the log calls its readings, or else its states, and then its controls. They
            are saved with it, and tell the ROS node its topics.
        noise_gradient, max_iterations, tolerance: As in `solve`, for each θ.

    Raises:
        ValueError: If a setting is out of its range.

    Examples:
        >>> cart = d3roc.Linear([[1, 0.1], [0, 1]], [[0], [0.1]])
        >>> cost, noise = d3roc.QuadraticCost([10, 1], [0.1]), d3roc.StationaryNoise([1e-4] * 2)
        >>> problem = d3roc.Problem(cart, cost, noise, horizon=20, u_min=-1, u_max=1)
        >>> plan = d3roc.Controller(problem, kl_bound=0.5).step([2, 0])
        >>> plan.ok, plan.u[0]
        (True, array([-1.]))
    """

    _guess: tuple[Array | None, Array | None] = None, None
    _start: Start = None, None
    _adapt = False
    _seed = 0
    _margin: Margin = None
    _warns_of_margin = True
    _warns_of_misses = False  # in pickles of earlier releases
    _keeps_history = False
    _has_checked_model = False
    _has_checked_period = False
    _warns_of_instability = True
    _unchecked_cost = -math.inf  # a plan that costs more has its stability checked
    _was_cut_short = False
    _warns_of_inputs = True
    _lacks_points = True
    _columns: tuple[str, ...] | None = None

    def __init__(
        self,
        problem: Problem,
        *,
        kl_bound: KLBound | float,
        search: Literal["cross-entropy", "bracket"] | None = None,
        seed: int | None = None,
        deadline: float | None = None,
        adapt: bool = False,
        margin: Margin = None,
        noise_gradient: bool = True,
        max_iterations: int = 50,
        tolerance: float = 1e-5,
        history: bool = False,
        warn_of_margin: bool = True,
        warn_of_instability: bool = True,
        columns: Sequence[str] | None = None,
    ) -> None:
        self._problem = _checks.instance(problem, "problem", Problem)
        self._columns = None if columns is None else _checked_columns(columns, problem)
        self._bound = bound_for(problem, kl_bound)
        self._deadline = math.inf if deadline is None else _checks.number(deadline, "deadline")
        self._settings = (max_iterations, tolerance, noise_gradient)
        self._adapt, self._margin = bool(adapt), checked_margin(margin)
        if self._margin == ONLINE:
            require_chance_constraint(problem)
        self._keeps_history, self._warns_of_margin = bool(history), bool(warn_of_margin)
        self._warns_of_misses = bool(warn_of_margin)
        self._warns_of_instability = bool(warn_of_instability)
        if search is None:
            search = "bracket" if seed is None else "cross-entropy"
        is_bracket = _checks.choice(search, "search", ["cross-entropy", "bracket"]) == "bracket"
        self._seed = seed = _checks.seed_value(0 if seed is None else seed)
        self._search = None if is_bracket else CrossEntropy(seed)
        require_fitted(problem.model)
        self._shape = (problem.model.n,)
        self._connect()
        if problem.sensors is not None:
            warn_of_unseen_states(problem.sensors, stacklevel=2)

    @property
    def problem(self) -> Problem:
        """What it solves."""
        return self._problem

    @property
    def kl_bound(self) -> float:
        """The radius d of the KL ball."""
        return self._bound

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The log's names that were given, or None."""
        return self._columns

    @property
    def breach_bound(self) -> float | None:
        """The most steps since the last reset that can have breached a chance constraint.

        With `margin="online"` it is the sum over the constraints of (1 - probability) times the
        steps, a term that grows with the logarithm of the margin, and the breaches that no margin
        could have prevented. With a fixed margin it counts the breaches seen. It includes one for
        the state that the last command leads to.

        With exact states it holds for any noise. With sensors or a `covariance` the true state is
        not seen, so it is only an estimate, from the filter's probability of a breach.

        It is None without a chance constraint.
        """
        with self._lock:
            bound = self._native.breach_bound()
        return None if math.isnan(bound) else bound

    def step(
        self,
        x: ArrayLike | None = None,
        *,
        measurement: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        reference: ArrayLike | Path | None = None,
        u_reference: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        parameters: ParameterValues | None = None,
        elapsed: float | None = None,
        margin: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        latency: ArrayLike | None = None,
        points: ArrayLike | None = None,
    ) -> Plan:
        """Plans from a state or a measurement. Check `plan.ok`, then apply `plan.u[0]`.

        A step that raises, or whose plan is not ok, leaves no trace.

        Args:
            measurement: (k,), of the problem's sensors, with NaN for one that has nothing new. The
                estimate is `plan.x[0]`, and `plan.belief` says more.
            covariance: Of the error in `x`, if that comes from an estimator of your own.
            reference: A goal (n,), a trajectory (horizon + 1, n) or a `Path`, in place of the
                cost's goal.
            u_reference: A control (m,) or one for each stage, in place of the cost's `u_ref`. Give
                the controls that the reference needs, or they count as cost.
            applied: The command that was really sent last, if it was not the last `plan.u[0]`. In a
                first step it is by default the nominal command.
            parameters: Values by name for this step, each one for all stages or one for each. They
                are those of the model, of the costs and of the constraints, such as a measured
                input or an obstacle's centre.
            elapsed: Seconds since the last step, if that is not the model's `dt`. The filter, the
                warm start, the delay and the rate limits follow it.
            margin: In place of the controller's own, for this step. One number is for the chance
                constraints. A list has one for each constraint, or None to leave it.
            sigma: The standard deviations of this measurement's readings, in place of the sensors'
                own. One number, or one for each reading with None or NaN to leave it.
            latency: Likewise, how many seconds ago each reading was taken. One that is older than
                the sensors' `max_latency` rebuilds the controller with room for it.
            points: (k, 2), for the problem's `PointObstacles`, in the frame of the state. They hold
                until others are given, even if this plan is not ok.

        Returns:
            The plan. A numerical failure is its `status`, and raises nothing.

        Raises:
            ValueError: If an argument has the wrong shape, is not finite or names no parameter.
            RuntimeError: If another thread is using this controller.
        """
        if (x is None) == (measurement is None):
            raise TypeError("step needs either the state x or a measurement")
        if measurement is not None:
            measurement = checked_measurement(
                measurement, sensors_of(self._problem.system, "measurement")
            )
        elif type(x) is not np.ndarray or x.shape != self._shape or x.dtype is not FLOAT:
            x = _checks.shaped(x, "x", self._shape)
        if not self._lock.acquire(False):
            raise RuntimeError(_IN_USE)
        try:
            if sigma is not None or latency is not None:
                measurement, sigma, latency = self._accept_readings(measurement, sigma, latency)
            problem, native, search = self._problem, self._native, self._search
            route = None
            if type(reference) is np.ndarray and reference.dtype is FLOAT:
                # The core refuses what is not finite, and a copy would take a tenth of a step.
                if reference.shape != (problem.horizon + 1, *self._shape):
                    reference = problem.stages.states(reference, "reference")
            elif isinstance(reference, Path):
                route, reference = reference.route(problem), None
            elif reference is not None:
                reference = problem.stages.states(reference, "reference")
            inputs: tuple[Any, ...] = (
                x,
                reference,
                None
                if u_reference is None
                else problem.stages.controls(u_reference, "u_reference"),
                None if applied is None else _checks.shaped(applied, "applied", (problem.model.m,)),
                None,
                measurement,
                None if covariance is None else checked_covariance(covariance, problem.model.n),
                sigma,
                latency,
            )
            steps = 1.0 if elapsed is None else in_steps(elapsed, problem.model.dt)
            if points is not None:
                points, self._lacks_points = checked_points(points), False
            is_plain = route is None and elapsed is None and margin is None and parameters is None
            if not is_plain or points is not None:
                inputs += route, steps, parameters, margin, self._step_table, points
            search = None if self._bound == 0 else search
            start = native.step if search is None else native.begin
            raw: Any = start(*inputs)
            if raw is None:
                margin = checked_margins(margin, problem)
                rows = None if parameters is None else self._parameter_rows(parameters)
                problem = self._problem
                raw = start(
                    *inputs[:4], rows, *inputs[5:11], None, margin, self._step_table, points
                )
            if search is not None:
                raw = self._sample(search, raw)
            plan, details = to_plan(raw, problem), raw[-1]
            if self._warns_of_inputs:
                self._check_inputs(parameters)
            if self._keeps_history:
                plan.history = History.from_rows(native.history())
            if "margin_is_too_wide" in details and self._warns_of_margin:
                self._warns_of_margin = False
                warnings.warn(
                    wide_margin(
                        plan,
                        self._bound,
                        self._margin
                        if margin is None
                        else np.nanmax(np.array(margin, float), initial=0),
                    ),
                    stacklevel=2,
                )
            if "narrow_margin" in details and self._warns_of_misses:
                self._warns_of_misses = False
                warnings.warn(narrow_margin(plan, problem, details["narrow_margin"]), stacklevel=2)
            if not (self._has_checked_model and plan.ok):
                self._check_model(plan)
            if plan.cost > self._unchecked_cost and plan.ok:
                self._check_stability(plan)
            if elapsed is not None and not self._has_checked_period and plan.ok:
                self._has_checked_period = problem.model.check_period(
                    plan.x[0], plan.u[0], steps, stacklevel=3
                )
            return plan
        finally:
            self._lock.release()

    def closed_loop_radius(self) -> float:
        """Returns the spectral radius of the closed loop, linearised where the reference ends.

        Above one, errors grow. No limit or constraint counts as active, and θ is the last plan's.
        It is NaN before the first plan, with an equality or a terminal constraint, and where the
        reference has no steady state.
        """
        with self._lock:
            return self._native.closed_loop_radius()

    def update(
        self,
        *,
        problem: Problem | None = None,
        kl_bound: KLBound | float | None = None,
        margin: Margin = None,
    ) -> None:
        """Changes what is given, and keeps the warm start and what is known of the noise.

        `problem` may be any of the same state, control and noise sizes and the same horizon. If
        this raises, nothing has changed. A new problem or bound rebuilds the solver, which takes
        several steps' time. To move an obstacle at every step, give it a `name` instead.

        Raises:
            ValueError: If the problem has other sizes, or a number is out of its range.
        """
        new = self._problem if problem is None else _checks.instance(problem, "problem", Problem)
        bound = self._bound if kl_bound is None else bound_for(new, kl_bound)
        margin = self._margin if margin is None else checked_margin(margin)
        if not self._lock.acquire(False):
            raise RuntimeError(_IN_USE)
        try:
            self._native.update(new.native, self._native_settings(bound, margin))
            if _count_columns(new) != _count_columns(self._problem):
                self._columns = None
            if not has_same_loop(new, self._problem):
                self._unchecked_cost = -math.inf
            if new is not self._problem:
                self._take(new)
            self._bound, self._margin = bound, margin
        finally:
            self._lock.release()

    def reset(
        self,
        *,
        u_init: ArrayLike | None = None,
        x_init: ArrayLike | None = None,
        state: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        """Forgets the warm start, the noise seen, the online margins and `breach_bound`.

        Without a guess, it behaves as when it was made. With one, the commands that were sent still
        count for `du_max` and the delay, and the filter, the points and the progress on a path
        carry on.

        Args:
            u_init: Controls for the next step to start from, (horizon, m) or one for all stages.
            x_init: States for it to start near, (horizon + 1, n) or one for all. They need not be a
                rollout.
            state: Where the filter starts, before the next measurement. Without it, the filter
                finds a start from the first measurements, and from the reference for what they
                leave open.
            covariance: Of the error in `state`, as a matrix or a diagonal. Left out, it is zero.

        Raises:
            ValueError: If an argument has the wrong shape. Nothing has changed then.
        """
        guess = (
            self._problem.stages.controls(u_init, "u_init"),
            self._problem.stages.states(x_init, "x_init"),
        )
        start = checked_start(state, covariance, self._problem.model)
        if not self._lock.acquire(False):
            raise RuntimeError(_IN_USE)
        try:
            if start[0] is not None:
                # A bad start is refused before anything has changed.
                self._native.start_at(start[0], start[1])
            self._native.reset(*guess)
            if start[0] is not None:
                self._native.start_at(start[0], start[1])
            self._guess, self._start = guess, start
            if u_init is None and x_init is None and not self._lacks_points:
                self._lacks_points = self._warns_of_inputs = True
            if self._search is not None:
                self._search.reset()
        finally:
            self._lock.release()

    def restart(self) -> None:
        """For a new run: forgets all that `reset` does, but keeps what that was last given."""
        (u_init, x_init), (state, covariance) = self._guess, self._start
        self.reset()  # with a guess, it would keep the last run's commands
        self.reset(u_init=u_init, x_init=x_init, state=state, covariance=covariance)

    def save(self, path: PathLike) -> None:
        """Writes the problem and the settings, for `load_controller` in Python or in C++.

        Raises:
            ValueError: If the model is a `CallbackModel`, which is Python code.
            OSError: If the file cannot be written. An older one is then left whole.
        """
        search = "bracket" if self._search is None else "cross-entropy"
        settings = self._native_settings(self._bound, self._margin)
        save_controller(path, self._problem, settings, search, self._seed, self._columns)

    def __repr__(self) -> str:
        return f"<Controller: kl_bound {self._bound:g}, {self._problem!r}>"

    def __getstate__(self) -> tuple[dict[str, Any], "_core.RawPlan"]:
        # This waits where other calls refuse: `evaluate` copies a controller on many threads.
        with self._lock:
            state = {
                k: v
                for k, v in self.__dict__.items()
                if k not in ("_native", "_lock", "_step_table")
            }
            state.update(_search=copy.copy(self._search), _snapshot=self._native.snapshot())
            return state, to_plan(self._native.last_plan()).native

    def __setstate__(
        self, state: tuple[dict[str, Any], "_core.RawPlan | Plan | tuple[Any, ...]"]
    ) -> None:
        attributes, last = state
        self.__dict__.update(attributes)
        self._connect()
        self._native.reset(*self._guess)
        if isinstance(last, tuple):
            last = cast("_core.RawPlan", plan_from_tuple(last))
        self._native.restore(last.native if isinstance(last, Plan) else last)
        if snapshot := self.__dict__.pop("_snapshot", None):
            self._native.recall(snapshot)

    def _parameter_rows(self, parameters: ParameterValues) -> Array | None:
        wider = self._problem.accepting(parameters)
        rows = wider.stages.parameters(not_varying(parameters, wider.system))
        if wider is not self._problem:
            self._carry_on(wider)
        return rows

    def _accept_readings(
        self, measurement: ArrayLike | None, sigma: ArrayLike | None, latency: ArrayLike | None
    ) -> tuple[Array, Array | None, Array | None]:
        if measurement is None:
            raise TypeError("sigma and latency are those of a measurement, not of the state x")
        sensors = sensors_of(self._problem.system, "measurement")
        given = checked_readings(measurement, sigma, latency, sensors)
        if given.sensors is not sensors:
            self._carry_on(self._problem.replace(sensors=given.sensors))
        return given.measurement, given.sigma, given.latency

    def _carry_on(self, problem: Problem) -> None:
        self._native.update(problem.native, self._native_settings(self._bound, self._margin))
        self._take(problem)

    def _check_model(self, plan: Plan) -> None:
        self._has_checked_model = True
        self._problem.model.check_stiffness(plan.x[:-1], plan.u, stacklevel=4)

    def _check_inputs(self, parameters: ParameterValues | None) -> None:
        if self._lacks_points and any(
            each.points is None for each in self._problem.point_obstacles
        ):
            self._lacks_points = False
            warnings.warn(
                "this step was not given any points, so its PointObstacles see nothing. Give them, "
                "as in step(..., points=xy), or an empty list if there are none",
                stacklevel=3,
            )
        expected = self._problem.system.measured_inputs
        self._warns_of_inputs = bool(expected)
        given = set(map(stem, parameters or ()))
        if missing := [name for name in expected if stem(name) not in given]:
            self._warns_of_inputs = False
            warnings.warn(
                f"this step was not given the measured input {missing[0]!r}, so the model uses its "
                f"default value. Give it, as in step(..., parameters={{{missing[0]!r}: value}})",
                stacklevel=3,
            )

    def _take(self, problem: Problem) -> None:
        self._warns_of_inputs |= (
            problem.system.measured_inputs != self._problem.system.measured_inputs
        )
        if problem.point_obstacles and not self._problem.point_obstacles:
            self._lacks_points = self._warns_of_inputs = True
        if problem is not self._problem:
            self._problem, self._step_table = problem, step_table(problem)

    def _check_stability(self, plan: Plan) -> None:
        self._unchecked_cost = math.inf
        if not self._warns_of_instability:
            return
        if (radius := self._native.closed_loop_radius()) > UNSTABLE:
            self._warns_of_instability = False
            warnings.warn(instability(self._problem, radius), stacklevel=3)
        elif math.isinf(self._deadline):
            self._unchecked_cost = _COST_GROWTH * max(abs(plan.cost), abs(plan.risk))

    def _sample(self, search: CrossEntropy, theta: float) -> "_core.PlanFields":
        native = self._native
        if theta > 0 and self._was_cut_short:
            native.refine()  # there may be time for one solve only, and no sample is as good
        if theta > 0:
            search.search(native.evaluate, theta)
        raw = native.finish(True)
        if (plan := to_plan(raw)).ok:
            self._was_cut_short = plan.status is Status.DEADLINE
        if plan.ok and theta > 0:
            search.advance(theta, plan.theta)
        return raw

    def _native_settings(self, bound: float, margin: Margin) -> _core.ControllerSettings:
        solver = solver_settings(*self._settings, None if isinstance(margin, str) else margin)
        return _core.ControllerSettings(
            bound, self._deadline, solver, self._adapt, margin == ONLINE
        )

    def _connect(self) -> None:
        self._native = _core.Controller(
            self._problem.native, self._native_settings(self._bound, self._margin)
        )
        self._native.keep_history(CAPACITY if self._keeps_history else 0)
        self._step_table = step_table(self._problem)
        self._lock = threading.Lock()


def _count_columns(problem: Problem) -> int:
    return (problem.sensors.k if problem.sensors else problem.model.n) + problem.model.m


def _checked_columns(columns: Sequence[str], problem: Problem) -> tuple[str, ...]:
    count = _count_columns(problem)
    listed = tuple(columns) if isinstance(columns, list | tuple) else ()
    if len(listed) != count or not all(isinstance(each, str) for each in listed):
        inputs = "readings" if problem.sensors else "states"
        raise ValueError(f"columns must list {count} names: of the {inputs}, and then the controls")
    return listed


def bound_for(problem: Problem, kl_bound: KLBound | float) -> float:
    if isinstance(kl_bound, KLBound):
        if kl_bound.horizon != problem.horizon:
            warnings.warn(
                f"kl_bound is for a horizon of {kl_bound.horizon}, but the problem's is "
                f"{problem.horizon}; compute it again, or pass kl_bound.value if you mean this",
                stacklevel=3,
            )
        kl_bound = kl_bound.value
    return _checks.number(kl_bound, "kl_bound", zero=True)
