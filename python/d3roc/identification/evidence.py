"""A recording as the fit sees it: stretches, their starts, and the readings that count."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from d3roc import _core
from d3roc._checks import Array, Flags, Indices
from d3roc.data import Recording
from d3roc.estimation.stretches import Stretch, stretches_of
from d3roc.models import CallbackModel, Model

# Readings of each sensor that a stretch's start still shows in.
BURN_IN = 3
BLOCKS = 20


@dataclass(frozen=True, eq=False)
class Evidence:
    recording: Recording
    model: Model
    delay_steps: int = 0
    threads: int = 0
    # A state for each row, and how far off it may be. Without them the filter finds its starts.
    states: Array | None = None
    leeway: Array | None = None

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
        has_read = [~np.isnan(each.measurements) for each in self.stretches]
        return np.concatenate([own & (own.cumsum(axis=0) > BURN_IN) for own in has_read])

    def __len__(self) -> int:
        return len(self.recording)

    def part(self, rows: Indices | Flags | slice) -> "Evidence":
        states = None if self.states is None else self.states[rows]
        return replace(self, recording=self.recording[rows], states=states)

    def foretell(
        self,
        problems: Sequence[_core.Problem],
        lead: tuple[int, int] | None = None,
        has_deviations: bool = True,
    ) -> Array:
        """(problems, parts, rows, k): innovations, or with a lead forecasts; then deviations."""
        threads = 1 if isinstance(self.model, CallbackModel) else self.threads
        return _core.foretell(problems, self._given, lead, has_deviations, threads)

    def whitened(self, problem: _core.Problem) -> Array:
        """(rows, k): the innovations over their deviations; NaN where they do not count."""
        errors, deviations = self.foretell([problem])[0]
        return np.where(self.counts, errors / deviations, np.nan)

    def smooth(self, problem: _core.Problem) -> tuple[Array, Array, Flags]:
        """The states, the whitened innovations and which readings were rejected."""
        estimator = _core.Estimator(problem)
        parts = [
            (raw[0], raw[4][1], raw[4][3])
            for raw in (estimator.smooth(*each) for each in self._given)
        ]
        states, whitened, rejected = map(np.concatenate, zip(*parts, strict=True))
        return states, whitened, rejected > 0

    def restarted(self, problem: _core.Problem) -> "Evidence":
        """With the states that this problem's smoother finds, if they are finite."""
        states = self.smooth(problem)[0]
        return replace(self, states=states) if np.isfinite(states).all() else self

    @cached_property
    def _given(self) -> list[tuple[Array, Array, Array | None, Array | None]]:
        if self.states is None or self.leeway is None:
            return [(y, u, None, None) for _, y, u in self.stretches]
        return [
            (y, u, self.states[rows.start], np.diag(self.leeway**2))
            for rows, y, u in self.stretches
        ]


def lead_for(ahead: int | None, rows: int, is_exact: bool = True) -> tuple[int, int]:
    """The core's form of it. Unless it is exact, a few rows share a forecast, which saves time."""
    return (1, rows) if ahead is None else (ahead, 1 if is_exact else -(-ahead // 3))
