"""What may be wrong with a linear model that was fitted whole."""

import numpy as np

from d3roc._checks import Array
from d3roc.identification.black_box.subspace import fit_subspace
from d3roc.identification.coordinates import Kind, Point
from d3roc.identification.fit_data import FitData
from d3roc.identification.hypothesis import Hypothesis
from d3roc.identification.learning.motion import driven_commands
from d3roc.identification.search import ROUGH, Search
from d3roc.models import Linear, Model
from d3roc.models.uncertainty import ParameterUncertainty

# A growth in a step that no plan would notice, and the loss in nats that a repair may cost.
NEGLIGIBLE_GROWTH, BY_CHANCE = 1e-4, 5.0
UNSEEN = 1e-3  # of a mode, between signals of unit spread
RESPONSE_STEPS, UNSURE = 20, 0.5
SMALL = 1e-4
MORE_STATES_GAIN, OTHER_RESPONSE = 0.05, 0.1  # nats a reading, and a share of the step responses
FEW = 0.05  # of the readings


def stabilize(search: Search) -> None:
    """Pulls unstable poles onto the unit circle, unless the logs speak against that.

    An integrator's pole falls outside it by chance in half of all logs.
    """
    coordinates, point = search.coordinates, search.point
    is_entry = coordinates.where(Kind.CONSTANT)
    t, fitted = point.t.copy(), search.likelihood.losses([point.t])[0]
    if not len(_excess_growth(search, t)[0]):
        return
    information = search.likelihood.expand(t, is_entry).informations.sum(axis=0)
    covariance = np.linalg.inv(information + np.diag(coordinates.widths[is_entry] ** -2.0))
    for _ in range(5):
        excess, slopes = _excess_growth(search, t)
        if not len(excess):
            break
        # The likeliest change that does it, to first order.
        spread = slopes @ covariance @ slopes.T
        t[is_entry] -= covariance @ slopes.T @ np.linalg.lstsq(spread, excess, rcond=1e-10)[0]
    noise = point.is_free & ~is_entry
    found = search.optimum(search.likelihood, Point(t, noise), ROUGH)
    if found.loss < fitted + BY_CHANCE and not len(_excess_growth(search, found.point.t)[0]):
        search.point = Point(found.point.t, point.is_free)


def _excess_growth(search: Search, t: Array) -> tuple[Array, Array]:
    """Of each unstable pole's size over one, and its slopes by the entries' coordinates."""
    coordinates, n = search.coordinates, search.fit_data.model.n
    constants, is_entry = coordinates.hypothesis(t).constants, coordinates.where(Kind.CONSTANT)
    poles, right = np.linalg.eig(constants[: n * n].reshape(n, n))
    left, slopes = np.linalg.pinv(right), []
    unstable = np.flatnonzero((np.abs(poles) > 1 + NEGLIGIBLE_GROWTH) & (poles.imag >= 0))
    for i in unstable:
        by_entry = (np.outer(left[i], right[:, i]) * np.abs(poles[i]) / poles[i]).real
        whole = np.append(by_entry, np.zeros(len(constants) - n * n))
        slopes.append(whole[coordinates.places[is_entry]])
    rates = (coordinates.knees * np.cosh(t))[is_entry]
    return np.abs(poles[unstable]) - 1, np.reshape(slopes, (-1, len(rates))) * rates


def faults(model: Linear, doubt: ParameterUncertainty, spreads: Array) -> list[str]:
    """`spreads` are those of the states."""
    k, dt, found = model.n - model.hidden_states, model.dt or 1.0, []
    poles, modes = np.linalg.eig(model.A * spreads / spreads[:, None])
    if (growth := np.abs(poles).max()) > 1 + NEGLIGIBLE_GROWTH:
        found.append(
            f"The fitted model is unstable: without commands, a deviation doubles in "
            f"{dt * np.log(2) / np.log(growth):.3g} s. If the plant is not, record longer logs in "
            "which the commands vary more."
        )
    is_unseen = (np.linalg.norm(modes[:k], axis=0) < UNSEEN) & (np.abs(poles) > 0.9)
    if is_unseen.any():
        found.append(
            "The fitted model has a slow hidden mode that no reading shows, so it is not "
            "observable. Record longer logs in which the commands vary more, or add a sensor."
        )
    # To first order, since the entries are only jointly sure.
    mean = np.array([model.parameter_values()[name] for name in doubt.guesses])
    drawn = [
        model.with_parameters(dict(zip(doubt.guesses, mean + SMALL * (each - mean), strict=True)))
        for each in doubt.draws
    ]
    responses = (
        np.array([_step_responses(each.A, each.B, k) for each in [model, *drawn]])
        / spreads[:k, None]
    )
    # The draws are in opposite pairs.
    own, changes = responses[0], (responses[1::2] - responses[2::2]) / (2 * SMALL)
    errors = np.sqrt(np.mean(np.sum(changes**2, axis=(1, 2)), axis=0))
    for name, error, size in zip(
        model.control_names, errors, np.linalg.norm(own, axis=(0, 1)), strict=True
    ):
        if not error < UNSURE * size:
            found.append(
                f"The logs do not show what {name} does. It may have no effect within "
                f"{RESPONSE_STEPS} steps, or vary too little apart from feedback. Record logs with "
                "set-point changes, or with a small random signal added to it."
            )
    return found


def _step_responses(a: Array, b: Array, k: int) -> Array:
    """(steps, k, m)."""
    responses = [b]
    for _ in range(RESPONSE_STEPS - 1):
        responses.append(a @ responses[-1] + b)
    return np.array(responses)[:, :k]


def lacks_states(fit_data: FitData, fitted: Hypothesis, model: Model, unknowns: int) -> list[str]:
    """For a `Linear` that was fitted whole, and has only its readings for states.

    States that only shape the noise do not count, since the fit's memory stands in for those.
    """
    recording, k = fit_data.recording, model.n
    is_blank = (
        isinstance(model, Linear) and unknowns >= k**2 and fitted.sensors.states == tuple(range(k))
    )
    if not is_blank or fitted.latency.any() or np.isnan(recording.measurements).mean() > FEW:
        return []
    assert isinstance(model, Linear)
    try:
        fits = fit_subspace(recording.replace(controls=driven_commands(fit_data, fitted)), False)
    except ValueError:  # too few rows to tell
        return []
    best = min(fits, key=lambda each: each.loss)
    own, other = (
        _step_responses(a, b, k) / best.spreads[:k, None] * best.spreads[len(best.a) :]
        for a, b in [(model.A, model.B), (best.a, best.b)]
    )
    differs = np.linalg.norm(own - other) > OTHER_RESPONSE * np.linalg.norm(other)
    if not (differs and fits[0].loss - best.loss > MORE_STATES_GAIN * k):
        return []
    return [
        f"The logs show {len(best.a) - k} state(s) more than this model has, and a controller "
        "without them may be unstable. Use a BlackBox, which adds hidden states."
    ]
