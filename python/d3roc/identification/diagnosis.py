"""How the innovations go with past commands, and the conditions that a fit has seen."""

from dataclasses import dataclass

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.models import Model, Sensors

PAST_STEPS = 8
SURE = 5.0  # standard errors
NEGLIGIBLE = 0.05  # of the predicted size: all that a log without noise leaves
# Of the rows, beyond a range by this share of its width.
OUTSIDE = 0.1


@dataclass(frozen=True)
class InputCorrelation:
    """The strongest correlation of a sensor's innovations with a past command, or its change."""

    size: float
    errors: float  # standard errors
    sensor: str
    control: str
    steps: int


def correlate_with_commands(
    whitened: Array, controls: Array, follows: Flags, sensors: Sensors
) -> InputCorrelation:
    stretch, m = np.cumsum(~follows), controls.shape[1]
    signals = np.hstack(
        [controls, np.diff(controls, axis=0, prepend=controls[:1]) * follows[:, None]]
    )
    best = InputCorrelation(0, 0, "", "", 0)
    for name, column in zip(sensors.names, whitened.T, strict=True):
        for steps in range(1, PAST_STEPS + 1):
            rows = np.flatnonzero(
                np.isfinite(column[steps:]) & (stretch[steps:] == stretch[:-steps])
            )
            if len(rows) < 10 or column[rows + steps].std() < NEGLIGIBLE:
                continue
            now, past = column[rows + steps].clip(-4, 4), signals[rows] - signals[rows].mean(axis=0)
            now -= now.mean()
            sizes = np.abs(now @ past) / np.maximum(
                np.linalg.norm(now) * np.linalg.norm(past, axis=0), 1e-150
            )
            j = int(np.argmax(sizes))
            if (errors := sizes[j] * np.sqrt(len(rows))) > best.errors:
                best = InputCorrelation(
                    float(sizes[j]), errors, name, sensors.model.control_names[j % m], steps
                )
    return best


def moving_states(model: Model, states: Array, controls: Array) -> Flags:
    """Those that the motion depends on, as it does not on a position."""
    rows = np.linspace(0, len(states) - 1, 20, dtype=int)
    x, u = states[rows], controls[rows]
    sizes = 0.01 * np.ptp(np.quantile(states, [0.002, 0.998], axis=0), axis=0)
    changes = [model.step(x + shift, u) - model.step(x, u) - shift for shift in np.diag(sizes)]
    is_moving: Flags = np.abs(changes).max(axis=(1, 2)) > 1e-7 * sizes
    return is_moving


def conditions_of(
    model: Model, states: Array, controls: Array, inputs: dict[str, Array]
) -> dict[str, tuple[float, float]]:
    """The range of each control, measured input, and state that the motion depends on."""
    turning = [*model.angles, *(i for parts in model.quaternions for i in parts)]
    has_range = np.append(moving_states(model, states, controls), np.ones(model.m, dtype=bool))
    has_range[turning] = False
    lows, highs = np.quantile(np.c_[states, controls], [0.002, 0.998], axis=0).tolist()
    ranges = {
        name: (lows[i], highs[i])
        for i, name in enumerate(model.state_names + model.control_names)
        if has_range[i]
    }
    return ranges | {name: (float(own.min()), float(own.max())) for name, own in inputs.items()}


def departures(
    ranges: dict[str, tuple[float, float]],
    model: Model,
    states: Array,
    controls: Array,
    inputs: dict[str, Array],
) -> str | None:
    columns, found = (
        dict(zip(model.state_names + model.control_names, np.c_[states, controls].T, strict=True))
        | inputs,
        [],
    )
    for name, (low, high) in ranges.items():
        if name not in columns:
            found.append(f"it lacks the measured input {name}, so read that with parameters=")
            continue
        column, slack = columns[name], OUTSIDE * (high - low) + 1e-9 * abs(high)
        if (share := np.mean((column < low - slack) | (column > high + slack))) > OUTSIDE:
            found.append(f"{name} is outside {low:.3g} to {high:.3g} in {share:.0%} of the rows")
    if not found:
        return None
    return (
        f"This log has left the fit's conditions: {'; '.join(found)}. The predictions and their "
        f"bands may not hold there."
    )
