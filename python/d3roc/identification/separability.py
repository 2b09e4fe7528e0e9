"""Numbers that the logged motions cannot tell apart, and the motion that would."""

import numpy as np

from d3roc._checks import Array, Flags, Indices
from d3roc.identification.coordinates import DYNAMICS, Kind
from d3roc.identification.search import Search
from d3roc.identification.selection import Folds

# Of a parameter's variance, over what it would be if the others were known.
INFLATED = 1000.0
FAR_FROM_GUESS = 1.0  # in a coordinate: a factor of e
STEADY = 0.03  # of a command's mean: a spread that is as good as none
POINTS = 200


def name_of(search: Search, i: int) -> str:
    model, coordinates = search.fit_data.model, search.coordinates
    kind, place = Kind(coordinates.kinds[i]), int(coordinates.places[i])
    if kind is Kind.CONSTANT:
        return list(model.parameter_values())[place]
    return f"the {kind.name.lower()} of {model.control_names[place]}"


def inseparable(search: Search, folds: Folds) -> list[str]:
    coordinates, own = (
        search.coordinates,
        search.coordinates.where(*DYNAMICS)[folds.expansion.which],
    )
    which, information = folds.expansion.which[own], folds.expansion.informations.sum(axis=0)
    information = information[own][:, own]
    is_idle = np.diag(information) < coordinates.widths[which] ** -2.0
    notes = [
        f"The fit has moved {name_of(search, i)} far from its guess, to where it has no effect. "
        "Check the signs and the units of the columns that it links."
        if abs(search.point.t[i] - coordinates.nominal[i]) > FAR_FROM_GUESS
        else f"The logs say nothing of {name_of(search, i)}, so it stays near its guess."
        for i in which[is_idle]
    ]
    mixed = which[~is_idle][_inflations(information[~is_idle][:, ~is_idle]) > INFLATED]
    if len(mixed) > 1:
        notes.append(
            f"The logs can hardly tell {', '.join(name_of(search, i) for i in mixed)} apart. "
            "Predictions like the logs' hold, but each value alone may not. "
            + _remedy(search, mixed)
        )
    return notes + _behind_steady_commands(search, np.setdiff1d(which[~is_idle], mixed))


def _inflations(information: Array) -> Array:
    units = np.maximum(np.diag(information), 1e-300) ** -0.5
    spectrum, axes = np.linalg.eigh(information * np.outer(units, units))
    inflations: Array = (axes**2 / np.maximum(spectrum, 1e-12)).sum(axis=1)
    return inflations


def _behind_steady_commands(search: Search, fitted: Indices) -> list[str]:
    """The search leaves out an offset that a parameter mimics, whose error then looks small."""
    coordinates, controls, notes = search.coordinates, search.fit_data.controls, []
    constants = fitted[coordinates.kinds[fitted] == Kind.CONSTANT]
    offsets = np.flatnonzero(coordinates.where(Kind.OFFSET))
    is_steady = controls.std(axis=0) < STEADY * np.abs(controls.mean(axis=0))
    for j in np.flatnonzero(
        is_steady & search.is_actuator[offsets] & ~search.point.is_free[offsets]
    ):
        is_wanted: Flags = np.isin(np.arange(len(search.point.t)), [*constants, offsets[j]])
        information = search.likelihood.expand(search.point.t, is_wanted).informations.sum(axis=0)
        if len(mixed := constants[_inflations(information)[:-1] > INFLATED]):
            name = search.fit_data.model.control_names[j]
            notes.append(
                f"{name} stays near {controls[:, j].mean():.3g} in these logs, so they cannot tell "
                f"{', '.join(name_of(search, i) for i in mixed)} from an offset of that command. "
                f"The fit assumes none, and its error is too small if there is one. Log motions in "
                f"which {name} takes other values too."
            )
    return notes


def _remedy(search: Search, mixed: Indices) -> str:
    """It tries a wider range of each state and command, on the slopes of one step of the model."""
    fit_data, coordinates = search.fit_data, search.coordinates
    if len(lags := mixed[coordinates.kinds[mixed] == Kind.LAG]):
        name = fit_data.model.control_names[coordinates.places[lags[0]]]
        return f"Fix one of them, or log faster changes of {name}."
    assert fit_data.states is not None
    rows = np.linspace(0, len(fit_data) - 1, POINTS, dtype=int)
    points, rng = np.c_[fit_data.states, fit_data.controls][rows], np.random.default_rng(0)
    if (logged := _collinearity(search, mixed, points)) < INFLATED / 30:
        return "No sensor shows where they differ: fix one of them, or measure another state."
    tried = []
    for i, column in enumerate(points.T):
        wider = points.copy()
        wider[:, i] += max(3 * column.std(), abs(column.mean()) * 0.8) * rng.uniform(-1, 1, POINTS)
        tried.append(_collinearity(search, mixed, wider))
    if not min(tried) < logged / 5:
        return "They act alike in every motion of this model, so fix one of them."
    name = (fit_data.model.state_names + fit_data.model.control_names)[np.argmin(tried)]
    return f"Fix one of them, or log motions in which {name} covers a wider range."


def _collinearity(search: Search, mixed: Indices, points: Array) -> float:
    n = search.fit_data.model.n

    def after(t: Array) -> Array:
        own = search.coordinates.hypothesis(t)
        acting = np.ascontiguousarray(points[:, n:] * own.gains + own.offsets)
        return own.model().step(points[:, :n].copy(), acting, 1.0, None).reshape(-1, n)

    t, steps = search.point.t, 1e-4 * np.eye(len(search.point.t))[mixed]
    slopes = np.nan_to_num(
        [after(t + each) - after(t - each) for each in steps], posinf=0, neginf=0
    )
    # Each state by its own size, but rounding must not count as a slope.
    sizes = np.abs(slopes).max(axis=(0, 1))
    slopes *= (sizes > 1e-12 * np.abs(points[:, :n]).max(axis=0)) / np.maximum(sizes, 1e-300)
    rows = slopes.reshape(len(mixed), -1)
    return min(float(_inflations(rows @ rows.T).max()), 1e6)
