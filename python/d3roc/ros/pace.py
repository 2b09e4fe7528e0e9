"""When to step: as a reading of the position arrives, about once a period.

On a timer of its own the node would plan from readings of any age. To a filter that knows its
sensors to a millimetre, that looks like outliers.
"""

import math

# How fast two clocks may drift apart, and the seconds by which one has rather been set anew.
DRIFT, JUMP = 1e-3, 1.0
# In seconds. Stamps that differ from the time of arrival by more are on a clock of their own.
LONGEST_TRANSPORT = 0.25


class Pace:
    def __init__(self, period: float) -> None:
        self._period = period
        self._lag = math.inf  # the least by which a message has arrived after its stamp
        self._heard = self._stepped = -math.inf
        self._interval = math.inf

    def hear(self, now: float, stamp: float) -> float | None:
        """The time of the reading on the node's clock, if a step is due. No stamp is zero."""
        lag = now - stamp if stamp else 0.0
        self._lag = min(self._lag + DRIFT * abs(now - self._heard), lag)
        if lag > self._lag + JUMP:
            self._lag = lag
        time = now - lag + self._lag
        self._interval, self._heard = abs(time - self._heard), time
        is_due = time - self._stepped >= self._period - min(self._interval, self._period) / 2
        return time if is_due else None

    @property
    def clock_offset(self) -> float:
        """How far the readings' clock is ahead of the node's."""
        return -self._lag if LONGEST_TRANSPORT < abs(self._lag) < math.inf else 0.0

    def step(self, time: float) -> float:
        """Returns the seconds after which to step again without a reading."""
        self._stepped = time
        is_one_near = abs(self._heard + self._interval - time) < 1.5 * self._period
        return self._period * (1.5 if is_one_near else 1)
