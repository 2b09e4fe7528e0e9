"""A closer look at the loop that `tune` has chosen: its replay, its margins, and its rest."""

from dataclasses import dataclass, replace

import numpy as np

from d3roc._checks import Array
from d3roc.evaluation.comparison import PLAIN_REPLAY, ReplayComparison, Setting
from d3roc.evaluation.loop_margins import StabilityMargins, pushed, stability_margins
from d3roc.evaluation.replay import Episode
from d3roc.evaluation.replay_plot import Replayed
from d3roc.evaluation.resting import at_rest, on_plant_of, swings

SHOWN_STEPS = 400


@dataclass(frozen=True)
class ChosenLoop:
    replayed: Replayed
    margins: dict[str, StabilityMargins]
    warnings: list[str]


def examine(
    comparison: ReplayComparison,
    best: Setting,
    plain: Setting,
    episodes: list[Episode],
    stresses: dict[str, list[Episode]],
) -> ChosenLoop:
    """On the longest episode. `stresses` are those under which it does not diverge anyway."""
    index, model = int(np.argmax([each.task.steps for each in episodes])), best.problem.model
    whole = episodes[index]
    episode = replace(whole, task=replace(whole.task, steps=min(whole.task.steps, SHOWN_STEPS)))
    (tuned,), (baseline,) = comparison.runs([best, plain], [episode])
    reference = episode.task.reference
    replayed = Replayed(tuned, baseline, reference if isinstance(reference, np.ndarray) else None)
    if tuned.failure or comparison.diverges(best):
        return ChosenLoop(replayed, dict.fromkeys(model.control_names, StabilityMargins()), [])
    spread = np.where(np.ptp(tuned.u, axis=0) > 0, tuned.u.std(axis=0), 1)
    free, unlimited = _without_limits(best, episode)
    runs = comparison.runs([free], pushed(unlimited, spread))[0]
    found = stability_margins(runs, spread, model.dt or 1.0)
    margins, cycles = dict(zip(model.control_names, found, strict=True)), {}
    if resting := at_rest(best.problem, episode, tuned, spread):
        plants = {name: on_plant_of(own[index], resting) for name, own in stresses.items()}
        runs = comparison.runs([best], [resting, *plants.values()])[0]
        sizes = [swings(run, spread) for run in runs]
        cycles = {
            name: own for name, own in zip([PLAIN_REPLAY, *plants], sizes, strict=True) if own.any()
        }
    return ChosenLoop(replayed, margins, _limit_cycles(cycles, spread, model.control_names))


def _without_limits(setting: Setting, episode: Episode) -> tuple[Setting, Episode]:
    """Margins are of the linear loop, which a limit would open."""
    free = dict.fromkeys(["rate_limits", "saturation"])
    own = dict.fromkeys(["u_min", "u_max", "du_min", "du_max"])
    problem, actuators = setting.problem.replace(**free, **own, constraints=()), episode.task.actuators
    task = replace(episode.task, actuators=actuators and actuators.replace(**free))
    return replace(setting, problem=problem), replace(episode, task=task)


def _limit_cycles(cycles: dict[str, Array], spread: Array, names: tuple[str, ...]) -> list[str]:
    if not cycles:
        return []
    plant = PLAIN_REPLAY if PLAIN_REPLAY in cycles else "; or ".join(cycles)
    swing = cycles.get(PLAIN_REPLAY, np.max(list(cycles.values()), axis=0))
    j = int(np.argmax(swing / spread))
    return [
        f"The loop has a limit cycle at rest if the robot has {plant}: without any noise, "
        f"{names[j]} keeps swinging by {swing[j]:.2g}. Weigh the controls, or their changes, more."
    ]
