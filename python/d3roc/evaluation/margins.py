"""How the margins of chance constraints do on replay: the online one, and fixed ones beside it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from d3roc import _core
from d3roc.control import Problem
from d3roc.control.margins import ONLINE, Margin
from d3roc.evaluation.closed_loop import Run
from d3roc.evaluation.statistics import Estimate, breaches, clustered_share
from d3roc.evaluation.totals import block_length

MARGINS_TRIED = 10


@dataclass(frozen=True)
class Calibration:
    """The rates are those of the worst constraint, over the steps against it."""

    margin: float | None  # the least fixed one that is shown to keep every probability
    rates: dict[float, Estimate]
    online_rate: Estimate | None
    costs: dict[Margin, float]
    notes: list[str]


def calibrate(
    problem: Problem, full_bound: float, run: Callable[[list[Margin]], list[list[Run]]]
) -> Calibration:
    risks = {i: 1 - p for i, p in enumerate(problem.step_probability) if p is not None}
    probability = 1 - min(risks.values())
    gaussian = max(_core.chance_margin(probability, 0), 0.5)
    largest = min(max(_core.chance_margin(probability, full_bound), gaussian), 6 * gaussian)
    margins = [0.0, *np.geomspace(0.8 * gaussian, largest, MARGINS_TRIED).tolist()]
    tried: list[Margin] = [*margins, ONLINE]
    replays = run(tried)
    if not (rates := _breach_rates(replays, list(risks))):
        note = "The replay never reaches a constraint, so it says nothing about the margin."
        return Calibration(None, {}, None, {}, [note])

    *worst, online = (max(each, key=float) for each in zip(*rates.values(), strict=True))
    costs = {
        margin: float(sum(each.stage_costs[:-1].sum() for each in own))
        for margin, own in zip(tried, replays, strict=True)
    }
    holding = (
        margin
        for k, margin in enumerate(margins[1:], 1)
        if all(each.high <= risks[i] for i, own in rates.items() for each in own[k:-1])
    )
    notes = []
    if (least := next(holding, None)) is None:
        is_plausible = all(own[-2].value <= risks[i] for i, own in rates.items())
        notes.append(
            "The runs are too short, or too seldom near a constraint, to show that a fixed margin "
            f"keeps a probability of {probability:g}."
            if is_plausible
            else f"No margin up to {largest:.3g} keeps the probability on replay."
        )
    if any(own[-1].low > risks[i] for i, own in rates.items()):
        notes.append(
            f"The online margin is breached in {online.value:.1%} of the steps against a "
            "constraint, which is more than the probability allows. The actuators may be too weak "
            "to recover from the noise: try a longer horizon, or wider limits on the controls."
        )
    return Calibration(least, dict(zip(margins, worst, strict=True)), online, costs, notes)


def _breach_rates(replays: list[list[Run]], constraints: list[int]) -> dict[int, list[Estimate]]:
    """For each constraint that is reached, under each margin. The first margin must be zero."""
    # A run that failed counts as outside throughout.
    outside = [
        np.vstack([(breaches(each.excesses) | np.isnan(each.excesses))[1:] for each in own])
        for own in replays
    ]
    rates = {}
    for i in constraints:
        # Without a margin, about every second step against a constraint breaks it. Steps far from
        # it say nothing about its probability.
        pressed = min(2 * outside[0][:, i].mean(), 1.0)
        if pressed > 0:
            edges = np.arange(0, len(outside[0]), block_length(outside[0][:, i].astype(float)))
            sizes = pressed * np.diff(edges, append=len(outside[0]))
            counts = [np.add.reduceat(each[:, i].astype(float), edges) for each in outside]
            rates[i] = [
                clustered_share(each * min(1, sizes.sum() / max(each.sum(), 1)), sizes)
                for each in counts
            ]
    return rates
