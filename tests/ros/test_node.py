"""Real messages between the node and a simulated robot."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from wheeled_robot import ARC, COLUMNS, PERIOD, controller, pose

import d3roc
from d3roc.ros import ControllerNode


@pytest.mark.parametrize("has_sensors", [True, False])
def test_it_drives_along_a_path_and_stops_at_its_end(robot, tmp_path, has_sensors):
    controller(has_sensors=has_sensors).save(tmp_path / "saved")
    robot.attach(tmp_path / "saved", speed=0.4).run(0.5)
    assert not robot.commands
    robot.follow(ARC)
    robot.run(11)
    assert abs(np.hypot(*(np.array(robot.track)[-800:, :2] - [0, 1]).T) - 1).max() < 0.05
    np.testing.assert_allclose(robot.x[:2], ARC[-1], atol=0.03)
    assert robot.reports[-1] == "arrived"
    assert (len(robot.plans[-1].poses), robot.plans[-1].header.frame_id) == (16, "odom")
    assert robot.plans[-1].poses[0].pose.position.y == pytest.approx(robot.x[1], abs=0.04)


@pytest.mark.parametrize(("interval", "latest"), [(1, 0), (3, 2), (7, 3), (10, 3), (13, 0)])
def test_precise_readings_at_any_rate_and_latency_are_no_outliers(robot, interval, latest):
    robot.sigma, robot.interval, robot.latest = 3e-4, interval, latest
    robot.attach(controller(sigma=3e-4, variance=[1e-6, 1e-6, 1e-5], lags=0.05), speed=0.5).follow(
        ARC
    )
    robot.run(5)
    assert set(robot.reports[-4:]) == {"driving"}
    assert np.diff(np.array(robot.commands)[:, 0]).mean() == pytest.approx(PERIOD, rel=0.35)
    assert np.hypot(*(robot.x[:2] - [0, 1])) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("phase", [0, 0.05])
def test_when_the_odometry_stops_so_does_it_and_later_it_carries_on(robot, phase):
    robot.attach(controller(), speed=0.4).follow(ARC)
    robot.run(2 + phase)
    robot.is_silent, count = True, len(robot.commands)
    robot.run(2)
    later = np.array(robot.commands[count - 1 :])
    first = np.flatnonzero(later[:, 1:].any(axis=1))[-1] + 1
    assert later[first, 0] - robot.last_reading <= 3 * PERIOD
    assert robot.reports[-1] == f"no reading of {COLUMNS[0]}"
    robot.is_silent = False
    robot.run(9)
    np.testing.assert_allclose(robot.x[:2], ARC[-1], atol=0.03)


@pytest.mark.parametrize("goal", [(0, 0.8, 0), (-1, -0.5, 2), (0, -0.2, -1)])
def test_it_goes_to_a_goal_beside_or_behind_it(robot, goal):
    robot.attach(controller(), speed=0.4).goal.publish(pose(*goal))
    robot.run(9)
    np.testing.assert_allclose(robot.x[:2], goal[:2], atol=0.06)
    assert np.cos(robot.x[2] - goal[2]) > np.cos(0.1)


def test_at_a_goal_it_keeps_the_command_that_holds_it_there(robot):
    robot.creep = 0.3
    robot.attach(controller(offsets=[0, 0.3])).goal.publish(pose(0.4, -0.1, 1))
    robot.run(8)
    assert robot.x[2] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("points", "frame", "report"),
    [
        ([], "odom", "waiting for a goal"),
        (ARC, "map", "there is no transform from odom to map"),
        ([(0, np.nan), (1, 1)], "odom", "the task was refused"),
    ],
)
def test_a_task_that_it_cannot_take_stops_it(robot, points, frame, report):
    robot.attach(controller()).follow(ARC)
    robot.run(1)
    assert robot.commands[-1][1] > 0.1
    robot.follow(points, frame)
    robot.run(2 * PERIOD)
    assert robot.commands[-1][1:] == (0, 0)
    assert robot.reports[-1].startswith(report)


@pytest.mark.parametrize(
    ("fault", "report"), [(lambda: np.nan, "not ok"), (lambda: 1 / 0, "ZeroDivision")]
)
def test_a_step_that_fails_sends_the_safe_command(robot, fault, report):
    unicycle, faults = d3roc.Unicycle(PERIOD), [lambda: 0]
    names = {"dt": PERIOD, "state_names": unicycle.state_names, "angles": ["yaw"]}
    model = d3roc.CallbackModel(lambda x, u: unicycle.step(x, u) + faults[-1](), 3, 2, **names)
    robot.attach(controller(model, has_sensors=False), safe=[0, 0.001]).follow(ARC)
    robot.run(0.5)
    faults.append(fault)
    robot.run(2 * PERIOD)
    assert robot.commands[-1][1:] == (0, 0.001)
    assert report in robot.reports[-1]


def test_topics_are_remapped(robots):
    robot = robots("/left/odom")
    robot.attach(controller(), cli_args=["--ros-args", "-r", "/odom:=/left/odom"]).follow(ARC)
    robot.run(1)
    assert robot.commands[-1][1] > 0.1


def test_wrong_names_are_reported(robot):
    with pytest.raises(ValueError, match="measurement= must name 3 fields"):
        ControllerNode(controller(columns=["x", "y", "yaw", "v", "turn"]))
    robot.attach(
        controller(), until="there is no column 'linear/x'", control=["/cmd_vel/linear/x"] * 2
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_command_stops_the_robot_when_it_is_ended(robot, tmp_path, number):
    controller().save(tmp_path / "saved")
    line = ["ros", tmp_path / "saved", "--timeout", "60", "--ros-args", "-r", "__node:=named"]
    with subprocess.Popen([sys.executable, "-m", "d3roc", *line]) as process:
        try:
            robot.wait(lambda: "waiting for a goal or a path" in robot.reports)
            robot.wait(
                lambda: robot.follow(ARC) or (robot.commands and robot.commands[-1][1] > 0.1)
            )
            process.send_signal(number)
            robot.wait(lambda: robot.commands[-1][1:] == (0, 0))
            assert process.wait(30) == 0
        finally:
            process.kill()
