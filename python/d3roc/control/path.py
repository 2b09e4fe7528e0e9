"""A path to follow."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.models import Model
from d3roc.models.heading import heading_of

# Controllers with different models may take turns on one path.
ROUTES_KEPT = 8


class Task(Protocol):
    """The parts of a `Problem` that a path needs."""

    @property
    def model(self) -> Model: ...
    @property
    def horizon(self) -> int: ...
    @property
    def native(self) -> _core.Problem: ...


class Track(NamedTuple):
    """What a path asks of a robot at each of its states."""

    progress: Array
    reference: Array
    u_reference: Array


class Path(_checks.Frozen):
    """Straight lines between waypoints, for `reference=`.

    At each step the controller finds its place on the path, and from there makes the references of
    the states and of the controls that the model needs on it. So a robot that was held up does not
    race to catch up. `Plan.progress` is that place, as a distance from the start.

    The steps of a planner's grid are smoothed, and true corners are kept. The speed falls in bends
    that the problem's limits would not allow. At a cusp the robot stops, and then reverses or turns
    on the spot.

    Args:
        waypoints: (k, d). They may repeat, and be spaced unevenly.
        speed: Distance a second: one number, or one for each waypoint.
        headings: The way that the robot faces at each waypoint, in radians, with None or NaN where
            that is left open. They say where it reverses, and which way it faces at the end. A
            robot that can move sideways follows them all.
        states: The d coordinates; by default the first states. The model's heading is turned along
            the path, or else one more state that is named here.
        closed: It leads back to its start, and is driven lap after lap. Else it stops at its end.
        braking: Its deceleration before the end. By default it stops within one horizon, or as
            soon as its limits allow.

    Raises:
        ValueError: If the waypoints are no table, or a speed is not positive.
    """

    headings: Array | None = None

    def __init__(
        self,
        waypoints: ArrayLike,
        speed: ArrayLike = 1.0,
        *,
        headings: ArrayLike | None = None,
        states: Sequence[str | int] | None = None,
        closed: bool = False,
        braking: float | None = None,
    ) -> None:
        self.waypoints = _checks.real_array(waypoints, "waypoints")
        if self.waypoints.ndim != 2 or not self.waypoints.size:
            raise ValueError(
                f"waypoints must have a row for each, and not the shape {self.waypoints.shape}"
            )
        count, size = self.waypoints.shape
        self.speed = _checks.shaped(speed, "speed", (), (count,))
        if (self.speed <= 0).any():
            raise ValueError("speed must be positive: an open path stops at its end by itself")
        self.headings = None if headings is None else _checks.with_holes(headings, "headings")
        if self.headings is not None and self.headings.shape != (count,):
            raise ValueError(
                f"headings must have one for each of the {count} waypoints, and not the shape "
                f"{self.headings.shape}"
            )
        self.states = None if states is None else tuple(states)
        if self.states is not None and len(self.states) not in (size, size + (size > 1)):
            raise ValueError(f"states must name the {size} coordinates, and then perhaps a heading")
        self.closed = bool(closed)
        self.braking = None if braking is None else _checks.number(braking, "braking")

    @property
    def length(self) -> float:
        """Of one lap, if it is closed."""
        points = np.vstack([self.waypoints, self.waypoints[: int(self.closed)]])
        return float(np.linalg.norm(np.diff(points, axis=0), axis=1).sum())

    def positions(self, model: Model) -> tuple[int, ...]:
        """Returns where its coordinates lie in the state, and then the heading if there is one."""
        size = self.waypoints.shape[1]
        if self.states is None and (size > model.n or set(range(size)) & set(model.angles)):
            raise ValueError(
                f"waypoints has {size} columns, but the model's first states are "
                f"{', '.join(model.state_names[:size])}. Give only the position, or say which "
                "states they are with states="
            )
        named = _checks.positions(self.states or range(size), "states", model.state_names, model.n)
        heading = heading_of(model, named[:2]) if len(named) == size > 1 else None
        return named if heading is None or heading in named else (*named, heading)

    def track(self, problem: Task, x: ArrayLike) -> Track:
        """Returns the progress and the references for states (k, n) that are one step apart."""
        states = np.atleast_2d(_checks.rows(x, "x", problem.model.n))
        progress, reference, u_reference = self.route(problem).track(
            problem.native, states, 1, None
        )
        return Track(progress, reference[:, 0], u_reference[:, 0])

    def route(self, problem: Task) -> _core.Route:
        """Returns the core's copy. The first call for a model takes longer on a longer path."""
        kept: list[Any] = vars(self).get("_native_routes", [])
        for known, _, route in kept:
            if known is problem:
                return route  # type: ignore[no-any-return]
        key = problem.model, problem.horizon, _core.route_settings(problem.native)
        others = [entry for entry in kept if entry[1] != key]
        alike = next((entry[2] for entry in kept if entry[1] == key), None)
        route = alike or self._make_route(problem)
        vars(self)["_native_routes"] = [(problem, key, route), *others][:ROUTES_KEPT]
        return route

    def __repr__(self) -> str:
        kind = ", closed" * self.closed
        return f"<Path: {len(self.waypoints)} waypoints, {self.length:.4g} long{kind}>"

    def _make_route(self, problem: Task) -> _core.Route:
        if (dt := problem.model.dt) is None:
            raise ValueError("a path's speed is for a second, so the model needs a dt")
        states, size = self.positions(problem.model), self.waypoints.shape[1]
        heading = states[size] if len(states) > size else -1
        if heading < 0 and self.headings is not None:
            raise ValueError(
                "headings are given, but no state is clearly the robot's heading: name one, as in "
                'states=["x", "y", "yaw"]'
            )
        headings = np.empty(0) if self.headings is None else self.headings
        braking = (self.braking or 0.0) * dt**2
        parts = self.waypoints, self.speed * dt, heading, self.closed, braking, headings
        return _core.Route(problem.native, states[:size], *parts)


def horizon_on(
    path: Path, problem: Task, x: Array, progress: float | None = None
) -> tuple[float, Array, Array]:
    """The progress of a robot at x, unless that is given, and its references for one horizon."""
    found = path.route(problem).track(problem.native, x, problem.horizon, progress)
    return float(found[0][0]), found[1][0], found[2][0]
