"""A closer look at the loop that `tune` has chosen: its replay, its margins, and its rest."""

from dataclasses import replace

import numpy as np

from d3roc._checks import Array
from d3roc.evaluation.closed_loop import Run
from d3roc.evaluation.comparison import PLAIN_REPLAY, ReplayComparison, Setting
from d3roc.evaluation.loop_margins import TOLERANCE, StabilityMargins, pushed, stability_margins
from d3roc.evaluation.replay import Episode
from d3roc.evaluation.replay_plot import Replayed
from d3roc.evaluation.resting import at_rest, on_plant_of, swings

SHOWN_STEPS = 400


class LoopInspector:
    """It looks at the start of the longest episode."""

    def __init__(
        self,
        comparison: ReplayComparison,
        episodes: list[Episode],
        stresses: dict[str, list[Episode]],
    ) -> None:
        index = int(np.argmax([each.task.steps for each in episodes]))
        task = replace(episodes[index].task, steps=min(episodes[index].task.steps, SHOWN_STEPS))
        self._comparison, self._episode = comparison, replace(episodes[index], task=task)
        self._stressed = {name: own[index] for name, own in stresses.items()}
        self._runs: dict[Setting, Run] = {}
        self._cycles: dict[Setting, dict[str, Array]] = {}

    def replayed(self, best: Setting, plain: Setting) -> Replayed:
        reference = self._episode.task.reference
        shown = reference if isinstance(reference, np.ndarray) else None
        return Replayed(self._run(best), self._run(plain), shown)

    def margins(self, setting: Setting) -> dict[str, StabilityMargins]:
        model = setting.problem.model
        if (spread := self._spread(setting)) is None:
            return dict.fromkeys(model.control_names, StabilityMargins())
        free, unlimited = _without_limits(setting, self._episode)
        runs = self._comparison.runs([free], pushed(unlimited, spread), tolerance=TOLERANCE)[0]
        found = stability_margins(runs, spread, model.dt or 1.0)
        return dict(zip(model.control_names, found, strict=True))

    def limit_cycles(self, setting: Setting) -> dict[str, Array]:
        """The swing of each command at rest, by the plants on which there is one."""
        if setting not in self._cycles:
            self._cycles[setting] = self._find_cycles(setting)
        return self._cycles[setting]

    def warnings(self, setting: Setting, diverging: list[str]) -> list[str]:
        """Not for the plants on which it is known to diverge."""
        cycles = {k: own for k, own in self.limit_cycles(setting).items() if k not in diverging}
        if not cycles or (spread := self._spread(setting)) is None:
            return []
        plant = PLAIN_REPLAY if PLAIN_REPLAY in cycles else "; or ".join(cycles)
        swing = cycles.get(PLAIN_REPLAY, np.max(list(cycles.values()), axis=0))
        name = setting.problem.model.control_names[j := int(np.argmax(swing / spread))]
        return [
            f"The loop has a limit cycle at rest if the robot has {plant}: without any noise, "
            f"{name} keeps swinging by {swing[j]:.2g}. Weigh the controls, or their changes, more."
        ]

    def _find_cycles(self, setting: Setting) -> dict[str, Array]:
        if (spread := self._spread(setting)) is None:
            return {}
        if not (resting := at_rest(setting.problem, self._episode, self._run(setting), spread)):
            return {}
        plants = {name: on_plant_of(own, resting) for name, own in self._stressed.items()}
        runs = self._comparison.runs([setting], [resting, *plants.values()])[0]
        period = max(setting.problem.sensors.every) if setting.problem.sensors else 1
        found = zip(
            [PLAIN_REPLAY, *plants], (swings(run, spread, period) for run in runs), strict=True
        )
        return {name: own for name, own in found if own.any()}

    def _run(self, setting: Setting) -> Run:
        if setting not in self._runs:
            self._runs[setting] = self._comparison.runs([setting], [self._episode])[0][0]
        return self._runs[setting]

    def _spread(self, setting: Setting) -> Array | None:
        """Of the commands. None if the loop does not hold."""
        if (run := self._run(setting)).failure or self._comparison.diverges(setting):
            return None
        return np.where(np.ptp(run.u, axis=0) > 0, run.u.std(axis=0), 1)


def _without_limits(setting: Setting, episode: Episode) -> tuple[Setting, Episode]:
    """Margins are of the linear loop, which a limit would open."""
    free = dict.fromkeys(["rate_limits", "saturation"])
    own = dict.fromkeys(["u_min", "u_max", "du_min", "du_max"])
    problem, actuators = (
        setting.problem.replace(**free, **own, constraints=(), probability=None),
        episode.task.actuators,
    )
    task = replace(episode.task, actuators=actuators and actuators.replace(**free))
    return replace(setting, problem=problem), replace(episode, task=task)
