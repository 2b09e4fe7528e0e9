"""FollowPath, transforms and obstacles, on the skid-steer robot and the controller from its bag."""

import numpy as np
import pytest
import rclpy
from action_msgs.msg import GoalStatus
from nav2_msgs.action import FollowPath
from nav2_msgs.msg import SpeedLimit
from nav_msgs.msg import OccupancyGrid

import follow_path as example
from d3roc.ros.topics import latched
from driving_courses import clearance
from ros_robot import Simulation, path_of, stamped
from skid_steer import tuned_controller

PERIOD = 0.1
LINE = [(x, 0, 0) for x in np.linspace(0, 5, 101)]
RING = np.exp(1j * np.linspace(0, 2 * np.pi, 60))


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    return tuned_controller(tmp_path_factory.mktemp("robot"), seconds=90)


@pytest.fixture
def worlds(controller):
    rclpy.init()
    made = []

    def make(parameters=None, **options):
        given = example.PARAMETERS | (parameters or {})
        made.append(Simulation(controller, parameters=given, **options))
        return made[-1]

    yield make
    for each in made:
        each.close()
    rclpy.shutdown()


def least_clearance(track, pillars):
    rims = (pillars[:, :2] @ [1, 1j])[:, None] + pillars[:, 2:] * RING
    return min(clearance(pose, np.c_[rims.real.ravel(), rims.imag.ravel()]) for pose in track[::5])


def assert_failed(outcome, code):
    assert outcome.status == GoalStatus.STATUS_ABORTED
    assert outcome.result.error_code == getattr(FollowPath.Result, code)


def stopped_after(world, moment):
    """The seconds from then to the first of the zeros that its commands end with."""
    commands = np.array(world.commands)
    return commands[np.flatnonzero(commands[:, 1:].any(axis=1))[-1] + 1, 0] - moment


@pytest.mark.usefixtures("worlds")
def test_a_goal_in_the_map_is_driven_round_pillars_under_a_localiser_that_jumps(controller):
    goal, track = example.drive(controller)
    assert (goal.outcome.status, goal.outcome.result.error_code) == (GoalStatus.STATUS_SUCCEEDED, 0)
    assert least_clearance(track, example.PILLARS) > 0
    assert np.hypot(*(track[-1, :2] - example.PLAN[-1, :2])) < 0.25
    assert abs(track[-1, 2] % (2 * np.pi) - np.pi) > np.pi - 0.25
    assert goal.feedback[0].distance_to_goal > 8 > 0.1 > goal.feedback[-1].distance_to_goal
    assert 0.45 < max(each.speed for each in goal.feedback) < 0.6


def test_a_blocked_goal_fails_with_its_code(worlds):
    wall = np.array([(2, y, 0.15) for y in np.arange(-5, 5, 0.2)])
    world = worlds({"movement_time_allowance": 4}, pillars=wall)
    assert_failed(
        outcome := world.finish(world.follow(path_of(LINE)), 20), "FAILED_TO_MAKE_PROGRESS"
    )
    assert outcome.result.error_msg.startswith("blocked")
    assert 0 < least_clearance(world.track, wall) < 0.5
    assert world.commands[-1][1:] == (0, 0)


def test_a_cancelled_goal_stops_within_three_periods(worlds):
    world = worlds()
    world.finish(goal := world.follow(path_of(LINE)), 2)
    moment = world.robot.time
    goal.handle.cancel_goal_async()
    assert world.finish(goal, 2).status == GoalStatus.STATUS_CANCELED
    assert 0 <= stopped_after(world, moment) <= 3 * PERIOD


def test_a_new_goal_preempts_the_last_without_a_stop(worlds):
    world = worlds()
    world.finish(first := world.follow(path_of(LINE)), 2)
    count = len(world.commands)
    second = world.follow(path_of(LINE[15:60]))
    world.run(1)
    assert first.outcome.status == GoalStatus.STATUS_ABORTED
    assert min(command[1] for command in world.commands[count:]) > 0.4
    assert world.finish(second, 10).status == GoalStatus.STATUS_SUCCEEDED


@pytest.mark.parametrize(
    ("muted", "code", "words"),
    [
        ("localiser", "TF_ERROR", "from map to odom is stale"),
        ("scan", "CONTROLLER_TIMED_OUT", "/scan are stale"),
        ("odom", "TF_ERROR", "no reading"),
    ],
)
def test_a_source_that_goes_silent_stops_the_robot_and_then_fails_the_goal(
    worlds, muted, code, words
):
    world = worlds()
    world.finish(goal := world.follow(path_of(LINE)), 2)
    moment, world.muted = world.robot.time, {muted}
    assert_failed(outcome := world.finish(goal, 4), code)
    assert words in outcome.result.error_msg
    assert stopped_after(world, moment) <= 1 + 2 * PERIOD


@pytest.mark.parametrize(
    ("path", "code"),
    [
        (path_of([]), "INVALID_PATH"),
        (path_of([(0, np.inf, 0)]), "INVALID_PATH"),
        (path_of([(0, 0, 0), (1e9, 0, 0)]), "INVALID_PATH"),
        (path_of(LINE, "moon"), "TF_ERROR"),
    ],
)
def test_a_goal_that_cannot_be_taken_fails_with_its_code(worlds, path, code):
    world = worlds()
    assert_failed(world.finish(world.follow(path), 3), code)
    assert not np.array(world.commands)[:, 1:].any()


@pytest.mark.parametrize(
    ("limit", "percentage", "speed"), [(0.2, False, 0.2), (50.0, True, 0.25), (0.0, False, 0.5)]
)
def test_a_speed_limit_is_obeyed(worlds, limit, percentage, speed):
    world = worlds()
    limits = world.node.create_publisher(SpeedLimit, "speed_limit", 1)
    world.finish(world.follow(path_of(LINE)), 2)
    limits.publish(SpeedLimit(speed_limit=limit, percentage=percentage))
    world.run(1.5)
    assert world.robot.twist[0] == pytest.approx(speed, rel=0.1)


def test_a_latched_map_is_avoided_and_never_goes_stale(worlds):
    world = worlds({"obstacles": ["map"]})
    cells = np.zeros((40, 60), np.int8)
    cells[17:23, 27:33], cells[:5] = 100, -1
    grid = OccupancyGrid(data=cells.ravel().tolist())
    grid.header.frame_id, grid.info.resolution, (grid.info.height, grid.info.width) = (
        "map",
        0.05,
        cells.shape,
    )
    grid.info.origin = stamped((3.5, -1.5, np.pi / 2), "map").pose  # the box is then at (2.5, 0)
    (maps := world.node.create_publisher(OccupancyGrid, "map", latched())).publish(grid)
    world.wait(maps.get_subscription_count)
    assert world.finish(world.follow(path_of(LINE)), 25).status == GoalStatus.STATUS_SUCCEEDED
    assert 0 < least_clearance(world.track, np.array([(2.5, 0, 0.15)])) < 0.4


def test_a_chain_of_transforms_serves_as_a_reading(worlds):
    fields = ("translation/x", "translation/y", "rotation/yaw")
    measurement = [f"/tf/map/base_link/{each}" for each in fields]
    world = worlds({"measurement": measurement}, start=(1, 0, 0), fix=(0, 0, 0))
    assert (
        world.finish(world.follow(path_of(LINE[20:60])), 15).status == GoalStatus.STATUS_SUCCEEDED
    )
    assert np.hypot(*(world.true[:2] - LINE[59][:2])) < 0.1
