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


class _Evaluation(Protocol):
    state_names: tuple[str, ...]

    def items(self) -> Iterable[tuple[str, _Runs]]: ...


def plot_evaluation(evaluation: _Evaluation) -> "Figure":
    panels = len(evaluation.state_names) + 1
    columns = min(panels, 5)
    figure, axes = new_figure(math.ceil(panels / columns), columns, (3.4, 3.0))
    labels = []
    for i, (name, runs) in enumerate(evaluation.items()):
        color, whole = COLORS[i % len(COLORS)], ~np.isnan(runs.costs)
        labels.append(name if whole.any() else f"{name} (every run failed)")
        if not whole.any():
            axes[0].plot([], [], color=color)
            continue
        axes[0].ecdf(runs.costs[whole], complementary=True, color=color)
        low, middle, high = np.quantile(runs.x[whole], [0.05, 0.5, 0.95], axis=0)
        for j, axis in enumerate(axes[1:panels]):
            axis.plot(middle[:, j], color=color)
            axis.fill_between(
                np.arange(len(low)), low[:, j], high[:, j], color=color, alpha=0.2, lw=0
            )
    axes[0].set(xlabel="cost", ylabel="share of runs that cost more")
    for axis, name in zip(axes[1:], evaluation.state_names, strict=False):
        axis.set(xlabel="step", ylabel=f"{literal(name)}: median, 5–95%")
    for axis in axes[panels:]:
        axis.remove()
    add_legend(figure, list(axes[0].lines), labels)
    return figure
