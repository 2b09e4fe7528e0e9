"""What the plain model's structure says of the inputs that terms may read, and of their targets."""

from dataclasses import replace

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.identification.learning.motion import Motion
from d3roc.models import Sensors

ALIKE = 0.97  # the cosine between two series
POINTS = 20


def readable_states(motion: Motion) -> Flags:
    """Those that the motion depends on, so that no term learns a track's places or bearings."""
    model, some = motion.model, motion.spread(POINTS)
    own, shifts = some.moves(), np.diag(0.01 * np.ptp(motion.x, axis=0))
    changes = np.abs([replace(some, x=some.x + each).moves() - own for each in shifts]).max(axis=1)
    depends = changes > 1e-7 * np.abs(own).max(axis=0) + 1e-12 * np.abs(some.x).max()
    depends[list(model.angles)] &= ~_world_axes(some)
    depends[[i for parts in model.quaternions for i in parts]] = False
    depends[model.n - model.hidden_states :] = False  # they have no names that a reader knows
    return np.asarray(depends.any(axis=1))


def open_components(motion: Motion, sensors: Sensors, deviations: Array, varies: Flags) -> Flags:
    """Those of the noise that may take a term. `varies` is of the commands."""
    model, some = motion.model, motion.spread(POINTS)
    parts = [i for each in model.quaternions for i in each]
    leaves_sphere = model.noise_map(some.x, some.u)[:, parts].any(axis=(0, 1))
    is_open = ~(leaves_sphere | _world_axes(some) | _integrals(motion, sensors))
    directions = motion.directions[: model.m][varies] / deviations * is_open
    return np.asarray(is_open & ~_commanded(directions))


def _world_axes(motion: Motion) -> Flags:
    """Those that a robot moves along by its heading. A term there would not turn with it."""
    model, own = motion.model, motion.moves()
    is_odd = np.zeros(model.noise_size, dtype=bool)
    for i in model.angles:
        turned = replace(motion, x=motion.x + np.pi * np.eye(model.n)[i]).moves()
        is_odd |= np.sum((own + turned) ** 2, axis=0) < 2 * (1 - ALIKE) * np.sum(own**2, axis=0)
    return is_odd


def _integrals(motion: Motion, sensors: Sensors) -> Flags:
    """Those that only integrate an unread state, as a position does a speed.

    A term there would give that speed another meaning than the cost has for it.
    """
    some, shifts = motion.spread(POINTS), np.diag(0.01 * np.ptp(motion.x, axis=0))
    readings = sensors.measure(some.x, some.u)
    is_unread = [(sensors.measure(some.x + each, some.u) == readings).all() for each in shifts]
    moves, speeds = motion.moves(), motion.x[:, is_unread]
    with np.errstate(all="ignore"):
        cosines = speeds.T @ moves / np.outer(*(np.linalg.norm(e, axis=0) for e in (speeds, moves)))
    is_itself = motion.model.noise_map(some.x[0], some.u[0])[is_unread] != 0
    return np.asarray(np.any((np.abs(cosines) > ALIKE) & ~is_itself, axis=0))


def _commanded(directions: Array) -> Flags:
    """Those that a fixed mixture of the commands moves alone, as a force moves a speed.

    A term on those commands does the same, and two ways to say it would only cancel each other.
    """
    count, rows, c = directions.shape
    columns, units = directions.reshape(count, rows * c).T, np.tile(np.eye(c), (rows, 1))
    left = units - columns @ np.linalg.lstsq(columns, units, rcond=None)[0]
    return np.asarray(np.sum(left**2, axis=0) < (1 - ALIKE**2) * rows)
