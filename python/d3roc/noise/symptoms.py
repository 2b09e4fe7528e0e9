"""Signs in residuals that the state was not known, or that the model lacks a lag."""

import numpy as np

from d3roc._checks import Array
from d3roc.data import NoiseData
from d3roc.data.series import even_blocks

PAST_STEPS = 6
MAX_ROWS = 20_000
# The least that matters: of an autocorrelation, and of a command's change that has yet to act.
ALTERNATION, LATENESS = 0.2, 0.2
SURE = 5.0  # standard errors
ADVICE = "Use `read_recording` and `identify`, which fit"


def symptoms(data: NoiseData) -> list[str]:
    """What to warn of before a controller feeds these residuals forward."""
    if data.repeats > 1:
        return []
    rows, follows = even_blocks(data.follows, MAX_ROWS)
    stretch = np.cumsum(~follows)
    later = rows[PAST_STEPS:][stretch[PAST_STEPS:] == stretch[:-PAST_STEPS]]
    errors = data.stacked[:, 0] - np.median(data.stacked[rows, 0], axis=0)
    sizes = np.quantile(np.abs(errors[rows]), 0.95, axis=0)
    if len(later) < 30 + PAST_STEPS * len(sizes) or not sizes.any():
        return []
    sizes = np.where(sizes > 1e-9 * sizes.max(), sizes, np.inf)
    past = np.array([(errors[later - i] / sizes).clip(-3, 3) for i in range(PAST_STEPS + 1)])
    return [*_sensor_noise(data, past), *_lag(data, later, past, sizes)]


def _sensor_noise(data: NoiseData, past: Array) -> list[str]:
    """A reading's error enters one residual, and leaves by the next."""
    centered = past[:3] - past[:3].mean(axis=1, keepdims=True)
    square, first, second = np.mean(centered * centered[0], axis=1)
    dips = (second - first) / np.maximum(square, 1e-100)
    if not (
        noisy := np.flatnonzero(dips > max(ALTERNATION, SURE * np.sqrt(2 / past.shape[1])))
    ).size:
        return []
    has_names = data.model is not None and data.model.noise_size == data.model.n
    names = ", ".join(
        data.model.state_names[j] if data.model and has_names else f"component {j}" for j in noisy
    )
    return [
        f"The residuals of {names} alternate, as they do if a sensor is noisy, and the states are "
        f"taken as exact. {ADVICE} a filter."
    ]


def _lag(data: NoiseData, later: "np.ndarray", past: Array, sizes: Array) -> list[str]:
    """A residual then holds a part of the difference that the command before would have made."""
    if data.model is None or data.controls is None:
        return []
    model, x, u, found = data.model, data.states[later], data.controls[later], []
    # What the earlier residuals predict is taken out, since the commands answer that too.
    known = np.column_stack([np.ones(len(later)), *past[1:]])
    basis, spectrum, _ = np.linalg.svd(known, full_matrices=False)
    basis = basis[:, spectrum > 1e-9 * spectrum[0]]
    innovation = past[0] - basis @ (basis.T @ past[0])
    weights = 1 / np.maximum(innovation.std(axis=0), 1e-6)
    for j, name in enumerate(model.control_names):
        old = np.where(np.arange(model.m) == j, data.controls[later - 1], u)
        if not np.isfinite(after := model.step(x, old)).all():
            continue
        effect = model.residual(x, u, after) / sizes
        effect = (effect - basis @ (basis.T @ effect)) * weights
        if (square := np.sum(effect**2)) > 0:
            share = np.sum(effect * innovation * weights) / square
            error = (
                np.linalg.norm(np.sum(effect * (innovation * weights - share * effect), axis=1))
                / square
            )
            found += [name] * bool(share > max(LATENESS, SURE * error))
    if not found:
        return []
    return [
        f"The commands {', '.join(found)} seem to act with a lag that the model lacks. A memory "
        f"takes that for a disturbance, which can destabilise the loop. {ADVICE} the lag."
    ]
