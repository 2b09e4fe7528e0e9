"""The tuned closed loop beside plain iLQG's, on the same replayed noise."""

from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from d3roc._checks import Array
from d3roc._figures import COLORS, literal, new_figure
from d3roc.evaluation.closed_loop import Run
from d3roc.models import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STATES, MOST_CONTROLS = 6, 5
# Of the tuned loop's range. A baseline that diverges must not flatten the other curve.
WIDEST_VIEW = 8.0


@dataclass(frozen=True, eq=False)
class Replayed:
    tuned: Run
    plain: Run
    reference: Array | None


def draw_replay(model: Model, replayed: Replayed) -> "Figure":
    runs, reference = (replayed.tuned, replayed.plain), replayed.reference
    states, suffix = [run.x for run in runs], ""
    if reference is not None:
        goal = reference.take(np.arange(len(states[0])), axis=0, mode="clip")
        states = [
            np.where(np.isfinite(x), model.difference(np.nan_to_num(x), goal), np.nan)
            for x in states
        ]
        suffix = " error"
    left = [
        (name + suffix, [x[:, i] for x in states])
        for i, name in enumerate(model.state_names[:MOST_STATES])
    ]
    right = [
        (name, [run.u[:, j] for run in runs])
        for j, name in enumerate(model.control_names[:MOST_CONTROLS])
    ]
    right.append(("cost so far", [np.cumsum(run.stage_costs[:-1]) for run in runs]))
    figure, axes = new_figure(max(len(left), len(right)), 2, (5.2, 1.55))
    panels = [each for pair in zip_longest(left, right) for each in pair]
    for axis, panel in zip(axes, panels, strict=True):
        if panel is None:
            axis.set_visible(False)
            continue
        name, (tuned, plain) = panel
        times = np.arange(len(tuned)) * (model.dt or 1.0)
        axis.plot(times, plain, color=COLORS[0], lw=0.9, label="plain iLQG")
        axis.plot(times, tuned, color=COLORS[1], lw=1.3, label="tuned")
        axis.set(ylabel=literal(name), xlim=(0, times[-1]))
        if panel is left[-1] or panel is right[-1]:
            axis.set_xlabel("seconds" if model.dt else "steps")
        if np.isfinite(tuned).all() and panel is not right[-1] and (span := np.ptp(tuned)) > 0:
            low, high = axis.get_ylim()
            middle, most = np.median(tuned), WIDEST_VIEW * span
            axis.set_ylim(max(low, middle - most), min(high, middle + most))
    figure.legend(handles=axes[0].lines, loc="outside upper center", ncols=2)
    return figure
