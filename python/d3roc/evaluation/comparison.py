"""Settings side by side on the same replays. Each is replayed only when it is asked about."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from d3roc import _core
from d3roc._checks import Array
from d3roc._progress import Update
from d3roc.control import Controller, Plan, Problem
from d3roc.control.margins import Margin
from d3roc.control.problem import ParameterValues
from d3roc.control.stability import UNSTABLE
from d3roc.evaluation.closed_loop import Run
from d3roc.evaluation.replay import Episode, replay
from d3roc.evaluation.totals import resampled_totals, total_with_interval
from d3roc.evaluation.tuning import Candidate

# Of the cost. A smaller difference on one log says little about the next.
WORTHWHILE = 0.02
SAME, MUCH_WORSE = 1e-4, 1.25
# Of its nominal cost. A stressed loop counts as diverged beyond the first if plain iLQG does far
# better, and else beyond the second.
FAR_WORSE, DIVERGED = 10.0, 1e4
# Of the cost of a run's first half: an end that still rises at this level has diverged.
RUNAWAY = 100.0
PLAIN_REPLAY = "the model's own dynamics"


@dataclass(frozen=True, eq=False)
class Setting:
    problem: Problem
    kl_bound: float
    noise_gradient: bool


class _Trial(Controller):
    """What a trial could warn of, such as a stiff model, may come from its setting or its stress.

    The chosen controller gives its own warnings, once it runs.
    """

    def _check_model(self, plan: Plan) -> None:
        self._has_checked_model = True

    def _check_inputs(self, parameters: ParameterValues | None) -> None:
        self._warns_of_inputs = False


class ReplayComparison:
    def __init__(
        self,
        episodes: list[Episode],
        stresses: dict[str, list[Episode]],
        adapt: bool,
        workers: int | None,
        executor: Executor | None,
        update: Update,
    ) -> None:
        self._replays, self._stresses = {PLAIN_REPLAY: episodes, **stresses}, list(stresses)
        self._adapt, self._workers, self._executor, self._update = adapt, workers, executor, update
        self._costs: dict[tuple[Setting, str], Array] = {}
        self._diverged: set[tuple[Setting, str]] = set()
        self._failure, self._asked = "", 0
        self.steps = sum(episode.task.steps for episode in episodes)

    def choose(self, plain: Setting, settings: list[Setting]) -> Setting:
        """The first setting, unless another surely costs less, or survives where it does not."""
        self._replay([plain, *settings], [PLAIN_REPLAY])
        if not (finished := [each for each in settings if math.isfinite(self.total(each))]):
            raise ValueError(f"every setting failed on replay: {self._failure}")
        finished = [each for each in finished if not self.diverges(each)] or finished
        rows = self.candidates([*settings, plain], settings[0])
        sure = [
            each
            for each in finished
            if settings[0] not in finished or self._surely_gains(rows[each], settings[0])
        ]
        best = min(sure or settings[:1], key=self.total)
        self._replay([plain, best], self._stresses)
        if self.diverging_stresses(best, plain):
            self._replay(finished, self._stresses)
            best = min(
                [best, *finished], key=lambda each: len(self.diverging_stresses(each, plain))
            )
        return best

    def prefers(self, setting: Setting, nominal: Setting, plain: Setting) -> bool:
        """Whether it surely costs less than the nominal one, or holds where that does not."""
        self._replay([plain, nominal, setting], [PLAIN_REPLAY])
        if not self._holds(setting) or not self._holds(nominal):
            return self._holds(setting)
        row = self.candidates([nominal, setting], nominal)[setting]
        if not self._surely_gains(row, nominal):
            return False
        self._replay([plain, setting], self._stresses)
        diverging = len(self.diverging_stresses(setting, plain))
        return not diverging or diverging <= len(self.diverging_stresses(nominal, plain))

    def diverges(self, setting: Setting) -> bool:
        self._replay([setting], [PLAIN_REPLAY])
        return (setting, PLAIN_REPLAY) in self._diverged

    def radius(self, setting: Setting) -> float:
        """The closed loop's, where the first replay begins."""
        episode, controller = self._replays[PLAIN_REPLAY][0], self._controller(setting, None)
        task = episode.task.told(setting.problem.accepting(episode.task.parameters), 0)
        controller.step(episode.x0, applied=episode.task.first_command, **task)
        return controller.closed_loop_radius()

    def total(self, setting: Setting, replay: str = PLAIN_REPLAY) -> float:
        self._replay([setting], [replay])
        return float(np.nan_to_num(self._costs[setting, replay].sum(), nan=np.inf, posinf=np.inf))

    def is_worse(self, setting: Setting, baseline: Setting) -> bool:
        return self.total(setting) > self.total(baseline) + SAME * abs(self.total(baseline))

    def is_surely_worse(self, setting: Setting, baseline: Setting) -> bool:
        """Beyond its interval, or by much. A fit is not thrown away for the luck of one log."""
        if not self.is_worse(setting, baseline):
            return False
        if not self.total(setting) < MUCH_WORSE * self.total(baseline):
            return True
        return self.candidates([baseline, setting], baseline)[setting].change.low > 0

    def diverging_stresses(self, setting: Setting, plain: Setting) -> list[str]:
        nominal = abs(
            max(self.total(setting), min(self.total(plain), FAR_WORSE * self.total(setting)))
        )
        # A precise robot's cost grows manyfold under any stress, and then so does plain iLQG's.
        return [
            each
            for each in self._stresses
            if not self.total(setting, each)
            <= np.clip(2 * self.total(plain, each), FAR_WORSE * nominal, DIVERGED * nominal)
            or (setting, each) in self._diverged
        ]

    def shares(self, setting: Setting, plain: Setting) -> dict[str, float]:
        self._replay([setting, plain], list(self._replays))
        with np.errstate(all="ignore"):
            return {
                name: math.nan
                if (plain, name) in self._diverged or math.isinf(self.total(plain, name))
                else float(np.divide(self.total(setting, name), self.total(plain, name)))
                for name in self._replays
            }

    def candidates(self, settings: Sequence[Setting], neutral: Setting) -> dict[Setting, Candidate]:
        totals = dict(
            zip(
                settings,
                resampled_totals(np.array([self._costs[each, PLAIN_REPLAY] for each in settings])),
                strict=True,
            )
        )
        return {
            each: Candidate(
                each.kl_bound,
                each.noise_gradient,
                total_with_interval(own),
                total_with_interval(own - totals[neutral]),
                self.diverges(each),
            )
            for each, own in totals.items()
        }

    def with_margins(self, setting: Setting, margins: list[Margin]) -> list[list[Run]]:
        return self._run(
            [self._controller(setting, each) for each in margins], self._replays[PLAIN_REPLAY]
        )

    def runs(
        self, settings: list[Setting], episodes: list[Episode], **options: Any
    ) -> list[list[Run]]:
        return self._run([self._controller(each, None, **options) for each in settings], episodes)

    def _holds(self, setting: Setting) -> bool:
        is_finished = math.isfinite(self.total(setting)) and not self.diverges(setting)
        return is_finished and not self.radius(setting) > UNSTABLE

    def _surely_gains(self, row: Candidate, nominal: Setting) -> bool:
        return row.change.high < 0 and row.change.value < -WORTHWHILE * abs(self.total(nominal))

    def _replay(self, settings: list[Setting], names: list[str]) -> None:
        new = [
            each
            for each in dict.fromkeys(settings)
            if any((each, name) not in self._costs for name in names)
        ]
        if not new:
            return
        episodes = [(name, episode) for name in names for episode in self._replays[name]]
        results = self.runs(new, [episode for _, episode in episodes])
        for setting, runs in zip(new, results, strict=True):
            self._failure = next((run.failure for run in runs if run.failure), self._failure)
            for name in names:
                own = [
                    run.stage_costs[:-1]
                    for run, (owner, _) in zip(runs, episodes, strict=True)
                    if owner == name
                ]
                self._costs[setting, name] = np.concatenate(own)
                if any(map(_runs_away, own)):
                    self._diverged.add((setting, name))

    def _run(self, controllers: list[Controller], episodes: list[Episode]) -> list[list[Run]]:
        self._asked += len(controllers) * sum(episode.task.steps for episode in episodes)
        self._update(total=self._asked)
        return replay(
            controllers,
            episodes,
            self._workers,
            self._executor,
            lambda done: self._update(advance=done),
        )

    def _controller(self, setting: Setting, margin: Margin, **options: Any) -> Controller:
        chances = [each for each in setting.problem.step_probability if each is not None]
        # While d is chosen the margin is the Gaussian one, or the costs would only show it grow.
        if margin is None and chances:
            margin = _core.chance_margin(max(chances), 0)
        return _Trial(
            setting.problem,
            kl_bound=setting.kl_bound,
            noise_gradient=setting.noise_gradient,
            margin=margin,
            adapt=self._adapt,
            search="bracket",
            warn_of_margin=False,  # the margins are on trial, and not the user's choice
            warn_of_instability=False,
            **options,
        )


def _runs_away(costs: Array) -> bool:
    if len(costs) < 10 or not np.isfinite(costs).all():
        return False
    tenths = np.array([part.mean() for part in np.array_split(costs, 10)])
    return bool(
        tenths[-1] > RUNAWAY * np.median(tenths[:5]) > 0 and (np.diff(tenths[-4:]) > 0).all()
    )
