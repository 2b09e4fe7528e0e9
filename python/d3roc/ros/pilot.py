"""From readings, as they arrive, to a command for each period. It knows no messages."""

import math

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._checks import Array
from d3roc.control import Controller, Path, Plan

# Of a reading's typical interval. One message may be lost, and the robot still stops within three.
PATIENCE = 2.5
SETTLING_STEPS = 200
# In a second. A fitted offset always moves the model a little.
MOST_CREEP = 0.05


class Pilot:
    """Times are in seconds, on any one clock."""

    def __init__(self, controller: Controller, safe: ArrayLike, timeout: float | None) -> None:
        self.controller, problem = controller, controller.problem
        model, sensors = problem.model, problem.sensors
        if model.dt is None:
            raise ValueError("the controller's model has no dt, so the node has no period")
        self.period = model.dt
        self.safe = np.broadcast_to(_checks.shaped(safe, "safe", (model.m,), ()), model.m)
        every = np.ones(model.n) if sensors is None else np.broadcast_to(sensors.every, sensors.k)
        self.timeouts = PATIENCE * model.dt * every
        if timeout is not None:
            self.timeouts[:] = _checks.number(timeout, "timeout")
        self._values, self._heard = np.full(len(every), np.nan), np.full(len(every), -np.inf)
        self._is_new = np.zeros(len(every), dtype=bool)
        self._is_slow, self._needs_motion = every > 1, np.zeros(len(every), dtype=bool)
        self._motion = np.zeros(len(every))  # since each reading, in units of what causes one
        self._stepped: float | None = None
        self.estimate: Array | None = None
        self.sent: Array = self.safe

    def hear(self, position: int, value: float, now: float) -> None:
        self._values[position], self._heard[position], self._is_new[position] = value, now, True
        self._motion[position] = 0

    def expect_only_in_motion(self, positions: list[int]) -> None:
        """For a localiser, which says nothing while the robot stands."""
        self._needs_motion[positions] = self._is_slow[positions]

    def needs_motion(self, position: int) -> bool:
        return bool(self._needs_motion[position])

    def move(self, amount: float) -> None:
        self._motion += amount

    def silent(self, now: float) -> list[int]:
        """A clock that has jumped back leaves all readings out of date."""
        return np.flatnonzero((now >= self._deadlines()) | (now < self._heard)).tolist()

    def time_left(self, now: float) -> float:
        """Until a reading is overdue."""
        return float(self._deadlines().min() - now)

    def _deadlines(self) -> Array:
        may_wait = self._needs_motion & (self._motion < PATIENCE) & np.isfinite(self._heard)
        return np.where(may_wait, np.inf, self._heard + self.timeouts)

    def step(self, reference: Path | Array | None, points: Array | None, now: float) -> Plan | None:
        """None if there is nothing new to plan from. After a stop, it is told what was sent."""
        has_sensors = self.controller.problem.sensors is not None
        if self._stepped is not None and now <= self._stepped:
            self.forget()
        if not (has_sensors or self._is_new.any()):
            return None
        plan = self.controller.step(
            None if has_sensors else self._values,
            measurement=np.where(self._is_new, self._values, np.nan) if has_sensors else None,
            reference=reference,
            points=points,
            applied=self.sent,
            elapsed=None if self._stepped is None else now - self._stepped,
        )
        self._is_new[:], self._stepped = False, now
        if plan.ok:
            self.estimate = plan.x[0]
        else:
            self.forget()
        return plan

    def as_read(self, x: Array) -> Array:
        """The state x, with the last readings in place of what they read at each step."""
        sensors, seen = self.controller.problem.sensors, x.copy()
        for position, state in enumerate(sensors.states if sensors else ()):
            if not self._is_slow[position]:
                seen[state] = self._values[position]
        return seen

    def forget(self) -> None:
        self.controller.restart()
        sensors, lacking = self.controller.problem.sensors, self._needs_motion & ~self._is_new
        if sensors and lacking.any():  # the estimate is newer than a localiser's last fix
            if self.estimate is not None:
                self._values[lacking] = sensors.measure(self.estimate)[lacking]
            self._is_new |= lacking
        self._stepped = self.estimate = None

    def safe_command_stops(self) -> bool:
        """Whether the robot comes to rest under it. A car that does not brake rolls on."""
        problem = self.controller.problem
        model, gains, offsets = problem.model, problem.gains, problem.offsets
        acting = self.safe * (1 if gains is None else gains) + (0 if offsets is None else offsets)
        x = moved = np.full(model.n, 0.5)
        with np.errstate(all="ignore"):
            for _ in range(SETTLING_STEPS):
                x, moved = moved, model.step(moved, acting)
                if not np.isfinite(moved).all():
                    return False
        return math.dist(x, moved) < MOST_CREEP * self.period
