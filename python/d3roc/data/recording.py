"""What a robot measured and was commanded, a row for each step of the model."""

import inspect
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._checks import Array, Flags
from d3roc.models import Sensors

# Of a step. Clocks that count from 1970 round to a few tenths of a microsecond.
SLACK = 1e-4


@dataclass(frozen=True)
class Source:
    """The log of one run. `unit` is its word for a row, and `dropped` what reading left out."""

    name: str
    unit: str = "row"
    dropped: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Provenance:
    """What reading found out, so that later messages can point into the logs."""

    sources: Mapping[Any, Source] = field(default_factory=dict)  # by run
    lines: _checks.Indices | None = None
    names: Sequence[str] = ()  # of the measurements, and then of the controls
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    suspected_delay: int = 0  # in steps
    suspected_lag: float = 0.0  # in seconds, after that delay


class Recording(_checks.Frozen):
    """Measurements and commands, with a row for each step.

    A row's measurement is read before its command is sent.

    Args:
        times: (rows,), in seconds.
        measurements: (rows, k). NaN where a sensor gave nothing.
        controls: (rows, m). NaN where the command is not known.
        runs: A label for each row. Rows of different runs are not neighbours in time.
        follows: Whether each row is the step right after the one before it. By default every row
            is, except the first of a run.
        delay: Seconds by which `controls` were shifted, so that each is the one that acted.
        sensors: Whose readings these are, for `identify`.
        provenance: From the readers.
        parameters: Series by name, each (rows,) or for a vector (rows, size). One that names a
            parameter of the model is a measured input. Any other is for a cost, such as a target.
            A row's value holds for its measurement and for the step after it.
        sigma: (rows, k): each reading's own standard deviation, or NaN for its sensor's.

    Raises:
        ValueError: If the arrays have different numbers of rows, or hold infinity.
    """

    parameters: Mapping[str, Array] = MappingProxyType({})
    sigma: Array | None = None

    def __init__(
        self,
        times: ArrayLike,
        measurements: ArrayLike,
        controls: ArrayLike,
        *,
        runs: ArrayLike | None = None,
        follows: ArrayLike | None = None,
        delay: float = 0.0,
        sensors: Sensors | None = None,
        provenance: Provenance | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        sigma: ArrayLike | None = None,
    ) -> None:
        self.times = _checks.real_array(times, "times")
        if self.times.ndim != 1 or not self.times.size:
            raise ValueError(f"times must have shape (rows,), not {self.times.shape}")
        rows = len(self.times)
        self.measurements = _with_holes(measurements, "measurements", rows)
        self.controls = _with_holes(controls, "controls", rows)
        self.runs, self.follows = label_rows(rows, runs, follows)
        self.delay = _checks.number(delay, "delay", zero=True)
        self.sensors = None if sensors is None else _checks.instance(sensors, "sensors", Sensors)
        self.provenance = provenance or Provenance()
        self.parameters = _series(parameters or {}, rows)
        self.sigma = None if sigma is None else _sigma(sigma, self.measurements)

    def replace(self, **changes: Any) -> "Recording":
        """Returns a recording like this one, but for the arguments that are given."""
        names = inspect.signature(Recording).parameters
        return Recording(**{name: getattr(self, name) for name in names} | changes)

    @property
    def dropped(self) -> dict[str, int]:
        """What reading left out, as counts by cause."""
        sources = self.provenance.sources.values()
        return dict(sum((Counter(source.dropped) for source in sources), Counter[str]()))

    @property
    def notes(self) -> tuple[str, ...]:
        """What reading decided, such as the clock of each topic."""
        return tuple(self.provenance.notes)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What reading warned of."""
        return tuple(self.provenance.warnings)

    @property
    def source(self) -> Source:
        """The log of the first run."""
        run = self.runs[0]
        return self.provenance.sources.get(run) or Source(f"run {run}")

    def place(self, first: int, last: int) -> str:
        """Returns words for two rows, as the user of the first run's log would count them."""
        lines, unit = self.provenance.lines, self.source.unit
        start, end = (first, last) if lines is None else sorted(lines[[first, last]])
        return f"{unit} {start}" if start == end else f"{unit}s {start}–{end}"

    def split(self) -> list["Recording"]:
        """Returns a recording for each run."""
        starts = [0, *(np.flatnonzero(self.runs[1:] != self.runs[:-1]) + 1)]
        ends = [*starts[1:], len(self)]
        if len(starts) == 1:
            return [self]
        return [self[start:end] for start, end in zip(starts, ends, strict=True)]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice | ArrayLike) -> "Recording":
        """The rows chosen by a slice, a mask or positions: `recording[recording.runs < 2]`."""
        chosen, follows = choose_rows(self.follows, rows)
        if not len(chosen):
            raise ValueError("no row of the recording was chosen")
        known, runs = self.provenance, self.runs[chosen]
        return Recording(
            self.times[chosen],
            self.measurements[chosen],
            self.controls[chosen],
            runs=runs,
            follows=follows,
            delay=self.delay,
            sensors=self.sensors,
            provenance=replace(
                known,
                sources={run: each for run, each in known.sources.items() if run in runs},
                lines=None if known.lines is None else known.lines[chosen],
            ),
            parameters={name: series[chosen] for name, series in self.parameters.items()},
            sigma=None if self.sigma is None else self.sigma[chosen],
        )

    def __repr__(self) -> str:
        dropped = ", ".join(f"{count:,} {cause}" for cause, count in self.dropped.items())
        summary = f"{len(self):,} rows in {len(np.unique(self.runs))} run(s)"
        return (
            f"<Recording: {summary}; dropped {dropped or 0}" + ".\n ".join(["", *self.notes]) + ">"
        )


def join(
    recordings: Sequence[Recording], provenance: Provenance, sensors: Sensors | None = None
) -> Recording:
    """Numbers the runs of several logs, each as it was read."""
    sigmas = [each.sigma for each in recordings if each.sigma is not None]
    return Recording(
        *(
            np.concatenate([getattr(each, name) for each in recordings])
            for name in ("times", "measurements", "controls")
        ),
        runs=np.repeat(np.arange(len(recordings)), [len(each) for each in recordings]),
        follows=np.concatenate([each.follows for each in recordings]),
        delay=recordings[0].delay,
        sensors=sensors,
        provenance=replace(
            provenance,
            sources={number: each.source for number, each in enumerate(recordings)},
            lines=np.concatenate([np.asarray(each.provenance.lines) for each in recordings]),
        ),
        parameters={
            name: np.concatenate([each.parameters[name] for each in recordings])
            for name in recordings[0].parameters
        },
        sigma=np.concatenate(sigmas) if sigmas else None,
    )


def label_rows(
    count: int, runs: ArrayLike | None, follows: ArrayLike | None
) -> tuple["np.ndarray", Flags]:
    """Each row's run, and whether it follows the row before."""
    labels = _checks.per_row(np.zeros(count, dtype=int) if runs is None else runs, "runs", count)
    continues = np.concatenate([[False], labels[1:] == labels[:-1]])
    if follows is not None:
        continues &= _checks.per_row(follows, "follows", count).astype(bool)
    return labels, continues


def choose_rows(follows: Flags, rows: slice | ArrayLike) -> tuple[_checks.Indices, Flags]:
    """Their positions, and which of them still follow the one before."""
    index = rows if isinstance(rows, slice) else np.asarray(rows)
    chosen = np.atleast_1d(np.arange(len(follows))[index])
    return chosen, follows[chosen] & (np.diff(chosen, prepend=-2) == 1)


def _series(given: Mapping[str, ArrayLike], rows: int) -> dict[str, Array]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError('parameters must map names to series, such as {"feed": [350, 351]}')
    series = {name: _checks.real_array(own, f"parameters[{name!r}]") for name, own in given.items()}
    for name, own in series.items():
        if own.ndim not in (1, 2) or len(own) != rows:
            raise ValueError(
                f"parameters[{name!r}] must have {rows} rows, like times, not shape {own.shape}"
            )
    return series


def _sigma(given: ArrayLike, measurements: Array) -> Array:
    sigma = _with_holes(given, "sigma", len(measurements))
    if sigma.shape != measurements.shape or (sigma < 0).any():
        raise ValueError(
            f"sigma must have the measurements' shape, {measurements.shape}, and not be negative"
        )
    return sigma


def _with_holes(value: ArrayLike, name: str, rows: int) -> Array:
    array = _checks.with_holes(value, name)
    if array.ndim != 2 or len(array) != rows:
        raise ValueError(f"{name} must have {rows} rows, like times, not shape {array.shape}")
    return array
