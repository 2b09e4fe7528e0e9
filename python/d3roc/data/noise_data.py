"""Observed noise: what the model failed to predict, and where."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.models import Model


class LogWarning(UserWarning):
    """Something in a log that makes its noise doubtful: glitches, a delay, a unit or a cut."""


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

        self.runs = _per_row(np.zeros(k, dtype=int) if runs is None else runs, "runs", k)
        continues = np.concatenate([[False], self.runs[1:] == self.runs[:-1]])
        if follows is not None:
            continues &= _per_row(follows, "follows", k).astype(bool)
        self.follows: NDArray[np.bool_] = continues & (self.repeats == 1)
        self.dropped = dict(dropped or {})
        self.delay = _checks.number(delay, "delay", zero=True)
        self.notes, self.warnings = tuple(notes), tuple(warnings)

    @property
    def repeats(self) -> int:
        return 1 if self.residuals.ndim == 2 else int(self.residuals.shape[1])

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: slice | ArrayLike) -> "NoiseData":
        """The rows chosen by a slice, a mask or positions, as in `data[data.runs == 0]`."""
        chosen = np.atleast_1d(
            np.arange(len(self))[rows if isinstance(rows, slice) else np.asarray(rows)]
        )
        return NoiseData(
            self.states[chosen],
            self.residuals[chosen],
            controls=None if self.controls is None else self.controls[chosen],
            model=self.model,
            runs=self.runs[chosen],
            follows=self.follows[chosen] & (np.diff(chosen, prepend=-2) == 1),
            delay=self.delay,
        )

    def __repr__(self) -> str:
        size = f"{len(self):,} transitions" + (f" × {self.repeats}" if self.repeats > 1 else "")
        dropped = ", ".join(f"{count:,} {cause}" for cause, count in self.dropped.items())
        summary = f"{size} in {len(np.unique(self.runs))} run(s); dropped {dropped or 0}"
        return "<NoiseData: " + ".\n ".join([summary, *self.notes]) + ">"

    def _points(self) -> Array:
        """The joined vectors (x, u)."""
        return self.states if self.controls is None else np.hstack([self.states, self.controls])

    def _with_mirror_images(self) -> "NoiseData":
        """These rows, and the same again with each quaternion negated: one attitude, one noise."""
        data, model = self, self.model
        if model is None:
            return data
        for parts in model.quaternions:
            sign = np.where(np.isin(np.arange(model.n), parts), -1.0, 1.0)
            residuals = data.residuals * (sign if model.noise_frame == "world" else 1)
            data = NoiseData(
                np.vstack([data.states, data.states * sign]),
                np.concatenate([data.residuals, residuals]),
                controls=None if data.controls is None else np.tile(data.controls, (2, 1)),
                model=model,
                follows=np.tile(data.follows, 2),
            )
        return data

    def _stacked(self) -> Array:
        """The residuals as (k, repeats, c)."""
        return self.residuals.reshape(len(self), self.repeats, -1)

    def _labels(self) -> _core.NoiseLabels:
        model = self.model
        if model is None:
            m = 0 if self.controls is None else self.controls.shape[1]
            return _core.NoiseLabels(self.states.shape[1], m, [], "", 0.0)
        names = model.state_names + model.control_names
        return _core.NoiseLabels(model.n, model.m, names, model.noise_frame, model.dt or 0.0)


def _per_row(value: ArrayLike, name: str, count: int) -> NDArray[Any]:
    array = np.array(value)
    if array.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},), not {array.shape}")
    return array
