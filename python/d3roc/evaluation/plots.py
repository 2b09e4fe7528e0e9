"""The figure of an evaluation."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from d3roc._checks import Array
from d3roc._figures import COLORS, add_legend, literal, new_figure
from d3roc.evaluation.statistics import breaches

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Runs(Protocol):
    @property
    def x(self) -> Array: ...
    @property
    def costs(self) -> Array: ...
    @property
    def excesses(self) -> Array | None: ...
    @property
    def margins(self) -> Array | None: ...


class _Evaluation(Protocol):
    state_names: tuple[str, ...]
    change_steps: tuple[int, ...]

    def items(self) -> Iterable[tuple[str, _Runs]]: ...


def plot_evaluation(evaluation: _Evaluation) -> "Figure":
    series = {name: _over_time(runs, evaluation.state_names) for name, runs in evaluation.items()}
    quantities = list(dict.fromkeys(key for own in series.values() for key in own))
    panels = len(quantities) + 1
    columns = panels if panels <= 5 else math.ceil(panels / math.ceil(panels / 5))
    figure, axes = new_figure(math.ceil(panels / columns), columns, (3.4, 3.0))
    axis_of, labels = dict(zip(quantities, axes[1:], strict=False)), []
    for i, (name, runs) in enumerate(evaluation.items()):
        color, whole = COLORS[i % len(COLORS)], ~np.isnan(runs.costs)
        labels.append(name if whole.any() else f"{name} (every run failed)")
        if not whole.any():
            axes[0].plot([], [], color=color)
            continue
        axes[0].ecdf(runs.costs[whole], complementary=True, color=color)
        for key, values in series[name].items():
            finite = np.where(np.isfinite(values), values, np.nan)[whole]
            low, middle, high = np.quantile(finite, [0.05, 0.5, 0.95], axis=0)
            axis_of[key].plot(middle, color=color)
            axis_of[key].fill_between(np.arange(len(low)), low, high, color=color, alpha=0.2, lw=0)
    axes[0].set(xlabel="cost", ylabel="share of runs that cost more")
    for (kind, label), axis in axis_of.items():
        axis.set(xlabel="step", ylabel=f"{label}\nmedian, 5–95%")
        if kind == "distance":
            axis.axhline(0, color="black", ls="--", lw=1)
        for step in evaluation.change_steps:
            axis.axvline(step, color="grey", ls=":", lw=1)
    for axis in axes[panels:]:
        axis.remove()
    add_legend(figure, list(axes[0].lines), labels)
    return figure


def _over_time(runs: _Runs, state_names: tuple[str, ...]) -> dict[tuple[object, str], Array]:
    """(runs, steps) for each panel, by its kind and its label."""
    series: dict[tuple[object, str], Array] = {
        (i, literal(name)): runs.x[..., i] for i, name in enumerate(state_names)
    }
    if runs.excesses is None:
        return series
    for i in range(runs.excesses.shape[2]):
        series["distance", f"distance to constraint {i}"] = -runs.excesses[..., i]
    if runs.margins is not None:
        series["margin", "widest margin in σ"] = runs.margins.max(axis=2)
    is_outside = np.asarray(breaches(runs.excesses).any(axis=2))
    is_outside[:, 0] = False  # the start is not the controller's doing
    series["breaches", "breaches so far"] = np.cumsum(is_outside, axis=1, dtype=float)
    return series
