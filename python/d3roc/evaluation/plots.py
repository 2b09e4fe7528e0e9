"""The figure of an evaluation."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from d3roc._checks import Array
from d3roc._figures import COLORS, add_legend, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Runs(Protocol):
    @property
    def x(self) -> Array: ...
    @property
    def costs(self) -> Array: ...
    @property
    def excesses(self) -> Array | None: ...


class _Evaluation(Protocol):
    state_names: tuple[str, ...]

    def items(self) -> Iterable[tuple[str, _Runs]]: ...


def plot_evaluation(evaluation: _Evaluation) -> "Figure":
    count = max(
        (runs.excesses.shape[2] for _, runs in evaluation.items() if runs.excesses is not None),
        default=0,
    )
    quantities = [*map(literal, evaluation.state_names)] + [
        f"h of constraint {i}" for i in range(count)
    ]
    panels = len(quantities) + 1
    columns = panels if panels <= 5 else math.ceil(panels / math.ceil(panels / 5))
    figure, axes = new_figure(math.ceil(panels / columns), columns, (3.4, 3.0))
    labels = []
    for i, (name, runs) in enumerate(evaluation.items()):
        color, whole = COLORS[i % len(COLORS)], ~np.isnan(runs.costs)
        labels.append(name if whole.any() else f"{name} (every run failed)")
        if not whole.any():
            axes[0].plot([], [], color=color)
            continue
        axes[0].ecdf(runs.costs[whole], complementary=True, color=color)
        series = runs.x if runs.excesses is None else np.dstack([runs.x, runs.excesses])
        series = np.where(np.isfinite(series), series, np.nan)[whole]
        low, middle, high = np.quantile(series, [0.05, 0.5, 0.95], axis=0)
        for j, axis in enumerate(axes[1 : 1 + series.shape[2]]):
            axis.plot(middle[:, j], color=color)
            axis.fill_between(
                np.arange(len(low)), low[:, j], high[:, j], color=color, alpha=0.2, lw=0
            )
    axes[0].set(xlabel="cost", ylabel="share of runs that cost more")
    for axis, name in zip(axes[1:], quantities, strict=False):
        axis.set(xlabel="step", ylabel=f"{name}: median, 5–95%")
    for axis in axes[panels - count : panels]:
        axis.axhline(0, color="black", ls="--", lw=1)
    for axis in axes[panels:]:
        axis.remove()
    add_legend(figure, list(axes[0].lines), labels)
    return figure
