"""Choosing the robustness by replaying held-out logs."""

import itertools
import warnings
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, bound
from d3roc._checks import Array
from d3roc._progress import progress_bar
from d3roc.control import Problem
from d3roc.control.controller import bound_for
from d3roc.control.costs import with_riccati_terminal_cost
from d3roc.control.stability import UNSTABLE, instability, remedy_for
from d3roc.data import NoiseData, Recording
from d3roc.evaluation.contest import PLAIN_REPLAY, Contest, Setting
from d3roc.evaluation.contest import WORTHWHILE as WORTHWHILE
from d3roc.evaluation.margins import MARGINS_TRIED as MARGINS_TRIED
from d3roc.evaluation.margins import calibrate
from d3roc.evaluation.replay import Episode, cut_episodes
from d3roc.evaluation.rivals import plain_problem, without_feed_forward, without_memory
from d3roc.evaluation.sensed_replay import WITHIN_ERRORS, cut_sensed_episodes, stresses
from d3roc.evaluation.statistics import Estimate
from d3roc.evaluation.study import require_same_noise
from d3roc.evaluation.totals import MIN_BLOCK as MIN_BLOCK
from d3roc.evaluation.totals import MIN_BLOCKS as MIN_BLOCKS
from d3roc.evaluation.tuning import Tuning
from d3roc.noise import KLBound
from d3roc.noise.symptoms import symptoms

BOUNDS_TRIED = 6
MIN_STEPS = 50
CLEARLY = 0.8  # of the cost: what a simpler problem must reach to replace the user's
# Of the share of plain iLQG's cost: its growth within the parameters' errors, and its least.
UNSURE, TOO_GOOD = 1.5, 0.1
OFTEN = 0.1  # of the logged commands


def tune(
    problem: Problem,
    held_out: NoiseData | Recording,
    *,
    follow: bool = True,
    reference: ArrayLike | None = None,
    u_reference: ArrayLike | None = None,
    kl_bound: KLBound | float | None = None,
    adapt: bool = False,
    max_steps: int = 5000,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Tuning:
    """Replays a log's noise under each d from zero to the bound, and returns what costs least.

    If the cost has no Qf of your own, it first tries `Qf="riccati"`, and keeps that if the loop is
    unstable without it or if it pays. A loop that is still unstable gets a warning.

    d leaves zero only for a gain beyond its interval, and of 2% or more. For chance constraints it
    also finds the least margin that keeps their probability. If even the best is worse than plain
    iLQG, it warns and returns that.

    A `Recording`, for a problem with sensors, is also replayed on plants that differ from the
    model. Settings that survive those are preferred.

    Args:
        held_out: Runs that were not fitted.
        follow: Track each run's own states and controls; for a `Recording`, their smooth part. With
            False, go to the cost's goal from each run's first state.
        reference, u_reference: The task that was logged, in place of that: a row for each of
            `held_out`. Only then does the replay hold what the task itself costs.
        kl_bound: The largest d to try; by default the bound on `held_out`.
        adapt: As in `Controller`.
        max_steps: Longer logs are thinned to about this many steps, in blocks.
        workers, executor: As in `evaluate`.
        progress: Show a bar, on a terminal.
    """
    _checks.instance(problem, "problem", Problem)
    max_steps = _checks.whole(max_steps, "max_steps", MIN_STEPS)
    episodes, doubts = _episodes(problem, held_out, follow or reference is not None, max_steps)
    _set_task(episodes, len(held_out), reference, u_reference)
    if follow and reference is None:
        doubts += _out_of_reach(problem, held_out.controls)
    is_sensed = isinstance(held_out, Recording)
    if kl_bound is None:
        kl_bound = bound.kl_bound(
            held_out, problem if is_sensed else problem.noise, horizon=problem.horizon
        )
    full = bound_for(problem, kl_bound)
    varies = any(problem.noise.inputs) or (problem.model.noise_frame != "world" and not is_sensed)
    bounds = np.geomspace(min(0.1, full / 30), full, BOUNDS_TRIED).tolist() if full > 0 else []
    has_chances = any(each is not None for each in problem.probability)

    stressed = {}
    if isinstance(held_out, Recording):
        stressed = stresses(problem, episodes, np.nanmean(held_out.controls, axis=0))
    with progress_bar("replaying", None, progress) as update:
        contest = Contest(episodes, stressed, adapt, workers, executor, update)
        plain = Setting(plain_problem(problem, is_sensed), 0.0, False)
        neutral, decided = _choose_terminal_cost(contest, problem, plain)
        problem = neutral.problem
        grid = itertools.product([False, True][: 1 + varies], [0.0, *bounds])
        settings = [Setting(problem, d, on) if d or on else neutral for on, d in grid]
        best = contest.choose(plain, settings)
        if is_sensed and problem.noise.has_memory and not has_chances:
            white = Setting(without_memory(problem), 0.0, False)
            if contest.total(white) < CLEARLY * contest.total(best) and not contest.lost_in(
                white, plain
            ):
                decided.append(
                    f"Planning against the noise's memory costs {contest.total(best):.4g}, and "
                    f"leaving it out {contest.total(white):.4g}. So the chosen problem has white "
                    f"noise."
                )
                best = white
        # Margins cost something by design, so plain iLQG is no measure for chance constraints.
        if not has_chances and not contest.diverges(plain) and contest.is_worse(best, plain):
            loser, calm = best, Setting(without_feed_forward(problem), 0.0, False)
            best = calm if is_sensed and not contest.is_worse(calm, plain) else plain
            doubts.insert(
                0, _beaten(problem, contest.total(loser), contest.total(plain), best is plain)
            )
        margin, margins, notes = None, dict[float, Estimate](), list[str]()
        if has_chances:
            margin, margins, notes = calibrate(
                problem, full, lambda zs: contest.with_margins(best, zs)
            )
        instabilities = _instabilities(contest, best, neutral)
        shares, lost = contest.shares(best, plain), contest.lost_in(best, plain)
        rows = contest.candidates([plain, *settings, best], settings[0])

    # An unstable loop is lost under every stress, and that has been said.
    doubts = [*instabilities, *doubts, *_fragility(shares, [] if instabilities else lost)]
    if rows[plain].diverges:
        decided.append("Plain iLQG diverges on replay, so no share of its cost is given.")
    if is_sensed and follow and reference is None and shares[PLAIN_REPLAY] < TOO_GOOD:
        doubts.append(
            "The replay follows the path that the robot took, so the task itself costs nothing "
            "there, and this gain of over tenfold will shrink on one that does. To replay the "
            "logged task, give `d3roc.tune` its reference=."
        )
    for message in doubts:
        warnings.warn(message, stacklevel=2)
    return Tuning(
        best.problem,
        best.kl_bound,
        best.noise_gradient,
        margin,
        adapt,
        full,
        contest.steps,
        rows[best],
        [rows[each] for each in settings],
        rows[plain],
        margins,
        [*doubts, *decided, *notes, *_limits(problem, best.kl_bound, full)],
        shares,
    )


def _choose_terminal_cost(
    contest: Contest, problem: Problem, plain: Setting
) -> tuple[Setting, list[str]]:
    """The setting at d = 0, and a note if it has another terminal cost than the problem."""
    usual = Setting(problem, 0.0, False)
    if (cost := with_riccati_terminal_cost(problem.cost)) is None:
        return usual, []
    other = Setting(problem.replace(cost=cost), 0.0, False)
    if not contest.prefers(other, usual, plain):
        return usual, []
    fault = (
        "the replay diverges"
        if contest.diverges(usual)
        else "the closed loop is unstable"
        if contest.radius(usual) > UNSTABLE
        else f"the replay costs {contest.total(usual):.4g}"
    )
    return other, [
        f'With the default Qf {fault}, and with Qf="riccati" it costs {contest.total(other):.4g}. '
        "So the chosen problem has that."
    ]


def _instabilities(contest: Contest, best: Setting, neutral: Setting) -> list[str]:
    remedy = remedy_for(best.problem)
    if contest.diverges(best):
        return [f"The replay diverges under every setting: the closed loop is unstable. {remedy}."]
    if (radius := contest.radius(best)) > UNSTABLE:
        return [f"With the chosen setting {instability(best.problem, radius)}."]
    if best.kl_bound > 0 and (contest.diverges(neutral) or contest.radius(neutral) > UNSTABLE):
        return [
            f"At d = 0 the closed loop is unstable. d = {best.kl_bound:.3g} hides that by raising "
            f"the gain, but only while the errors are as small as the noise. {remedy}."
        ]
    return []


def _episodes(
    problem: Problem, held_out: NoiseData | Recording, follow: bool, max_steps: int
) -> tuple[list[Episode], list[str]]:
    """Also what the log says against a replay on this model."""
    if isinstance(held_out, Recording):
        episodes, doubts = cut_sensed_episodes(problem, held_out, follow, max_steps)
    else:
        require_same_noise(
            _checks.instance(held_out, "held_out", NoiseData), problem.model, "held_out"
        )
        if held_out.states.shape[1] != problem.model.n or not held_out.follows.any():
            raise ValueError("held_out must hold this model's states, in the order of time")
        episodes, doubts = cut_episodes(problem, held_out, follow, max_steps), symptoms(held_out)
    if (steps := sum(episode.task.steps for episode in episodes)) < MIN_STEPS:
        raise ValueError(
            f"held_out gives {steps} steps to replay at this horizon, and {MIN_STEPS} are needed"
        )
    return episodes, [
        f"{each} A replay cannot see that, so its gains may not hold." for each in doubts
    ]


def _out_of_reach(problem: Problem, controls: Array | None) -> list[str]:
    if controls is None:
        return []
    # Commands that sat on a limit may be logged a little beyond it.
    excess = abs(controls - controls.clip(problem.u_min, problem.u_max))
    shares = np.mean(excess > 0.01 * abs(controls), axis=0)
    return [
        f"{share:.0%} of the held-out commands {name} lie beyond the limits of {low:g} and "
        f"{high:g}. So the replay may not keep up with the log, and its costs say little. Check "
        "the limits and their units, or hold out a run within them."
        for name, share, low, high in zip(
            problem.model.control_names, shares, problem.u_min, problem.u_max, strict=True
        )
        if share > OFTEN
    ]


def _set_task(
    episodes: list[Episode], rows: int, reference: ArrayLike | None, u_reference: ArrayLike | None
) -> None:
    model = episodes[0].task.plant
    states, controls = (
        None if given is None else _checks.shaped(given, name, (rows, size))
        for given, name, size in [
            (reference, "reference", model.n),
            (u_reference, "u_reference", model.m),
        ]
    )
    for episode in episodes:
        if states is not None:
            episode.task.reference, episode.task.u_reference = states[episode.rows], None
        if controls is not None:
            episode.task.u_reference = controls[episode.rows]


def _beaten(problem: Problem, cost: float, plain: float, is_plain: bool) -> str:
    cause = (
        "The learned mean is the likely cause: fit without it"
        if problem.noise.has_mean
        else "Fit on logs like these"
    )
    chosen = "plain iLQG" if is_plain else "the problem without its drift and its noise's memory"
    return (
        f"Even the best setting costs more than plain iLQG: {cost:.4g} against {plain:.4g}. So "
        f"{chosen} is chosen. {cause}."
    )


def _fragility(shares: dict[str, float], lost: list[str]) -> list[str]:
    if lost:
        return [
            f"The loop is lost if the robot has {'; or '.join(lost)}. Weigh the controls, or "
            f"their changes, more."
        ]
    usual = shares[PLAIN_REPLAY]
    unsure = {
        name: share
        for name, share in shares.items()
        if share > UNSURE * usual > 0 and (share > 1 or WITHIN_ERRORS in name)
    }
    if not unsure:
        return []
    worst = max(unsure, key=unsure.__getitem__)
    return [
        f"The gain is not sure: the cost is {usual:.2g} of plain iLQG's on replay, but "
        f"{shares[worst]:.2g} if the robot has {worst}."
    ]


def _limits(problem: Problem, chosen: float, full: float) -> list[str]:
    notes = []
    if chosen < full:
        notes.append(
            f"The held-out noise needs d = {full:.3g}. With d = {chosen:.3g} the guarantee holds "
            "for that smaller ball only, which does not contain this noise."
        )
    if any(problem.noise.inputs):
        notes.append(
            "Replayed noise is the same wherever the robot goes, so it cannot reward avoiding "
            "noisy ground. For that, use d3roc.evaluate with the noise model."
        )
    return notes
