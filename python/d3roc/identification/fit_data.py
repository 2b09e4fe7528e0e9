"""A recording as the fit sees it: stretches, their starts, and the readings that count."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from d3roc import _core
from d3roc._checks import Array, Flags, Indices
from d3roc.data import Recording
from d3roc.estimation.stretches import Stretch, stretches_of
from d3roc.models import CallbackModel, Model, Sensors
from d3roc.models.base import entries_named, own_parameters
from d3roc.models.delays import Delays

# Readings of each sensor that a stretch's start still shows in.
BURN_IN = 3
BLOCKS = 20


@dataclass(frozen=True, eq=False)
class FitData:
    recording: Recording
    model: Model
    delay_steps: Delays = 0
    threads: int = 0
    # A state for each row, and how far off it may be. Without them the filter finds its starts.
    states: Array | None = None
    start_deviation: Array | None = None
    # For each sensor: the rows of a stretch whose readings may have been taken before its start.
    unscored_rows: tuple[int, ...] = (0,)

    @cached_property
    def stretches(self) -> list[Stretch]:
        return stretches_of(self.recording, self.delay_steps)

    @cached_property
    def controls(self) -> Array:
        """Those that acted after each row."""
        return np.concatenate([each.controls for each in self.stretches])

    @cached_property
    def counts(self) -> Flags:
        """(rows, k)."""
        has_read = [
            ~np.isnan(y) & (np.arange(len(y))[:, None] >= self.unscored_rows)
            for _, y, _ in self.stretches
        ]
        return np.concatenate([own & (own.cumsum(axis=0) > BURN_IN) for own in has_read])

    def __len__(self) -> int:
        return len(self.recording)

    def part(self, rows: Indices | Flags | slice) -> "FitData":
        states = None if self.states is None else self.states[rows]
        return replace(self, recording=self.recording[rows], states=states)

    def with_latency(self, steps: Array) -> "FitData":
        """For systems whose sensors are up to this late."""
        return replace(self, unscored_rows=tuple(np.ceil(steps).astype(int).tolist()))

    def predict(
        self,
        systems: Sequence[_core.System],
        lead: tuple[int, int] | None = None,
        has_deviations: bool = True,
    ) -> Array:
        """(systems, parts, rows, k): innovations, or with a lead forecasts; then deviations."""
        threads = 1 if isinstance(self.model, CallbackModel) else self.threads
        return _core.predict(systems, self._given, self._inputs[0], lead, has_deviations, threads)

    def whitened(self, system: _core.System) -> Array:
        """(rows, k): the innovations over their deviations; NaN where they do not count."""
        errors, deviations = self.predict([system])[0]
        return np.where(self.counts, errors / deviations, np.nan)

    def smooth(self, system: _core.System) -> tuple[Array, Array, Flags]:
        """The states, the whitened innovations and which readings were rejected."""
        estimator, parts = _core.Estimator(system), []
        defaults = estimator.parameters.values
        for measurements, controls, inputs, *others in self._given:
            rows = np.tile(defaults, (len(controls), 1))
            rows[:, self._inputs[0]] = inputs
            raw = estimator.smooth(measurements, controls, rows, *others)
            parts.append((raw["x"], raw["readings"][1], raw["readings"][3]))
        states, whitened, rejected = map(np.concatenate, zip(*parts, strict=True))
        return states, whitened, rejected > 0

    def restarted(self, system: _core.System) -> "FitData":
        """With the states that this system's smoother finds, if they are finite."""
        states = self.smooth(system)[0]
        return replace(self, states=states) if np.isfinite(states).all() else self

    @cached_property
    def _inputs(self) -> tuple[list[int], Array]:
        """Where the measured inputs lie among the model's step parameters, and their rows."""
        logged = measured_inputs(self.model, self.recording)
        names = self.model.native.step_parameters.names
        rows = np.reshape(list(logged.values()), (len(logged), len(self))).T
        return [names.index(name) for name in logged], rows

    @cached_property
    def _given(self) -> list[tuple[Array, Array, Array, Array | None, Array | None, Array | None]]:
        def start(row: int) -> tuple[Array | None, Array | None]:
            if self.states is None or self.start_deviation is None:
                return None, None
            return self.states[row], np.diag(self.start_deviation**2)

        inputs, sigma = self._inputs[1], self.recording.sigma
        return [
            (y, u, inputs[rows], *start(rows.start), None if sigma is None else sigma[rows])
            for rows, y, u in self.stretches
        ]


def unscored_rows(sensors: Sensors) -> Array:
    """A late sensor's first reading in a stretch is left out too."""
    rows: Array = sensors.latency / (sensors.model.dt or 1.0) + (sensors.latency > 0)
    return rows


def measured_inputs(model: Model, recording: Recording) -> dict[str, Array]:
    """The logged series that the model takes, with an entry for each number."""
    found: dict[str, Array] = {}
    for name, series in own_parameters(model, recording.parameters).items():
        entries, columns = (
            entries_named(name, model.parameter_values()),
            series.reshape(len(series), -1).T,
        )
        if len(entries) != len(columns):
            raise ValueError(
                f"the parameter {name!r} has {len(entries)} number(s), but the recording has "
                f"{len(columns)} column(s) for it"
            )
        found.update(zip(entries, columns, strict=True))
    return found


def lead_for(ahead: int | None, rows: int, is_exact: bool = True) -> tuple[int, int]:
    """The core's form of it. Unless it is exact, a few rows share a forecast, which saves time."""
    return (1, rows) if ahead is None else (ahead, 1 if is_exact else -(-ahead // 3))
