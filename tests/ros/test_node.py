"""Real messages between the node and a simulated robot, which keeps the clock."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, TwistStamped
from nav_msgs.msg import Odometry, Path
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.time import Time
from rosgraph_msgs.msg import Clock

import d3roc
from d3roc.ros import ControllerNode

PERIOD, TICK, SIGMA = 0.1, 0.01, 0.01
COLUMNS = [
    *(f"/odom/pose/pose/{each}" for each in ("position/x", "position/y", "orientation/yaw")),
    *(f"/cmd_vel/twist/{each}" for each in ("linear/x", "angular/z")),
]
ANGLES = np.linspace(0, np.pi, 40)
ARC = np.c_[np.sin(ANGLES), 1 - np.cos(ANGLES)]


def controller(
    model=None, has_sensors=True, columns=COLUMNS, sigma=SIGMA, variance=1e-5, **options
):
    model = model or d3roc.Unicycle(PERIOD)
    problem = d3roc.Problem(
        model,
        d3roc.QuadraticCost([10, 10, 1], [1, 1]),
        d3roc.StationaryNoise(np.broadcast_to(variance, 3)),
        horizon=15,
        u_min=[-0.3, -2],
        u_max=[0.6, 2],
        sensors=d3roc.Sensors(model, range(3), sigma=sigma) if has_sensors else None,
        **options,
    )
    return d3roc.Controller(problem, kl_bound=0.1, columns=columns)


def pose(x, y, yaw=0.0, frame="odom"):
    message = PoseStamped()
    message.header.frame_id, position, turn = frame, message.pose.position, message.pose.orientation
    position.x, position.y, turn.w, turn.z = float(x), float(y), np.cos(yaw / 2), np.sin(yaw / 2)
    return message


class Robot:
    """A differential drive whose wheels lag, with noisy odometry every `interval` ticks."""

    def __init__(self, odometry="/odom"):
        self.node, self.executor = rclpy.create_node("robot"), SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self.x, self.wheels, self.ticks = np.array([0, -0.2, 0.3]), np.zeros(2), 100
        self.rng, self.is_silent, self.last_reading = np.random.default_rng(0), False, 0.0
        self.sigma, self.interval, self.latest, self.under_way = SIGMA, 5, 0, []
        self.creep = 0.0  # of the heading
        self.commands, self.reports, self.plans, self.track = [], [], [], []
        publisher, listen = self.node.create_publisher, self.node.create_subscription
        self.clock, self.odometry = (
            publisher(Clock, "/clock", 10),
            publisher(Odometry, odometry, 10),
        )
        self.goal, self.path = publisher(PoseStamped, "/goal_pose", 1), publisher(Path, "/path", 1)
        listen(TwistStamped, "/cmd_vel", self._obey, 10)
        listen(
            DiagnosticArray, "/diagnostics", lambda m: self.reports.append(m.status[0].message), 10
        )
        listen(Path, "/d3roc/plan", self.plans.append, 10)

    @property
    def now(self):
        return self.ticks * TICK

    def _obey(self, message):
        self.commands.append((self.now, message.twist.linear.x, message.twist.angular.z))

    def attach(self, controller, until="waiting for a goal", **options):
        simulated = [Parameter("use_sim_time", value=True)]
        self.driver = ControllerNode(controller, parameter_overrides=simulated, **options)
        self.executor.add_node(self.driver)
        self.wait(lambda: self.reports and until in self.reports[-1])
        return self

    def wait(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, self.reports
            self.run(TICK)
            time.sleep(TICK)

    def follow(self, points, frame="odom"):
        message = Path(poses=[pose(*each) for each in points])
        message.header.frame_id = frame
        self.path.publish(message)

    def run(self, seconds):
        for _ in range(round(seconds / TICK)):
            self.ticks += 1
            self.wheels += (
                TICK / 0.05 * ((self.commands[-1][1:] if self.commands else 0) - self.wheels)
            )
            (v, turn), yaw = self.wheels, self.x[2]
            self.x = self.x + TICK * np.array([v * np.cos(yaw), v * np.sin(yaw), turn + self.creep])
            self.track.append(self.x)
            self.clock.publish(Clock(clock=Time(nanoseconds=self.ticks * 10**7).to_msg()))
            self._settle()
            if self.ticks % self.interval == 0 and not self.is_silent:
                seen, message = pose(*self.rng.normal(self.x, self.sigma)), Odometry()
                message.header, message.pose.pose = seen.header, seen.pose
                message.header.stamp = Time(seconds=self.now + 0.77).to_msg()  # its own clock
                self.under_way.append((self.ticks + self.rng.integers(self.latest + 1), message))
            while self.under_way and self.under_way[0][0] <= self.ticks:
                self.odometry.publish(self.under_way.pop(0)[1])
                self.last_reading = self.now
                self._settle()

    def _settle(self):
        for _ in range(8):
            self.executor.spin_once(timeout_sec=0)


@pytest.fixture
def robots():
    rclpy.init()
    made = []
    yield lambda *arguments: made.append(Robot(*arguments)) or made[-1]
    for node in (node for each in made for node in each.executor.get_nodes()):
        node.destroy_node()
    rclpy.shutdown()


@pytest.fixture
def robot(robots):
    return robots()


@pytest.mark.parametrize("has_sensors", [True, False])
def test_it_drives_along_a_path_and_stops_at_its_end(robot, tmp_path, has_sensors):
    controller(has_sensors=has_sensors).save(tmp_path / "saved")
    robot.attach(tmp_path / "saved", speed=0.4).run(0.5)
    assert not robot.commands
    robot.follow(ARC)
    robot.run(11)
    assert abs(np.hypot(*(np.array(robot.track)[-800:, :2] - [0, 1]).T) - 1).max() < 0.05
    np.testing.assert_allclose(robot.x[:2], ARC[-1], atol=0.03)
    assert robot.reports[-1] == "driving"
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
        (ARC, "map", "the task is in the frame map, but the readings are in odom"),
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
