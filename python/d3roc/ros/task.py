"""What the robot is asked to do, and the reference that this gives in the readings' frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from d3roc._checks import Array
from d3roc.control import Path, Plan
from d3roc.data.formats.names import euler_angle
from d3roc.data.formats.transforms import Transform, frame_of
from d3roc.ros.poses import Poses

# A transform that has moved no waypoint by this much leaves the path as it is.
LEAST_SHIFT = 0.002
# The cosine within which an orientation lies along a path, either way. A grid's steps are 45° off.
ALIGNED = 0.6


class Task:
    """A path, or a goal, which is reached along a straight line.

    As a reference by itself, a far goal would be chased at full speed, and one beside a wheeled
    robot would never be reached.
    """

    def __init__(self, poses: Poses, frame: str, stamped: Sequence[Any], kind: str) -> None:
        """`kind` is "goal", "path" or "action"."""
        named = [frame.strip("/")] if frame else [frame_of(each.header) for each in stamped]
        frames = set(named) - {""}
        if len(frames) > 1:
            raise ValueError(f"its poses are in several frames: {', '.join(sorted(frames))}")
        if not stamped:
            raise ValueError("the path is empty")
        given = [Transform.of(each.pose.position, each.pose.orientation) for each in stamped]
        self._points = np.array([each.translation for each in given])
        if not np.isfinite(self._points).all():
            raise ValueError("its positions must be finite, but hold NaN or infinity")
        yaws = euler_angle("yaw", *np.transpose([each.rotation for each in given]))
        self._headings = _meant_headings(self._points, yaws, trusts_last=kind != "path")
        self._poses, self.frame, self.is_goal = poses, next(iter(frames), ""), kind == "goal"
        # RViz and planners for the ground write a height of zero.
        self._keeps_height = poses.flies and not self._points[:, 2].any()
        self._height: float | None = None
        self.needs_start = self.is_goal or self._keeps_height
        self._made: tuple[Transform, Path] | None = None

    def start(self, x: Array, transform: Transform, near: float) -> None:
        """A goal within `near` is only turned to."""
        here, self.needs_start = self._poses.point(x), False
        self._height = here[2] if self._keeps_height else None
        start = transform.inverse().moved(here[None])
        size = 2 if self._keeps_height else len(self._poses.coordinates)
        if self.is_goal and np.linalg.norm((start - self._points)[0, :size]) > near:
            self._points = np.vstack([start, self._points])
            self._headings = np.r_[np.nan, self._headings]

    def path(self, transform: Transform, speed: float) -> Path:
        """The same object while nothing has changed, since a new one takes time."""
        if self._made and self._made[0] == transform and self._made[1].speed == speed:
            return self._made[1]
        points = transform.moved(self._points)
        if self._height is not None:
            points[:, 2] = self._height
        facing = np.column_stack([np.cos(self._headings), np.sin(self._headings), 0 * points[:, 0]])
        x, y, _ = transform.turned(facing).T
        path = self._poses.path(points, np.arctan2(y, x), speed)
        if self._made and self._made[1].speed == speed and _is_near(path, self._made[1]):
            path = self._made[1]
        self._made = transform, path
        return path

    def end(self, x: Array) -> Array:
        """The state x, moved to the end of the last path."""
        assert self._made is not None
        path, end = self._made[1], x.copy()
        end[self._poses.coordinates] = path.waypoints[-1]
        if path.headings is not None and not np.isnan(path.headings[-1]):
            end[self._poses.heading] = path.headings[-1]
        return end

    def distance_left(self, plan: Plan) -> float:
        assert self._made is not None
        return max(self._made[1].length - (plan.progress or 0.0), 0.0)

    def is_finished(self, plan: Plan) -> bool:
        """A turn on the spot makes a little progress too, so this allows only for rounding."""
        assert self._made is not None
        return self.distance_left(plan) <= 1e-11 * self._made[1].length


def _is_near(path: Path, other: Path) -> bool:
    changes = (path.waypoints - other.waypoints).ravel()
    if path.headings is not None and other.headings is not None:
        changes = np.r_[changes, path.headings - other.headings]
    return not (np.abs(changes) > LEAST_SHIFT).any()


def _meant_headings(points: Array, yaws: Array, trusts_last: bool) -> Array:
    """NaN for those that the planner has not set.

    NavFn leaves all but the last at zero, and Smac's point along the path, or against it where the
    robot reverses. So zeros count only on a line that they fit exactly.
    """
    steps = np.diff(points[:, 0] + 1j * points[:, 1])
    moves = steps != 0
    cosines = np.abs(np.cos(np.angle(steps) - yaws[:-1]))[moves]
    are_zero = not yaws[:-1].any()
    if are_zero:
        are_meant = len(yaws) > 2 and yaws[-1] == 0 and (cosines > 0.999).all()
    else:
        are_meant = not moves.any() or np.mean(cosines > ALIGNED) >= 0.9
    if are_meant:
        return yaws
    last = yaws[-1] if trusts_last or yaws.any() else np.nan
    return np.append(np.full(len(steps), np.nan), last)
