"""What is known of a robot from its sensors."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from d3roc import _core
from d3roc._checks import Array, Flags, Indices
from d3roc.system import System


@dataclass(frozen=True, eq=False)
class Belief:
    """The filter's estimate, and what became of each reading.

    From `Estimator.smooth`, each array has a further first axis for the rows.

    Attributes:
        x, covariance: The state (n,), and the covariance of its error (n, n).
        disturbance: (c,): the persistent part of the noise.
        actuators: (m,): how far each has followed its commands; NaN for one without a lag.
        offsets: (m,): how far each control's offset has drifted.
        innovation: (k,): each reading less its prediction; NaN where there was none.
        whitened: (k,): the same, made standard normal and independent if the filter is right. NaN
            also for an outlier, and for a first one from an unknown start.
        rejected: (k,): whether the reading was left out. `Plan.faults` says why.
        silence: (k,): steps since a reading of each sensor was last used.
        scale: (k,): the size of its recent innovations, as a multiple of the predicted.
        parameters, parameter_errors: Those that vary, and their standard deviations, by name.
        is_guess: No start was given, and the readings have yet to show some state, such as a
            heading. Commands rest on a guess meanwhile.
    """

    x: Array
    covariance: Array = field(repr=False)
    disturbance: Array = field(repr=False)
    actuators: Array = field(repr=False)
    offsets: Array = field(repr=False)
    innovation: Array
    whitened: Array = field(repr=False)
    rejected: Flags
    silence: Indices
    scale: Array = field(repr=False)
    parameters: dict[str, Any] = field(default_factory=dict, repr=False)
    parameter_errors: dict[str, Any] = field(default_factory=dict, repr=False)
    is_guess: Any = field(default=False, repr=False)

    def __getitem__(self, rows: int | slice | Indices | Flags) -> "Belief":
        if self.x.ndim == 1:
            raise TypeError("this belief is of one step, and has no rows")
        return combine([self], lambda arrays: arrays[0][rows])


def combine(beliefs: list[Belief], join: Callable[[list[Any]], Any]) -> Belief:
    """Each array of the result is `join` of the beliefs' own."""

    def joined(parts: list[Any]) -> Any:
        if not isinstance(parts[0], dict):
            return join(parts)
        return {name: join([part[name] for part in parts]) for name in parts[0]}

    return Belief(
        *(joined([getattr(one, each.name) for one in beliefs]) for each in fields(Belief))
    )


def to_beliefs(raw: "_core.RawBeliefs", system: System, rows: int | slice = slice(None)) -> Belief:
    x, covariance, hidden, disturbance = (
        each[rows] for each in (raw["x"], raw["covariance"], raw["hidden"], raw["disturbance"])
    )
    readings, n = raw["readings"][:, rows], x.shape[-1]
    actuators, offsets = parts = np.zeros((2, *x.shape[:-1], system.model.m))
    actuators.fill(np.nan)
    slot = 0
    for part, sizes in zip(parts, (system.lags, system.drift), strict=True):
        for control, size in enumerate([] if sizes is None else sizes.tolist()):
            if size > 0:
                part[..., control] = hidden[..., slot]
                slot += 1
    values, errors = {}, {}
    for i, name in enumerate(system.varying or ()):
        values[name], errors[name] = raw["parameters"][rows, i], raw["parameter_errors"][rows, i]
    return Belief(
        x,
        covariance.reshape(*x.shape, n),
        disturbance,
        actuators,
        offsets,
        readings[0],
        readings[1],
        readings[3] > 0,
        readings[4].astype(np.intp),
        readings[5],
        values,
        errors,
        raw["is_guess"][rows] > 0,
    )
