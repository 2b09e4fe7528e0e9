"""What the robot is asked to do: between ROS's poses and the controller's references."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped

from d3roc._checks import Array
from d3roc.control import Path, Plan, Problem
from d3roc.data.formats.names import euler_angle


class Poses:
    """Which states a pose's x, y, z and yaw are."""

    def __init__(self, problem: Problem, states: Sequence[str] | None, speed: float) -> None:
        model, self._problem, self._speed = problem.model, problem, speed
        named = [name for name in "xyz" if name in model.state_names]
        self._states = states or (named if len(named) > 1 else range(min(model.n, 2)))
        if len(self._states) > 3:
            raise ValueError("states must name the coordinates x, y and perhaps z")
        places = self.path(np.zeros((1, 3))).positions(model)
        self.coordinates, self.heading = (
            list(places[: len(self._states)]),
            places[len(self._states) :],
        )

    def path(self, points: Array) -> Path:
        return Path(points[:, : len(self._states)], self._speed, states=self._states)

    def route(self, poses: Sequence[Any]) -> Path:
        path = self.path(np.array([_point(each.pose) for each in poses]))
        path.route(self._problem)  # which takes time, and may refuse it
        return path

    def goal(self, pose: Any) -> Array:
        """The state at rest there."""
        point, turn = _point(pose), pose.orientation
        goal = (
            self.path(np.array([point]))
            .track(self._problem, np.zeros(self._problem.model.n))
            .reference[0]
        )
        yaw = euler_angle("yaw", *np.array([turn.w, turn.x, turn.y, turn.z]))
        goal[list(self.heading)] = np.nan_to_num(yaw)
        return np.asarray(goal)

    def line(self, start: Array, end: Array) -> Path:
        return self.path(np.array([start, end])[:, self.coordinates])

    def stamped(self, x: Array, header: Any) -> Any:
        pose = PoseStamped(header=header)
        for axis, i in zip("xyz", self.coordinates, strict=False):
            setattr(pose.pose.position, axis, float(x[i]))
        for i in self.heading:
            pose.pose.orientation.w, pose.pose.orientation.z = (
                math.cos(x[i] / 2),
                math.sin(x[i] / 2),
            )
        return pose


class Task:
    """A path, or a goal. That is reached along a straight line, and then turned to.

    As a reference by itself, a far goal would be chased at full speed, and one beside a wheeled
    robot would never be reached.
    """

    def __init__(self, poses: Poses, frame: str, target: Path | Array) -> None:
        self._poses, self.frame, self._target = poses, frame.strip("/"), target
        self.reference: Path | Array | None = target if isinstance(target, Path) else None

    def start(self, x: Array) -> None:
        assert not isinstance(self._target, Path)
        self.reference = self._poses.line(x, self._target)

    def advance(self, plan: Plan) -> None:
        if isinstance(self.reference, Path) and not isinstance(self._target, Path):
            is_there = (plan.progress or 0) >= self.reference.length * (1 - 1e-9)
            self.reference = self._target if is_there else self.reference


def _point(pose: Any) -> list[float]:
    return [pose.position.x, pose.position.y, pose.position.z]
