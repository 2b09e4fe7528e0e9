"""The node by ROS's conventions: parameters, namespaces, stamps, latching and arrival."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rclpy.parameter import Parameter
from wheeled_robot import ARC, COLUMNS, PERIOD, TICK, controller, pose

import d3roc
from d3roc.ros.topics import latched

LINE = [(0, -0.2), (8, -0.2)]


def test_a_robot_that_has_arrived_gets_no_more_commands(robot):
    robot.attach(controller(), speed=0.4).follow([(0, -0.2), (0.3, -0.2), (0.6, -0.2, np.pi / 2)])
    robot.run(7)
    count = len(robot.commands)
    robot.run(1)
    assert (len(robot.commands), robot.commands[-1][1:]) == (count, (0, 0))
    assert robot.reports[-1] == "arrived"
    np.testing.assert_allclose(robot.x, [0.6, -0.2, np.pi / 2], atol=0.1)


def test_a_held_robot_is_reported_and_not_pushed_harder(robot):
    robot.attach(controller(drift=[0.01, 0.01]), speed=0.3).follow(LINE)
    robot.run(2)
    robot.is_held = True
    robot.run(6)
    assert robot.reports[-1].startswith("held")
    assert robot.commands[-1][1] < 0.4
    robot.is_held = False
    robot.run(3)
    assert robot.commands[-1][1] == pytest.approx(0.3, abs=0.05)
    assert not robot.reports[-1].startswith("held")


def test_odometry_that_repeats_itself_under_an_emergency_stop_is_no_arrival(robot):
    robot.sigma = 0.0
    robot.attach(controller(sigma=3e-4, variance=1e-6, lags=0.05), speed=0.3).follow(
        [(0, -0.2), (1.5, -0.2)]
    )
    robot.run(2)
    robot.is_held = True
    robot.run(8)
    assert robot.reports[-1].startswith("held")
    robot.is_held = False
    robot.run(8)
    assert (robot.reports[-1], robot.x[0]) == ("arrived", pytest.approx(1.5, abs=0.05))


def test_parameters_override_arguments_and_the_speed_may_change(robot):
    robot.attach(controller(), speed=0.5, parameters={"speed": 0.1}).follow(LINE)
    robot.run(3)
    assert robot.commands[-1][1] == pytest.approx(0.1, abs=0.03)
    changes = [
        Parameter("speed", value=0.4),
        Parameter("speed", value=-1),
        Parameter("safe", value=1),
    ]
    assert [each.successful for each in robot.driver.set_parameters(changes)] == [
        True,
        False,
        False,
    ]
    robot.run(2)
    assert robot.commands[-1][1] == pytest.approx(0.4, abs=0.05)


def test_in_a_namespace_it_drives_that_namespaces_robot(robots):
    other, own = robots(), robots("odom", "left")
    own.attach(controller(), namespace="left").follow(LINE)
    own.run(2)
    other.executor.spin_once(timeout_sec=0.05)
    assert own.commands[-1][1] > 0.1
    assert not other.commands


def test_a_namespace_without_a_robot_still_reaches_the_one_outside(robot):
    robot.path = robot.node.create_publisher(Path, "/left/path", 1)
    robot.attach(controller(), until="waiting for the topic", namespace="left").follow(LINE)
    robot.wait(lambda: robot.commands and robot.commands[-1][1] > 0.1)


def test_commands_are_stamped_on_the_robots_clock(robot):
    robot.attach(controller()).follow(LINE)
    robot.run(1)
    np.testing.assert_allclose(robot.stamps, 0.77, atol=2 * TICK)


def test_a_latched_path_from_before_the_start_is_driven(robot):
    robot.path = robot.node.create_publisher(Path, "path", latched())
    robot.follow(ARC)
    robot.attach(controller(), until="driving")
    assert robot.commands


def test_poses_that_face_backwards_are_driven_in_reverse(robot):
    robot.attach(controller(), speed=0.25).follow([(-x, -0.2) for x in np.linspace(0, 1, 21)])
    robot.run(7)
    assert np.abs(robot.track)[:, 2].max() < 0.5
    assert robot.x[0] == pytest.approx(-1, abs=0.05)


def test_orientations_that_a_planner_left_at_zero_are_ignored(robot):
    poses = [(-x, -0.2, 0) for x in np.linspace(0, 1, 21)]
    robot.attach(controller(), speed=0.25).follow([*poses, (-1.05, -0.2, 3)])
    robot.run(9)
    assert min(command[1] for command in robot.commands) > -0.1
    assert robot.x[0] == pytest.approx(-1.05, abs=0.05)


def test_a_frame_that_only_the_poses_name_counts(robot):
    robot.attach(controller()).path.publish(Path(poses=[pose(x, 0, frame="map") for x in (0, 1)]))
    robot.run(1)
    assert not np.any([command[1:] for command in robot.commands])
    assert "map" in robot.reports[-1]


def test_a_goal_on_the_ground_keeps_a_flying_robots_height(robot):
    model = d3roc.Linear(np.eye(3), PERIOD * np.eye(3), dt=PERIOD, state_names=list("xyz"))
    cost, noise = d3roc.QuadraticCost([10] * 3, [1] * 3), d3roc.StationaryNoise([1e-5] * 3)
    columns = [
        f"{topic}/{axis}"
        for topic in ("/air/pose/pose/position", "/cmd_vel/twist/linear")
        for axis in "xyz"
    ]
    flyer = d3roc.Controller(
        d3roc.Problem(model, cost, noise, horizon=15), kl_bound=0, columns=columns
    )
    reading, air = Odometry(), robot.node.create_publisher(Odometry, "/air", 1)
    reading.pose.pose.position.z = 1.5
    robot.attach(flyer, until="no reading", speed=0.5).goal.publish(pose(2, 0))
    for _ in range(10):
        air.publish(reading)
        robot.run(PERIOD)
    end = robot.plans[-1].poses[-1].pose.position
    assert (end.x > 0.5, end.z) == (True, pytest.approx(1.5, abs=1e-3))


def test_a_localiser_may_be_silent_while_the_robot_stands_but_not_while_it_drives(robot):
    columns = [each.replace("/odom", "/amcl_pose") for each in COLUMNS]
    plain = controller().problem
    slow = d3roc.Controller(
        plain.replace(sensors=plain.sensors.replace(every=4)), kl_bound=0, columns=columns
    )
    fix, seen = PoseWithCovarianceStamped(), pose(*robot.x)
    fix.header, fix.pose.pose = seen.header, seen.pose
    localiser = robot.node.create_publisher(PoseWithCovarianceStamped, "/amcl_pose", latched())
    localiser.publish(fix)
    robot.attach(slow, speed=0.3).run(3)
    robot.follow([(0, -0.2), (8 * np.cos(0.3), 8 * np.sin(0.3) - 0.2)])
    robot.run(5)
    assert 0.25 < robot.x[0] < 3 * 0.25
    assert (robot.commands[-1][1:], robot.reports[-1]) == ((0, 0), f"no reading of {columns[0]}")
