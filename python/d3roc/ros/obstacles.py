"""From laser scans and occupancy grids to the points of a step."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from d3roc import _checks
from d3roc._checks import Array
from d3roc.control import Controller, PointObstacles, cover_rectangle
from d3roc.data.formats.transforms import Transform, frame_of, seconds_of
from d3roc.ros.frames import Frames
from d3roc.ros.hindrance import Hindrance
from d3roc.ros.settings import Settings
from d3roc.ros.topics import message_type, reading_quality

STALE = "CONTROLLER_TIMED_OUT"  # as Nav2 says of a costmap that is not current


def with_footprint(controller: Controller, settings: Settings, plane: list[int]) -> Controller:
    """A copy that keeps a rectangle clear of points, if the settings give one."""
    if settings.footprint is None:
        return controller
    sides = _checks.shaped(settings.footprint, "footprint", (2,), (3,))
    if (problem := controller.problem).point_obstacles:
        raise ValueError("footprint= does not apply: the controller has PointObstacles of its own")
    length, width = (_checks.number(side, "footprint") for side in sides[:2])
    circles = math.ceil(1.5 * max(length / width, width / length))
    outline = cover_rectangle(length, width, circles=circles, ahead=sides[2:].sum())
    scan = PointObstacles(settings.clearance, footprint=outline, states=plane)
    twin = copy.copy(controller)
    twin.update(
        problem=problem.replace(
            constraints=[*problem.constraints, scan], probability=[*problem.probability, None]
        )
    )
    return twin


def scan_points(scan: Any) -> Array:
    """In the scanner's frame. By REP 117, minus infinity is an echo too near to measure."""
    ranges = np.array(scan.ranges, dtype=float)
    ranges[ranges == -np.inf] = scan.range_min
    angles = scan.angle_min + scan.angle_increment * np.arange(len(ranges))
    # Many drivers write zero, or the greatest range, for no echo.
    has_echo = (ranges >= scan.range_min) & (ranges > 0) & (ranges < scan.range_max)
    directions = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(len(angles))])
    return np.asarray(ranges[has_echo, None] * directions[has_echo])


def grid_points(grid: Any, threshold: float) -> Array:
    """The middles of the occupied cells that border on others, in the grid's frame."""
    info = grid.info
    if len(grid.data) != info.height * info.width or not info.resolution > 0:
        raise ValueError(
            f"its {len(grid.data)} cells of {info.resolution:g} m are no grid of {info.width} by "
            f"{info.height}"
        )
    taken = np.pad(np.asarray(grid.data).reshape(info.height, info.width) >= threshold, 1)
    is_inside = taken[:-2, 1:-1] & taken[2:, 1:-1] & taken[1:-1, :-2] & taken[1:-1, 2:]
    rows, columns = np.nonzero(taken[1:-1, 1:-1] & ~is_inside)
    cells = info.resolution * np.column_stack([columns + 0.5, rows + 0.5, np.zeros(len(rows))])
    origin = Transform.of(info.origin.position, info.origin.orientation)
    return (origin if np.isfinite(origin.rotation).all() else Transform(origin[0])).moved(cells)


class _Source:
    """One topic. Its last message is converted only when a step needs it."""

    def __init__(self, topic: str) -> None:
        self.topic, self.is_connected = topic, False
        self.message: Any = None
        self.points: Array | None = None
        self.heard = -math.inf

    def hear(self, now: Callable[[], float], message: Any) -> None:
        stamp = seconds_of(message.header)
        if self.message is None or not stamp or stamp != seconds_of(self.message.header):
            self.heard = now()
        self.message, self.points = message, None


class Obstacles:
    def __init__(
        self, node: Any, frames: Frames, now: Callable[[], float], settings: Settings
    ) -> None:
        self._node, self._frames, self._now, self._settings = node, frames, now, settings
        self._sources = [_Source(node.resolve_topic_name(name)) for name in settings.obstacles]

    def connect(self) -> None:
        waiting = [each for each in self._sources if not each.is_connected]
        kinds = dict(self._node.get_topic_names_and_types()) if waiting else {}
        for source in (each for each in waiting if self._node.count_publishers(each.topic)):
            kind = message_type(source.topic, kinds.get(source.topic, ()))
            if kind.__name__ not in ("LaserScan", "OccupancyGrid"):
                raise ValueError(
                    f"obstacles must be a LaserScan or an OccupancyGrid, but {source.topic} is a "
                    f"{kind.__name__}"
                )
            quality = reading_quality(self._node, source.topic)
            self._node.create_subscription(
                kind, source.topic, partial(source.hear, self._now), quality
            )
            source.is_connected = True

    def points(self, position: Array | None) -> Array:
        """Those within range of the robot, in the readings' frame; none until it is located."""
        points = np.vstack([self._points_of(each) for each in self._sources])[:, :2]
        if position is None:
            return points[:0]
        is_near = np.abs(points - position).max(axis=1) < self._settings.obstacle_range
        return np.asarray(points[is_near])

    def _points_of(self, source: _Source) -> Array:
        message, timeout = source.message, self._settings.obstacle_timeout
        if message is None:
            raise Hindrance(f"waiting for obstacles on {source.topic}", STALE, is_error=False)
        is_scan = hasattr(message, "ranges")
        is_static_map = not is_scan and source.topic.endswith("/map")
        if not (is_static_map or 0 <= self._now() - source.heard <= timeout):
            raise Hindrance(
                f"the obstacles on {source.topic} are stale: none have come for over {timeout:g} s",
                STALE,
            )
        if source.points is None:
            threshold = self._settings.occupied_threshold
            try:
                source.points = scan_points(message) if is_scan else grid_points(message, threshold)
            except ValueError as error:
                raise ValueError(f"{source.topic}: {error}") from None
        # A scanner moves with the robot, so its pose is that of the scan's own time.
        stamp = (is_scan and seconds_of(message.header)) or math.inf
        if is_scan and not frame_of(message.header):
            raise Hindrance(f"the scans on {source.topic} name no frame", "TF_ERROR")
        if is_scan and not self._frames.own:
            raise Hindrance("the readings name no frame to put the scans in", "TF_ERROR")
        return self._frames.to_own(frame_of(message.header), stamp).moved(source.points)
