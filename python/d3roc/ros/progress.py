"""Whether the robot is on its way, has arrived, is held or is blocked."""

from enum import Enum

from d3roc._checks import Array
from d3roc.control import Plan
from d3roc.ros.poses import Poses
from d3roc.ros.settings import Settings

# It stands while it moves less than its speed covers in so many seconds, and turns less than this.
LEAST_TRAVEL, LEAST_TURN = 0.5, 0.5
# In seconds: how long it stands before that is reported, or settles before it has arrived anyway.
PATIENCE = 2.0
# Of the tolerances. A plan that would move less than this has settled.
SETTLED = 0.05


class State(Enum):
    DRIVING = "driving"
    ARRIVED = "arrived"
    HELD = "held: the commands do not move the robot. Check its emergency stop and its mux"
    BLOCKED = "blocked: it finds no way on. Clear the path, or send another"


class Progress:
    """It lasts from one task to the next, or a planner that replans would hide a blocked robot."""

    def __init__(self, poses: Poses, period: float) -> None:
        self._poses, self._period = poses, period
        self._anchor: Array | None = None
        self._has_arrived = False
        self.standing = 0.0  # seconds of steering without moving

    def judge(self, plan: Plan, end: Array | None, speed: float, settings: Settings) -> State:
        """`end` is the state to arrive at, once the path has been driven to its end."""
        x, separation = plan.x[0], self._poses.separation
        distance, turn = separation(x, x if self._anchor is None else self._anchor)
        if self._anchor is None or distance > LEAST_TRAVEL * speed or turn > LEAST_TURN:
            self._anchor, self.standing = x, 0.0
        self.standing += self._period

        def is_within(state: Array, share: float) -> bool:
            distance, turn = separation(x, state)
            return (
                distance <= share * settings.xy_goal_tolerance
                and turn <= share * settings.yaw_goal_tolerance
            )

        has_settled = (
            self._has_arrived or is_within(plan.x[-1], SETTLED) or self.standing > PATIENCE
        )
        self._has_arrived = end is not None and is_within(end, 1) and has_settled
        if self._has_arrived:
            self.standing = 0.0
            return State.ARRIVED
        if self.standing <= PATIENCE:
            return State.DRIVING
        distance, turn = separation(x, plan.x[-1])
        is_trying = distance > speed * self._period * len(plan.u) / 4 or turn > LEAST_TURN
        return State.HELD if is_trying else State.BLOCKED
