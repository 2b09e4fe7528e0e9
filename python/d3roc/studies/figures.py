"""The studies' figures."""

from pathlib import Path

import numpy as np

import d3roc
from d3roc._figures import COLORS, new_figure, saved
from d3roc.studies.car import START, Mixture

EXTENT = (-0.8, 5.6, -0.8, 5.6)
DRAWN_RUNS = 30

_AXIS = np.linspace(EXTENT[0], EXTENT[1], 200)
_FIELD = np.stack([*np.meshgrid(_AXIS, _AXIS), *np.zeros((2, 200, 200))], axis=-1)


def variance_maps(mixture: Mixture, path: Path) -> None:
    position = mixture.variances(_FIELD)[..., :2].sum(axis=-1)
    figure, axes = new_figure(1, len(mixture.weights), (3.9, 3.6))
    for i, axis in enumerate(axes):
        image = axis.imshow(
            position[..., i], origin="lower", extent=EXTENT, vmin=0, vmax=position.max()
        )
        axis.set(
            title=f"component {i + 1}, weight {mixture.weights[i]}", xlabel="x (m)", ylabel="y (m)"
        )
    figure.colorbar(image, ax=axes, label="variance of x + variance of y (m²)")
    saved(figure, path)


def paths(evaluation: d3roc.Evaluation, noise: Mixture | d3roc.NoiseModel, path: Path) -> None:
    """Over the true variance of a mixture, or the learned one of a model."""
    if isinstance(noise, Mixture):
        kind, variance = "true", noise.total_variance(_FIELD)[..., :2].sum(axis=-1)
    else:
        covariance = noise.covariance(_FIELD.reshape(-1, 4))
        kind, variance = "learned", (covariance[:, 0, 0] + covariance[:, 1, 1]).reshape(200, 200)
    figure, axes = new_figure(1, len(evaluation), (4.1, 4.0))
    for axis, color, (name, runs) in zip(axes, COLORS, evaluation.items(), strict=False):
        image = axis.imshow(
            variance, origin="lower", extent=EXTENT, cmap="Greys", vmin=0, vmax=1.6 * variance.max()
        )
        drawn = runs.x[:DRAWN_RUNS]
        axis.plot(drawn[..., 0].T, drawn[..., 1].T, color=color, lw=0.7, alpha=0.6)
        axis.plot(*runs.x[:, -1, :2].T, ".", color=color, ms=2.5, label="end of each run")
        axis.plot(*START[:2], "ko", ms=5, label="start")
        axis.plot(0, 0, "k+", ms=11, label="goal")
        axis.set(title=name, xlabel="x (m)", ylabel="y (m)", xlim=EXTENT[:2], ylim=EXTENT[2:])
    axes[0].legend(loc="upper left")
    figure.colorbar(image, ax=axes, label=f"{kind} variance of x + y (m²)", shrink=0.85)
    saved(figure, path)
