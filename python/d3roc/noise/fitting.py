"""Learning the reference noise from data."""

import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.data import NoiseData
from d3roc.data.series import correlation_time
from d3roc.noise.gp.basis import SMALLEST_VARIANCE, constant_process
from d3roc.noise.gp.memory import fit_constant_channel
from d3roc.noise.model import NoiseModel, labels_for, wrap_native
from d3roc.noise.symptoms import symptoms

MIN_GP_RESIDUALS = 20
MAX_INPUTS = 16
# With fewer repeats, a measured variance is too skewed for the paper's Gaussian regression.
MIN_REPEATS = 10


def fit_noise(
    data: NoiseData,
    *,
    kind: Literal["gp", "stationary"] = "gp",
    inputs: Sequence[str | int] | None = None,
    mean: bool = False,
    correlated: bool | None = None,
    memory: bool = False,
) -> NoiseModel:
    """Fits Gaussian noise to residuals. Deterministic, and linear in the number of rows.

    Args:
        kind: "gp" lets the variance vary; "stationary" is maximum likelihood.
        inputs: The states and controls that the noise depends on, as names or as positions in
            (x, u). By default each component depends on its own state, as in the paper.
        mean: Also learn the bias. The solver adds it to the dynamics, and its uncertainty is added
            to the variance.
        correlated: Learn a constant correlation between the components. By default stationary
            noise has one and GP noise has none.
        memory: Also learn how the noise persists from step to step. A controller then estimates
            that part as it goes, and plans against it. The residuals must be in the order of time.
            It warns of sensor noise and of a missing lag, with which that can do harm.

    Returns:
        The noise model, for a `System` or a `Problem`.

    Raises:
        ValueError: If there are too few residuals, or an option does not suit them.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> speeds = rng.uniform(1, 3, (3000, 1))
        >>> residuals = 0.1 * speeds * rng.normal(size=(3000, 1))
        >>> noise = d3roc.fit_noise(d3roc.NoiseData(speeds, residuals))
        >>> print(np.sqrt(noise.covariance([2])).round(1))
        [[0.2]]
    """
    from threadpoolctl import threadpool_limits

    _checks.instance(data, "data", NoiseData)
    is_gp = _checks.choice(kind, "kind", ["gp", "stationary"]) == "gp"
    if inputs is not None and not is_gp:
        raise ValueError('inputs cannot be used with kind="stationary"')
    count, size = len(data) * data.repeats, data.residuals.shape[-1]
    needed = max(size + 2, MIN_GP_RESIDUALS if is_gp else 0)
    if count < needed:
        raise ValueError(f"data has too few samples: {count}, where this fit needs {needed}")
    if memory and data.follows.sum() < MIN_GP_RESIDUALS:
        raise ValueError(
            f"memory needs residuals in the order of time, but only {data.follows.sum()} of these "
            "follow the one before: "
            + ("they are repeats" if data.repeats > 1 else "do not shuffle or thin the rows")
        )
    for message in symptoms(data) if memory else ():
        warnings.warn(message, stacklevel=2)
    if not is_gp:
        return _fit_stationary(data, mean, correlated is None or correlated, memory)

    chosen = _choose_inputs(data, inputs)
    if data.model and {i for parts in data.model.quaternions for i in parts} & set().union(*chosen):
        data = _with_mirror_images(data)
    import scipy.linalg  # noqa: F401  # loaded first, so that its BLAS is limited too

    # The matrices are small, so threads only slow them, and would make rounding vary.
    with threadpool_limits(1):
        channels = _fit_channels(data, chosen, mean, memory)
    noise = _assemble(data, channels, np.eye(size))
    if not correlated:
        return noise
    white = noise.standardize(data).reshape(-1, size)
    moments = white.T @ white / len(white) + 1e-9 * np.eye(size)
    return _assemble(data, channels, moments / np.sqrt(np.outer(*[np.diag(moments)] * 2)))


def _assemble(data: NoiseData, channels: list[_core.NoiseChannel], mixing: Array) -> NoiseModel:
    return wrap_native(_core.Noise(channels, mixing.ravel().tolist(), _labels(data)))


def _fit_stationary(data: NoiseData, mean: bool, correlated: bool, memory: bool) -> NoiseModel:
    if memory:
        fits = [
            fit_constant_channel(column, data.follows, mean)
            for column in data.residuals.reshape(len(data), -1).T
        ]
        innovations = np.column_stack([errors for _, errors in fits])
        covariance = innovations.T @ innovations / len(data)
        covariance = covariance if correlated else np.diag(np.diag(covariance))
        return _assemble(
            data,
            [channel for channel, _ in fits],
            covariance + SMALLEST_VARIANCE * np.eye(len(fits)),
        )
    residuals = data.residuals.reshape(-1, data.residuals.shape[-1])
    bias = residuals.mean(axis=0) if mean else np.zeros(residuals.shape[1])
    covariance = (residuals - bias).T @ (residuals - bias) / len(residuals)
    if not correlated:
        covariance = np.diag(np.diag(covariance))
    for j, column in enumerate(residuals.T):
        uncertainty = correlation_time(column, data.follows) / len(column) if mean else 0.0
        covariance[j, j] = max(covariance[j, j] * (1 + uncertainty), SMALLEST_VARIANCE)
    offsets = bias.tolist() if mean else []
    return wrap_native(
        _core.Noise.stationary(len(bias), covariance.ravel().tolist(), offsets, _labels(data))
    )


def _choose_inputs(data: NoiseData, inputs: Sequence[str | int] | None) -> list[tuple[int, ...]]:
    labels, size = _labels(data), data.residuals.shape[-1]
    if inputs is None:
        if size != labels.states:
            raise ValueError(
                "inputs is needed: with this noise map, no component has its own state"
            )
        return [(j,) for j in range(size)]
    chosen = _checks.positions(inputs, "inputs", labels.names, labels.states + labels.controls)
    if not 1 <= len(chosen) <= MAX_INPUTS:
        raise ValueError(f"inputs must have 1 to {MAX_INPUTS} entries, not {len(chosen)}")
    if data.controls is None and max(chosen) >= labels.states:
        raise ValueError("inputs names a control, but the data has no controls")
    return [chosen] * size


def _fit_channels(
    data: NoiseData, chosen: list[tuple[int, ...]], mean: bool, memory: bool
) -> list[_core.NoiseChannel]:
    from d3roc.noise.gp.channel import fit_channel
    from d3roc.noise.gp.layout import Layout
    from d3roc.noise.gp.repeats import regress

    points, angles = data.points, data.model.angles if data.model else ()
    layouts: dict[tuple[int, ...], Layout] = {}
    channels = []
    for j, inputs in enumerate(chosen):
        periodic = [i in angles for i in inputs]
        residuals = data.stacked[:, :, j]
        squares = np.mean(residuals**2, axis=1)
        floor = max(1e-4 * float(squares.mean()), SMALLEST_VARIANCE)
        if squares.mean() <= SMALLEST_VARIANCE:
            channel = _core.NoiseChannel([], [], False, 0.0, constant_process(floor), None)
        elif data.repeats >= MIN_REPEATS and len(inputs) == 1 and not mean:
            process = regress(points[:, inputs[0]], squares, periodic=periodic[0]).process
            floor = max(floor, float(squares.min()) / 2.5)
            channel = _core.NoiseChannel(inputs, periodic, False, floor, process, None)
        else:
            if inputs not in layouts:
                layouts = {inputs: Layout(points[:, inputs], np.array(periodic))}
            channel = fit_channel(layouts[inputs], inputs, residuals, data.follows, mean, memory)
        channels.append(channel)
    return channels


def _with_mirror_images(data: NoiseData) -> NoiseData:
    """These rows, and the same again with each quaternion negated: one attitude, one noise."""
    model = data.model
    if model is None:
        return data
    for parts in model.quaternions:
        sign = np.where(np.isin(np.arange(model.n), parts), -1.0, 1.0)
        residuals = data.residuals * (sign if model.noise_frame == "world" else 1)
        data = NoiseData(
            np.vstack([data.states, data.states * sign]),
            np.concatenate([data.residuals, residuals]),
            controls=None if data.controls is None else np.tile(data.controls, (2, 1)),
            model=model,
            follows=np.tile(data.follows, 2),
        )
    return data


def _labels(data: NoiseData) -> _core.NoiseLabels:
    model = data.model
    if model is None:
        m = 0 if data.controls is None else data.controls.shape[1]
        return _core.NoiseLabels(data.states.shape[1], m, [], "", 0.0)
    return labels_for(model)
