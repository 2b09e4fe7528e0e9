"""The steps after which commands act: one number, or one for each control."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._checks import Array

Delays = int | tuple[int, ...]


def checked_delays(given: int | Sequence[int], m: int, most: int) -> Delays:
    if np.ndim(given) == 0:
        return _checks.whole(given, "delay_steps", 0, most)
    if np.shape(given) != (m,):
        raise ValueError(f"delay_steps must be one number, or one for each of the {m} controls")
    return tuple(_checks.whole(each, "delay_steps", 0, most) for each in np.asarray(given).tolist())


def shared_if_alike(delays: ArrayLike) -> Delays:
    each = tuple(np.atleast_1d(delays).tolist())
    return each if len(set(each)) > 1 else int(each[0])


def whole_steps(steps: Array) -> list[int]:
    """Rounded up, but not for what a division by dt has added."""
    whole: list[int] = np.ceil(np.minimum(steps, 1e6) - 1e-9).astype(int).tolist()
    return whole


def longest(delays: Delays) -> int:
    return delays if isinstance(delays, int) else max(delays)


def delayed(commands: Array, delays: Delays, sign: int = 1) -> Array:
    """Each column moved down by its delay, or with a sign of -1 up. The end rows are held."""
    rows = np.arange(len(commands))[:, None] - sign * np.broadcast_to(delays, commands.shape[1])
    return np.take_along_axis(commands, rows.clip(0, len(commands) - 1), axis=0)
