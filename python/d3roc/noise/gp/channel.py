"""One component of the noise from single residuals: its memory, its mean and its variance."""

import os

import numpy as np

from d3roc import _core
from d3roc._checks import Array
from d3roc.data.series import correlation_time
from d3roc.noise.gp.basis import Flags, constant_process
from d3roc.noise.gp.layout import Layout
from d3roc.noise.gp.likelihoods import fit_log_variance, fit_mean, fit_mean_with_memory
from d3roc.noise.memory import Memory, fit_memory, heavy_tailed_weights


def fit_channel(
    layout: Layout,
    inputs: tuple[int, ...],
    residuals: Array,
    follows: Flags,
    with_mean: bool,
    with_memory: bool,
) -> _core.NoiseChannel:
    """Alternates between the three, each weighted by what the others found. `residuals` is (k, repeats)."""
    periodic, repeats = layout.periodic.tolist(), int(residuals.shape[1])
    averages, scatter = residuals.mean(axis=1), residuals.var(axis=1)
    tiny = 1e-10 * float(np.mean(residuals**2))

    def predict(
        spread: _core.GaussianProcess, mean: _core.GaussianProcess | None
    ) -> tuple[Array, Array]:
        channel = _core.NoiseChannel(range(len(inputs)), periodic, True, tiny, spread, mean)
        noise = _core.Noise([channel], [1.0], _core.NoiseLabels(0, 0, [], "", 0.0))
        level, variance = noise.evaluate(layout.points)
        return level[:, 0], variance[:, 0]

    def evidence(values: Array) -> float:
        return repeats / correlation_time(values, follows)

    errors, variance = averages, np.full(len(averages), np.mean(residuals**2))
    memory, mean_fit, spread_fit, passed = Memory(), None, None, 1.0
    pem = with_memory or (with_mean and os.environ.get("PEM") and follows.any())
    for is_last in (False, False, True) if pem and with_mean else (False, True):
        if pem:
            memory = fit_memory(errors, np.sqrt(variance), follows)
        if with_mean and memory.kappa:
            standardized = memory.innovations(errors, follows) / np.sqrt(variance)
            size = max(float(np.mean(np.minimum(standardized**2, 25))), 1e-10)
            precisions = (
                heavy_tailed_weights(standardized / np.sqrt(size))
                * evidence(standardized)
                / (size * variance)
            )
            mean_fit, passed = fit_mean_with_memory(
                layout, averages, precisions, memory, follows, mean_fit
            )
        elif with_mean:
            precisions = evidence(errors / np.sqrt(variance)) / variance
            mean_fit, passed = fit_mean(layout, averages, precisions, mean_fit), 1.0
        if mean_fit:
            errors = averages - predict(constant_process(0.0), mean_fit.process)[0]
        if not with_memory:
            memory, passed = Memory(), 1.0
        squares = memory.innovations(errors, follows, np.sqrt(variance)) ** 2 + scatter + tiny
        spread_fit = fit_log_variance(layout, squares, evidence(squares / variance), spread_fit)
        if not is_last:
            variance = predict(spread_fit.process, None)[1]
    assert spread_fit is not None
    bias = _with_less_doubt(mean_fit.process, passed) if mean_fit else None
    floor = tiny + float(os.environ.get("FL", 0)) * squares.mean()
    channel = _core.NoiseChannel(inputs, periodic, True, floor, spread_fit.process, bias)
    return channel.with_memory(memory.rho, memory.kappa)


def _with_less_doubt(process: _core.GaussianProcess, share: float) -> _core.GaussianProcess:
    """An error in the mean persists, so the disturbance takes up all but this share of its variance."""
    lengths, centers, weights = map(np.array, (process.length_scales, process.centers, process.weights))
    return _core.GaussianProcess(
        process.offset,
        share * process.prior_variance,
        lengths, centers, weights,
        np.sqrt(share) * np.array(process.projection),
    )
