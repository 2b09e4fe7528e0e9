"""Obstacles that are given as points, as a laser scan or a map gives them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._checks import Array
from d3roc.control.obstacles import checked_footprint, pose_of
from d3roc.control.terms import FunctionTerm, Recipe
from d3roc.models import Model

MOST_CAPACITY = 10**7


class PointObstacles(FunctionTerm):
    """Thousands of points in a plane, which each step may give anew with `points=`.

    Under `constraints=` they are hard, and take a probability like any other constraint. Added to a
    cost they are soft, and cost ½ weight × (the depth inside)² for each circle of the footprint.
    On a `Path`, the controller looks for a way round them on both sides, beyond its horizon.

    Args:
        radius: Of each point: the clearance that the footprint keeps from it.
        footprint, states: As in `Obstacle`.
        points: (k, 2). They hold until a step gives others, and are saved with the controller.
        capacity: The most points that there can be at once. Each controller sets aside about 70
            bytes for each, so that its steps allocate nothing.

    Raises:
        ValueError: If neither the points nor the footprint have a size, or there are too many.

    Examples:
        >>> wall = [(1, y / 20) for y in range(-60, 61)]
        >>> cost = d3roc.QuadraticCost([1, 1, 0], [0.1, 0.1], goal=[2, 0, 0])
        >>> system = d3roc.System(d3roc.Unicycle(), d3roc.StationaryNoise([1e-6] * 3))
        >>> scan = d3roc.PointObstacles(radius=0.3)
        >>> problem = system.problem(cost, horizon=20, u_min=-1, u_max=1, constraints=scan)
        >>> plan = d3roc.Controller(problem, kl_bound=0).step([0, 0, 0], points=wall)
        >>> print(plan.x[:, 0].max().round(2))
        0.7
    """

    def __init__(
        self,
        radius: float = 0.05,
        *,
        footprint: ArrayLike | None = None,
        weight: float = 100.0,
        states: Sequence[str | int] | None = None,
        points: ArrayLike | None = None,
        capacity: int = 20_000,
    ) -> None:
        self.footprint = None if footprint is None else checked_footprint(footprint)
        has_size = self.footprint is not None and bool(self.footprint[:, 2].any())
        self.radius = _checks.number(radius, "radius", zero=has_size)
        self.weight = _checks.number(weight, "weight")
        self.states = (0, 1) if states is None else tuple(states)
        if len(self.states) not in (2, 3):
            raise ValueError("states must name two coordinates, and then perhaps a heading")
        self.capacity = _checks.whole(capacity, "capacity", 1, MOST_CAPACITY)
        self.points = None if points is None else checked_points(points)
        if self.points is not None and len(self.points) > self.capacity:
            raise ValueError(
                f"there are {len(self.points)} points, but a capacity of {self.capacity}: thin the "
                "points out, or raise the capacity"
            )

    def pose(self, model: Model) -> tuple[int, ...]:
        """Returns where the coordinates lie in the state, and the heading if that is needed."""
        return pose_of(model, self.states, self.footprint)

    def with_points(self, points: ArrayLike) -> "PointObstacles":
        """Returns a copy that has these points."""
        names = ("footprint", "weight", "states", "capacity")
        return PointObstacles(
            self.radius, points=points, **{name: getattr(self, name) for name in names}
        )

    def recipes(self, model: Model) -> list[Recipe]:
        fields: dict[str, Any] = {
            "states": self.pose(model),
            "radius": self.radius,
            "capacity": self.capacity,
            "footprint": self.footprint,
            "points": self.points,
        }
        given = {name: value for name, value in fields.items() if value is not None}
        return [Recipe("the point obstacles", "points", given, self.weight)]


def checked_points(points: ArrayLike) -> Array:
    """A beam without an echo is refused too: after a bad transform all points would be NaN."""
    array = _checks.real_array(points, "points")
    if not array.size:
        return np.empty((0, 2))
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(f"points must have shape (k, 2), not {array.shape}")
    return array
