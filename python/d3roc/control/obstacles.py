"""Obstacles and the robot's footprint. In a cost they are soft, and under `constraints=` hard."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.control.terms import FunctionTerm, Recipe, checked_name
from d3roc.models import Model
from d3roc.models.heading import heading_of
from d3roc.models.stages import rows_from


class Obstacle(FunctionTerm):
    """A circle, a sphere or a convex polygon, at every stage and at the end.

    Under `constraints=` it is hard. Added to a cost it is soft, and costs ½ weight × (the depth
    inside)², summed over the footprint.

    Args:
        center: A point, or a predicted path with a row for each stage and for the end. A polygon's
            corners are counted from it.
        radius: A polygon is grown by it.
        polygon: Its corners (k, 2), in their order either way round; or those for each stage and
            for the end.
        footprint: The robot as circles (ahead, to the left, radius) in its own frame; see
            `cover_rectangle`. Without it the robot is a point.
        states: The robot's coordinates; by default the first ones. A footprint turns with the
            model's heading, or with a third state that is named here.
        name: Makes its centre and its radius parameters, such as "walker.center" and
            "walker.radius" for the name "walker". A step can then move it without any rebuild, for
            all stages or for each.

    Raises:
        ValueError: If the polygon is not convex, or the shapes do not fit together.

    Examples:
        >>> walker = d3roc.Obstacle([5, 5], 0.5, name="walker")
        >>> cost = d3roc.QuadraticCost([1, 1, 0], [0.1, 0.1], goal=[2, 0, 0])
        >>> system = d3roc.System(d3roc.Unicycle(), d3roc.StationaryNoise([1e-6] * 3))
        >>> mpc = d3roc.Controller(system.problem(cost, horizon=20, constraints=walker), kl_bound=0)
        >>> plan = mpc.step([0, 0, 0], parameters={"walker.center": [1, 0.1]})
        >>> print(np.hypot(plan.x[:, 0] - 1, plan.x[:, 1] - 0.1).min().round(3))
        0.5
    """

    name: str | None = None
    polygon: Array | None = None
    footprint: Array | None = None

    def __init__(
        self,
        center: ArrayLike | None = None,
        radius: float | None = None,
        *,
        polygon: ArrayLike | None = None,
        footprint: ArrayLike | None = None,
        weight: float = 100.0,
        states: Sequence[str | int] | None = None,
        name: str | None = None,
    ) -> None:
        if polygon is None and (center is None or radius is None):
            raise TypeError("an obstacle needs a center and a radius, or a polygon")
        self.center = _checks.real_array([0, 0] if center is None else center, "center")
        if self.center.ndim not in (1, 2) or self.center.size == 0:
            raise ValueError(f"center must be a point or a path, not of shape {self.center.shape}")
        self.polygon = None if polygon is None else _convex(polygon)
        self.footprint = None if footprint is None else checked_footprint(footprint)
        self.radius = _checks.number(
            0 if radius is None else radius, "radius", zero=self._is_shaped
        )
        self.weight = _checks.number(weight, "weight")
        size = self.center.shape[-1]
        if self._is_shaped and size != 2:
            raise ValueError("polygons and footprints lie in a plane: center needs two coordinates")
        self.states = tuple(range(size) if states is None else states)
        if len(self.states) not in (size, size + self._is_shaped):
            raise ValueError("states must have one entry for each coordinate of center")
        if len({len(part) for part in self._paths}) > 1:
            raise ValueError("center and polygon both move, so they must have as many stages")
        if checked_name(name) and self.center.ndim == 2:
            raise ValueError(
                "an obstacle with a name takes one default center: give its path to each step, "
                "under parameters="
            )
        self.name = name

    def positions(self, model: Model) -> tuple[int, ...]:
        """Returns where the robot's coordinates lie in the state."""
        named = _checks.positions(self.states, "states", model.state_names, model.n)
        return named[: self.center.shape[-1]]

    def pose(self, model: Model) -> tuple[int, ...]:
        """Returns those positions, and then the heading if the footprint needs one."""
        return pose_of(model, self.states, self.footprint)

    @property
    def moves(self) -> bool:
        """Whether it has a row for each stage."""
        return bool(self._paths)

    @property
    def corners(self) -> Array:
        """(1 or stages, k, coordinates): where they are. A circle has its centre for the one."""
        centers = np.atleast_2d(self.center)[:, None]
        return centers if self.polygon is None else centers + self.polygon

    def check_horizon(self, horizon: int) -> None:
        """Raises ValueError if it has a row for each stage of another horizon."""
        if self.center.ndim == 2:
            _checks.shaped(self.center, "center", (horizon + 1, self.center.shape[1]))
        if self.polygon is not None and self.polygon.ndim == 3:
            _checks.shaped(self.polygon, "polygon", (horizon + 1, *self.polygon.shape[1:]))

    def later(self, steps: int, *, stays: bool = False) -> "Obstacle":
        """Returns it this far along its path, at whose end it stops. With `stays`, it stands."""
        center, polygon = self.center, self.polygon
        if polygon is not None and polygon.ndim == 3:
            polygon = rows_from(polygon, steps, stays)
        return Obstacle(
            rows_from(center, steps, stays) if center.ndim == 2 else center,
            self.radius,
            polygon=polygon,
            footprint=self.footprint,
            weight=self.weight,
            states=self.states,
            name=self.name,
        )

    def recipes(self, model: Model) -> list[Recipe]:
        fields: dict[str, Any] = {"radius": self.radius}
        fields |= {"name": self.name, "center": self.center} if self.name else {}
        if not self._is_shaped:
            fields |= {"states": self.positions(model), "center": self.center}
            return [Recipe(self.name or "the obstacle", "ball", fields, self.weight)]
        corners = self.corners
        if self.name:
            corners = np.zeros((1, 2)) if self.polygon is None else self.polygon
        fields |= {
            "states": self.pose(model),
            "corner_count": corners.shape[-2],
            "corners": corners,
        }
        fields |= {} if self.footprint is None else {"footprint": self.footprint}
        return [Recipe(self.name or "the obstacle", "polygon", fields, self.weight)]

    @property
    def _is_shaped(self) -> bool:
        return self.polygon is not None or self.footprint is not None

    @property
    def _paths(self) -> list[Array]:
        parts = [(self.center, 2), (self.polygon, 3)]
        return [part for part, axes in parts if part is not None and part.ndim == axes]


def cover_rectangle(length: float, width: float, *, circles: int, ahead: float = 0.0) -> Array:
    """A footprint of equal circles in a row that covers a rectangle. More of them bulge out less.

    Args:
        length: Along the heading.
        ahead: How far the rectangle's middle is ahead of the point that the states describe.

    Returns:
        (circles, 3), for the `footprint` of an `Obstacle` or of `PointObstacles`.

    Raises:
        ValueError: If a side is not positive.
    """
    sides = np.array([_checks.number(length, "length"), _checks.number(width, "width")])
    count, along = _checks.whole(circles, "circles", 1, 1000), int(np.argmax(sides))
    footprint = np.zeros((count, 3))
    footprint[:, along] = sides[along] * ((np.arange(count) + 0.5) / count - 0.5)
    footprint[:, 0] += _checks.shaped(ahead, "ahead", ())
    footprint[:, 2] = np.hypot(sides[along] / count, sides[1 - along]) / 2
    return footprint


def _convex(polygon: ArrayLike) -> Array:
    corners = _checks.real_array(polygon, "polygon")
    is_plane = corners.ndim in (2, 3) and corners.shape[-1] == 2 and corners.size > 0
    # Many formats close a ring by repeating its first corner.
    if is_plane and (corners[..., 0, :] == corners[..., -1, :]).all():
        corners = corners[..., :-1, :]
    if not is_plane or corners.shape[-2] < 3:
        raise ValueError(
            "polygon must be three or more corners (k, 2), or those for each stage, not of shape "
            f"{corners.shape}"
        )
    _core.require_convex(corners, corners.shape[-2])
    return corners


def pose_of(model: Model, states: Sequence[str | int], footprint: Array | None) -> tuple[int, ...]:
    named = _checks.positions(states, "states", model.state_names, model.n)
    if footprint is None or len(named) > 2 or not footprint[:, :2].any():
        return named
    if (heading := heading_of(model, named)) is None:
        raise ValueError(
            "the footprint turns with the robot, but no state is clearly its heading: name one, "
            'as in states=["x", "y", "yaw"]'
        )
    return (*named, heading)


def checked_footprint(footprint: ArrayLike) -> Array:
    circles = np.atleast_2d(_checks.rows(footprint, "footprint", 3))
    if not len(circles) or (circles[:, 2] < 0).any():
        raise ValueError("footprint must list circles (x, y, radius), and no radius is negative")
    return circles
