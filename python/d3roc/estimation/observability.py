"""Finds the states that no sensor can reveal, however the robot moves."""

import warnings

import numpy as np

from d3roc._checks import Array
from d3roc.models import Sensors

# Of the largest singular value; the differences are a hundred times as exact.
NO_RANK = 1e-8
# Positive points, and large ones, for models that are finite only there.
RANGES = [(-1.0, 1.0), (0.1, 1.0), (1.0, 10.0), (100.0, 400.0)]
MOST_STATES = 60


def warn_of_unseen_states(sensors: Sensors, stacklevel: int) -> None:
    if unseen := unseen_states(sensors):
        warnings.warn(
            f"no sensor can reveal {', '.join(unseen)}, so the estimate there is the model's guess "
            "and its error may grow without bound. Add a sensor, or give reset(state=) the start",
            stacklevel=stacklevel + 1,
        )


def unseen_states(sensors: Sensors) -> list[str]:
    """Those that the readings along each of a few arbitrary paths leave open."""
    model, rng = sensors.model, np.random.default_rng(0)
    if len(set(sensors.states)) == model.n or model.n > MOST_STATES:
        return []
    is_unseen = None
    for low, high in RANGES:
        try:
            with np.errstate(all="ignore"):
                slopes = _slopes(
                    sensors, rng.uniform(low, high, (3 * model.n + 1, model.n + model.m))
                )
        except (ArithmeticError, ValueError):  # the model is not made for such points
            continue
        lengths = np.linalg.norm(slopes, axis=0)
        _, spectrum, axes = np.linalg.svd(slopes / np.where(lengths > 0, lengths, 1))
        is_open = np.linalg.norm(axes[spectrum <= NO_RANK * spectrum[0]], axis=0) > 1e-3
        is_unseen = is_open if is_unseen is None else is_unseen & is_open
        if not is_unseen.any():
            break
    return [] if is_unseen is None else [model.state_names[i] for i in np.flatnonzero(is_unseen)]


def _slopes(sensors: Sensors, points: Array) -> Array:
    """Of the readings by the first state. Each step has a point of its own, so none runs away."""
    model, n = sensors.model, sensors.model.n
    transition, rows = np.eye(n), []
    for x, u in zip(points[:, :n], points[:, n:], strict=True):
        for parts in map(list, model.quaternions):
            x[parts] /= np.linalg.norm(x[parts])
            rows.append(x[parts] @ transition[parts])  # its length is known
        steps = 1e-5 * np.maximum(np.abs(x), 1)
        probes, controls = (
            np.vstack([x + np.diag(steps), x - np.diag(steps)]),
            np.tile(u, (2 * n, 1)),
        )
        readings, after = sensors.measure(probes, controls), model.step(probes, controls)
        rows.extend(sensors.difference(readings[:n], readings[n:]).T / (2 * steps) @ transition)
        transition = model.difference(after[:n], after[n:]).T / (2 * steps) @ transition
        transition /= max(np.abs(transition).max(), 1e-100)
    slopes = np.array(rows)
    if not np.isfinite(slopes).all():
        raise ArithmeticError
    scaled: Array = slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-100)
    return scaled
