import copy
import pathlib
import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import d3roc
from d3roc import Controller, Path, PointObstacles
from driving_courses import FOOTPRINT, Follower, clearance, corridor, densify, through_corridor
from loops import UNICYCLE
from paths import car, follow, robot
from skid_steer import ACCELERATION, HIGH, LOW

SCAN = PointObstacles(0.05, footprint=FOOTPRINT)
SAVED = pathlib.Path(__file__).parents[1] / "fixtures" / "point_obstacles_v5.controller"
LINE = Path([(0, 0), (6, 0)], 0.5)


def wall(*corners):
    return densify(corners, 0.03)


def drive(problem, points, steps, path=LINE, **options):
    controller = Controller(problem.with_points(points), **{"kl_bound": 0, **options})
    x, plans = follow(controller, path, np.zeros(problem.model.n), steps)
    return x, min(clearance(pose[:3], points) for pose in x), plans


@pytest.mark.parametrize("count", [1, 33, 5000])
@pytest.mark.parametrize("layout", ["scattered", "repeated", "on a line", "far apart"])
def test_the_constraint_is_that_of_brute_force(count, layout):
    rng = np.random.default_rng(count)
    points = rng.normal(0, 2, (count, 2))
    points = {
        "scattered": points,
        "repeated": points.round(),
        "on a line": points * [1, 0],
        "far apart": points * 2.0 ** rng.integers(-60, 3, (count, 1)),
    }[layout]
    poses = rng.normal(0, 2, (101, 3))
    values = robot(SCAN).with_points(points).constraint_values(poses, np.zeros((100, 2)))
    facing = np.c_[np.cos(poses[:, 2]), np.sin(poses[:, 2])]
    depths = [r + 0.05 - cdist(poses[:, :2] + a * facing, points).min(1) for a, _, r in FOOTPRINT]
    np.testing.assert_allclose(values[:, 0], np.max(depths, axis=0), atol=1e-12)


def test_one_point_costs_what_a_round_obstacle_does():
    costs = [
        d3roc.solve(robot(cost=robot().cost + each), [0, 0, 0], reference=[3, 0, 0]).cost
        for each in (
            PointObstacles(0.4, footprint=FOOTPRINT, points=[(1.5, 0.3)]),
            d3roc.Obstacle([1.5, 0.3], 0.4, footprint=FOOTPRINT),
        )
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-4)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("problem", [robot(SCAN), robot(cost=robot().cost + SCAN), car(SCAN)])
def test_it_takes_the_open_side_though_the_closed_one_is_nearer(problem, side):
    points = np.vstack([wall((3, -0.15), (3, 0.7)), wall((0, -0.75), (6, -0.75))]) * [1, side]
    x, least, _ = drive(problem, points, 200)
    assert least > 0
    assert (side * x[:, 1]).max() > 0.9
    assert np.hypot(*(x[-1, :2] - [6, 0])) < 0.1


@pytest.mark.parametrize("side", [1, -1])
def test_towards_a_goal_it_tries_both_ways_round(side):
    points = wall((1.5, -0.6 * side), (1.5, 3 * side))
    x, least, _ = drive(robot(SCAN, horizon=40), points, 100, np.array([3.0, 0, 0]))
    assert least > 0
    assert np.hypot(*(x[-1, :2] - [3, 0])) < 0.3


def test_it_passes_a_door_with_a_centimetre_to_spare():
    half = FOOTPRINT[0, 2] + 0.05 + 0.01
    points = np.vstack([wall((3, 0.2 + half), (3, 9)), wall((3, 0.2 - half), (3, -9))])
    x, least, _ = drive(robot(SCAN), points, 220)
    assert least > 0.05
    assert x[-1, 0] > 5.9


def test_it_waits_before_a_wall_and_goes_on_when_that_is_gone():
    controller, x = Controller(robot(SCAN), kl_bound=0.1), np.zeros(3)
    for t in range(200):
        points = {0: wall((2, -9), (2, 9)), 80: []}.get(t)
        x = UNICYCLE.step(x, (plan := controller.step(x, reference=LINE, points=points)).u[0])
        if t == 79:
            assert 1 < x[0] < 2 - 0.25
            assert np.abs([*x[1:], *plan.u[0]]).max() < 0.01
    assert x[0] > 5.9


@pytest.mark.parametrize("seed", range(6))
def test_it_passes_pillars_that_lie_on_corners_and_near_the_end(seed):
    rng, corners = np.random.default_rng(seed), np.array([(0, 0), (4, 0), (4, 4), (0, 4)], float)
    centers = np.array([(4, 0), (4, 3), (0.9, 4)]) + rng.normal(0, 0.15, (3, 2))
    ring = 0.2 * np.exp(1j * np.linspace(0, 2 * np.pi, 40))
    points = (centers[:, None] + np.c_[ring.real, ring.imag]).reshape(-1, 2)
    x, least, _ = drive(robot(SCAN, du_max=[0.1, 0.3]), points, 450, Path(corners, 0.5))
    assert least > 0
    assert np.hypot(*(x[-1, :2] - corners[-1])) < 0.25


def test_a_chance_constraint_keeps_its_margin():
    noise, points = d3roc.StationaryNoise([1e-3] * 3), wall((2, -9), (2, 9))
    problem = robot(PointObstacles(0.3, points=points), probability=0.99).replace(noise=noise)
    plan = Controller(problem, kl_bound=0).step([1.5, 0, 0], reference=[4, 0, 0])
    gaps = (2 - 0.3 - plan.x[1:, 0]) / np.sqrt(plan.covariance[1:, 0, 0])
    assert gaps.min() == pytest.approx(2.326, abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_the_skid_steer_gets_through_a_corridor(seed):
    sensors = d3roc.Sensors(UNICYCLE, range(3), sigma=0.002)
    system = d3roc.System(
        UNICYCLE,
        d3roc.StationaryNoise([1e-5] * 3),
        sensors=sensors,
        lags=0.08,
        rate_limits=ACCELERATION,
    )
    problem = system.problem(robot().cost, horizon=25, u_min=LOW, u_max=HIGH, constraints=SCAN)
    passed, least = through_corridor(Follower(Controller(problem, kl_bound=0), 0.5), seed)
    assert passed
    assert least > 0


def test_points_belong_to_one_controller_and_go_with_its_copies_and_updates():
    problem, goal, points = robot(SCAN), [3, 0, 0], wall((1, -9), (1, 9))
    first, other = Controller(problem, kl_bound=0), Controller(problem, kl_bound=0)
    first.step([0, 0, 0], reference=goal, points=points)
    twins = [copy.copy(first), pickle.loads(pickle.dumps(first)), first]
    first.update(problem=problem.replace(u_max=[1, 1]))
    assert other.step([0, 0, 0], reference=goal, points=[]).x[-1, 0] > 2
    assert all(each.step([0, 0, 0], reference=goal).x[-1, 0] < 1 for each in twins)
    first.reset()
    with pytest.warns(UserWarning, match="not given any points"):
        assert first.step([0, 0, 0], reference=goal).x[-1, 0] > 1


@pytest.mark.parametrize(
    "options", [{"search": "cross-entropy"}, {"deadline": 1.0}, {"margin": "online"}]
)
def test_it_works_with_the_controllers_other_options(options):
    problem = robot(SCAN, probability=0.95)
    x, least, _ = drive(
        problem, corridor(0), 220, Path([(0, 0), (8, 0)], 0.6), kl_bound=0.1, **options
    )
    assert least > 0
    assert x[-1, 0] > 7.7


def with_a_map():
    mapped = SCAN.with_points(wall((1, -9), (1, 9)))
    return Controller(robot(mapped, cost=robot().cost + mapped), kl_bound=0)


@pytest.mark.parametrize("is_fresh", [True, False])
def test_a_saved_controller_keeps_its_map_and_takes_new_points(tmp_path, is_fresh):
    (controller := with_a_map()).save(tmp_path / "saved")
    loaded = d3roc.load_controller(tmp_path / "saved" if is_fresh else SAVED)
    assert [len(each.points) for each in loaded.problem.point_obstacles] == [601, 601]
    for points in (None, [(0.6, 0.1)]):
        plans = [
            each.step([0, 0, 0], reference=LINE, points=points) for each in (controller, loaded)
        ]
        np.testing.assert_allclose(plans[0].u, plans[1].u, atol=1e-9)


def test_the_worst_case_and_the_figure_are_those_of_the_detour():
    problem = robot(SCAN).with_points([(1.2, 0.1)])
    plan = Controller(problem, kl_bound=0.1).step([0, 0, 0], reference=LINE)
    worst = d3roc.worst_case_noise(problem, plan, kl_bound=0.1, reference=LINE)
    assert worst.expected_cost == pytest.approx(plan.objective, rel=0.01)
    lines = d3roc.plot_plan(problem, plan, reference=LINE).axes[0].lines
    assert [[1.2, 0.1]] in [line.get_xydata().tolist() for line in lines]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (np.zeros((4, 2)), "4 points.*capacity of 3"),
        ([(0, np.inf)], "finite"),
        ([1, 2, 3], "shape"),
    ],
)
def test_bad_points_are_refused_and_the_last_ones_hold(points, message):
    controller = Controller(robot(PointObstacles(0.5, capacity=3)), kl_bound=0)
    controller.step([0, 0, 0], points=[(0.2, 0)])
    with pytest.raises(ValueError, match=message):
        controller.step([0, 0, 0], points=points)
    assert controller.step([0, 0, 0]).breach.name == "the point obstacles"


def test_points_need_point_obstacles_and_those_a_size():
    with pytest.raises(ValueError, match="need a problem with PointObstacles"):
        Controller(robot(), kl_bound=0).step([0, 0, 0], points=[(1, 1)])
    with pytest.raises(ValueError, match="radius"):
        PointObstacles(0)
