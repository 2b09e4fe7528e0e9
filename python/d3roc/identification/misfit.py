"""Whether the innovations show that the model lacks something that matters for control.

A right model's innovations are independent of all that came before. No model of a real machine is
right, though, and a long log shows the least flaw. So a flaw must also be large, beside what the
commands do.
"""

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.identification.diagnosis import NEGLIGIBLE, PAST_STEPS, SURE, correlate_with_commands
from d3roc.identification.fit_data import FitData, lead_for
from d3roc.system import System

AHEAD = 10
LEAST_EXPLAINED = 0.1  # of the innovations' variance
LEAST_MISSED = 0.15  # of the commands' effect
MORE_GAIN = 0.05
FEWEST_ROWS = 4  # for each regressor


def missing_dynamics(fit_data: FitData, system: System, suggests_terms: bool = False) -> str | None:
    """A warning, or None. The system has no delay, since `fit_data` has."""
    assert system.sensors is not None
    sensors, recording = system.sensors, fit_data.recording
    _, whitened, is_rejected = fit_data.smooth(system.native)
    whitened = np.where(fit_data.counts & ~is_rejected, whitened, np.nan)
    commands, (signals, terms, words) = past_commands(fit_data), _past_motion(fit_data, system)
    # A driver sees more than the sensors do, so commands and readings together may tell the error
    # of a right filter. Only what is not linear counts beyond the commands alone.
    linear, by_commands = np.c_[commands, signals], explained_shares(whitened, commands)
    explained = by_commands + explained_shares(whitened, terms, linear)
    if not (explained > LEAST_EXPLAINED).any():
        return None
    errors = _errors_beside_effect(fit_data, system)
    missed = np.nan_to_num(np.sqrt(explained) * errors) * (explained > LEAST_EXPLAINED)
    if missed[i := int(np.argmax(missed))] < LEAST_MISSED:
        return None
    own = np.where(np.arange(sensors.k) == i, whitened, np.nan)
    remedy = ", or let `identify(learn=True)` try" * suggests_terms
    size = (
        f"Its errors {AHEAD} steps ahead are about {errors[i]:.0%} of what the commands do in that "
        f"time. Add what it lacks{remedy}, and check the controller in simulation first."
    )
    if by_commands[i] > explained[i] / 2:
        found = correlate_with_commands(own, fit_data.controls, recording.follows, sensors)
        return (
            f"The innovations of {found.sensor} correlate with the command {found.control} of "
            f"{found.steps} step(s) before, by {found.size:.2f}. So the model misses some of what "
            f"commands do, such as a lag or a delay, which can destabilise the loop. {size}"
        )
    strongest = np.argmax([explained_shares(own, each[:, None], linear)[i] for each in terms.T])
    return (
        f"The innovations of {sensors.names[i]} correlate with {words[strongest]}. So the model "
        f"lacks a term, such as friction, drag or a dead zone. {size}"
    )


def past_commands(fit_data: FitData) -> Array:
    """(rows, many): those of the last steps. NaN where they are from before the stretch."""
    follows = fit_data.recording.follows
    return np.hstack([_before(fit_data.controls, s, follows) for s in range(1, PAST_STEPS + 1)])


def explained_shares(whitened: Array, regressors: Array, given: Array | None = None) -> Array:
    """(k,): of each sensor's variance, beyond chance and what is `given`. Zero unless sure."""
    known = np.ones((len(whitened), 1)) if given is None else np.c_[np.ones(len(given)), given]
    every, count = np.c_[known, regressors], regressors.shape[1]
    shares, is_known = np.zeros(whitened.shape[1]), np.isfinite(every).all(axis=1)
    for i, column in enumerate(whitened.T):
        rows = is_known & np.isfinite(column)
        if rows.sum() < FEWEST_ROWS * every.shape[1] or column[rows].std() < NEGLIGIBLE:
            continue
        y = column[rows].clip(-4, 4)
        before, after = (_unexplained(y, each[rows]) for each in (known, every))
        is_sure = (before - after) * len(y) > SURE * np.sqrt(2 * count) * before
        shares[i] = is_sure * (before - after) / max(y.var(), 1e-150)
    return shares.clip(0, 0.999)


def _unexplained(y: Array, x: Array) -> float:
    """The variance that least squares leaves. The first column is a constant."""
    x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-150)
    x[:, 0] = 1
    errors = y - x @ np.linalg.lstsq(x, y, rcond=1e-6)[0]
    return float(errors @ errors / (len(y) - x.shape[1]))


def _before(table: Array, steps: int, follows: Flags) -> Array:
    stretch, rows = np.cumsum(~follows), np.arange(len(table)) - steps
    is_known = (rows >= 0) & (stretch[rows.clip(0)] == stretch)
    return np.where(is_known[:, None], table[rows.clip(0)], np.nan)


def _past_motion(fit_data: FitData, system: System) -> tuple[Array, Array, list[str]]:
    """Signals, terms of those that models often lack, and the terms' names.

    They are of raw readings, since a smoothed state knows the later ones.
    """
    assert system.sensors is not None
    sensors, recording = system.sensors, fit_data.recording
    has_read = ~np.isnan(recording.measurements)
    latest = np.maximum.accumulate(has_read * np.arange(len(recording))[:, None], axis=0)
    held = np.take_along_axis(recording.measurements, latest, axis=0)
    # Those of this row are no regressors, since a sensor's innovation is given the ones before it.
    last, earlier = (_before(held, steps, recording.follows) for steps in (1, 3))
    command = _before(fit_data.controls, 1, recording.follows)
    signals = np.c_[last, sensors.difference(last, earlier), command]
    names = [
        *sensors.names,
        *(f"the change of {name}" for name in sensors.names),
        *(f"the command {name}" for name in system.control_names),
    ]
    spread = np.ma.masked_invalid(signals).std(axis=0).filled(0)
    scaled = signals / np.maximum(spread, 1e-150)
    terms = np.c_[np.tanh(10 * scaled), scaled * np.abs(scaled).clip(max=1e6)]
    words = [way + name for way in ("the sign of ", "the square of ") for name in names]
    # The noise's memory learns a steady term, which then shows only when it changes.
    scaled, terms = (np.c_[each, _before(each, 2, recording.follows)] for each in (scaled, terms))
    return scaled, terms, 2 * words


def _errors_beside_effect(fit_data: FitData, system: System) -> Array:
    """(k,): the errors of forecasts, as the error in all the gains that would give them."""
    assert system.sensors is not None
    sensors, m = system.sensors, system.model.m
    gains = np.ones(m) if system.gains is None else system.gains
    offsets = np.zeros(m) if system.offsets is None else system.offsets
    stronger = system.replace(
        gains=(1 + MORE_GAIN) * gains,
        offsets=offsets - MORE_GAIN * gains * fit_data.controls.mean(axis=0),
    )
    lead = lead_for(AHEAD, len(fit_data), is_exact=False)
    own, other = fit_data.predict([system.native, stronger.native], lead, False)[:, 0]
    gaps = sensors.difference(np.array([fit_data.recording.measurements, other]), own)
    sizes = np.zeros((2, sensors.k))
    for i, rows in enumerate((np.isfinite(gaps).all(axis=0) & fit_data.counts).T):
        if rows.any():  # by a quantile, as the deviation of a Gaussian
            sizes[:, i] = np.quantile(np.abs(gaps[:, rows, i]), 0.8, axis=1) / 1.28
    beyond_noise = np.sqrt(np.maximum(sizes[0] ** 2 - sensors.sigma**2, 0))
    errors: Array = MORE_GAIN * beyond_noise / np.where(sizes[1] > 0, sizes[1], np.inf)
    return errors
