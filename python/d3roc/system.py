"""The plant apart from its task."""

import inspect
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.models import Model, Sensors
from d3roc.models.base import find_entries, with_step_parameters
from d3roc.models.correction import Correction
from d3roc.models.delays import checked_delays, whole_steps
from d3roc.models.stages import stem
from d3roc.models.uncertainty import ParameterUncertainty
from d3roc.models.varying import VaryingParameters, resolve
from d3roc.noise import NoiseModel

if TYPE_CHECKING:
    from d3roc.control.problem import Cost, Problem

MAX_DELAY = 1000


class System(_checks.Frozen):
    """A plant: its model, its process noise, its sensors and its actuators, with no task.

    An `Estimator` filters it, `evaluate` simulates it, and `problem` adds a cost to it. `identify`
    finds one, as `fit.system`. It is immutable, and its arguments are also its attributes.

    Args:
        sensors: What is measured. With them, a controller takes `step(measurement=)` and runs an
            extended Kalman filter.
        lags: The time constant of each actuator's first-order lag, in seconds. This and the next
            four arguments take one number, or one for each control.
        drift: The standard deviation of the change in a step of an unknown offset on the control.
            The filter estimates that offset, which gives the controller integral action.
        gains, offsets: The model gets gain × the lagged command + offset. Costs, limits,
            constraints and the noise read the command itself.
        delay_steps: A command acts this many steps after it was sent.
        rate_limits: The most by which each actuator lets its command change in a second, before
            any lag. One number, or one for each control, with infinity for no limit.
        saturation: (lower, upper), each likewise: the actuators clip their commands to these. A
            problem keeps its commands within both kinds of limit, as well as within its own.
        varying: Parameters of the model that the filter estimates online: their names, or a mapping
            to each one's drift in a step, or to a `Varying`. See `Plan.parameters`.
        measured_inputs: Parameters of the model that are measured, such as a feed temperature. Each
            step should give them. A simulated controller learns each value only when it occurs.
        state_ranges: (low, high) by the name of a state. A filter that starts without a state keeps
            that one in its range, until the readings show clearly that it is outside.
        nominal_command: What is taken to have been sent before the first step. By default it is the
            cost's `u_ref`, or zero where there is no cost.
        correction: Learned terms that are added to the model, from `identify(learn=True)`.
        doubt: The uncertainty of the fitted parameters, from `identify`.

    Raises:
        ValueError: If a part does not fit the model. The message names the part.

    Examples:
        >>> car = d3roc.Car(length=0.3, dt=0.1)
        >>> sensors = d3roc.Sensors(car, ["x", "y", "yaw"], sigma=0.02)
        >>> system = d3roc.System(car, d3roc.StationaryNoise([1e-5] * 4), sensors=sensors, lags=0.1)
        >>> problem = system.problem(d3roc.QuadraticCost([1, 1, 1, 1], [1, 1]), horizon=20)
        >>> problem.system is system
        True
    """

    correction: Correction | None = None  # as in pickles that do not say

    def __init__(
        self,
        model: Model,
        noise: NoiseModel,
        *,
        sensors: Sensors | None = None,
        lags: ArrayLike | None = None,
        drift: ArrayLike | None = None,
        gains: ArrayLike | None = None,
        offsets: ArrayLike | None = None,
        delay_steps: int | Sequence[int] = 0,
        rate_limits: ArrayLike | None = None,
        saturation: tuple[ArrayLike, ArrayLike] | Array | None = None,
        varying: VaryingParameters | None = None,
        measured_inputs: Sequence[str] = (),
        state_ranges: Mapping[str, tuple[float, float]] | None = None,
        nominal_command: ArrayLike | None = None,
        correction: Correction | None = None,
        doubt: ParameterUncertainty | None = None,
    ) -> None:
        _checks.instance(model, "model", Model)
        self.noise = _checks.instance(noise, "noise", NoiseModel)
        self.doubt = (
            None if doubt is None else _checks.instance(doubt, "doubt", ParameterUncertainty)
        )
        if correction is not None:
            self.correction = _checks.instance(correction, "correction", Correction)
        self.varying = resolve(varying, model, doubt.errors if doubt else None) or None
        self.measured_inputs = _measured(measured_inputs, list(self.varying or ()))
        self.model = with_step_parameters(model, [*(self.varying or ()), *self.measured_inputs])
        self.sensors = None if sensors is None else _sensors_for(self.model, sensors)
        self.lags, self.drift = self._each(lags, "lags"), self._each(drift, "drift")
        self.gains, self.offsets = self._each(gains, "gains"), self._each(offsets, "offsets")
        self.delay_steps = checked_delays(delay_steps, model.m, MAX_DELAY)
        self.rate_limits = self._each(rate_limits, "rate_limits", finite=False)
        self.saturation = None if saturation is None else self._saturation(saturation)
        self.state_ranges = _ranges(state_ranges, model) if state_ranges else None
        self.nominal_command = self._each(nominal_command, "nominal_command")
        if self.lags is not None and self.lags.any() and model.dt is None:
            raise ValueError("lags are in seconds, so the model needs a dt")
        noise.check_model(model)
        _ = self.native

    @property
    def dt(self) -> float | None:
        """The model's seconds a step."""
        return self.model.dt

    @property
    def state_names(self) -> tuple[str, ...]:
        """Those of the model."""
        return self.model.state_names

    @property
    def control_names(self) -> tuple[str, ...]:
        """Those of the model."""
        return self.model.control_names

    def problem(self, cost: "Cost", *, horizon: int, **options: Any) -> "Problem":
        """Returns a `Problem` for this plant.

        Args:
            options: Those of `Problem`, such as `u_min` and `constraints`. An argument of `System`
                among them takes the place of this one's.

        Raises:
            ValueError: If the cost, a constraint or a limit does not fit the plant.
        """
        from d3roc.control.problem import problem_for

        return problem_for(self, cost=cost, horizon=horizon, **options)

    def replace(self, **changes: Any) -> "System":
        """Returns a system like this one, but for the arguments that are given."""
        return System(**{name: getattr(self, name) for name in SYSTEM_ARGUMENTS} | changes)

    def __repr__(self) -> str:
        sensors = f", {self.sensors!r}" if self.sensors else ""
        return f"<System: {self.model!r}, {self.noise!r}{sensors}>"

    @cached_property
    def native(self) -> _core.System:
        model, dt = self.model, self.model.dt or 1.0
        lags = None if self.lags is None else self.lags / dt
        parts = (lags, self.drift, self.gains, self.offsets, self.nominal_command)
        *actuators, nominal = map(_checks.listed, parts)
        native = (
            _core.System(model.native, self.noise.native)
            .with_actuators(_core.Actuators(*actuators))
            .with_delays(np.broadcast_to(self.delay_steps, model.m).tolist())
            .with_varying([_core.Varying(name, *how) for name, how in (self.varying or {}).items()])
            .with_nominal_command(nominal)
            .with_dt(model.dt or 0.0)
            .with_names(model.state_names + model.control_names)
        )
        if self.correction is not None:
            native = native.with_correction(self.correction.native)
        if self.rate_limits is not None:
            native = native.with_rate_limits((self.rate_limits * dt).tolist())
        if self.saturation is not None:
            native = native.with_saturation(*self.saturation.tolist())
        if self.state_ranges:
            ends = [self.state_ranges.get(name, (-np.inf, np.inf)) for name in model.state_names]
            native = native.with_state_ranges(*np.transpose(ends).tolist())
        if (sensors := self.sensors) is None:
            return native
        return native.with_sensors(sensors.native).with_latency(
            (sensors.latency / dt).tolist(), whole_steps(sensors.max_latency / dt)
        )

    def _each(self, value: ArrayLike | None, name: str, finite: bool = True) -> Array | None:
        if value is None:
            return None
        m = self.model.m
        return np.broadcast_to(_checks.shaped(value, name, (m,), (), finite=finite), m)

    def _saturation(self, given: Any) -> Array:
        try:
            lower, upper = given
        except (TypeError, ValueError):
            raise ValueError(f"saturation must be (lower, upper), not {given!r}") from None
        sides = (-np.inf if lower is None else lower, np.inf if upper is None else upper)
        both = [self._each(side, "saturation", finite=False) for side in sides]
        return _checks.shaped(np.array(both), "saturation", (2, self.model.m), finite=False)


SYSTEM_ARGUMENTS = tuple(inspect.signature(System).parameters)


def shared_values(system: System) -> dict[str, float]:
    """Of the model's numbers that a fit has set. Terms that have them too get these values."""
    names = [*(system.doubt.guesses if system.doubt else ()), *system.measured_inputs]
    values = system.model.parameter_values() if names else {}
    return {entry: values[entry] for name in names for entry in find_entries(name, values)}


def _measured(given: Sequence[str], varying: list[str]) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not all(isinstance(each, str) for each in names):
        raise TypeError(f"measured_inputs must list names of parameters, not {given!r}")
    if both := [name for name in names if any(name in (each, stem(each)) for each in varying)]:
        raise ValueError(f"{both[0]!r} cannot be both a measured input and varying")
    return tuple(names)


def _ranges(given: Any, model: Model) -> dict[str, tuple[float, float]]:
    if not isinstance(given, Mapping):
        raise TypeError(f"state_ranges must map states to (low, high), not {given!r}")
    places = _checks.positions(list(given), "state_ranges", model.state_names, model.n)
    ends = [_checks.shaped(each, "state_ranges", (2,), finite=False) for each in given.values()]
    return {
        model.state_names[i]: (float(low), float(high))
        for i, (low, high) in zip(places, ends, strict=True)
    }


def _sensors_for(model: Model, sensors: Sensors) -> Sensors:
    own = _checks.instance(sensors, "sensors", Sensors).model
    if (own.n, own.m) != (model.n, model.m):
        raise ValueError("sensors were made for a model with other state or control sizes")
    return sensors if own is model else sensors.replace(model=model)
