"""Observed noise: what the model failed to predict, and where."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from d3roc import _checks
from d3roc._checks import Array
from d3roc.data.faults.dead import dead_columns
from d3roc.data.faults.delay import in_words
from d3roc.data.faults.transitions import Transitions
from d3roc.data.faults.units import find_unit_fault
from d3roc.data.recording import Recording, choose_rows, label_rows
from d3roc.data.warning import LogWarning as LogWarning
from d3roc.models import Model


class NoiseData(_checks.Frozen):
    """Residuals, with the states and controls at which they arose.

    Args:
        states: (k, n).
        residuals: (k, c), in the order of time; or (k, repeats, c), independent repeats at each
            state. c is n, or the number of columns of the model's noise map.
        controls: (k, m), if the noise may depend on them.
        model: Lends its names, angles, noise frame and step length.
        runs: A label for each row. Rows of different runs are not neighbours in time.
        follows: Whether each row is the step right after the one before it. By default every row
            is, except the first of a run.
        dropped: What `read_log` left out, as counts by cause.
        delay: Seconds by which `controls` were shifted, so that each is the one that acted.
        notes: What `read_log` decided, such as the clock of each topic.
        warnings: What it warned of.

    Raises:
        ValueError: If the arrays have different numbers of rows, or are not finite.
    """

    # For objects that were pickled without them.
    delay = 0.0
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def __init__(
        self,
        states: ArrayLike,
        residuals: ArrayLike,
        *,
        controls: ArrayLike | None = None,
        model: Model | None = None,
        runs: ArrayLike | None = None,
        follows: ArrayLike | None = None,
        dropped: Mapping[str, int] | None = None,
        delay: float = 0.0,
        notes: Sequence[str] = (),
        warnings: Sequence[str] = (),
    ) -> None:
        self.states = _checks.real_array(states, "states")
        if self.states.ndim != 2 or self.states.size == 0:
            raise ValueError(f"states must have shape (k, n), not {self.states.shape}")
        k, n = self.states.shape
        self.model = None if model is None else _checks.instance(model, "model", Model)
        if model is not None and n != model.n:
            raise ValueError(f"states must have {model.n} columns, like the model, not {n}")

        self.residuals = _checks.real_array(residuals, "residuals")
        shape, c = self.residuals.shape, n if model is None else model.noise_size
        if len(shape) not in (2, 3) or (shape[0], shape[-1]) != (k, c) or 0 in shape:
            raise ValueError(f"residuals must be ({k}, {c}) or ({k}, repeats, {c}), not {shape}")

        self.controls = None if controls is None else _checks.real_array(controls, "controls")
        if self.controls is not None:
            m = model.m if model else self.controls.shape[-1] if self.controls.ndim == 2 else 1
            if self.controls.shape != (k, m):
                raise ValueError(f"controls must have shape ({k}, {m}), not {self.controls.shape}")

        self.runs, continues = label_rows(k, runs, follows)
        self.follows: NDArray[np.bool_] = continues & (self.repeats == 1)
        self.dropped = dict(dropped or {})
        self.delay = _checks.number(delay, "delay", zero=True)
        self.notes, self.warnings = tuple(notes), tuple(warnings)

    @classmethod
    def from_recording(
        cls,
        recording: Recording,
        model: Model,
        *,
        max_standstill: float | None = 2.0,
        outliers: Literal["drop", "keep"] = "drop",
    ) -> "NoiseData":
        """What `model` failed to predict, in a recording whose measurements are its states.

        The options are those of `read_log`. What it would warn of is in `warnings`.
        """
        _checks.instance(recording, "recording", Recording)
        _checks.instance(model, "model", Model)
        keeps_glitches = _checks.choice(outliers, "outliers", ["drop", "keep"]) == "keep"
        sizes = recording.measurements.shape[1], recording.controls.shape[1]
        if sizes != (model.n, model.m):
            raise ValueError(
                f"recording must measure all {model.n} states of the model and have its "
                f"{model.m} controls, but has {sizes[0]} measurements and {sizes[1]} controls"
            )
        runs = [Transitions(model, run, max_standstill) for run in recording.split()]
        parts, warnings = [], list(recording.warnings)
        for each in runs:
            *arrays, warning = each.noise(keeps_glitches)
            rows = each.points
            parts.append([*arrays, each.follows, each.run.measurements[rows], each.run.runs[rows]])
            warnings += [warning] if warning else []
        states, controls, residuals, changes, follows, unwrapped, labels = (
            np.concatenate(part) for part in zip(*parts, strict=True)
        )
        names = list(recording.provenance.names or model.state_names + model.control_names)
        if dead := dead_columns(model, names, states, controls, changes, follows):
            warnings += dead
        elif fault := find_unit_fault(model, names, unwrapped, controls, changes):
            warnings.append(fault.words)
        elif lag := recording.provenance.suspected_lag:
            late = recording.provenance.suspected_delay
            after = f", after a delay of {in_words(late, model.dt or 1.0)}" * (late > 0)
            warnings.append(
                f"The commands seem to act with a first-order lag of about {lag:.2g} s{after}. Use "
                "`read_recording` and `identify`, which fit it"
            )
        elif late := recording.provenance.suspected_delay:  # a wrong unit can pass for a delay
            warnings.append(
                f"The commands seem to act with a delay of {in_words(late, model.dt or 1.0)}. "
                f'Read the log with delay="auto", and give the problem delay_steps={late}'
            )
        return cls(
            states,
            residuals,
            controls=controls,
            model=model,
            runs=labels,
            follows=follows,
            dropped=sum((each.dropped for each in runs), Counter()),
            delay=recording.delay,
            notes=recording.notes,
            warnings=warnings,
        )

    @property
    def repeats(self) -> int:
        """How many residuals there are at each state."""
        return 1 if self.residuals.ndim == 2 else int(self.residuals.shape[1])

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: slice | ArrayLike) -> "NoiseData":
        """The rows chosen by a slice, a mask or positions, as in `data[data.runs == 0]`."""
        chosen, follows = choose_rows(self.follows, rows)
        return NoiseData(
            self.states[chosen],
            self.residuals[chosen],
            controls=None if self.controls is None else self.controls[chosen],
            model=self.model,
            runs=self.runs[chosen],
            follows=follows,
            delay=self.delay,
        )

    def __repr__(self) -> str:
        size = f"{len(self):,} transitions" + (f" × {self.repeats}" if self.repeats > 1 else "")
        dropped = ", ".join(f"{count:,} {cause}" for cause, count in self.dropped.items())
        summary = f"{size} in {len(np.unique(self.runs))} run(s); dropped {dropped or 0}"
        return "<NoiseData: " + ".\n ".join([summary, *self.notes]) + ">"

    @property
    def points(self) -> Array:
        """The joined vectors (x, u)."""
        return self.states if self.controls is None else np.hstack([self.states, self.controls])

    @property
    def stacked(self) -> Array:
        """The residuals as (k, repeats, c)."""
        return self.residuals.reshape(len(self), self.repeats, -1)
