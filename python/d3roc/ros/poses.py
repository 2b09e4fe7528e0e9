"""Between ROS's poses and the controller's states."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped

from d3roc._checks import Array
from d3roc.control import Path, Problem


class Poses:
    """Which states a pose's x, y, z and yaw are."""

    def __init__(self, problem: Problem, states: Sequence[str] | None) -> None:
        model = problem.model
        named = [name for name in "xyz" if name in model.state_names]
        self._states = states or (named if len(named) > 1 else range(min(model.n, 2)))
        if len(self._states) > 3:
            raise ValueError("states must name the coordinates x, y and perhaps z")
        count = len(self._states)
        places = Path(np.zeros((1, count)), states=self._states).positions(model)
        read = problem.sensors.states if problem.sensors else range(model.n)
        self.coordinates, self.heading = list(places[:count]), list(places[count:])
        # That of the first coordinate, or else the first.
        self.reading = read.index(places[0]) if read and places[0] in read else 0
        self.flies = count == 3

    def path(self, points: Array, headings: Array, speed: float) -> Path:
        facing = headings if self.heading else None
        return Path(points[:, : len(self._states)], speed, headings=facing, states=self._states)

    def point(self, x: Array) -> Array:
        return np.pad(x[self.coordinates], (0, 3 - len(self.coordinates)))

    def separation(self, one: Array, other: Array) -> tuple[float, float]:
        """The distance and the angle between two states."""
        turn = math.remainder(float((one - other)[self.heading].sum()), math.tau)
        return math.dist(one[self.coordinates], other[self.coordinates]), abs(turn)

    def stamped(self, x: Array, header: Any) -> Any:
        pose = PoseStamped(header=header)
        for axis, i in zip("xyz", self.coordinates, strict=False):
            setattr(pose.pose.position, axis, float(x[i]))
        for i in self.heading:
            turn = pose.pose.orientation
            turn.w, turn.z = math.cos(x[i] / 2), math.sin(x[i] / 2)
        return pose
