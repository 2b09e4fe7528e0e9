"""The margin that chance constraints need on replay."""

from collections.abc import Callable

import numpy as np

from d3roc import _core
from d3roc.control import Problem
from d3roc.evaluation.closed_loop import Run
from d3roc.evaluation.statistics import Estimate, breaches, clustered_share
from d3roc.evaluation.totals import block_length

MARGINS_TRIED = 10


def calibrate(
    problem: Problem, full_bound: float, run: Callable[[list[float]], list[list[Run]]]
) -> tuple[float | None, dict[float, Estimate], list[str]]:
    """The least margin at which every chance constraint is shown to keep its probability."""
    chances = {i: p for i, p in enumerate(problem.probability) if p is not None}
    gaussian = max(_core.chance_margin(max(chances.values()), 0), 0.5)
    largest = min(
        max(_core.chance_margin(max(chances.values()), full_bound), gaussian), 6 * gaussian
    )
    margins = [0.0, *np.geomspace(0.8 * gaussian, largest, MARGINS_TRIED).tolist()]
    # A run that failed counts as outside throughout.
    outside = [
        np.vstack([(breaches(each.excesses) | np.isnan(each.excesses))[1:] for each in own])
        for own in run(margins)
    ]
    rates: dict[int, list[Estimate]] = {}
    for i in chances:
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
    if not rates:
        return (
            None,
            {},
            [
                "The replay never reaches a constraint, so it says nothing about the margin. "
                "The default one stays."
            ],
        )
    table = {z: max((own[k] for own in rates.values()), key=float) for k, z in enumerate(margins)}
    for k, z in enumerate(margins[1:], 1):
        if all(each.high <= 1 - chances[i] for i, own in rates.items() for each in own[k:]):
            return z, table, []
    if all(own[-1].value <= 1 - chances[i] for i, own in rates.items()):
        cause = (
            "The runs are too short, or too seldom near a constraint, to show a "
            f"probability of {max(chances.values()):g}"
        )
    else:
        cause = f"No margin up to {largest:.3g} keeps the probability on replay"
    return None, table, [f"{cause}. The default margin stays."]
