"""When commands act, in a loop whose steps may be of any length."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from d3roc._checks import Array
from d3roc.models.delays import Delays


class Timeline:
    """Time is counted in steps of the model. `first` is what acts before any command does."""

    def __init__(self, first: Array, delays: Delays) -> None:
        self._times, self._commands, self._now = [-np.inf], [first], 0.0
        self.set_delays(delays)

    def set_delays(self, delays: Delays) -> None:
        self._delays: list[int] = np.broadcast_to(delays, len(self._commands[0])).tolist()

    def send(self, command: Array, period: float) -> Iterator[tuple[float, Array]]:
        """The pieces of the period that follows: each one's length, and the commands that act."""
        start, self._now = self._now, self._now + period
        self._times.append(start)
        self._commands.append(command)
        recent = self._times[bisect_right(self._times, start - max(self._delays)) :]
        changes = {time + delay - start for time in recent for delay in self._delays}
        edges = {each for each in changes.union(range(int(period) + 1)) if 0 <= each < period}
        for begin, end in pairwise([*sorted(edges), period]):
            yield end - begin, self._acting(start + (begin + end) / 2)

    def _acting(self, time: float) -> Array:
        rows = [bisect_right(self._times, time - delay) - 1 for delay in self._delays]
        return np.array([self._commands[row][j] for j, row in enumerate(rows)])
