"""Forecasts beside the measurements that they did not use."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from d3roc import _core
from d3roc._checks import Array
from d3roc._figures import COLORS, literal, new_figure, saved
from d3roc._files import PathLike
from d3roc._tables import Rows, format_table
from d3roc.identification.fit_data import FitData, lead_for
from d3roc.models import Sensors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAND = 1.96
STARTING = 1.5  # of a stretch's usual deviation
PLOTTED_ROWS = 600


@dataclass(frozen=True, eq=False)
class Validation:
    """How well a fit predicts a log. Print it, or plot it.

    Attributes:
        names: Of the sensors.
        ahead: Steps; None for free runs.
        times: (rows,), in seconds from the first.
        measured, predicted, deviations: (rows, k). NaN where there is none. A row without a
            deviation is not scored, such as one from before the filter has started. Where the
            filter has diverged, the deviation is infinite.
        notes: What speaks against the fit here.
    """

    names: tuple[str, ...]
    ahead: int | None
    times: Array = field(repr=False)
    measured: Array = field(repr=False)
    predicted: Array = field(repr=False)
    deviations: Array = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def errors(self) -> Array:
        """(k,): the root mean square."""
        with np.errstate(over="ignore"):
            squares = (self.measured - self.predicted) ** 2
        return np.sqrt(self._mean(np.where(np.isinf(self.deviations), np.inf, squares)))

    @property
    def coverage(self) -> Array:
        """(k,): the share of the readings within the 95% band."""
        is_within = np.abs(self.measured - self.predicted) <= BAND * self.deviations
        return self._mean(is_within & np.isfinite(self.deviations))

    def __str__(self) -> str:
        table = format_table(error_rows(self))
        return "\n".join([*table, *(f"- {note}" for note in self.notes)])

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draws each reading beside its prediction, and the error within its band.

        Returns:
            The figure, which is also saved if `path` is given.
        """
        figure, axes = new_figure(len(self.names), 2, (5.5, 1.5))
        times, measured, predicted, deviations = (
            each[-PLOTTED_ROWS:]
            for each in (self.times, self.measured, self.predicted, self.deviations)
        )
        for j, (name, whole, close) in enumerate(
            zip(self.names, axes[::2], axes[1::2], strict=True)
        ):
            error, band = measured[:, j] - predicted[:, j], BAND * deviations[:, j]
            whole.plot(times, measured[:, j], ".", color=COLORS[0], ms=3, label="measured")
            whole.plot(
                times,
                predicted[:, j],
                color=COLORS[1],
                lw=1,
                label=f"predicted {_lead(self.ahead)}",
            )
            close.fill_between(
                times, -band, band, color=COLORS[1], alpha=0.25, lw=0, label="95% band"
            )
            close.plot(times, error, ".", color=COLORS[0], ms=3)
            if (sizes := np.fmax(np.abs(error), band)[np.isfinite(error + band)]).any():
                close.set_ylim(
                    *(1.3 * np.quantile(sizes, 0.97) * np.array([-1, 1])).clip(-1e30, 1e30)
                )
            whole.set_ylabel(literal(name))
            close.set_ylabel("error")
        for axis in axes:
            axis.set(xlim=(times[0], times[-1] + 1e-9), xlabel="seconds" * (axis in axes[-2:]))
        figure.legend(
            handles=[*axes[0].lines, *axes[1].collections], loc="outside upper center", ncols=3
        )
        return saved(figure, path)

    def _mean(self, values: "np.ndarray") -> Array:
        counts = np.isfinite(self.measured) & ~np.isnan(self.deviations)
        with np.errstate(invalid="ignore"):
            means: Array = np.where(counts, values, 0).sum(axis=0) / counts.sum(axis=0)
        return means


def error_rows(found: Validation) -> Rows:
    rows = [
        [name, f"{error:.3g}", f"{share:.0%}"] if not np.isnan(error) else [name, "none", ""]
        for name, error, share in zip(found.names, found.errors, found.coverage, strict=True)
    ]
    return [["reading", f"RMS error, {_lead(found.ahead)}", "within the 95% band"], *rows]


def _lead(ahead: int | None) -> str:
    return "from each run's start" if ahead is None else f"{ahead} step(s) ahead"


def validate(
    fit_data: FitData,
    system: _core.System,
    sensors: Sensors,
    ahead: int | None,
    draws: Sequence[_core.System] = (),
) -> Validation:
    """`draws` are systems whose parameters the logs also allow. Their spread widens the bands."""
    recording, lead = fit_data.recording, lead_for(ahead, len(fit_data))
    predicted, deviations = fit_data.predict([system], lead)[0]
    for stretch in fit_data.stretches:
        start = min(
            stretch.rows.start + (ahead or 1) + max(fit_data.unscored_rows), stretch.rows.stop
        )
        due, deviations[stretch.rows.start : start] = slice(start, stretch.rows.stop), np.nan
        deviations[due][~np.isfinite(predicted[due]) | np.isnan(deviations[due])] = np.inf
        if ahead is not None:
            _drop_start(deviations[due])
    if draws:
        others = fit_data.predict(draws, lead, has_deviations=False)[:, 0]
        deviations = np.hypot(deviations, _spread(sensors.difference(others, predicted)))
    # An angle is predicted in the form that was measured.
    nearest = recording.measurements + sensors.difference(predicted, recording.measurements)
    predicted = np.where(np.isfinite(nearest), nearest, predicted)
    times = np.arange(len(fit_data), dtype=np.float64) * (sensors.model.dt or 1.0)
    return Validation(sensors.names, ahead, times, recording.measurements, predicted, deviations)


def _drop_start(deviations: Array) -> None:
    """Until the readings have shown the state, a forecast's error is that of the first guess."""
    if len(deviations) and np.isfinite(deviations[0]).all():
        has_started = (deviations <= STARTING * np.median(deviations, axis=0)).all(axis=1)
        deviations[: np.argmax(has_started)] = np.nan


def _spread(forecasts: Array) -> Array:
    with np.errstate(all="ignore"):
        spread: Array = np.ma.masked_invalid(forecasts).std(axis=0).filled(0)
    return spread
