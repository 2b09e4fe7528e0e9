"""What a robot's sensors read."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array, Flags
from d3roc.models.base import Model, Quaternions, locate_quaternions, native_with_rows
from d3roc.models.stages import ParameterValues
from d3roc.models.tables import Tables
from d3roc.models.tape import Tape, call, import_casadi, load_tapes, record, symbolic_function

_TIMES = ("latency", "max_latency")


class Sensors(_checks.Frozen):
    """The measurement model: k readings of a plant, each with white Gaussian noise.

    Args:
        h: The names or positions of the states that are read; or a CasADi function of (x, u), and
            of p too if the model has parameters. A reading is taken before the step's command is
            sent, so u is the last command, as far as the actuators have followed it.
        names: Of a function's readings. Logs are read by them.
        angles, quaternions: Which of a function's readings are such, as for a model's states.
        sigma: Standard deviations: one number, or one for each reading. Zero is an exact sensor.
            None, for all or for one, leaves it to `identify`.
        every: Steps between readings, likewise. `evaluate` simulates this, and a plan assumes it
            until the readings show their own rhythm.
        gate: Standard deviations beyond which a reading is an outlier. None keeps all.
        latency: The seconds by which readings arrive late, likewise. None, for all or for one,
            is no latency until `identify` finds one.
        max_latency: The greatest latency that a step will give with a reading, likewise. The filter
            then has room for it from the start, and need not be rebuilt in the loop.

    Attributes:
        k: The number of readings.
        states: The positions of the states that are read; empty for a function.
        sigma: (k,), NaN where it is not known.
        latency, max_latency: (k,), in seconds.

    Raises:
        ValueError: If the model lacks a state, or the sizes or the names do not fit.
    """

    # As in pickles of earlier releases.
    _latency: Array | float = math.nan
    _max_latency: Array | float = math.nan

    def __init__(
        self,
        model: Model,
        h: Sequence[str | int] | Any,
        *,
        names: Sequence[str] | None = None,
        angles: Sequence[str | int] = (),
        quaternions: Quaternions = (),
        sigma: ArrayLike | Sequence[float | None] | None = None,
        every: int | Sequence[int] = 1,
        gate: float | None = 5.0,
        latency: ArrayLike | Sequence[float | None] | None = None,
        max_latency: ArrayLike | None = None,
    ) -> None:
        self.model = _checks.instance(model, "model", Model)
        if callable(h):
            self.states: tuple[int, ...] = ()
            self._tapes = _record(model, h)
            self.k = self._tapes[0].output_sizes[0]
        elif isinstance(h, str | Sequence | np.ndarray):
            keys = [h] if isinstance(h, str) else h
            # One state may have several sensors.
            self.states = tuple(
                _checks.positions([key], "h", model.state_names, model.n)[0] for key in keys
            )
            self._tapes, self.k = [Tape(), Tape()], len(self.states)
            if len(angles) or len(quaternions):
                raise ValueError("angles and quaternions are for a function: states have their own")
            names = [model.state_names[i] for i in self.states] if names is None else names
            angles = [j for j, i in enumerate(self.states) if i in model.angles]
            quaternions = [
                [self.states.index(i) for i in parts]
                for parts in model.quaternions
                if set(parts) <= set(self.states)
            ]
        else:
            raise TypeError(
                f"h must be a list of states or a casadi.Function, not {type(h).__name__}"
            )
        if self.k == 0:
            raise ValueError("h must give at least one reading")
        self.names = _checks.names(names, "names", "y", self.k)
        if len(set(self.names)) < self.k:
            raise ValueError("names must all differ; give them for a state that is read twice")
        self.angles = _checks.positions(angles, "angles", self.names, self.k)
        self.quaternions = locate_quaternions(quaternions, self.names, self.angles)
        self.sigma = self.per_reading(sigma, "sigma")
        self.every, self.gate = self._every(every), _gate(gate)
        self._latency = self.per_reading(latency, "latency")
        self._max_latency = self.per_reading(max_latency, "max_latency")

    @property
    def latency(self) -> Array:
        """(k,): the seconds by which readings arrive late."""
        return np.broadcast_to(np.nan_to_num(self._latency), self.k)

    @property
    def max_latency(self) -> Array:
        """(k,): the age in seconds up to which the filter has room for a reading."""
        return np.fmax(self._max_latency, self.latency)

    @property
    def has_known_latency(self) -> Flags:
        """(k,): whether it was given, so that `identify` keeps it."""
        return np.broadcast_to(~np.isnan(self._latency), self.k)

    def measure(
        self, x: ArrayLike, u: ArrayLike | None = None, *, parameters: ParameterValues | None = None
    ) -> Array:
        """Returns the readings without noise. The arguments are as in `Model.step`."""
        states = _checks.rows(x, "x", self.model.n)
        shape = (*states.shape[:-1], self.model.m)
        controls = np.zeros(shape) if u is None else _checks.shaped(u, "u", shape)
        model, rows = native_with_rows(self.model, parameters, states.size // self.model.n)
        values = self._native_exact.measure(
            model, np.concatenate([states, controls], axis=-1), rows
        )
        return values.reshape(*shape[:-1], self.k)

    def difference(self, y: ArrayLike, anchor: ArrayLike) -> Array:
        """Returns y − anchor, as `Model.difference` does for states."""
        first, second = np.broadcast_arrays(np.asarray(y, float), np.asarray(anchor, float))
        shape = _core.ModelShape(self.k, 0, 0, self.angles, self.quaternions)
        return shape.difference(first, second).reshape(first.shape)

    def replace(self, **changes: Any) -> "Sensors":
        """Returns a copy with other noise, timing or gate, or for a like `model`."""
        checks: dict[str, Any] = {
            **{name: partial(self.per_reading, name=name) for name in ("sigma", *_TIMES)},
            "every": self._every,
            "gate": _gate,
            "model": lambda model: _checks.instance(model, "model", Model),
        }
        if unknown := changes.keys() - checks.keys():
            raise TypeError(f"sensors cannot change their {', '.join(sorted(unknown))}")
        twin = copy.copy(self)
        vars(twin).update(
            {"_" * (name in _TIMES) + name: checks[name](value) for name, value in changes.items()},
            _native_tapes=self._native_tapes,
        )
        return twin

    def __repr__(self) -> str:
        sigmas = ["?" if math.isnan(each) else f"{each:.3g}" for each in self.sigma]
        listed = [
            f"{name} ± {each}" + f" ({age:.3g} s late)" * bool(age)
            for name, each, age in zip(self.names, sigmas, self.latency, strict=True)
        ]
        return f"<Sensors: {', '.join(listed)}>"

    @cached_property
    def native(self) -> _core.Sensors:
        if unknown := [
            name for name, each in zip(self.names, self.sigma, strict=True) if math.isnan(each)
        ]:
            raise ValueError(
                f"sensors has no sigma for {', '.join(unknown)}: give it, or let `identify` fit it"
            )
        return self.native_with(self.sigma, math.inf if self.gate is None else self.gate)

    @cached_property
    def _native_exact(self) -> _core.Sensors:
        return self.native_with(np.zeros(self.k), math.inf)

    @cached_property
    def _native_tapes(self) -> list[_core.Tape]:
        return load_tapes(self._tapes, False)

    def native_with(self, sigma: Array, gate: float) -> _core.Sensors:
        value, jacobian = self._native_tapes
        return _core.Sensors(
            self.states,
            value,
            jacobian,
            sigma.tolist(),
            self.angles,
            self.quaternions,
            self.every,
            gate,
        )

    def per_reading(self, values: Any, name: str) -> Array:
        """Returns one number or k as (k,), with NaN for None. They must not be negative."""
        given = _checks.with_holes([np.nan] * self.k if values is None else values, name)
        if given.shape not in [(), (self.k,)]:
            raise ValueError(f"{name} must have shape () or ({self.k},), not {given.shape}")
        if (given < 0).any():
            raise ValueError(f"{name} must not be negative, but is {given}")
        return np.broadcast_to(given, self.k)

    def _every(self, every: Any) -> tuple[int, ...]:
        listed = [every] * self.k if np.ndim(every) == 0 else every
        if len(listed) != self.k:
            raise ValueError(f"every must be one number of steps, or {self.k}, not {len(listed)}")
        return tuple(_checks.whole(each, "every", 1, 10**6) for each in listed)


def _gate(gate: float | None) -> float | None:
    if gate is not None and _checks.number(gate, "gate") < 1:
        raise ValueError(f"gate must be at least 1, not {gate}")
    return gate


def _record(model: Model, h: Any) -> list[Tape]:
    casadi, tables = import_casadi(), Tables()
    count = len(model.native.step_parameters.values)
    function = symbolic_function(h, "h", [1, 2, 3][: 2 + (count > 0)])
    inputs = [casadi.SX.sym("argument", size) for size in (model.n, model.m, count)]
    value = casadi.vec(call(function, "h", inputs[: function.n_in()], tables))
    slope = casadi.jacobian(value, casadi.vertcat(*inputs[:2]))
    return [record("h", inputs, [output], tables) for output in (value, slope)]
