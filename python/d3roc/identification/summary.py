"""From a finished search to its `Identification`."""

from dataclasses import replace
from typing import Any

import numpy as np

from d3roc._checks import Array
from d3roc.data import Recording
from d3roc.identification.black_box.checks import faults, lacks_states
from d3roc.identification.columns import column_faults
from d3roc.identification.coordinates import DYNAMICS, Kind
from d3roc.identification.diagnosis import conditions_of, correlate_with_commands
from d3roc.identification.fit_data import measured_inputs
from d3roc.identification.hypothesis import Hypothesis
from d3roc.identification.learning.hint import hint_at_terms
from d3roc.identification.learning.stage import AHEAD, Learned
from d3roc.identification.misfit import missing_dynamics
from d3roc.identification.plausibility import broken_by_jumps, implausible, reversed_commands
from d3roc.identification.result import Identification
from d3roc.identification.scoring import minimize
from d3roc.identification.search import ROUGH, Search
from d3roc.identification.selection import Folds
from d3roc.identification.separability import inseparable, name_of
from d3roc.identification.validation import Validation, validate
from d3roc.models import BlackBox, Model, Sensors
from d3roc.models.base import own_parameters
from d3roc.models.delays import Delays, shared_if_alike
from d3roc.models.uncertainty import ParameterUncertainty
from d3roc.noise.model import labels_for, wrap_native

DRAWS = 16
SHOWN_AHEAD = 10


def summarize(
    search: Search, groups: dict[str, list[str]], has_tried_terms: bool, learned: Learned | None
) -> Identification:
    """`groups` has the numbers that each of the user's names stands for.

    The parameters and their errors are the plain fit's, also with learned terms.
    """
    coordinates, point, fit_data = search.coordinates, search.point, search.fit_data
    first, is_dynamic = coordinates.first, point.is_free & coordinates.where(*DYNAMICS)
    ahead, judge = search.ahead, search.judge(fit_data)
    folds = Folds(judge.expand(point.t, point.is_free if ahead == 1 else is_dynamic), coordinates)
    covariance = np.zeros((len(point.t),) * 2)
    if len(which := folds.expansion.which):
        covariance[np.ix_(which, which)] = folds.covariance()
    if search.pooled:
        covariance += np.diag(np.maximum(search.pooled.variances - np.diag(covariance), 0))
    errors = np.sqrt(np.diag(covariance)) * coordinates.knees * np.cosh(point.t)

    plain = coordinates.hypothesis(point.t)
    final = learned.learner.search if learned else search
    fit_data, fitted = final.fit_data, final.coordinates.hypothesis(final.point.t)
    fitted = replace(fitted, drift=(drift := np.maximum(fitted.drift, final.least_drift)))
    names = list(first.sensors.model.parameter_values())
    model = fitted.python_model()
    states, whitened, _ = fit_data.smooth(fitted.native())
    is_constant, dt = coordinates.where(Kind.CONSTANT), model.dt or 1.0
    unknown = [names[i] for i in coordinates.places[is_constant]]
    guesses = dict(
        zip(unknown, first.constants[coordinates.places[is_constant]].tolist(), strict=True)
    )
    correlation = correlate_with_commands(
        np.where(fit_data.counts, whitened, np.nan),
        fit_data.controls,
        fit_data.recording.follows,
        first.sensors,
    )
    inputs, draws = measured_inputs(model, fit_data.recording), _draws(search, covariance)
    delay_steps = shared_if_alike(
        np.add(fit_data.delay_steps, round(fit_data.recording.delay / dt))
    )
    sensors = _sensors(final, fitted, model, whitened)
    doubt = ParameterUncertainty(guesses, draws)
    fit = Identification(
        parameters=_grouped(
            groups, model, dict(zip(names, fitted.constants.tolist(), strict=True))
        ),
        errors=_grouped(
            groups, model, dict(zip(unknown, errors[is_constant].tolist(), strict=True))
        ),
        model=model,
        noise=wrap_native(fitted.noise(labels_for(model))),
        sensors=sensors,
        lags=fitted.lags * dt,
        drift=drift,
        gains=fitted.gains,
        offsets=fitted.offsets,
        delay_steps=delay_steps,
        actuator_errors={
            name: unit * errors[coordinates.where(kind)]
            for name, kind, unit in [
                ("lags", Kind.LAG, dt),
                ("gains", Kind.GAIN, 1),
                ("offsets", Kind.OFFSET, 1),
            ]
        },
        ahead=ahead,
        held_out=_held_out(final, drift, draws, learned),
        conditions=conditions_of(model, states, fit_data.controls, inputs),
        doubt=doubt,
        warnings=(
            *search.warnings,
            *search.divergences,
            *broken_by_jumps(search),
            *faults(model, doubt, states.std(axis=0) + 1e-100),
        )
        if isinstance(model, BlackBox)
        else (
            *column_faults(
                search.fit_data,
                replace(plain, drift=np.maximum(plain.drift, search.least_drift)),
                model,
            ),
            *search.warnings,
            *search.divergences,
            *implausible(search, errors),
            *reversed_commands(fit_data, fitted, model, states) * (search.agreeing > 1),
            *broken_by_jumps(search),
            *lacks_states(search.fit_data, plain, model, len(guesses)),
            *_warnings(search, folds),
        ),
        notes=(
            f"{len(fit_data):,} rows were fitted, "
            + ("as free runs." if ahead is None else f"judged {ahead} step(s) ahead."),
            f"The subspace fit has chosen {model.hidden_states} hidden state(s)."
            if isinstance(model, BlackBox)
            else f"{search.agreeing} of {search.starts} starts reached the best optimum.",
            *(
                _notes_on_terms(learned, sensors)
                if has_tried_terms
                else hint_at_terms(fit_data, fitted, coordinates.scales, states)
            ),
            *_notes_on_timing(sensors, delay_steps),
            *_notes_on_limits(model, fitted),
            *[f"{search.outliers} outlier(s), such as spikes or jumps, were left out."]
            * (search.outliers > 0),
            f"The innovations correlate with past commands by at most {correlation.size:.2f}.",
            *_notes_on_series(model, fit_data.recording),
        ),
        measured_inputs=tuple(own_parameters(model, fit_data.recording.parameters)),
        rate_limits=fitted.rate_limits / dt if np.isfinite(fitted.rate_limits).any() else None,
        saturation=fitted.saturation if np.isfinite(fitted.saturation).any() else None,
        correction=learned.correction if learned else None,
        terms=learned.terms if learned else (),
    )
    misfit = missing_dynamics(fit_data, fit.system.replace(delay_steps=0), not has_tried_terms)
    return replace(fit, warnings=(*fit.warnings, misfit)) if misfit else fit


def _notes_on_terms(learned: Learned | None, sensors: Sensors) -> list[str]:
    if learned is None:
        return ["No learned term clearly predicts held-out rows better, so none was added."]
    shares = ", ".join(
        f"{s:.2f} for {n}" for n, s in zip(sensors.names, learned.shares, strict=True)
    )
    return [
        f"With the learned terms, the errors {AHEAD} steps ahead are these shares "
        f"of the plain fit's: {shares}. Outside the logs the terms fade, and the noise widens."
    ]


def _notes_on_timing(sensors: Sensors, delays: Delays) -> list[str]:
    notes = [
        f"The readings of {name} arrive {age:.3g} s late, which the filter allows for."
        for name, age in zip(sensors.names, sensors.latency, strict=True)
        if age > 0
    ]
    if isinstance(delays, int):
        return [f"Commands act {delays} step(s) after they are sent."] * (delays > 0) + notes
    pairs = zip(sensors.model.control_names, delays, strict=True)
    return [f"{name} acts {steps} step(s) after it is sent." for name, steps in pairs] + notes


def _notes_on_limits(model: Model, fitted: Hypothesis) -> list[str]:
    notes = []
    rates = fitted.rate_limits / (model.dt or 1.0)
    for name, rate, ends in zip(model.control_names, rates, fitted.saturation.T, strict=True):
        found = [f"changes by at most {rate:.3g} a second"] * bool(np.isfinite(rate))
        if clips := [f"{each:.3g}" for each in ends if np.isfinite(each)]:
            found.append(f"saturates at {' and '.join(clips)}")
        if found:
            notes.append(f"The actuator of {name} {', and '.join(found)}. Plans keep to that.")
    return notes


def _notes_on_series(model: Model, recording: Recording) -> list[str]:
    own = own_parameters(model, recording.parameters)
    return [
        f"{name} was read from the log by row. Give it to each step; its default is now its median."
        if name in own
        else f"The log's {name} is no parameter of the model, so the fit has not used it."
        for name in recording.parameters
    ]


def _grouped(
    groups: dict[str, list[str]], model: Model, numbers: dict[str, float]
) -> dict[str, Any]:
    def joined(name: str, entries: list[str]) -> Any:
        values = np.array([numbers[each] for each in entries])
        if "[" in name or "[" not in entries[0]:
            return values.item()
        return values.reshape(model.n, -1) if "," in entries[0] else values

    return {name: joined(name, entries) for name, entries in groups.items()}


def _sensors(search: Search, fitted: Hypothesis, model: Model, whitened: Array) -> Sensors:
    """With the logs' own rhythm, and a gate wide enough for their tails."""
    coordinates, given = search.coordinates, fitted.sensors
    sigma, is_sensor = fitted.sigma.copy(), coordinates.where(Kind.SENSOR)
    sigma[coordinates.places[is_sensor & (search.point.t <= 0)]] = 0
    every = [int(np.median(np.diff(np.flatnonzero(column)))) for column in search.fit_data.counts.T]
    tail = float(np.nanquantile(np.abs(whitened[search.fit_data.counts]), 0.999))
    gate = None if given.gate is None else max(given.gate, 1.25 * tail)
    latency = np.round(fitted.latency, 9) * (model.dt or 1.0)
    return given.replace(model=model, sigma=sigma, every=every, gate=gate, latency=latency)


def _held_out(search: Search, drift: Array, draws: Array, learned: Learned | None) -> Validation:
    coordinates, fit_data, point = search.coordinates, search.fit_data, search.point
    split = len(fit_data) * 4 // 5
    if learned:
        t = learned.learner.fitted_on(fit_data.part(slice(split)))
    else:
        judge = search.judge(fit_data.part(slice(split)))
        if search.ahead != 1:
            point = replace(point, is_free=point.is_free & coordinates.where(*DYNAMICS))
        t = minimize(judge, point, ROUGH * judge.size).point.t
    fitted = replace(coordinates.hypothesis(t), drift=drift)
    constants = np.tile(fitted.constants, (len(draws), 1))
    constants[:, coordinates.places[coordinates.where(Kind.CONSTANT)]] = draws
    others = [replace(fitted, constants=each).native() for each in constants if draws.size]
    # The filter forgets at the start of each stretch, so the earlier ones do not matter.
    first = max(each.rows.start for each in fit_data.stretches if each.rows.start <= split)
    last_part, sensors = fit_data.part(slice(first, None)), coordinates.first.sensors
    whole = validate(last_part, fitted.native(), sensors, SHOWN_AHEAD, others)
    whole = replace(whole, times=whole.times + first * (sensors.model.dt or 1.0))
    series = {
        name: getattr(whole, name)[split - first :]
        for name in ("times", "measured", "predicted", "deviations")
    }
    return replace(whole, **series)


def _draws(search: Search, covariance: Array) -> Array:
    """Of the unknown numbers, in opposite pairs."""
    coordinates = search.coordinates
    own = np.flatnonzero(coordinates.where(Kind.CONSTANT))
    spectrum, axes = np.linalg.eigh(covariance[np.ix_(own, own)])
    steps = (
        np.random.default_rng(0).standard_normal((DRAWS // 2, len(own)))
        @ (axes * np.sqrt(spectrum.clip(0))).T
    )
    t = search.point.t[own] + np.stack([steps, -steps], axis=1).reshape(DRAWS, len(own))
    draws: Array = coordinates.knees[own] * np.sinh(
        t.clip(coordinates.low[own], coordinates.high[own])
    )
    return draws


def _warnings(search: Search, folds: Folds) -> list[str]:
    coordinates, t, found = search.coordinates, search.point.t, inseparable(search, folds)
    is_at_bound = np.minimum(t - coordinates.low, coordinates.high - t) < 1e-6
    for i, unknown in enumerate(coordinates.unknowns):
        side = int(t[i] > coordinates.high[i] - 1e-6)
        cause = " That is all that the integrator can follow: give the model more substeps." * (
            unknown.bounds[side] != unknown.given[side]
        )
        if is_at_bound[i]:
            found.append(
                f"{name_of(search, i)} ended at its bound, {unknown.bounds[side]:.4g}, so its "
                f"error means little.{cause}"
            )
    for i, (low, high) in search.pooled.ranges.items() if search.pooled else ():
        found.append(
            f"The runs disagree about {name_of(search, i)}, from {low:.3g} to {high:.3g}. So "
            "each run counts about alike for it."
        )
    if search.agreeing < 2:
        found.append(
            f"The starts disagree: only one of {search.starts} reached this optimum, so there may "
            "be a better one. Give closer guesses, or bounds."
        )
    if not search.has_converged:
        found.append(
            "The fit was still improving when it stopped. Give closer guesses, or fewer unknowns."
        )
    return found
