"""Choosing the robustness by replaying held-out logs."""

import itertools
import math
import warnings
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._checks import Array
from d3roc._progress import progress_bar
from d3roc.bound.calibrated import TooFewSamplesError
from d3roc.control import Problem
from d3roc.control.controller import bound_for
from d3roc.control.costs import with_riccati_terminal_cost
from d3roc.control.stability import UNSTABLE, instability, remedy_for
from d3roc.data import NoiseData, Recording
from d3roc.evaluation.chosen_loop import LoopInspector
from d3roc.evaluation.comparison import PLAIN_REPLAY, ReplayComparison, Setting
from d3roc.evaluation.comparison import WORTHWHILE as WORTHWHILE
from d3roc.evaluation.held_out import prepare
from d3roc.evaluation.margins import MARGINS_TRIED as MARGINS_TRIED
from d3roc.evaluation.margins import Calibration, calibrate
from d3roc.evaluation.replay import Episode
from d3roc.evaluation.sensed_replay import WITHIN_ERRORS
from d3roc.evaluation.totals import MIN_BLOCK as MIN_BLOCK
from d3roc.evaluation.totals import MIN_BLOCKS as MIN_BLOCKS
from d3roc.evaluation.tuning import Tuning
from d3roc.models.base import padded_states
from d3roc.noise import KLBound

BOUNDS_TRIED = 6
LARGEST_WITHOUT_BOUND = 1.0
MIN_STEPS = 50
CLEARLY = 0.8  # of the cost: what a simpler problem must reach to replace the user's
CALM_AT_MOST = 2.0  # likewise, if it ends a limit cycle
# Of the share of plain iLQG's cost: its growth within the parameters' errors.
UNSURE = 1.5
NEGLIGIBLE = 1e-3  # a share that only says how badly plain iLQG does
OFTEN = 0.1  # of the logged commands


def tune(
    problem: Problem,
    held_out: NoiseData | Recording,
    *,
    follow: bool = True,
    reference: ArrayLike | None = None,
    u_reference: ArrayLike | None = None,
    preview: bool = True,
    kl_bound: KLBound | float | None = None,
    adapt: bool = False,
    max_steps: int = 5000,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Tuning:
    """Chooses the robustness d, by replaying a log's noise in closed loop under several.

    If the cost has no Qf of your own, it first tries `Qf="riccati"`, and keeps that if the loop is
    unstable without it or if it lowers the cost. A loop that is still unstable gets a warning.

    d leaves zero only for a gain beyond its interval, and of 2% or more. If even the best is
    surely worse than plain iLQG, it warns and returns that. Chance constraints get the online
    margin. It is replayed beside fixed ones, and the least of those that keeps their probability is
    reported.

    A `Recording`, for a problem with sensors, is also replayed on plants that differ from the
    model. Settings that survive those are preferred. The recording's `parameters` go to the plant
    and to the controller. The chosen loop is also held at rest, and a limit cycle there gets a
    warning.

    Args:
        held_out: Runs that were not fitted.
        follow: Track each run's own states and controls; for a `Recording`, their smooth part. With
            False, go to the cost's goal from each run's first state.
        reference, u_reference: The task that was logged, in place of that: a row for each of
            `held_out`. Only then does the replay hold what the task itself costs.
        preview: Whether the controller sees the references and targets over its horizon. Give False
            if your loop learns of each set-point only as it comes, which costs more.
        kl_bound: The largest d to try; by default the bound on `held_out`, or 1 if that log is too
            short for a bound.
        adapt: As in `Controller`.
        max_steps: Longer logs are thinned to about this many steps, in blocks.
        workers, executor: As in `evaluate`.
        progress: Show a bar, on a terminal.

    Returns:
        The chosen settings with their evidence. Its `controller()` has those settings.

    Raises:
        ValueError: If the log does not fit the problem or is too short, or if every setting fails.

    Examples:
        >>> rng, model = np.random.default_rng(0), d3roc.Linear([[1]], [[1]])
        >>> log = d3roc.NoiseData(np.zeros((200, 1)), 0.1 * rng.normal(size=(200, 1)), model=model)
        >>> cost, noise = d3roc.QuadraticCost([1], [1]), d3roc.StationaryNoise([0.01])
        >>> tuning = d3roc.tune(d3roc.Problem(model, cost, noise, horizon=5), log, workers=1)
        >>> tuning.controller().kl_bound  # the noise is just as the model says
        0.0
    """
    _checks.instance(problem, "problem", Problem)
    max_steps = _checks.whole(max_steps, "max_steps", MIN_STEPS)
    log = prepare(problem, held_out, follow or reference is not None, max_steps)
    problem, episodes, cautions = log.problem, log.episodes, log.warnings
    if (steps := sum(episode.task.steps for episode in episodes)) < MIN_STEPS:
        raise ValueError(
            f"held_out gives {steps} steps to replay at this horizon, and {MIN_STEPS} are needed"
        )
    _set_task(episodes, len(held_out), reference, u_reference, bool(preview))
    if follow and reference is None:
        cautions += _out_of_reach(problem, held_out.controls)
    try:
        largest = full = bound_for(problem, log.kl_bound() if kl_bound is None else kl_bound)
        unbounded = []
    except TooFewSamplesError as shortage:
        largest, full = LARGEST_WITHOUT_BOUND, math.nan
        unbounded = [
            f"The held-out log is too short for a KL bound ({shortage}). So d was tried up to "
            f"{largest:g}, and no d is known to cover this noise."
        ]
    bounds = (
        np.geomspace(min(0.1, largest / 30), largest, BOUNDS_TRIED).tolist() if largest > 0 else []
    )
    has_chances = any(each is not None for each in problem.probability)

    with progress_bar("replaying", None, progress) as update:
        stresses = log.stresses()
        comparison = ReplayComparison(episodes, stresses, adapt, workers, executor, update)
        plain = Setting(log.baseline(), 0.0, False)
        neutral, decided = _choose_terminal_cost(comparison, problem, plain)
        problem = neutral.problem
        grid = itertools.product([False, True][: 1 + log.noise_varies()], [0.0, *bounds])
        settings = [Setting(problem, d, on) if d or on else neutral for on, d in grid]
        best = comparison.choose(plain, settings)
        inspector = LoopInspector(comparison, episodes, stresses)
        if not has_chances and (simpler := log.with_white_noise(problem)):
            white = Setting(simpler, 0.0, False)
            if reason := _against_memory(comparison, inspector, best, white, plain):
                decided.append(f"{reason}. So the chosen problem has white noise.")
                best = white
        # Margins cost something by design, so plain iLQG is no measure for chance constraints.
        is_behind = not (has_chances or comparison.diverges(plain)) and comparison.is_worse(
            best, plain
        )
        if is_behind and not comparison.is_surely_worse(best, plain):
            decided.append(
                "Plain iLQG costs less on this replay, but by no more than its luck. So the fit "
                "is kept, and no gain over plain iLQG is to be expected."
            )
        elif is_behind:
            loser, simpler = best, log.without_estimates(problem)
            calm = Setting(simpler, 0.0, False) if simpler else plain
            best = plain if comparison.is_worse(calm, plain) else calm
            cautions.insert(
                0, _beaten(problem, comparison.total(loser), comparison.total(plain), best is plain)
            )
        margins = Calibration(None, {}, None, {}, [])
        if has_chances:
            margins = calibrate(
                problem, largest, lambda tried: comparison.with_margins(best, tried)
            )
        instabilities = _instabilities(comparison, best, neutral)
        shares, diverging = (
            comparison.shares(best, plain),
            comparison.diverging_stresses(best, plain),
        )
        rows = comparison.candidates([plain, *settings, best], settings[0])
        cycles = [] if instabilities else inspector.warnings(best, diverging)
        looks = inspector.margins(best), inspector.replayed(best, plain)

    # An unstable loop diverges under every stress, and that has been said.
    cautions = [*instabilities, *cautions, *_fragility(shares, [] if instabilities else diverging)]
    cautions += cycles
    if rows[plain].diverges:
        decided.append("Plain iLQG diverges on replay, so no share of its cost is given.")
    elif math.isinf(rows[plain].cost.value):
        decided.append("Plain iLQG fails on replay, so no share of its cost is given.")
    if follow and reference is None:
        cautions += log.caveats_of_following(shares[PLAIN_REPLAY])
    for message in cautions:
        warnings.warn(message, stacklevel=2)
    return Tuning(
        best.problem,
        best.kl_bound,
        best.noise_gradient,
        margins.margin,
        adapt,
        full,
        comparison.steps,
        rows[best],
        [rows[each] for each in settings],
        rows[plain],
        margins.rates,
        [*cautions, *decided, *margins.notes, *unbounded, *_limits(problem, best.kl_bound, full)],
        shares,
        has_chances,
        margins.online_rate,
        margins.costs,
        *looks,
    )


def _choose_terminal_cost(
    comparison: ReplayComparison, problem: Problem, plain: Setting
) -> tuple[Setting, list[str]]:
    """The setting at d = 0, and a note if it has another terminal cost than the problem."""
    nominal = Setting(problem, 0.0, False)
    if (cost := with_riccati_terminal_cost(problem.cost)) is None:
        return nominal, []
    other = Setting(problem.replace(cost=cost), 0.0, False)
    if not comparison.prefers(other, nominal, plain):
        return nominal, []
    fault = (
        "the replay diverges"
        if comparison.diverges(nominal)
        else "the closed loop is unstable"
        if comparison.radius(nominal) > UNSTABLE
        else f"the replay costs {comparison.total(nominal):.4g}"
    )
    return other, [
        f'With the default Qf {fault}, and with Qf="riccati" it costs '
        f"{comparison.total(other):.4g}. So the chosen problem has that."
    ]


def _against_memory(
    comparison: ReplayComparison,
    inspector: LoopInspector,
    best: Setting,
    white: Setting,
    plain: Setting,
) -> str | None:
    """Why the setting with white noise is the better one, if it is."""
    own, other = comparison.total(best), comparison.total(white)
    costs = f"Planning against the noise's memory costs {own:.4g}, and leaving it out {other:.4g}"
    is_cheaper = other < CLEARLY * own
    # A disturbance observer raises the loop's gain, and a limit cycle is worse than some cost.
    is_calmer = (
        not is_cheaper
        and other < CALM_AT_MOST * own
        and inspector.limit_cycles(best)
        and not inspector.limit_cycles(white)
    )
    if not (is_cheaper or is_calmer) or comparison.diverging_stresses(white, plain):
        return None
    return costs + ". But the memory can give a limit cycle at rest" * bool(is_calmer)


def _instabilities(comparison: ReplayComparison, best: Setting, neutral: Setting) -> list[str]:
    remedy = remedy_for(best.problem)
    if comparison.diverges(best):
        return [f"The replay diverges under every setting: the closed loop is unstable. {remedy}."]
    if (radius := comparison.radius(best)) > UNSTABLE:
        return [f"With the chosen setting {instability(best.problem, radius)}."]
    if best.kl_bound > 0 and (
        comparison.diverges(neutral) or comparison.radius(neutral) > UNSTABLE
    ):
        return [
            f"At d = 0 the closed loop is unstable. d = {best.kl_bound:.3g} hides that by raising "
            f"the gain, but only while the errors are as small as the noise. {remedy}."
        ]
    return []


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
    episodes: list[Episode],
    rows: int,
    reference: ArrayLike | None,
    u_reference: ArrayLike | None,
    preview: bool,
) -> None:
    model = episodes[0].task.plant
    states, controls = (
        None if given is None else _checks.shaped(given, name, (rows, size))
        for given, name, size in [
            (padded_states(model, reference), "reference", model.n),
            (u_reference, "u_reference", model.m),
        ]
    )
    for episode in episodes:
        episode.task.has_preview = preview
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


def _fragility(shares: dict[str, float], diverging: list[str]) -> list[str]:
    if diverging:
        return [
            f"The loop diverges: control is lost if the robot has {'; or '.join(diverging)}. "
            "Weigh the controls, or their changes, more."
        ]
    nominal = shares[PLAIN_REPLAY]
    unsure = {
        name: share
        for name, share in shares.items()
        if share > UNSURE * nominal > 0 and share > (NEGLIGIBLE if WITHIN_ERRORS in name else 1)
    }
    if not unsure:
        return []
    worst = max(unsure, key=unsure.__getitem__)
    return [
        f"The gain is not sure: the cost is {nominal:.2g} of plain iLQG's on replay, but "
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
