"""Choosing the robustness by replaying held-out logs."""

import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from d3roc import _checks, _core, bound
from d3roc._checks import Array
from d3roc.control import Controller, Problem
from d3roc.control.controller import bound_for
from d3roc.data import NoiseData
from d3roc.data.series import correlation_time
from d3roc.evaluation.closed_loop import Run
from d3roc.evaluation.replay import cut_episodes, replay
from d3roc.evaluation.statistics import RESAMPLES, Estimate, breaches, clustered_share
from d3roc.evaluation.study import require_same_noise
from d3roc.evaluation.tuning import Candidate, Tuning
from d3roc.noise import KLBound, StationaryNoise

BOUNDS_TRIED = 6
MARGINS_TRIED = 10
# Of the cost. A smaller difference on one log says little about the next.
WORTHWHILE = 0.02
MIN_STEPS = 50
MIN_BLOCK, MIN_BLOCKS = 10, 10


def tune(
    problem: Problem,
    held_out: NoiseData,
    *,
    follow: bool = True,
    kl_bound: KLBound | float | None = None,
    adapt: bool = False,
    max_steps: int = 5000,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Tuning:
    """Replays residuals under each d from zero to the bound, and returns the settings that cost
    least.

    d leaves zero only for a gain beyond its interval, and of 2% or more. For chance constraints it
    also finds the least margin that keeps their probability. It warns if even the best is worse
    than plain iLQG.

    Args:
        held_out: Runs that the noise was not fitted on.
        follow: Track each run's own states and controls. With False, go to the cost's goal from
            each run's first state.
        kl_bound: The largest d to try; by default the bound on `held_out`.
        adapt: As in `Controller`.
        max_steps: Longer logs are thinned to about this many steps, in blocks.
        workers, executor: As in `evaluate`.
        progress: Show a bar, on a terminal.
    """
    from rich.console import Console
    from rich.progress import Progress

    _checks.instance(problem, "problem", Problem)
    require_same_noise(_checks.instance(held_out, "held_out", NoiseData), problem.model, "held_out")
    if held_out.states.shape[1] != problem.model.n or not held_out.follows.any():
        raise ValueError("held_out must hold this model's states, in the order of time")
    episodes = cut_episodes(
        problem, held_out, follow, _checks.whole(max_steps, "max_steps", MIN_STEPS)
    )
    steps = sum(episode.task.steps for episode in episodes)
    if steps < MIN_STEPS:
        raise ValueError(
            f"held_out gives {steps} steps to replay at this horizon, and {MIN_STEPS} are needed"
        )
    if kl_bound is None:
        kl_bound = bound.kl_bound(held_out, problem.noise, horizon=problem.horizon)
    full = bound_for(problem, kl_bound)

    chances = [p for p in problem.probability if p is not None]
    # While d is chosen the margin is the Gaussian one, or the costs would only show it growing with
    # d.
    usual = _core.chance_margin(max(chances), 0) if chances else None
    varies = any(problem.noise.inputs) or problem.model.noise_frame != "world"
    bounds = np.geomspace(min(0.1, full / 30), full, BOUNDS_TRIED).tolist() if full > 0 else []
    settings = [(d, gradient) for gradient in [False, True][: 1 + varies] for d in [0.0, *bounds]]
    bare = problem.replace(noise=StationaryNoise(np.zeros(problem.noise.size)))

    def make(d: float, gradient: bool, margin: float | None) -> Controller:
        return Controller(
            problem,
            kl_bound=d,
            noise_gradient=gradient,
            margin=margin,
            adapt=adapt,
            search="bracket",
            warn_of_margin=False,  # the margins are on trial, and not the user's choice
        )

    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not (progress and console.is_terminal)
    ) as bar:
        task = bar.add_task(
            "replaying", total=steps * (1 + len(settings) + bool(chances) * (MARGINS_TRIED + 1))
        )

        def run(controllers: Sequence[Controller]) -> list[list[Run]]:
            return replay(
                controllers, episodes, workers, executor, lambda done: bar.advance(task, done)
            )

        runs = run(
            [
                Controller(bare, kl_bound=0, warn_of_margin=False),
                *(make(*each, usual) for each in settings),
            ]
        )
        costs = np.array([np.concatenate([run.stage_costs[:-1] for run in own]) for own in runs])
        if np.isnan(costs[1:]).any(axis=1).all():
            raise ValueError(
                f"every setting failed on replay: {next(r.failure for r in runs[1] if r.failure)}"
            )
        totals = _resampled_totals(costs)
        plain, *candidates = (
            Candidate(d, gradient, _estimate(own), _estimate(own - totals[1]))
            for (d, gradient), own in zip([(0.0, False), *settings], totals, strict=True)
        )
        neutral = candidates[0].cost.value
        sure = [
            each
            for each in candidates
            if not math.isfinite(neutral)
            or (each.change.high < 0 and each.change.value < -WORTHWHILE * abs(neutral))
        ]
        best = min(sure or candidates[:1], key=lambda each: each.cost.value)
        margin: float | None = None
        margins: dict[float, Estimate] = {}
        notes: list[str] = []
        if chances:
            margin, margins, notes = _calibrate(
                problem,
                full,
                lambda zs: run([make(best.kl_bound, best.noise_gradient, z) for z in zs]),
            )

    if best.kl_bound < full:
        notes.append(
            f"The held-out noise needs d = {full:.3g}. With d = {best.kl_bound:.3g} the "
            "guarantee holds for "
            "that smaller ball only, which does not contain this noise."
        )
    if any(problem.noise.inputs):
        notes.append(
            "Replayed noise is the same wherever the robot goes, so it cannot reward avoiding "
            "noisy ground. "
            "For that, use d3roc.evaluate with the noise model."
        )
    # Margins cost something by design, so a chance-constrained problem cannot be judged by this.
    if not chances and _estimate(
        totals[1 + candidates.index(best)] - totals[0]
    ).value > WORTHWHILE * abs(plain.cost.value):
        cause = (
            "The learned mean is the likely cause: fit without it"
            if problem.noise.has_mean
            else "Fit the noise on logs like these"
        )
        notes.insert(
            0,
            f"Even the best setting costs more than plain iLQG: {best.cost.value:.4g} against "
            f"{plain.cost.value:.4g}. {cause}.",
        )
        warnings.warn(notes[0], stacklevel=2)
    return Tuning(
        problem,
        best.kl_bound,
        best.noise_gradient,
        margin,
        adapt,
        full,
        steps,
        best,
        candidates,
        plain,
        margins,
        notes,
    )


def _block_length(series: Array) -> int:
    length = 2 * correlation_time(series, np.ones(1, dtype=bool))
    return int(min(max(length, MIN_BLOCK), len(series) / MIN_BLOCKS))


def _resampled_totals(costs: Array) -> Array:
    """For each row of stage costs its sum, and then its sums over the same resamples of blocks."""
    has_failed = np.isnan(costs).any(axis=1)
    whole = costs[~has_failed]
    length = max(_block_length(series) for series in [whole[0], *(whole - whole[0])])
    blocks = np.add.reduceat(costs, np.arange(0, costs.shape[1], length), axis=1)
    count = blocks.shape[1]
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES)
    totals: Array = blocks @ np.vstack([np.ones(count), draws]).T
    return totals


def _estimate(totals: Array) -> Estimate:
    if np.isnan(totals[0]):
        return Estimate(math.inf, math.inf, math.inf)
    low, high = np.quantile(totals[1:], [0.025, 0.975])
    return Estimate(float(totals[0]), float(low), float(high))


def _calibrate(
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
            edges = np.arange(0, len(outside[0]), _block_length(outside[0][:, i].astype(float)))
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
