"""The figure of a plan: its path, the tube that the noise may fill, and the constraints."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from d3roc import _checks
from d3roc._checks import Array
from d3roc._figures import COLORS, literal, new_figure, saved
from d3roc._files import PathLike
from d3roc.control.plan import Plan
from d3roc.control.problem import Problem
from d3roc.control.regions import Obstacle

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GRID = 70


def plot_plan(
    problem: Problem,
    plan: Plan,
    path: PathLike | None = None,
    *,
    states: Sequence[str | int] = (0, 1),
    deviations: float = 2.0,
    axis: "Axes | None" = None,
) -> "Figure":
    """The plan in the plane of two states, with an ellipse of its covariance at each stage.

    What the constraints forbid is shaded, with the other states and the control as they are at the
    plan's start. An obstacle that moves is also outlined at later stages.

    Args:
        deviations: The size of the ellipses, in standard deviations.
        axis: To draw in. Its limits are kept if you have set them.
    """
    _checks.instance(problem, "problem", Problem)
    if not _checks.instance(plan, "plan", Plan).ok:
        raise ValueError("plan is not ok, so there is nothing to draw")
    pair = list(_checks.positions(states, "states", problem.model.state_names, problem.model.n))
    if len(pair) != 2:
        raise ValueError(f"states must name two states, not {len(pair)}")
    axis = axis or new_figure(1, 1, (6.0, 4.5))[1][0]
    points = plan.x[:, pair]
    circle = np.array([[np.cos(angle), np.sin(angle)] for angle in np.linspace(0, 2 * np.pi, 49)])
    for t, covariance in enumerate(plan.covariance[1:, pair][:, :, pair], 1):
        spectrum, axes = np.linalg.eigh(covariance)
        ellipse = points[t] + deviations * (circle * np.sqrt(np.maximum(spectrum, 0))) @ axes.T
        label = f"{deviations:.3g} standard deviations" if t == 1 else None
        axis.fill(*ellipse.T, color=COLORS[1], alpha=0.2, lw=0, label=label)
    axis.plot(*points.T, ".-", color=COLORS[1], ms=4, label="plan")
    axis.plot(*points[0], "ko", ms=6)
    for part in problem.obstacles:
        if set(part.positions(problem.model)) == set(pair):
            order = [part.positions(problem.model).index(i) for i in pair]
            for center in np.atleast_2d(part.center)[:: max(problem.horizon // 4, 1), order]:
                axis.plot(*(center + part.radius * circle).T, ":", color=COLORS[0], lw=1)
            axis.set_aspect("equal")
    axis.margins(0.12)
    if problem.constraints:
        _shade_forbidden(axis, problem, plan, pair)
    axis.set(
        **{
            f"{name}label": literal(problem.model.state_names[i])
            for name, i in zip("xy", pair, strict=True)
        }
    )
    axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return saved(cast("Figure", axis.figure), path)


def _shade_forbidden(axis: "Axes", problem: Problem, plan: Plan, pair: list[int]) -> None:
    limits = axis.get_xlim(), axis.get_ylim()
    grid = np.meshgrid(*(np.linspace(low, high, GRID) for low, high in limits))
    x: Array = np.tile(plan.x[0], (GRID**2 + 1, 1))
    x[:-1, pair] = np.reshape(grid, (2, -1)).T
    now = [
        part.later(0, stays=True) if isinstance(part, Obstacle) else part
        for part in problem.constraints
    ]
    excesses = problem.replace(constraints=now).constraint_values(
        x, np.tile(plan.u[0], (GRID**2, 1))
    )
    for excess in excesses[:-1].T:
        # A constraint on other states is the same everywhere in this plane.
        if np.isfinite(excess).all() and excess.min() < 0 < excess.max():
            axis.contourf(
                *grid, excess.reshape(GRID, GRID), [0, np.inf], colors=[COLORS[0]], alpha=0.3
            )
    axis.fill([], [], color=COLORS[0], alpha=0.3, lw=0, label="forbidden")
    axis.set(xlim=limits[0], ylim=limits[1])
