"""A controller's extended Kalman filter, by itself."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.data import Recording
from d3roc.estimation.belief import Belief, combine, to_beliefs
from d3roc.estimation.faults import Fault, to_faults
from d3roc.estimation.observability import warn_of_unseen_states
from d3roc.estimation.readings import checked_readings
from d3roc.estimation.stretches import require_fit, stretches_of
from d3roc.models import Model, Sensors
from d3roc.models.base import own_parameters, padded_states, stages_of, with_step_parameters
from d3roc.models.hidden import square_with_hidden
from d3roc.models.stages import ParameterValues, in_steps, stem
from d3roc.system import System

Start = tuple[Array | None, Array | None]


@runtime_checkable
class HasSystem(Protocol):
    """A `Problem`, as far as estimation sees it."""

    system: System

    @property
    def native(self) -> _core.Problem: ...
    def accepting(self, parameters: Any) -> "HasSystem": ...
    def replace(self, **changes: Any) -> "HasSystem": ...


class Estimator:
    """The extended Kalman filter (EKF) of a `System` with sensors, and its smoother.

    A copy or a pickle carries on from its belief. One thread at a time may use it.

    Args:
        problem: A `System`. Or a `Problem`, for the very filter of its controllers, which also
            knows the limits of the commands.

    Raises:
        ValueError: If there are no sensors, or one lacks its `sigma`.

    Examples:
        >>> cart = d3roc.Linear([[1, 0.1], [0, 1]], [[0], [0.1]], state_names=["p", "v"])
        >>> sensors = d3roc.Sensors(cart, ["p"], sigma=1e-3)
        >>> system = d3roc.System(cart, d3roc.StationaryNoise([1e-9] * 2), sensors=sensors)
        >>> ekf = d3roc.Estimator(system)
        >>> beliefs = [ekf.update([0.2 * step], applied=[0]) for step in range(10)]
        >>> beliefs[-1].x.round(2)
        array([1.8, 2. ])
    """

    _has_checked_period = False

    def __init__(self, problem: System | HasSystem) -> None:
        if not isinstance(problem, System | HasSystem):
            raise TypeError(
                f"problem must be a d3roc.Problem or a d3roc.System, not {type(problem).__name__}"
            )
        self._problem = problem
        self._sensors = sensors_of(self.system, "an estimator")
        self._start: Start = None, None
        self._connect()
        warn_of_unseen_states(self._sensors, stacklevel=2)

    @property
    def problem(self) -> System | HasSystem:
        """What it was made for."""
        return self._problem

    @property
    def system(self) -> System:
        """The plant that it filters."""
        return self._problem if isinstance(self._problem, System) else self._problem.system

    @property
    def faults(self) -> tuple[Fault, ...]:
        """What the last update found wrong, as in `Plan.faults`."""
        return to_faults(self._native.faults(), self.system)

    def update(
        self,
        measurement: ArrayLike,
        *,
        applied: ArrayLike | None = None,
        parameters: ParameterValues | None = None,
        elapsed: float | None = None,
        sigma: ArrayLike | None = None,
        latency: ArrayLike | None = None,
    ) -> Belief:
        """Moves a step on, and takes the measurement. A call that raises leaves no trace.

        The first call after a reset only takes the measurement.

        Args:
            measurement: (k,), with NaN for a sensor that has nothing new.
            applied: The command sent since the last call; by default the one before, or at first
                the nominal command.
            parameters: Values by name, for this measurement and the step after it.
            elapsed: Seconds since the last call, if that is not the model's `dt`.
            sigma, latency: Of these readings, as in `Controller.step`.

        Returns:
            The estimate after the measurement.

        Raises:
            ValueError: If an argument has the wrong shape or is infinite.
        """
        model, steps = self._sensors.model, in_steps(elapsed, self._sensors.model.dt)
        command = None if applied is None else _checks.shaped(applied, "applied", (model.m,))
        given = checked_readings(measurement, sigma, latency, self._sensors)
        if given.sensors is not self._sensors:
            self._carry_on(self._problem.replace(sensors=given.sensors))
        rows = None
        if parameters is not None:
            self._accept(not_varying(parameters, self.system))
            rows = self._stages.parameters(parameters)
        raw = self._native.update(
            given.measurement, command, rows, steps, given.sigma, given.latency
        )
        belief = to_beliefs(raw, self.system, 0)
        if elapsed is not None and not self._has_checked_period:
            u = np.zeros(model.m) if command is None else command
            self._has_checked_period = model.check_period(belief.x, u, steps, stacklevel=3)
        return belief

    def reset(self, *, state: ArrayLike | None = None, covariance: ArrayLike | None = None) -> None:
        """Starts again: from what is known before the next measurement, or else from that alone.

        Args:
            covariance: Of the error in `state`, as a matrix or a diagonal. Left out, it is zero.

        Raises:
            ValueError: If a shape is wrong, or the covariance is indefinite.
        """
        start = checked_start(state, covariance, self._sensors.model)
        self._native.reset(*start)
        self._start = start

    def smooth(self, recording: Recording) -> Belief:
        """Estimates the state at each row of a log, given all its rows. The filter stays as it is.

        The first row starts from what `reset` was given, if anything. Every other run, and what
        follows a break, finds its own start. The readings' fields are those of the forward pass.
        The model gets the recording's `parameters` row by row, and the readings its `sigma`.

        Returns:
            A belief whose arrays have a first axis for the rows.

        Raises:
            ValueError: If the recording does not fit the sensors or the model's `dt`.
        """
        require_fit(recording, self._sensors)
        logged = recording.parameters
        known = {name: logged[name] for name in logged if name in self._stages.places}
        known |= own_parameters(self.system.model, logged)
        self._accept(not_varying(known, self.system))
        parts = []
        for rows, measurements, controls in stretches_of(recording, self.system.delay_steps):
            own = {name: series[rows] for name, series in known.items()}
            parameters = self._stages.parameters(own or None, len(controls) - 1)
            start = self._start if rows.start == 0 else (None, None)
            sigma = None if recording.sigma is None else recording.sigma[rows]
            raw = self._native.smooth(measurements, controls, parameters, *start, sigma)
            parts.append(to_beliefs(raw, self.system))
        return combine(parts, np.concatenate)

    def __repr__(self) -> str:
        return f"<Estimator: {self._sensors!r}, {self.system.model!r}>"

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {k: v for k, v in vars(self).items() if k != "_native"}, self._native.snapshot()

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
        vars(self).update(state[0])
        self._connect()
        self._native.recall(state[1])

    def _connect(self) -> None:
        self._native = _core.Estimator(self._problem.native)
        self._stages = stages_of(self.system.model, 0, self._native.parameters)

    def _accept(self, parameters: ParameterValues | None) -> None:
        """Carries on with a built-in model that takes these."""
        if not isinstance(parameters, Mapping) or parameters.keys() <= self._stages.places.keys():
            return
        if isinstance(self._problem, System):
            model = with_step_parameters(
                self.system.model, own_parameters(self.system.model, parameters)
            )
            self._carry_on(self._problem.replace(model=model))
        else:
            self._carry_on(self._problem.accepting(parameters))

    def _carry_on(self, problem: System | HasSystem) -> None:
        self._problem, before = problem, self._native
        self._sensors = sensors_of(self.system, "an estimator")
        self._connect()
        self._native.take_over(before)


def sensors_of(system: System, subject: str) -> Sensors:
    if system.sensors is None:
        raise ValueError(f"{subject} needs a problem with sensors=")
    return system.sensors


def not_varying(parameters: ParameterValues | None, system: System) -> ParameterValues | None:
    for name in system.varying or ():
        if isinstance(parameters, Mapping) and (name in parameters or stem(name) in parameters):
            raise ValueError(
                f"parameters has {name!r}, but that is varying: the filter estimates it"
            )
    return parameters


def checked_covariance(covariance: ArrayLike | None, n: int) -> Array | None:
    if covariance is None:
        return None
    return _checks.shaped(_checks.square(covariance, "covariance"), "covariance", (n, n))


def checked_start(state: ArrayLike | None, covariance: ArrayLike | None, model: Model) -> Start:
    """Of hidden states that are left out, nothing is known but their spread in the logs."""
    if state is None and covariance is not None:
        raise ValueError("covariance is that of the state's error, so state is needed")
    if state is None:
        return None, None
    n, whole = model.n, padded_states(model, state)
    if whole is not state:
        seen = np.zeros(np.shape(state)[-1]) if covariance is None else covariance
        covariance = square_with_hidden(
            _checks.square(seen, "covariance"), n, model.hidden_states, 1
        )
    return _checks.shaped(whole, "state", (n,)), checked_covariance(covariance, n)
