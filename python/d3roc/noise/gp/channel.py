"""One component of the noise from single residuals: its memory, its mean and its variance."""

import numpy as np

from d3roc import _core
from d3roc._checks import Array
from d3roc.data.series import correlation_time
from d3roc.noise.gp.basis import Flags, constant_process
from d3roc.noise.gp.layout import Layout
from d3roc.noise.gp.likelihoods import Fit, fit_log_variance, fit_mean, fit_mean_with_memory
from d3roc.noise.gp.memory import Memory, fit_memory, heavy_tailed_weights

# Of the pooled variance. Logs are quietest where the robot rests or creeps, and the step that pulls
# away from there is not, however few such steps they hold.
FLOOR = 0.01


def fit_channel(
    layout: Layout,
    inputs: tuple[int, ...],
    residuals: Array,
    follows: Flags,
    with_mean: bool,
    with_memory: bool,
) -> _core.NoiseChannel:
    """Alternates between the three, each weighted by what the others found. `residuals` is (k,
    repeats).
    """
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

    def without(fit: Fit) -> Array:
        errors: Array = averages - predict(constant_process(0.0), fit.process)[0]
        return errors

    errors, variance = averages, np.full(len(averages), np.mean(residuals**2))
    memory, mean_fit, spread_fit, passed, floor = Memory(), None, None, 1.0, 0.0
    needs_memory = with_memory
    if with_memory and with_mean:
        # Or the first memory would take a constant bias for its own.
        errors = averages - np.median(averages)
    for is_last in (False, False, True) if with_memory and with_mean else (False, True):
        if with_mean and not needs_memory:
            mean_fit = fit_mean(
                layout, averages, evidence(errors / np.sqrt(variance)) / variance, mean_fit
            )
            needs_memory = is_last and _is_echo(averages, without(mean_fit), follows)
            errors = averages if needs_memory else errors
        if needs_memory:
            memory = fit_memory(errors, np.sqrt(variance), follows)
        if with_mean and needs_memory:
            standardized = memory.innovations(errors, follows) / np.sqrt(variance)
            size = max(float(np.mean(np.minimum(standardized**2, 25))), 1e-10)
            precisions = (
                heavy_tailed_weights(standardized / np.sqrt(size))
                * evidence(standardized)
                / (size * variance)
            )
            mean_fit, passed = fit_mean_with_memory(
                layout, averages, precisions, memory, follows, mean_fit if with_memory else None
            )
        if mean_fit:
            errors = without(mean_fit)
        if not with_memory:
            memory, passed = Memory(), 1.0
        squares = memory.innovations(errors, follows, np.sqrt(variance)) ** 2 + scatter + tiny
        # The floor is added to the GP's variance, so the GP is fitted to what lies above it.
        floor = (
            FLOOR * float(np.mean(np.minimum(squares, np.quantile(squares, 0.999))))
            if is_last and repeats == 1
            else 0.0
        )
        above = squares * np.maximum(1 - floor / variance, 0.1) + 0.1 * floor
        spread_fit = fit_log_variance(layout, above, evidence(squares / variance), spread_fit)
        if not is_last:
            variance = predict(spread_fit.process, None)[1]
    assert spread_fit is not None
    bias = _with_scaled_variance(mean_fit.process, passed) if mean_fit else None
    channel = _core.NoiseChannel(inputs, periodic, True, tiny + floor, spread_fit.process, bias)
    return channel.with_memory(memory.rho, memory.kappa)


def _is_echo(residuals: Array, errors: Array, follows: Flags) -> bool:
    """Whether a mean only echoes a persistent disturbance, which the state and the control
    answered.

    A true mean helps to predict the next residual from the earlier ones. An echo does not.
    """
    if follows.sum() < len(follows) / 2:
        return False
    ones = np.ones(len(residuals))
    memory = fit_memory(residuals, ones, follows)
    if not memory.kappa:
        return False
    bare, rest = (
        np.mean(np.abs(memory.innovations(each, follows))) for each in (residuals, errors)
    )
    return bool(rest > 1.01 * bare)


def _with_scaled_variance(process: _core.GaussianProcess, share: float) -> _core.GaussianProcess:
    """An error in the mean persists, so the disturbance takes up all but this share of its
    variance.
    """
    lengths, centers, weights = map(
        np.array, (process.length_scales, process.centers, process.weights)
    )
    return _core.GaussianProcess(
        process.offset,
        share * process.prior_variance,
        lengths,
        centers,
        weights,
        np.sqrt(share) * np.array(process.projection),
    )
