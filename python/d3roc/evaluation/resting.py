"""Limit cycles at rest. In a replay their cost hides behind the task's and the noise's."""

from dataclasses import replace

import numpy as np

from d3roc._checks import Array
from d3roc.control import Problem
from d3roc.evaluation.closed_loop import Run
from d3roc.evaluation.replay import Episode, without_noise
from d3roc.models.correction import corrected_step

HORIZONS, FEWEST_STEPS = 8, 160
# Of a command's spread in the log: the push that starts it, and a swing that matters.
PUSH, NOTABLE = 0.5, 0.02
LASTING = 0.8  # of the swing, from the run's third quarter to its last
FEWEST_REVERSALS = 4
AT_REST = 1e-3  # of the log's usual motion in a step


def at_rest(problem: Problem, episode: Episode, run: Run, spread: Array) -> Episode | None:
    """With no noise, after a push, at the equilibrium nearest to the run's slowest moment.

    None if there is none within the limits.
    """
    from scipy.optimize import least_squares

    task, model, n = episode.task, problem.model, problem.model.n
    if run.failure or len(run.u) < 2:
        return None
    changes = np.abs(np.diff(run.x, axis=0))
    motion = changes.mean(axis=0) + 1e-100
    row = int(np.argmin((changes / motion).sum(axis=1)))
    held, true = (
        {name: own[row : row + 1] for name, own in series.items()}
        for series in (task.parameters, task.plant_parameters)
    )
    system, inputs = problem.system, {name: own[0] for name, own in true.items()} or None
    gains = 1 if system.gains is None else system.gains
    offsets = 0 if system.offsets is None else system.offsets
    start, sizes = np.r_[run.x[row], run.u[row]], np.r_[run.x.std(axis=0), spread] + 1e-100

    def errors(step: Array) -> Array:
        x, u = np.split(start + sizes * step, [n])
        after = corrected_step(model, task.correction, x, gains * u + offsets, inputs)
        return np.append(np.nan_to_num(model.difference(after, x) / motion, nan=1e6), 1e-4 * step)

    found = least_squares(errors, np.zeros(len(start)), max_nfev=50)
    x, u = np.split(start + sizes * found.x, [n])
    if np.abs(found.fun[:n]).max() > AT_REST or (u != u.clip(problem.u_min, problem.u_max)).any():
        return None
    quiet = without_noise(episode, max(HORIZONS * problem.horizon, FEWEST_STEPS))
    resting = replace(
        quiet.task,
        reference=None if task.reference is None else x[None],
        u_reference=None if task.u_reference is None else u[None],
        parameters=held,
        plant_parameters=true,
        first_command=u,
        pushes={1: PUSH * spread},
    )
    return replace(quiet, task=resting, x0=x)


def on_plant_of(stressed: Episode, resting: Episode) -> Episode:
    parts = {
        name: getattr(stressed.task, name)
        for name in ("plant", "correction", "actuators", "sensors", "delay_steps")
    }
    return replace(resting, task=replace(resting.task, **parts))


def swings(run: Run, spread: Array, period: int) -> Array:
    """(m,): from peak to peak, of the commands that keep oscillating. Zero for the others.

    A ripple with the `period` of a slow sensor's readings is no oscillation of the loop.
    """
    from scipy.signal import detrend

    if run.failure:
        return np.zeros(len(spread))
    windows = np.lib.stride_tricks.sliding_window_view(run.u, min(period, len(run.u) // 4), axis=0)
    late = detrend(windows[len(windows) // 2 :].mean(axis=2), axis=0)
    before, last = (np.ptp(each, axis=0) for each in np.array_split(late, 2))
    reversals = np.sum(np.diff(np.sign(late), axis=0) != 0, axis=0)
    lasts = (last > NOTABLE * spread) & (last > LASTING * before) & (reversals >= FEWEST_REVERSALS)
    return np.where(lasts, last, 0)
