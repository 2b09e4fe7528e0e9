"""Paths as planners write them, and the robot's place on them."""

import copy

import numpy as np
import pytest

import d3roc
from d3roc import Controller, Path
from driving_courses import on_grid
from loops import CAR, UNICYCLE, task
from paths import box, car, distances, follow, robot, symbolic

AISLES = np.array([(0, 0), (10, 0), (10, 4), (0, 4)], float)
RAMPS = {"du_max": [0.1, 0.3]}


def drive(problem, path, x0, steps):
    x, plans = follow(Controller(problem, kl_bound=0), path, x0, steps)
    return x, np.array([plan.u[0] for plan in plans])


def ackermann(*constraints, **options):
    cost = d3roc.QuadraticCost([10, 10, 5], [1, 1])
    return task(
        d3roc.Ackermann(0.3), cost, *constraints, u_min=[-1, -0.6], u_max=[1, 0.6], **options
    )


def manoeuvre(legs):
    """The poses of a car that drives each (speed, steering angle, steps) in turn."""
    x = [np.zeros(3)]
    for speed, steer, steps in legs:
        for _ in range(steps):
            x.append(d3roc.Ackermann(0.3).step(x[-1], [speed, steer]))
    return np.array(x)


@pytest.mark.parametrize("slope", [0.05, 0.2, 0.37, 0.8, 3])
@pytest.mark.parametrize("turned", [0, 0.7])
def test_a_line_on_a_grid_is_driven_without_weaving(slope, turned):
    frame = np.array([[np.cos(turned), np.sin(turned)], [-np.sin(turned), np.cos(turned)]])
    line = np.array([(0, 0), (1, slope)]) * 8 / np.hypot(1, slope)
    x, u = drive(robot(), Path(on_grid(line) @ frame, 0.5), [0, 0, np.arctan(slope) + turned], 140)
    assert np.sqrt(np.mean(u[10:, 1] ** 2)) < 0.1
    assert distances(x[:, :2], line @ frame).max() < 0.05
    assert u[10:, 0].mean() == pytest.approx(0.5, rel=0.05)


def test_smoothing_keeps_a_true_corner_and_the_progress_of_the_waypoints():
    corners = np.array([(0, 0), (3, 1), (2, 4)], float)
    path = Path(on_grid(corners), 0.2)
    x, plans = follow(Controller(robot(), kl_bound=0), path, [0, 0, 0.3], 400)
    assert np.hypot(*(x[:, :2] - corners[1]).T).min() < 0.05
    assert plans[-1].progress == pytest.approx(path.length)


def test_a_slalom_of_a_few_waypoints_is_not_smoothed():
    slalom = np.c_[np.arange(14.0), np.arange(14) % 2 * 0.3]
    track = Path(slalom, 0.5).track(robot(), [[*slalom[5], 0]])
    np.testing.assert_allclose(track.reference[0, :2], slalom[5], atol=0.01)


@pytest.mark.parametrize("problem", [car(), ackermann(), ackermann(du_max=[0.1, 0.1])])
@pytest.mark.parametrize("first", [0.5, -0.5])
def test_a_car_drives_a_three_point_turn(problem, first):
    poses = manoeuvre([(first, 0.3, 30), (-first, -0.3, 25), (first, 0.2, 30)])
    path = Path(poses[:, :2], 0.5, headings=poses[:, 2] if first < 0 else None)
    x, _ = drive(problem, path, np.zeros(problem.model.n), 200)
    assert distances(x[:, :2], poses[:, :2]).max() < 0.05
    np.testing.assert_allclose(x[-1, :3], poses[-1], atol=0.05)


def test_a_robot_that_is_held_before_a_cusp_still_drives_up_to_it():
    path = Path([(0, 0), (2, 0), (0, 0)], 0.5)
    x, _ = follow(Controller(car(), kl_bound=0), path, np.zeros(4), 220, held=range(32, 90))
    assert (x[:, 0].max(), x[-1, 0]) == (pytest.approx(2, abs=0.06), pytest.approx(0, abs=0.05))


@pytest.mark.parametrize("problem", [robot(), car()])
def test_a_closed_path_with_cusps_is_a_patrol(problem):
    path = Path([(0, 0), (2, 0)], 1.0, closed=True)
    x, plans = follow(Controller(problem, kl_bound=0), path, np.zeros(problem.model.n), 400)
    assert plans[-1].progress > 3 * path.length
    np.testing.assert_allclose([x[200:, 0].min(), x[200:, 0].max()], [0, 2], atol=0.1)
    assert np.abs(x[:, 1]).max() < 0.05


@pytest.mark.parametrize("limits", [{}, RAMPS])
def test_a_differential_drive_turns_on_the_spot_to_its_path_and_to_the_last_heading(limits):
    path = Path([(0, 0), (-2, 0)], 0.3, headings=[None, -1])
    x, u = drive(robot(**limits), path, [0, 0, 0], 150)
    assert distances(x[:, :2], path.waypoints).max() < 0.05
    assert -0.05 < u[:, 0].min() < u[:, 0].max() < 1.2 * 0.3
    assert np.abs(UNICYCLE.difference(x[-1], [-2, 0, -1])).max() < 0.05


def test_headings_make_a_differential_drive_reverse_and_turn_at_a_repeated_waypoint():
    waypoints = [(0, 0), (-1, 0), (-1, 0), (-1, 1)]
    path = Path(waypoints, 0.4, headings=[0, 0, np.pi / 2, np.pi / 2])
    x, u = drive(robot(), path, [0, 0, 0], 130)
    assert u[5, 0] == pytest.approx(-0.4, abs=0.02)
    assert distances(x[:, :2], path.waypoints).max() < 0.03
    np.testing.assert_allclose(x[-1], [-1, 1, np.pi / 2], atol=0.03)


def test_a_robot_that_moves_sideways_follows_all_the_headings():
    import casadi as ca

    def rate(x, u):
        cos, sin = ca.cos(x[2]), ca.sin(x[2])
        return cos * u[0] - sin * u[1], sin * u[0] + cos * u[1], u[2]

    model = symbolic(rate, 3, 3, state_names=["x", "y", "yaw"], angles=["yaw"])
    problem = task(model, d3roc.QuadraticCost([5, 5, 5], [1, 1, 1]))
    x, _ = drive(problem, Path([(0, 0), (4, 0)], 0.5, headings=[1, 3]), [0, 0, 1], 110)
    np.testing.assert_allclose(x[:, 1:], np.c_[0 * x[:, 0], 1 + x[:, 0] / 2], atol=0.03)


@pytest.mark.parametrize("weights", [[5, 5, 1], [10, 10, 10], [100, 100, 1]])
@pytest.mark.parametrize("degrees", [90, 108, 149, 180])
@pytest.mark.parametrize("speed", [0.2, 1.2])
def test_no_corner_stops_a_robot_for_good(weights, degrees, speed):
    end = 2 + 2 * np.exp(1j * np.radians(degrees))
    path = Path([(0, 0), (2, 0), (end.real, end.imag)], speed)
    x, _ = drive(
        robot(cost=d3roc.QuadraticCost(weights, [1, 1])), path, [0, 0, 0], int(40 / speed) + 90
    )
    assert np.hypot(*(x[-1, :2] - path.waypoints[-1])) < 0.1


def test_weak_brakes_are_applied_in_time():
    x, _ = drive(robot(du_max=[0.02, 0.05]), Path([(0, 0), (12, 0)], 1), [0, 0, 0], 250)
    assert x[:, 0].max() == pytest.approx(12, abs=0.05)
    weak = task(CAR, car().cost, u_min=[-0.2, -0.5], u_max=[3, 0.5])
    x, _ = drive(weak, Path([(0, 0), (12, 0)], 1.5), [0, 0, 0, 0], 250)
    assert x[:, 0].max() == pytest.approx(12, abs=0.05)


@pytest.mark.parametrize("make", [robot, ackermann])
@pytest.mark.parametrize(
    "obstacle", [d3roc.Obstacle([2, 0.05], 0.5), d3roc.Obstacle(polygon=box(2, -0.6, 2.5, 0.7))]
)
def test_the_paths_speed_is_a_limit_on_a_detour(make, obstacle):
    x, u = drive(make(obstacle), Path([(0, 0), (5, 0)], 0.5), [0, 0, 0], 170)
    assert np.abs(u[:, 0]).max() < 1.2 * 0.5
    assert x[-1, 0] > 4.8


def sensed(x0, steps, read=lambda t, y: y, move=lambda t, x: x):
    """The robot's greatest distance from the aisles, and its last progress."""
    problem = robot(sensors=d3roc.Sensors(UNICYCLE, range(3), sigma=0.01))
    controller, path, x = Controller(problem, kl_bound=0), Path(AISLES, 0.5), [np.array(x0, float)]
    rng = np.random.default_rng(0)
    for t in range(steps):
        plan = controller.step(measurement=read(t, rng.normal(x[-1], 0.01)), reference=path)
        x.append(move(t, UNICYCLE.step(x[-1], plan.u[0])))
    return distances(np.array(x)[:, :2], AISLES).max(), plan.progress


@pytest.mark.parametrize(
    ("x0", "trouble", "progress"),
    [
        ([8, 4, np.pi], {"read": lambda t, y: y if t else y * [np.nan, np.nan, 1]}, 16 + 4),
        ([0, 0, 0], {"read": lambda t, y: y + np.array([0, 5 * (t == 0), 0])}, 4),
        ([0, 0, 0], {"move": lambda t, x: np.array([8, 4, np.pi]) if t == 10 else x}, 16 + 3.5),
    ],
)
def test_the_place_is_found_after_a_late_fix_a_wrong_one_or_a_relocalisation(x0, trouble, progress):
    off, reached = sensed(x0, 80, **trouble)
    assert off < 0.3
    assert reached == pytest.approx(progress, abs=0.7)


@pytest.mark.parametrize("shift", [1e-4, 0.02])
def test_a_path_that_is_shifted_at_each_step_keeps_its_progress(shift):
    controller, rng, x = Controller(robot(), kl_bound=0), np.random.default_rng(0), [np.zeros(3)]
    for _ in range(180):
        path = Path(np.array([(0, 0), (2, 0), (0, 0)]) + rng.normal(0, shift, 2), 0.5)
        x.append(UNICYCLE.step(x[-1], (plan := controller.step(x[-1], reference=path)).u[0]))
    assert np.array(x)[:, 0].max() > 1.85
    assert (plan.progress, x[-1][0]) == (pytest.approx(4), pytest.approx(0, abs=0.1))


def test_a_path_that_is_planned_anew_from_the_robot_is_driven_from_its_start():
    controller, x = Controller(robot(), kl_bound=0), np.zeros(3)
    for t in range(60):
        path = Path([x[:2], (9, 0)], 0.5) if t % 3 == 0 else path  # noqa: F821
        x = UNICYCLE.step(x, (plan := controller.step(x, reference=path)).u[0])
        assert plan.progress == pytest.approx(0.05 * (t % 3), abs=0.01)


def test_a_copy_carries_on_in_the_middle_of_a_turn():
    controller, path = Controller(robot(), kl_bound=0.1), Path([(0, 0), (1, 0), (0, 0.1)], 0.5)
    x, _ = follow(controller, path, [0, 0, 0], 35)
    assert 0.3 < x[-1, 2] < 2.7
    first, second = (
        follow(each, path, x[-1], 20)[0] for each in (copy.copy(controller), controller)
    )
    np.testing.assert_allclose(first, second, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"headings": [0]}, "one for each of the 2"), ({"headings": [0, np.inf]}, "infinity")],
)
def test_wrong_headings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Path([(0, 0), (1, 0)], **options)


def test_a_model_that_refuses_to_reverse_can_still_follow_a_path():
    def step(x, u):
        if u[0] < -1e-3:
            raise ValueError("it has no reverse gear")
        return UNICYCLE.step(x, u)

    model = d3roc.CallbackModel(step, 3, 2, dt=0.1, state_names=["x", "y", "yaw"])
    problem = task(model, robot().cost, u_min=[0, -1], u_max=1)
    track = Path([(0, 0), (4, 0)], 0.5).track(problem, [[1, 0, 0]])
    np.testing.assert_allclose(track.u_reference, [[0.5, 0]], atol=1e-6)


def test_headings_need_a_model_that_has_one():
    puck = task(d3roc.Linear(np.eye(2), np.eye(2), dt=0.1), d3roc.QuadraticCost([1, 1], [1, 1]))
    with pytest.raises(ValueError, match="no state is clearly the robot's heading"):
        Path([(0, 0), (1, 0)], headings=[0, 0]).route(puck)
