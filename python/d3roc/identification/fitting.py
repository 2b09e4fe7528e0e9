"""`identify`: its arguments, and the order of its stages."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from d3roc import _checks
from d3roc._progress import progress_bar
from d3roc.data import Recording
from d3roc.data.series import even_blocks
from d3roc.estimation.observability import warn_of_unseen_states
from d3roc.estimation.stretches import require_fit
from d3roc.identification.black_box.checks import stabilize
from d3roc.identification.black_box.orders import fit_black_box, require_black_box
from d3roc.identification.coordinates import Coordinates
from d3roc.identification.fit_data import FitData, measured_inputs, unscored_rows
from d3roc.identification.hypothesis import Basis
from d3roc.identification.learning.stage import learn_terms
from d3roc.identification.result import Identification
from d3roc.identification.scales import measure
from d3roc.identification.search import Search
from d3roc.identification.stages.ahead import choose_ahead, judged_ahead
from d3roc.identification.stages.alternatives import drop_needless, retry_guesses, try_alternatives
from d3roc.identification.stages.delay import confirm_delay, find_delay, suspect_lead, warn_of_lead
from d3roc.identification.stages.ramps import shorten_ramp_delays
from d3roc.identification.stages.starts import try_starts
from d3roc.identification.stages.terms import choose_terms, shape_noise
from d3roc.identification.summary import summarize
from d3roc.identification.unknowns import Bounds, describe, parse
from d3roc.models import BlackBox, Model, Sensors
from d3roc.models.base import with_step_parameters
from d3roc.noise.gp.layout import Layout

MIN_ROWS, MIN_READINGS, MAX_ROWS = 50, 10, 50_000
MAX_INPUTS = 4


def identify(
    recording: Recording,
    unknown: Sequence[str] | Mapping[str, tuple[float | None, float | None] | None] = (),
    *,
    sensors: Sensors | None = None,
    actuators: bool = True,
    ahead: int | Literal["auto"] | None = "auto",
    inputs: Sequence[str | int] | None = None,
    learn: bool = False,
    threads: int | None = None,
    progress: bool = True,
) -> Identification:
    """System identification: fits a model's parameters, its actuators and its filter to logs.

    It uses the prediction-error method, and is deterministic. The recording's `parameters` are the
    model's measured inputs. What speaks against the result is warned of, and kept in its
    `warnings`.

    Args:
        unknown: The parameters to fit, whose values in the model are the guesses. A mapping gives
            each one (low, high), where either may be None. A `BlackBox` needs none.
        sensors: With their model; by default those that the recording was read for. A `sigma` that
            they have is kept.
        actuators: Try a lag, a gain and an offset on each control, and a delay, and keep those
            that lower the loss on held-out rows.
        ahead: Steps ahead at which the dynamics are judged, or None for free runs. Only one step
            is free of bias on logs from a closed loop; "auto" leaves it only for a clear gain.
        inputs: The states and controls that the size of the process noise depends on.
        learn: Add terms for what the model's form leaves out, such as friction or a tyre's slip, if
            they clearly predict held-out rows better. See `Identification.terms`.
        threads: By default all cores. The result does not depend on it.
        progress: Show the stage, on a terminal.

    Returns:
        The fit, whose `system` is the plant that was found.

    Raises:
        ValueError: If the log is too short, a sensor is dead, or the model lacks an unknown or is
            not finite along the log.

    Examples:
        >>> rng, level, rows = np.random.default_rng(0), 0.0, []
        >>> for valve in rng.normal(size=300):
        ...     rows.append([level + 0.01 * rng.normal(), valve])
        ...     level = 0.9 * level + 0.5 * valve
        >>> guess = d3roc.Linear([[0.8]], [[0.3]], dt=1)
        >>> log = d3roc.Recording(range(300), *np.hsplit(np.array(rows), 2))
        >>> sensors = d3roc.Sensors(guess, [0])
        >>> fit = d3roc.identify(log, ["A", "B"], sensors=sensors, actuators=False)
        >>> fit.model.A.round(2).item(), fit.model.B.round(2).item()
        (0.9, 0.5)
    """
    from threadpoolctl import threadpool_limits

    sensors = _sensors_for(_checks.instance(recording, "recording", Recording), sensors)
    sensors = _with_logged_sigma(_with_measured_inputs(sensors, recording), recording)
    groups, bounds = parse(unknown, sensors.model)
    if is_black_box := isinstance(sensors.model, BlackBox):
        require_black_box(sensors, any(name not in ("A", "B") for name in groups))
    _require_apart(groups, measured_inputs(sensors.model, recording))
    if ahead is not None and ahead != "auto":
        ahead = _checks.whole(ahead, "ahead", 1)
    if inputs is not None:
        _inputs(inputs, sensors.model)
    if len(recording) > MAX_ROWS:
        recording = recording[even_blocks(recording.follows, MAX_ROWS)[0]]
    fit_data = FitData(recording, sensors.model, threads=_checks.thread_count(threads))
    fit_data = fit_data.with_latency(unscored_rows(sensors))
    _require_enough(fit_data, sensors, len(bounds), ahead)
    warn_of_unseen_states(sensors, stacklevel=2)

    import scipy.optimize  # noqa: F401  # loaded first, so that its BLAS is limited too

    with threadpool_limits(1), progress_bar("measuring", None, progress) as update:

        def report(stage: str) -> None:
            update(description=stage)

        if is_black_box:
            search = fit_black_box(fit_data, sensors, bool(actuators), report)
            names = list(search.fit_data.model.parameter_values())
            groups = {names[e.place]: [names[e.place]] for e in search.coordinates.unknowns}
        else:
            search = _fit_form(fit_data, sensors, bounds, bool(actuators), report)
        if inputs is not None:
            search.use_basis(_basis(search.fit_data, _inputs(inputs, search.fit_data.model)))
            shape_noise(search)
        if ahead == "auto":
            choose_ahead(search)
        elif ahead != 1:
            search.point, search.ahead = judged_ahead(search, ahead)[0], ahead
        if is_black_box:
            stabilize(search)
        else:
            search.pool_runs()
        learned = learn_terms(search) if learn else None
        update(description="checking on held-out rows")
        fit = summarize(search, groups, learn, learned)
    for message in fit.warnings:
        warnings.warn(message, stacklevel=2)
    return fit


def _fit_form(
    whole: FitData,
    sensors: Sensors,
    bounds: dict[int, Bounds],
    has_actuators: bool,
    report: Callable[[str], object],
) -> Search:
    scales, whole, first = measure(whole, sensors)
    unknowns = [describe(whole, first, *each) for each in bounds.items()]
    search = Search(Coordinates(first, scales, unknowns, None), whole, has_actuators, report)
    try_starts(search)
    if has_actuators and not whole.recording.delay:
        find_delay(search)
    lead = suspect_lead(search)
    search.clean()
    choose_terms(search)
    confirm_delay(search)
    if try_alternatives(search):
        search.restore_rows(whole)
        retry_guesses(search)
        shorten_ramp_delays(search)
        choose_terms(search)
        drop_needless(search)
    elif lead:
        warn_of_lead(search, *lead)
    return search


def _sensors_for(recording: Recording, sensors: Sensors | None) -> Sensors:
    if (sensors := recording.sensors if sensors is None else sensors) is None:
        raise ValueError("this recording is not from read_recording, so give sensors=")
    require_fit(recording, _checks.instance(sensors, "sensors", Sensors))
    return sensors


def _with_measured_inputs(sensors: Sensors, recording: Recording) -> Sensors:
    """Their model takes them by row, and has their medians for its defaults."""
    logged = measured_inputs(sensors.model, recording)
    if not logged:
        return sensors
    medians = {name: np.median(series) for name, series in logged.items()}
    return sensors.replace(
        model=with_step_parameters(sensors.model, logged).with_parameters(medians)
    )


def _with_logged_sigma(sensors: Sensors, recording: Recording) -> Sensors:
    """A sensor whose readings bring their own has the median of those, unless it has a sigma."""
    if recording.sigma is None:
        return sensors
    is_known = ~np.isnan(recording.measurements + recording.sigma)
    medians = [
        np.median(column[rows]) if rows.any() else np.nan
        for column, rows in zip(recording.sigma.T, is_known.T, strict=True)
    ]
    return sensors.replace(sigma=np.where(np.isnan(sensors.sigma), medians, sensors.sigma))


def _require_apart(unknown: dict[str, list[str]], logged: Mapping[str, object]) -> None:
    if both := [name for name, entries in unknown.items() if logged.keys() & set(entries)]:
        raise ValueError(
            f"unknown has {both[0]!r}, but the recording gives that parameter by row: leave it out "
            "of one of them"
        )


def _require_enough(fit_data: FitData, sensors: Sensors, unknowns: int, ahead: Any) -> None:
    needed, rows = MIN_ROWS + 5 * unknowns, int(fit_data.counts.any(axis=1).sum())
    readings = fit_data.recording.measurements
    if rows < needed:
        raise ValueError(
            f"recording has too few rows: {rows} after the filter's start, where this fit needs "
            f"{needed}"
        )
    for name, column, counts, sigma in zip(
        sensors.names, readings.T, fit_data.counts.T, sensors.sigma, strict=True
    ):
        if counts.sum() < MIN_READINGS:
            raise ValueError(
                f"the sensor {name} is dead, or nearly: it has {np.isfinite(column).sum()} "
                f"reading(s). Leave it out of the sensors"
            )
        if np.ptp(column[counts]) == 0 and np.isnan(sigma):
            raise ValueError(
                f"the sensor {name} seems dead: it always reads {column[counts][0]:g}. Leave it "
                f"out of the sensors, or give its sigma"
            )
    longest = max(len(each.controls) for each in fit_data.stretches)
    if isinstance(ahead, int) and ahead > 1 and 2 * ahead > longest:
        raise ValueError(
            f"ahead must be at most half of the longest unbroken stretch, which has {longest} rows"
        )


def _inputs(inputs: Sequence[str | int], model: Model) -> tuple[int, ...]:
    chosen = _checks.positions(
        inputs, "inputs", model.state_names + model.control_names, model.n + model.m
    )
    if not 1 <= len(chosen) <= MAX_INPUTS:
        raise ValueError(f"inputs must have 1 to {MAX_INPUTS} entries, not {len(chosen)}")
    return chosen


def _basis(fit_data: FitData, inputs: tuple[int, ...]) -> Basis:
    periodic = [i in fit_data.model.angles for i in inputs]
    layout = Layout(np.c_[fit_data.states, fit_data.controls][:, inputs], np.array(periodic))
    return Basis(
        inputs, periodic, layout.scale * np.sqrt(len(inputs)), layout.centers[: 3 + 3 * len(inputs)]
    )
