import numpy as np
import pytest

import d3roc
from loops import UNICYCLE, task
from paths import (
    AISLE,
    BOUNDING_CIRCLE,
    FOOTPRINT,
    ROBOT_COST,
    body,
    box,
    distances,
    doorway,
    follow,
    robot,
    separation,
    through_the_door,
)

TRIANGLE = np.array([[1, 0], [3, 0.5], [1.5, 2]])


def test_a_rectangle_passes_a_gap_that_its_bounding_circle_cannot():
    x = through_the_door(FOOTPRINT)
    assert x[-1, 0] == pytest.approx(7, abs=0.05)
    assert min(separation(body(pose), wall) for pose in x for wall in doorway()) > 0
    assert through_the_door(BOUNDING_CIRCLE)[:, 0].max() < 3


@pytest.mark.parametrize("corners", [TRIANGLE, TRIANGLE[::-1], TRIANGLE[[0, 1, 2, 0]]])
def test_the_depth_is_the_signed_distance_to_the_outline(corners):
    from matplotlib.path import Path

    poses = np.random.default_rng(0).uniform([0, -1, -4], [4, 3, 4], (300, 3))
    centers = (
        poses[:, :2]
        + np.c_[
            0.4 * np.cos(poses[:, 2]) + 0.1 * np.sin(poses[:, 2]),
            0.4 * np.sin(poses[:, 2]) - 0.1 * np.cos(poses[:, 2]),
        ]
    )
    signs = np.where(Path(TRIANGLE).contains_points(centers), 1, -1)
    depths = signs * distances(centers, TRIANGLE[[0, 1, 2, 0]]) + 0.2 + 0.05
    shape = d3roc.Obstacle(polygon=corners, radius=0.05, footprint=[(0.4, -0.1, 0.2)], weight=3)
    u = np.zeros((299, 2))
    np.testing.assert_allclose(robot(shape).constraint_values(poses, u)[:, 0], depths, atol=1e-9)
    costs = robot(cost=ROBOT_COST + shape).stage_costs(poses, u) - robot().stage_costs(poses, u)
    np.testing.assert_allclose(costs, 1.5 * np.maximum(depths, 0) ** 2, atol=1e-9)


def test_a_soft_polygon_gives_a_local_minimum_of_its_own_cost():
    shape = d3roc.Obstacle(polygon=box(1, -0.1, 1.5, 1), footprint=FOOTPRINT, weight=30)
    problem = task(UNICYCLE, d3roc.QuadraticCost([1, 1, 0.1], [1, 1], goal=[3, 0, 0]) + shape)
    plan = d3roc.solve(problem, [0, 0, 0])

    def cost(u):
        x = [plan.x[0]]
        for row in u:
            x.append(UNICYCLE.step(x[-1], row))
        return problem.trajectory_cost(x, u)

    changes = np.random.default_rng(0).normal(0, 1e-3, (50, *plan.u.shape))
    assert min(cost(plan.u + change) for change in changes) > plan.cost - 1e-6


@pytest.mark.parametrize("turns", [False, True])
def test_a_moving_polygon_is_let_by(turns):
    centers = np.linspace([1.2, -1.5], [1.2, 1.5], 21)
    angles = np.linspace(0, 1.5 * turns, 21)
    shapes = np.array(
        [body(np.r_[center, 1 + angle]) for center, angle in zip(centers, angles, strict=True)]
    )
    moving = {"polygon": shapes} if turns else {"polygon": body(np.r_[0, 0, 1]), "center": centers}
    plan = d3roc.solve(
        robot(d3roc.Obstacle(**moving, footprint=FOOTPRINT)), [0, 0, 0], reference=AISLE
    )
    assert plan.breach is None
    assert (
        0 < min(separation(body(x), shape) for x, shape in zip(plan.x, shapes, strict=True)) < 0.1
    )


def test_a_box_dead_ahead_is_passed():
    block = box(3, -0.4, 3.8, 0.4)
    problem = robot(d3roc.Obstacle(polygon=block, footprint=FOOTPRINT), horizon=30)
    x, _ = follow(d3roc.Controller(problem, kl_bound=0.1), AISLE, [0, 0, 0], 150)
    assert x[-1, 0] == pytest.approx(7, abs=0.1)
    assert min(separation(body(pose), block) for pose in x) > 0


@pytest.mark.parametrize(("length", "width"), [(1, 0.5), (0.3, 0.8)])
def test_the_circles_cover_their_rectangle(length, width):
    circles = d3roc.cover_rectangle(length, width, circles=4, ahead=0.2)
    grid = np.mgrid[-0.5:0.5:41j, -0.5:0.5:41j].reshape(2, -1).T * [length, width] + [0.2, 0]
    slack = (circles[:, 2] - np.linalg.norm(grid[:, None] - circles[:, :2], axis=2)).max(axis=1)
    assert slack.min() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"polygon": [[0, 0], [2, 0], [2, 2], [1, 0.5], [0, 2]]}, r"not convex.*corner 3"),
        ({"polygon": [[0, 0], [1, 1], [1, 0], [0, 1]]}, "corner"),
        ({"polygon": [[0, 0], [1, 0]]}, "three or more"),
        ({"polygon": TRIANGLE, "footprint": [(0, 0, -1)]}, "footprint"),
        ({"polygon": np.tile(TRIANGLE, (5, 1, 1))}, "polygon"),
    ],
)
def test_a_bad_shape_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        robot(d3roc.Obstacle(**options))


@pytest.mark.slow
def test_the_examples_robot_touches_no_shelf(tmp_path):
    import warehouse

    poses, readings, plans = warehouse.drive()
    shelves = [np.array(each) for each in warehouse.SHELVES]
    assert min(separation(warehouse.outline(x), each) for x in poses for each in shelves) > 0
    np.testing.assert_allclose(poses[-1, :2], warehouse.path.waypoints[-1], atol=0.15)
    warehouse.draw(poses, readings, plans[0], tmp_path / "warehouse.png")
