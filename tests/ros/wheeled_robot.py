"""A simulated robot that exchanges real messages with the node, and keeps the clock."""

import time

import numpy as np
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

    def __init__(self, odometry="/odom", namespace=""):
        self.node, self.executor = (
            rclpy.create_node("robot", namespace=namespace),
            SingleThreadedExecutor(),
        )
        self.executor.add_node(self.node)
        self.x, self.wheels, self.ticks = np.array([0, -0.2, 0.3]), np.zeros(2), 100
        self.rng, self.is_silent, self.last_reading = np.random.default_rng(0), False, 0.0
        self.sigma, self.interval, self.latest, self.under_way = SIGMA, 5, 0, []
        self.creep, self.is_held, self.stamps = 0.0, False, []  # the creep is of the heading
        self.commands, self.reports, self.plans, self.track = [], [], [], []
        publisher, listen = self.node.create_publisher, self.node.create_subscription
        self.clock, self.odometry = (
            publisher(Clock, "/clock", 10),
            publisher(Odometry, odometry, 10),
        )
        self.goal, self.path = publisher(PoseStamped, "goal_pose", 1), publisher(Path, "path", 1)
        listen(TwistStamped, "cmd_vel", self._obey, 10)
        listen(
            DiagnosticArray, "/diagnostics", lambda m: self.reports.append(m.status[0].message), 10
        )
        listen(Path, "/d3roc/plan", self.plans.append, 10)

    @property
    def now(self):
        return self.ticks * TICK

    def _obey(self, message):
        self.stamps.append(Time.from_msg(message.header.stamp).nanoseconds / 1e9 - self.now)
        self.commands.append((self.now, message.twist.linear.x, message.twist.angular.z))

    def attach(self, controller, until="waiting for a goal", parameters=None, **options):
        given = {"use_sim_time": True, **(parameters or {})}
        simulated = [Parameter(name, value=value) for name, value in given.items()]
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
            (v, turn), yaw = self.wheels * (not self.is_held), self.x[2]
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
