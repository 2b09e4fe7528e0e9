"""A controller's extended Kalman filter, by itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.data import Recording
from d3roc.estimation.belief import Belief, Robot, combine, to_beliefs
from d3roc.estimation.faults import Fault, to_faults
from d3roc.estimation.observability import warn_of_unseen_states
from d3roc.estimation.stretches import require_fit, stretches_of
from d3roc.models import Sensors
from d3roc.models.stages import ParameterValues, Stages, in_steps

Start = tuple[Array | None, Array | None]


class Estimator:
    """The filter of a `Problem` with sensors. A copy or a pickle carries on from its belief.

    It uses the problem's model, noise, sensors, actuators and delay. One thread at a time may use
    it.
    """

    _has_checked_period = False

    def __init__(self, problem: Robot) -> None:
        if not isinstance(getattr(problem, "native", None), _core.Problem):
            raise TypeError(f"problem must be a d3roc.Problem, not {type(problem).__name__}")
        self._problem, self._sensors = problem, sensors_of(problem, "an estimator")
        self._start: Start = None, None
        self._connect()
        warn_of_unseen_states(self._sensors, stacklevel=2)

    @property
    def problem(self) -> Robot:
        return self._problem

    @property
    def faults(self) -> tuple[Fault, ...]:
        """What the last update found wrong, as in `Plan.faults`."""
        return to_faults(self._native.faults(), self._problem)

    def update(
        self,
        measurement: ArrayLike,
        *,
        applied: ArrayLike | None = None,
        parameters: ParameterValues | None = None,
        elapsed: float | None = None,
    ) -> Belief:
        """Moves a step on, and takes the measurement. A call that raises leaves no trace.

        The first call after a reset only takes the measurement.

        Args:
            measurement: (k,), with NaN for a sensor that has nothing new.
            applied: The command sent since the last call; by default the one before, or at first
                the cost's `u_ref`.
            parameters: Values by name, for this measurement and the step after it.
            elapsed: Seconds since the last call, if that is not the model's `dt`.
        """
        model, steps = self._sensors.model, in_steps(elapsed, self._sensors.model.dt)
        command = None if applied is None else _checks.shaped(applied, "applied", (model.m,))
        raw = self._native.update(
            checked_measurement(measurement, self._sensors),
            command,
            self._stages.parameters(not_varying(parameters, self._problem), 0),
            steps,
        )
        belief = to_beliefs(raw, self._problem, 0)
        if elapsed is not None and not self._has_checked_period:
            u = np.zeros(model.m) if command is None else command
            self._has_checked_period = model.check_period(belief.x, u, steps, stacklevel=3)
        return belief

    def reset(self, *, state: ArrayLike | None = None, covariance: ArrayLike | None = None) -> None:
        """Starts again: from what is known before the next measurement, or else from that alone.

        Args:
            covariance: Of the error in `state`, as a matrix or a diagonal. Left out, it is zero.
        """
        start = checked_start(state, covariance, self._sensors.model.n)
        self._native.reset(*start)
        self._start = start

    def smooth(self, recording: Recording) -> Belief:
        """The belief at each row of a log, given all its rows. The filter stays as it is.

        The first row starts from what `reset` was given, if anything. Every other run, and what
        follows a break, finds its own start. The readings' fields are those of the forward pass.
        """
        require_fit(recording, self._sensors)
        parts = [
            to_beliefs(
                self._native.smooth(
                    measurements, controls, *(self._start if rows.start == 0 else (None, None))
                ),
                self._problem,
            )
            for rows, measurements, controls in stretches_of(recording, self._problem.delay_steps)
        ]
        return combine(parts, np.concatenate)

    def __repr__(self) -> str:
        return f"<Estimator: {self._sensors!r}, {self._problem.model!r}>"

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {k: v for k, v in vars(self).items() if k != "_native"}, self._native.snapshot()

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
        vars(self).update(state[0])
        self._connect()
        self._native.recall(state[1])

    def _connect(self) -> None:
        model, native = self._problem.model, self._problem.native
        self._native = _core.Estimator(native)
        self._stages = Stages(model.n, model.m, 0, native.parameters)


def sensors_of(problem: Robot, subject: str) -> Sensors:
    if problem.sensors is None:
        raise ValueError(f"{subject} needs a problem with sensors=")
    return problem.sensors


def not_varying(parameters: ParameterValues | None, problem: Robot) -> ParameterValues | None:
    for name in problem.varying or ():
        if isinstance(parameters, Mapping) and name.partition("[")[0] in parameters:
            raise ValueError(
                f"parameters has {name!r}, but that is varying: the filter estimates it"
            )
    return parameters


def checked_measurement(measurement: ArrayLike, sensors: Sensors) -> Array:
    values = np.atleast_1d(_checks.with_holes(measurement, "measurement"))
    if values.shape != (sensors.k,):
        raise ValueError(
            f"measurement must have shape ({sensors.k},), for {', '.join(sensors.names)}, not "
            f"{values.shape}"
        )
    return values


def checked_covariance(covariance: ArrayLike | None, n: int) -> Array | None:
    if covariance is None:
        return None
    return _checks.shaped(_checks.square(covariance, "covariance"), "covariance", (n, n))


def checked_start(state: ArrayLike | None, covariance: ArrayLike | None, n: int) -> Start:
    if state is None and covariance is not None:
        raise ValueError("covariance is that of the state's error, so state is needed")
    return None if state is None else _checks.shaped(state, "state", (n,)), checked_covariance(
        covariance, n
    )
