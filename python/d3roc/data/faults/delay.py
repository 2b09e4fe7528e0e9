"""How many steps late the commands act: the lag at which the model's errors are likeliest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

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

# (a run's rows, seconds) -> the controls that acted in them under that delay
ShiftedControls = Callable[[Indices, float], Array]


@dataclass(frozen=True)
class Delay:
    steps: int = 0
    evidence: float = 0.0


def find_delay(runs: Sequence[tuple[Transitions, ShiftedControls]]) -> Delay:
    """Over all runs, on transitions whose commands are known at every lag."""
    found = [_errors_by_lag(*run, max(MAX_TRANSITIONS // len(runs), 200)) for run in runs]
    errors = np.concatenate(found, axis=1)
    if errors.shape[1] < MIN_TRANSITIONS:
        return Delay()
    # The cap keeps a few wild values from deciding.
    errors -= np.median(errors, axis=1, keepdims=True)
    squares = np.minimum(errors**2, 4 * np.quantile(errors**2, 0.995, axis=1).max(axis=0))
    variances = squares.mean(axis=1) + 1e-12 * squares.mean(axis=(0, 1)) + 1e-300
    scores = np.log(variances).sum(axis=1)
    best = int(scores.argmin())
    # Errors that persist carry less evidence than as many independent ones.
    channel = int(np.argmax(variances[0] / variances[best]))
    follows = np.ones(errors.shape[1], dtype=bool)
    count = errors.shape[1] / correlation_time(errors[best, :, channel], follows)
    return Delay(best, float(count * (scores[0] - scores[best]) / 2))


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
