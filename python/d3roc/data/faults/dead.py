"""Columns that never change although the robot moves: a field that nothing fills in."""

from collections.abc import Sequence

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.data.faults.transitions import errors_of
from d3roc.data.recording import Recording
from d3roc.data.series import lag_one_correlation
from d3roc.models import Model

MIN_ROWS, MAX_ROWS = 30, 5000


def _is_constant(values: Array) -> Flags:
    """For each column. One with too few numbers is not."""
    has_enough = np.sum(~np.isnan(values), axis=0) >= MIN_ROWS
    constant: Flags = has_enough & (np.fmax.reduce(values) == np.fmin.reduce(values))
    return constant


def _warning(name: str, value: float, although: str) -> str:
    return (
        f"{name!r} is {value:g} throughout, although {although}. Is it a field that nothing fills?"
    )


def dead_columns(
    model: Model,
    names: Sequence[str],
    states: Array,
    controls: Array,
    changes: Array,
    follows: Flags,
) -> list[str]:
    """Those that the model contradicts."""
    is_constant, is_idle = _is_constant(states), _is_constant(controls) & ~controls.any(axis=0)
    if is_constant.all() or not (is_constant.any() or is_idle.any()):
        return []
    x, u, changes = (each[:MAX_ROWS] for each in (states, controls, changes))
    errors = errors_of(model, x, u, x + changes)
    size = np.sqrt(np.mean(errors**2, axis=0))
    found = [
        _warning(names[j], x[0, j], "the model says that it changes")
        for j in np.flatnonzero(is_constant & (size > 1e-6 * np.abs(changes).max())).tolist()
    ]
    # Noise alone does not keep a state moving one way.
    is_driven = (size > 0.8 * np.sqrt(np.mean(changes**2, axis=0))) & (size > 0)
    is_driven &= lag_one_correlation(errors, follows[:MAX_ROWS]) > 0.7
    for j in np.flatnonzero(is_idle if not is_idle.all() else []).tolist():
        with np.errstate(all="ignore"):
            effect = np.abs(
                errors_of(model, x, u + 0.01 * np.eye(model.m)[j], x + changes) - errors
            )
        if is_driven[moved := int(np.argmax(effect.mean(axis=0) / (size + 1e-300)))]:
            found.append(_warning(names[model.n + j], 0, f"{names[moved]!r} moves"))
    return found


def dead_sensors(runs: Sequence[Recording], names: Sequence[str]) -> list[str]:
    values = np.concatenate([run.measurements for run in runs])
    is_constant = _is_constant(values)
    return [
        _warning(names[j], np.nanmax(values[:, j]), "other readings change")
        for j in np.flatnonzero(is_constant if not is_constant.all() else []).tolist()
    ]
