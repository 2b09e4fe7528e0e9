"""What the robot is asked to do: between ROS's poses and the controller's references."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseStamped

from d3roc._checks import Array
from d3roc.control import Path, Plan, Problem
from d3roc.data.formats.names import euler_angle


class Goal(NamedTuple):
    """The state at rest there, and the control that holds it."""

    x: Array
    u: Array


class Poses:
    """Which states a pose's x, y, z and yaw are."""

    def __init__(self, problem: Problem, states: Sequence[str] | None, speed: float) -> None:
        model, self._problem, self._speed = problem.model, problem, speed
        named = [name for name in "xyz" if name in model.state_names]
        self._states = states or (named if len(named) > 1 else range(min(model.n, 2)))
        if len(self._states) > 3:
            raise ValueError("states must name the coordinates x, y and perhaps z")
        places = self.path(np.zeros((1, 3))).positions(model)
        count, read = (
            len(self._states),
            problem.sensors.states if problem.sensors else range(model.n),
        )
        self.coordinates, self.heading = list(places[:count]), list(places[count:])
        # That of the first coordinate, or else the first.
        self.reading = read.index(places[0]) if read and places[0] in read else 0

    def path(self, points: Array) -> Path:
        return Path(points[:, : len(self._states)], self._speed, states=self._states)

    def route(self, poses: Sequence[Any]) -> Path:
        path = self.path(np.array([_point(each.pose) for each in poses]))
        path.route(self._problem)  # which takes time, and may refuse it
        return path

    def goal(self, pose: Any) -> Goal:
        spot, turn = self.path(np.array([_point(pose)])), pose.orientation
        _, (x,), (u,) = spot.track(self._problem, np.zeros(self._problem.model.n))
        x[self.heading] = np.nan_to_num(
            euler_angle("yaw", *np.array([turn.w, turn.x, turn.y, turn.z]))
        )
        return Goal(x, u)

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

    def __init__(self, poses: Poses, frame: str, target: Path | Goal) -> None:
        self._poses, self.frame = poses, frame.strip("/")
        self._goal = target if isinstance(target, Goal) else None
        self.reference: Path | Array | None = target if isinstance(target, Path) else None
        self.u_reference: Array | None = None

    def start(self, x: Array) -> None:
        assert self._goal is not None
        self.reference = self._poses.line(x, self._goal.x)

    def advance(self, plan: Plan) -> None:
        line = self.reference
        if self._goal and isinstance(line, Path) and math.isclose(plan.progress or 0, line.length):
            self.reference, self.u_reference = self._goal


def _point(pose: Any) -> list[float]:
    return [pose.position.x, pose.position.y, pose.position.z]
