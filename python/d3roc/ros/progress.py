"""Whether the robot is on its way, has arrived, is held or is blocked."""

from enum import Enum

from d3roc._checks import Array
from d3roc.control import Plan
from d3roc.models import Model
from d3roc.ros.poses import Poses
from d3roc.ros.settings import Settings

# It stands while it moves less than its speed covers in so many seconds, and turns less than this.
LEAST_TRAVEL, LEAST_TURN = 0.5, 0.5
# In seconds: how long it stands before that is reported, or settles before it has arrived anyway.
PATIENCE = 3.0
# Of the tolerances. A plan that would move less than this has settled.
SETTLED = 0.05


class State(Enum):
    DRIVING = "driving"
    ARRIVED = "arrived"
    HELD = "held: the commands do not move the robot. Check its emergency stop, mux and odometry"
    BLOCKED = "blocked: it finds no way on. Clear the path, or send another"


class _Standstill:
    def __init__(self, poses: Poses) -> None:
        self._poses, self.seconds = poses, 0.0
        self._anchor: Array | None = None

    def watch(self, x: Array, speed: float, period: float) -> None:
        distance, turn = self._poses.separation(x, x if self._anchor is None else self._anchor)
        if self._anchor is None or distance > LEAST_TRAVEL * speed or turn > LEAST_TURN:
            self._anchor, self.seconds = x, 0.0
        self.seconds += period


class Progress:
    """It lasts from one task to the next, or a planner that replans would hide a blocked robot.

    It watches the readings beside the estimate. The odometry of a held robot repeats one value, so
    the filter may take it for a stuck sensor, and drive on in its mind.
    """

    def __init__(self, poses: Poses, model: Model, period: float) -> None:
        self._poses, self._model, self._period = poses, model, period
        self._estimated, self._read = _Standstill(poses), _Standstill(poses)
        self._has_arrived = False
        self.has_run_ahead = False  # the estimate has left readings that stand still

    @property
    def standing(self) -> float:
        """Seconds of steering without moving."""
        return max(self._estimated.seconds, self._read.seconds)

    def judge(
        self, plan: Plan, seen: Array, end: Array | None, speed: float, settings: Settings
    ) -> State:
        """`seen` is the state as it was read, and `end` the one to arrive at once the path ends."""
        x, separation = plan.x[0], self._poses.separation
        self._estimated.watch(x, speed, self._period)
        self._read.watch(seen, speed, self._period)

        def is_within(state: Array, share: float) -> bool:
            distance, turn = separation(x, state)
            return (
                distance <= share * settings.xy_goal_tolerance
                and turn <= share * settings.yaw_goal_tolerance
            )

        self.has_run_ahead = self._read.seconds > 2 * LEAST_TRAVEL and not is_within(seen, 1)
        is_settled = self._has_arrived or is_within(plan.x[-1], SETTLED) or self.standing > PATIENCE
        is_there = end is not None and is_within(end, 1) and not self.has_run_ahead
        self._has_arrived = is_there and is_settled
        if self._has_arrived:
            self._estimated.seconds = self._read.seconds = 0.0
            return State.ARRIVED
        if self.standing <= PATIENCE:
            return State.DRIVING
        distance, turn = separation(x, self._model.step(x, plan.u[0]))
        planned = separation(x, plan.x[-1])[0] / len(plan.u)
        is_trying = max(distance, planned) / speed + turn / LEAST_TURN > self._period / 4
        return State.HELD if is_trying or self.has_run_ahead else State.BLOCKED
