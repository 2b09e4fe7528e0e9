"""Closed loops in which the noise is a log's own residuals, raw and in their order."""

import copy
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from d3roc._checks import Array, Indices
from d3roc.control import Controller, Problem
from d3roc.data import NoiseData
from d3roc.data.series import even_blocks
from d3roc.evaluation.closed_loop import Run, Task
from d3roc.evaluation.hardware import Logged
from d3roc.evaluation.workers import dispatch
from d3roc.models.delays import delayed, longest


@dataclass(frozen=True)
class Episode:
    task: Task
    x0: Array
    residuals: Array
    covariance: Array | None = None  # of x0, for a filter
    rows: Indices | None = None  # of the log


def without_noise(episode: Episode, steps: int) -> Episode:
    """The sensors keep their rhythm. Past the log's end, it starts again."""
    task, rows = replace(episode.task, steps=steps), np.arange(steps + 1)
    if logged := task.logged:
        errors, offsets, state_errors = (
            0 * each.take(rows, axis=0, mode="wrap")
            for each in (logged.errors, logged.offsets, logged.state_errors)
        )
        task.logged = Logged(errors, offsets, state_errors)
    return replace(episode, task=task, residuals=np.zeros((steps, episode.residuals.shape[1])))


def cut_episodes(problem: Problem, data: NoiseData, follow: bool, max_steps: int) -> list[Episode]:
    """With `follow`, one for each unbroken stretch, which is its own reference. Else one for each
    run.
    """
    rows, follows = even_blocks(data.follows, max_steps)
    starts_run = np.append(True, data.runs[rows][1:] != data.runs[rows][:-1])
    episodes, delay = [], problem.delay_steps
    for stretch in np.split(rows, np.flatnonzero(~follows if follow else starts_run)[1:]):
        task = Task(problem.model, len(stretch), delay)
        if follow and data.controls is not None:
            # A log's controls are those that acted, so each was sent `delay` steps before.
            task.u_reference, task.first_command = (
                delayed(data.controls[stretch], delay, -1),
                data.controls[stretch[0]],
            )
        if follow:
            task.steps, task.reference = (
                len(stretch) - problem.horizon - longest(delay),
                data.states[stretch],
            )
        if task.steps >= 2:
            episodes.append(
                Episode(task, data.states[stretch[0]], data.stacked[stretch, 0], rows=stretch)
            )
    return episodes


@dataclass
class _Replays:
    controllers: Sequence[Controller]
    episodes: Sequence[Episode]
    is_abandoned: bool = False

    def simulate(self, numbers: range) -> list[Run]:
        return [self._run(*self._pair(number)) for number in numbers]

    def lost(self, number: int, reason: str) -> Run:
        controller, episode = self._pair(number)
        return episode.task.blank_run(controller, episode.x0, reason)

    def _pair(self, number: int) -> tuple[Controller, Episode]:
        controller, episode = divmod(number, len(self.episodes))
        return self.controllers[controller], self.episodes[episode]

    def _run(self, controller: Controller, episode: Episode) -> Run:
        controller = copy.copy(controller)
        if episode.covariance is not None:
            controller.reset(state=episode.x0, covariance=episode.covariance)
        return episode.task.drive(
            controller,
            episode.x0,
            lambda t, x, u: episode.residuals[t],
            lambda: self.is_abandoned,
        )


def replay(
    controllers: Sequence[Controller],
    episodes: Sequence[Episode],
    workers: int | None,
    executor: Executor | None,
    advance: Callable[[int], object],
) -> list[list[Run]]:
    """Each controller's run of each episode. `advance` is told the steps just done."""
    count, size = len(controllers) * len(episodes), max(len(episodes) // 4, 1)
    tasks = [range(first, min(first + size, count)) for first in range(0, count, size)]
    runs: dict[int, Run] = {}
    with closing(dispatch(_Replays(controllers, episodes), tasks, workers, executor)) as batches:
        for numbers, results in batches:
            runs.update(zip(numbers, results, strict=True))
            advance(sum(len(run.u) for run in results))
    return [
        [runs[first + i] for i in range(len(episodes))] for first in range(0, count, len(episodes))
    ]
