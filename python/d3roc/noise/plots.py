"""The figure of fitted noise."""

import math
from typing import TYPE_CHECKING

import numpy as np

from d3roc import _checks
from d3roc._checks import Array
from d3roc._figures import COLORS, literal, new_figure, saved
from d3roc._files import PathLike
from d3roc.data import NoiseData
from d3roc.data.series import even_blocks
from d3roc.noise.model import NoiseModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


BINS = 25
LAGS = 21
MAX_PLOTTED_ROWS = 20_000


def component_names(data: NoiseData) -> list[str]:
    model, size = data.model, data.residuals.shape[-1]
    if model is None or model.noise_frame == "custom":
        return [f"w{j}" for j in range(size)]
    names = list(model.state_names)
    return ["along", "across", *names[2:]] if model.noise_frame == "body" else names


def plot_noise(noise: NoiseModel, data: NoiseData, path: PathLike | None = None) -> "Figure":
    """Each component's measured and fitted variance against each of its inputs.

    With several inputs, both are averaged over the rows in each bin, so that they compare like
    with like. A learned mean is drawn in further rows. With memory the variance is the
    innovations', and a last row shows how much of the residuals' persistence is left in them.

    Returns:
        The figure, which is also saved if `path` is given.

    Raises:
        ValueError: If the data does not fit the noise model.
    """
    _checks.instance(noise, "noise", NoiseModel)
    data = _checks.instance(data, "data", NoiseData)
    has_memory = noise.has_memory
    # Innovations need the rows before them.
    data = data[
        even_blocks(data.follows, MAX_PLOTTED_ROWS)[0]
        if has_memory
        else slice(None, None, math.ceil(len(data) / MAX_PLOTTED_ROWS))
    ]
    points, components = data.points, list(map(literal, component_names(data)))
    known = data.model.state_names + data.model.control_names if data.model else ()
    names = list(map(literal, known)) or [f"input {i}" for i in range(points.shape[1])]
    mean = noise.mean(data.states, data.controls)
    variance = np.diagonal(noise.covariance(data.states, data.controls), axis1=1, axis2=2)
    lower, upper = noise.variance_band(data.states, data.controls)
    innovations, deviations, _ = noise.innovations(data)
    squares = np.mean(innovations**2, axis=1)

    inputs = [own or (min(j, points.shape[1] - 1),) for j, own in enumerate(noise.inputs)]
    depth = max(map(len, inputs))
    figure, axes = new_figure(depth * (2 if mean.any() else 1) + has_memory, noise.size, (3.6, 2.8))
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
            axis.set(
                xlabel=names[position],
                ylabel=f"{'innovation ' * has_memory}variance of {components[j]}",
            )
            if not is_exact and squares[:, j].any():
                axis.set_yscale("log")
            if mean.any():
                axis = axes[(depth + row) * noise.size + j]
                _compare(axis, bins, data.stacked[:, :, j].mean(axis=1), mean[:, j], 5)
                axis.set(xlabel=names[position], ylabel=f"mean of {components[j]}")
    for j, axis in enumerate(axes[-noise.size :] if has_memory else []):
        _persistence(
            axis, data.stacked[:, 0, j] - mean[:, j], innovations[:, 0, j] / deviations[:, j]
        )
        axis.set(xlabel="steps apart", ylabel=f"autocorrelation of {components[j]}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return saved(figure, path)


def _persistence(axis: "Axes", residuals: Array, innovations: Array) -> None:
    for name, series, color in [
        ("residuals", residuals, "black"),
        ("innovations", innovations, COLORS[1]),
    ]:
        products = [
            series[lag:] @ series[: len(series) - lag] for lag in range(min(LAGS, len(series)))
        ]
        axis.plot(np.divide(products, products[0] or 1), ".-", color=color, label=name)
    axis.axhline(0, color="grey", lw=0.7)
    axis.legend(fontsize="small")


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
