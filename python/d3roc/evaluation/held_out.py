"""A held-out log as `tune` replays it. Only this file tells the two kinds of log apart."""

from abc import ABC, abstractmethod

import numpy as np

from d3roc import _checks, bound
from d3roc.control import Problem
from d3roc.data import NoiseData, Recording
from d3roc.evaluation.baselines import plain_problem, without_feed_forward, without_memory
from d3roc.evaluation.replay import Episode, cut_episodes
from d3roc.evaluation.sensed_replay import cut_sensed_episodes, stresses
from d3roc.evaluation.study import require_same_noise
from d3roc.models.base import own_parameters
from d3roc.models.stages import stem
from d3roc.noise import KLBound
from d3roc.noise.symptoms import symptoms

TOO_GOOD = 0.1  # of plain iLQG's cost


class HeldOut(ABC):
    """The problem that is to be tuned, its episodes, and what the log says against a replay."""

    problem: Problem
    episodes: list[Episode]
    warnings: list[str]

    @abstractmethod
    def kl_bound(self) -> KLBound: ...

    @abstractmethod
    def noise_varies(self) -> bool:
        """Whether the noise gradient can change a plan."""

    @abstractmethod
    def baseline(self) -> Problem:
        """For plain iLQG."""

    def stresses(self) -> dict[str, list[Episode]]:
        return {}

    def with_white_noise(self, problem: Problem) -> Problem | None:
        """A simpler problem that may replace it; None if that is not worth a replay."""
        return None

    def without_estimates(self, problem: Problem) -> Problem | None:
        """The same, for when plain iLQG does better than every setting."""
        return None

    def caveats_of_following(self, share: float) -> list[str]:
        """For a replay that follows the logged path, at this share of plain iLQG's cost."""
        return []


def prepare(problem: Problem, log: NoiseData | Recording, follow: bool, max_steps: int) -> HeldOut:
    if isinstance(log, Recording):
        return _Measurements(problem, log, follow, max_steps)
    return _ExactStates(problem, _checks.instance(log, "held_out", NoiseData), follow, max_steps)


class _ExactStates(HeldOut):
    def __init__(self, problem: Problem, log: NoiseData, follow: bool, max_steps: int) -> None:
        require_same_noise(log, problem.model, "held_out")
        if log.states.shape[1] != problem.model.n or not log.follows.any():
            raise ValueError("held_out must hold this model's states, in the order of time")
        self.problem, self._log = problem, log
        self.episodes, self.warnings = (
            cut_episodes(problem, log, follow, max_steps),
            _unseen(symptoms(log)),
        )

    def kl_bound(self) -> KLBound:
        return bound.kl_bound(self._log, self.problem.noise, horizon=self.problem.horizon)

    def noise_varies(self) -> bool:
        return any(self.problem.noise.inputs) or self.problem.model.noise_frame != "world"

    def baseline(self) -> Problem:
        return plain_problem(self.problem, False)


class _Measurements(HeldOut):
    def __init__(self, problem: Problem, log: Recording, follow: bool, max_steps: int) -> None:
        expected = problem.system.measured_inputs
        if new := [
            name for name in own_parameters(problem.model, log.parameters) if name not in expected
        ]:
            problem = problem.replace(measured_inputs=[*expected, *new])
        self.problem, self._log = problem, log
        self.episodes, found = cut_sensed_episodes(problem, log, follow, max_steps)
        logged = set(map(stem, log.parameters))
        self.warnings = [
            *_unseen(found),
            *(
                f"held_out lacks the measured input {name}, so the replay takes its changes for "
                "noise. Read it with parameters=."
                for name in expected
                if stem(name) not in logged
            ),
            *(
                f"held_out has the series {name}, but no model, cost or constraint takes it. Check "
                "its name, or leave it out."
                for name in log.parameters
                if name not in problem.stages.places
            ),
        ]

    def kl_bound(self) -> KLBound:
        return bound.kl_bound(self._log, self.problem, horizon=self.problem.horizon)

    def noise_varies(self) -> bool:
        return any(self.problem.noise.inputs)

    def baseline(self) -> Problem:
        return plain_problem(self.problem, True)

    def stresses(self) -> dict[str, list[Episode]]:
        return stresses(self.problem.system, self.episodes, np.nanmean(self._log.controls, axis=0))

    def with_white_noise(self, problem: Problem) -> Problem | None:
        return without_memory(problem) if problem.noise.has_memory else None

    def without_estimates(self, problem: Problem) -> Problem | None:
        return without_feed_forward(problem)

    def caveats_of_following(self, share: float) -> list[str]:
        has_targets = len(self._log.parameters) > len(
            own_parameters(self.problem.model, self._log.parameters)
        )
        if has_targets or not share < TOO_GOOD:
            return []
        return [
            "The replay follows the path that the robot took, so the task itself costs nothing "
            "there, and this gain of over tenfold will shrink on one that does. To replay the "
            "logged task, give `d3roc.tune` its reference=."
        ]


def _unseen(findings: list[str]) -> list[str]:
    return [f"{each} A replay cannot see that, so its gains may not hold." for each in findings]
