"""Figures of fitted noise and of evaluations. They use no global state and need no display."""

import math
from typing import TYPE_CHECKING

import numpy as np

from d3roc import _checks
from d3roc._checks import Array
from d3roc._files import PathLike
from d3roc.data import NoiseData
from d3roc.noise import NoiseModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from d3roc.results import Evaluation

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BINS = 25
MAX_PLOTTED_ROWS = 20_000


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple["Figure", list["Axes"]]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def saved(figure: "Figure", path: PathLike | None) -> "Figure":
    if path is not None:
        figure.savefig(path, dpi=110, bbox_inches="tight")
    return figure


def component_names(data: NoiseData) -> list[str]:
    model, size = data.model, data.residuals.shape[-1]
    if model is None or model.noise_frame == "custom":
        return [f"w{j}" for j in range(size)]
    names = list(model.state_names)
    return ["along", "across", *names[2:]] if model.noise_frame == "body" else names


def plot_noise(noise: NoiseModel, data: NoiseData, path: PathLike | None = None) -> "Figure":
    """Each component's measured and fitted variance against each of its inputs.

    With several inputs, both are averaged over the rows in each bin, so that they compare like
    with like. A learned mean is drawn in further rows.
    """
    _checks.instance(noise, "noise", NoiseModel)
    data = _checks.instance(data, "data", NoiseData)[:: math.ceil(len(data) / MAX_PLOTTED_ROWS)]
    points, components = data._points(), component_names(data)
    names = data._labels().names or [f"input {i}" for i in range(points.shape[1])]
    mean = noise.mean(data.states, data.controls)
    variance = np.diagonal(noise.covariance(data.states, data.controls), axis1=1, axis2=2)
    lower, upper = noise.variance_band(data.states, data.controls)
    squares = np.mean((data._stacked() - mean[:, None]) ** 2, axis=1)

    inputs = [own or (min(j, points.shape[1] - 1),) for j, own in enumerate(noise.inputs)]
    depth = max(map(len, inputs))
    figure, axes = new_figure(depth * (2 if mean.any() else 1), noise.size, (3.6, 2.8))
    for j, own in enumerate(inputs):
        for row, position in enumerate(own):
            along, axis = points[:, position], axes[row * noise.size + j]
            is_exact = data.repeats > 1 and len(own) == 1
            bins = _Bins(along, len(along) if is_exact else BINS)
            axis.fill_between(
                bins.x,
                bins(lower[:, j]),
                bins(upper[:, j]),
                label="95% band",
                alpha=0.3,
                color=COLORS[1],
                lw=0,
            )
            _compare(axis, bins, squares[:, j], variance[:, j], 2 if is_exact else 5)
            axis.set(xlabel=names[position], ylabel=f"variance of {components[j]}")
            if not is_exact and squares[:, j].any():
                axis.set_yscale("log")
            if mean.any():
                axis = axes[(depth + row) * noise.size + j]
                _compare(axis, bins, data._stacked()[:, :, j].mean(axis=1), mean[:, j], 5)
                axis.set(xlabel=names[position], ylabel=f"mean of {components[j]}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return saved(figure, path)


class _Bins:
    """Averages over groups of equally many rows, ordered along one input."""

    def __init__(self, along: Array, count: int) -> None:
        self._groups = np.array_split(np.argsort(along, kind="stable"), min(count, len(along)))
        self.x = self(along)

    def __call__(self, values: Array) -> Array:
        return np.array([values[group].mean() for group in self._groups])


def _compare(axis: "Axes", bins: _Bins, measured: Array, fitted: Array, size: float) -> None:
    axis.plot(bins.x, bins(measured), ".", color="black", ms=size, label="measured", alpha=0.6)
    axis.plot(bins.x, bins(fitted), color=COLORS[1], label="fitted")
    axis.ticklabel_format(axis="y", scilimits=(-2, 3))


def plot_evaluation(evaluation: "Evaluation") -> "Figure":
    panels = len(evaluation.state_names) + 1
    columns = min(panels, 5)
    figure, axes = new_figure(math.ceil(panels / columns), columns, (3.4, 3.0))
    for i, (name, runs) in enumerate(evaluation.items()):
        color, whole = COLORS[i % len(COLORS)], ~np.isnan(runs.costs)
        if not whole.any():
            axes[0].plot([], [], color=color, label=f"{name} (every run failed)")
            continue
        axes[0].ecdf(runs.costs[whole], complementary=True, color=color, label=name)
        low, middle, high = np.quantile(runs.x[whole], [0.05, 0.5, 0.95], axis=0)
        for j, axis in enumerate(axes[1:panels]):
            axis.plot(middle[:, j], color=color)
            axis.fill_between(
                np.arange(len(low)), low[:, j], high[:, j], color=color, alpha=0.2, lw=0
            )
    axes[0].set(xlabel="cost", ylabel="share of runs that cost more")
    for axis, name in zip(axes[1:], evaluation.state_names, strict=False):
        axis.set(xlabel="step", ylabel=f"{name}: median, 5–95%")
    for axis in axes[panels:]:
        axis.remove()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
