"""The figure of a plan: its path, the tube that the noise may fill, and the constraints."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from d3roc import _checks
from d3roc._checks import Array
from d3roc._figures import COLORS, literal, new_figure, saved
from d3roc._files import PathLike
from d3roc.control.obstacles import Obstacle
from d3roc.control.path import Path
from d3roc.control.plan import Plan
from d3roc.control.point_obstacles import PointObstacles
from d3roc.control.problem import Problem
from d3roc.control.terms import Constraint

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GRID = 70
CIRCLE = np.array([[np.cos(angle), np.sin(angle)] for angle in np.linspace(0, 2 * np.pi, 49)])


def plot_plan(
    problem: Problem,
    plan: Plan,
    path: PathLike | None = None,
    *,
    states: Sequence[str | int] = (0, 1),
    deviations: float = 2.0,
    reference: Path | None = None,
    axis: "Axes | None" = None,
) -> "Figure":
    """The plan in the plane of two states, with an ellipse of its covariance at each stage.

    What the constraints forbid is shaded, with the other states and the control as they are at the
    plan's start. Obstacles and footprints are also outlined at later stages. To draw a step's
    points, give `problem.with_points(points)`.

    Args:
        deviations: The size of the ellipses, in standard deviations.
        reference: A path to draw beneath it.
        axis: To draw in. Its limits are kept if you have set them.

    Returns:
        The figure, which is also saved if `path` is given.

    Raises:
        ValueError: If the plan is not ok, or `states` does not name two states.
    """
    _checks.instance(problem, "problem", Problem)
    if not _checks.instance(plan, "plan", Plan).ok:
        raise ValueError("plan is not ok, so there is nothing to draw")
    pair = list(_checks.positions(states, "states", problem.model.state_names, problem.model.n))
    if len(pair) != 2:
        raise ValueError(f"states must name two states, not {len(pair)}")
    axis = axis or new_figure(1, 1, (6.0, 4.5))[1][0]
    points = plan.x[:, pair]
    if reference is not None:
        _draw_path(axis, _checks.instance(reference, "reference", Path), problem, pair)
    for t, covariance in enumerate(plan.covariance[1:, pair][:, :, pair], 1):
        spectrum, axes = np.linalg.eigh(covariance)
        ellipse = points[t] + deviations * (CIRCLE * np.sqrt(np.maximum(spectrum, 0))) @ axes.T
        label = f"{deviations:.3g} standard deviations" if t == 1 else None
        axis.fill(*ellipse.T, color=COLORS[1], alpha=0.2, lw=0, label=label)
    axis.plot(*points.T, ".-", color=COLORS[1], ms=4, label="plan")
    axis.plot(*points[0], "ko", ms=6)
    _draw_obstacles(axis, problem, plan, pair)
    axis.margins(0.12)
    _draw_points(axis, problem, pair)
    if problem.constraints:
        _shade_forbidden(axis, problem, plan, pair)
    axis.set(
        **{
            f"{name}label": literal(problem.model.state_names[i])
            for name, i in zip("xy", pair, strict=True)
        }
    )
    axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    return saved(cast("Figure", axis.figure), path)


def _draw_path(axis: "Axes", path: Path, problem: Problem, pair: list[int]) -> None:
    own = path.positions(problem.model)[: path.waypoints.shape[1]]
    if not set(pair) <= set(own):
        raise ValueError("states must be among the coordinates of the reference")
    points = np.vstack([path.waypoints, path.waypoints[: int(path.closed)]])
    axis.plot(*points[:, [own.index(i) for i in pair]].T, "--", color="gray", lw=1, label="path")


def _draw_obstacles(axis: "Axes", problem: Problem, plan: Plan, pair: list[int]) -> None:
    every = max(problem.horizon // 4, 1)
    footprints: dict[bytes, tuple[Obstacle | PointObstacles, list[int]]] = {}
    given = plan.step_parameters
    for part in problem.obstacles:
        if set(own := part.positions(problem.model)) != set(pair):
            continue
        order = [own.index(i) for i in pair]
        corners, radii = part.corners, np.full(len(plan.x), part.radius)
        if f"{part.name}.center" in given:
            corners = corners + (given[f"{part.name}.center"] - part.center)[:, None]
            radii = given[f"{part.name}.radius"][:, 0]
        for own_corners, radius in zip(corners[::every], radii[::every], strict=False):
            axis.plot(*_outline(own_corners, radius)[:, order].T, ":", color=COLORS[0], lw=1)
        if part.footprint is not None:
            footprints[part.footprint.tobytes()] = part, order
        axis.set_aspect("equal")
    for cloud in problem.point_obstacles:
        own = cloud.pose(problem.model)[:2]
        if cloud.footprint is not None and set(own) == set(pair):
            footprints[cloud.footprint.tobytes()] = cloud, [own.index(i) for i in pair]
    for shape, order in footprints.values():
        for x in plan.x[::every]:
            for ring in _rings(shape, x[list(shape.pose(problem.model))]):
                axis.plot(*ring[:, order].T, color=COLORS[1], lw=0.5, alpha=0.6)


def _draw_points(axis: "Axes", problem: Problem, pair: list[int]) -> None:
    """A map may reach far beyond the plan, so they do not widen the view."""
    for cloud in problem.point_obstacles:
        own = cloud.pose(problem.model)[:2]
        if cloud.points is not None and set(own) == set(pair):
            points = cloud.points[:, [own.index(i) for i in pair]]
            axis.set(xlim=axis.get_xlim(), ylim=axis.get_ylim(), aspect="equal")
            axis.plot(*points.T, ".", color=COLORS[0], ms=2)


def _outline(corners: Array, radius: float) -> Array:
    from scipy.spatial import ConvexHull

    points: Array = (corners[:, None] + radius * CIRCLE).reshape(-1, 2)
    if not np.ptp(points, axis=0).all():
        return points
    around = ConvexHull(points).vertices
    return np.asarray(points[[*around, around[0]]])


def _rings(obstacle: Obstacle | PointObstacles, pose: Array) -> list[Array]:
    assert obstacle.footprint is not None
    turn = np.exp(1j * pose[2]) if len(pose) > 2 else 1
    centers = complex(*pose[:2]) + turn * (obstacle.footprint[:, :2] @ [1, 1j])
    return [
        np.array([center.real, center.imag]) + radius * CIRCLE
        for center, radius in zip(centers, obstacle.footprint[:, 2], strict=True)
    ]


def _for_a_point(part: Constraint) -> Constraint:
    """A footprint is drawn on the robot, so its obstacle is shaded at its own size."""
    if isinstance(part, PointObstacles):
        return PointObstacles(
            part.radius or 1e-9, states=part.states[:2], points=part.points, capacity=part.capacity
        )
    if not isinstance(part, Obstacle) or part.footprint is None:
        return part
    return Obstacle(
        part.center,
        part.radius or 1e-9,
        polygon=part.polygon,
        states=part.states[:2],
        name=part.name,
    )


def _shade_forbidden(axis: "Axes", problem: Problem, plan: Plan, pair: list[int]) -> None:
    limits = axis.get_xlim(), axis.get_ylim()
    grid = np.meshgrid(*(np.linspace(low, high, GRID) for low, high in limits))
    x: Array = np.tile(plan.x[0], (GRID**2 + 1, 1))
    x[:-1, pair] = np.reshape(grid, (2, -1)).T
    still = problem.later(0, stays=True)
    still = still.replace(constraints=[_for_a_point(each) for each in still.constraints])
    first = {
        name: rows[0] for name, rows in plan.step_parameters.items() if name in still.stages.places
    }
    excesses = still.constraint_values(x, np.tile(plan.u[0], (GRID**2, 1)), parameters=first)
    for excess in excesses[:-1].T:
        # A constraint on other states is the same everywhere in this plane.
        if np.isfinite(excess).all() and excess.min() < 0 < excess.max():
            axis.contourf(
                *grid, excess.reshape(GRID, GRID), [0, np.inf], colors=[COLORS[0]], alpha=0.3
            )
    axis.fill([], [], color=COLORS[0], alpha=0.3, lw=0, label="forbidden")
    axis.set(xlim=limits[0], ylim=limits[1])
