"""How many steps late the commands act: the lag at which the model's errors are likeliest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from d3roc._checks import Array, Indices
from d3roc.data.faults.glitches import find_glitches
from d3roc.data.faults.transitions import Transitions, errors_of
from d3roc.data.series import correlation_time, even_blocks

MAX_STEPS = 10
MAX_TRANSITIONS = 4000
MIN_TRANSITIONS = 40
# In nats of log-likelihood over no delay.
ENOUGH_TO_USE, ENOUGH_TO_WARN = 4.0, 12.0
LAGS = (1, 1.5, 2, 3, 4, 6, 9)  # in steps

# (a run's rows, seconds) -> the controls that acted in them under that delay
ShiftedControls = Callable[[Indices, float], Array]


@dataclass(frozen=True)
class Delay:
    steps: int = 0
    evidence: float = 0.0
    # If a first-order lag fits clearly better: its time constant in steps, and the delay before it.
    lag: float = 0.0
    steps_before_lag: int = 0


def find_delay(runs: Sequence[tuple[Transitions, ShiftedControls]]) -> Delay:
    """Over all runs, on transitions whose commands are known at every lag."""
    found = [_errors_by_lag(*run, max(MAX_TRANSITIONS // len(runs), 200)) for run in runs]
    errors = np.concatenate(found, axis=1)
    if errors.shape[1] < MIN_TRANSITIONS:
        return Delay()
    # The cap keeps a few outliers from deciding.
    errors -= np.median(errors, axis=1, keepdims=True)
    cap = 4 * np.quantile(errors**2, 0.995, axis=1).max(axis=0)
    squares = np.minimum(errors**2, cap)
    floor = 1e-12 * squares.mean(axis=(0, 1)) + 1e-300
    variances = squares.mean(axis=1) + floor
    scores = np.log(variances).sum(axis=1)
    best = int(scores.argmin())
    # Errors that persist carry less evidence than as many independent ones.
    channel = int(np.argmax(variances[0] / variances[best]))
    follows = np.ones(errors.shape[1], dtype=bool)
    count = errors.shape[1] / correlation_time(errors[best, :, channel], follows)
    found_delay = Delay(best, float(count * (scores[0] - scores[best]) / 2))
    if best == 0:
        return found_delay

    # The errors under a blend of earlier commands are about that blend of the errors.
    def score(weights: Array) -> float:
        blend = np.tensordot(weights, errors, 1)
        return float(np.log(np.minimum(blend**2, cap).mean(axis=0) + floor).sum())

    # A delay need not be whole steps.
    steps = np.arange(MAX_STEPS + 1)
    shifts = np.clip(best + np.linspace(-0.75, 0.75, 7), 0, MAX_STEPS)
    of_delay = min(score(np.maximum(1 - np.abs(steps - shift), 0)) for shift in shifts)
    of_lag, lag, before = min(
        (score(_lag_weights(lag, before)), lag, before)
        for lag in LAGS
        for before in range(best + 1)
    )
    is_lag = count * (of_delay - of_lag) / 2 > ENOUGH_TO_USE
    return replace(found_delay, lag=lag, steps_before_lag=before) if is_lag else found_delay


def _lag_weights(lag: float, before: int) -> Array:
    """The share of each earlier command in what acts, on average over a step."""
    ends = np.maximum(np.arange(MAX_STEPS + 1) - before + 1, 0)
    reached = np.diff(ends + lag * np.expm1(-ends / lag), prepend=0)
    weights: Array = np.diff(np.append(reached[:-1], 1), prepend=0)
    return weights


def _errors_by_lag(run: Transitions, shifted: ShiftedControls, most: int) -> Array:
    nothing = np.empty((MAX_STEPS + 1, 0, run.model.n))
    if not len(run.points):
        return nothing
    points = run.points[even_blocks(run.follows, most)[0]]
    controls = np.array([shifted(points, lag * run.dt) for lag in range(MAX_STEPS + 1)])
    is_known = ~np.isnan(controls).any(axis=(0, 2))
    points, controls = points[is_known], controls[:, is_known]
    if not len(points):
        return nothing
    states, after = run.states(points), run.after(points)
    with np.errstate(all="ignore"):
        errors = np.array([errors_of(run.model, states, each, after) for each in controls])
    is_finite = np.isfinite(errors).all(axis=(0, 2))
    errors, points = errors[:, is_finite], points[is_finite]
    follows = np.diff(points, prepend=-2) == 1
    is_glitch = [find_glitches(each, run.changes(points), follows) for each in errors[[0, 2, 5]]]
    kept: Array = errors[:, ~np.all(is_glitch, axis=0)]
    return kept


def in_words(count: int, dt: float) -> str:
    return f"{count} step{'s' * (count != 1)} ({count * dt:g} s)"
