"""The skid-steer robot as ROS 2 sees it: odometry, transforms, a laser scanner and a clock.

It also stands in for Nav2's navigator, by sending FollowPath goals. All runs in one thread.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, TransformStamped, Twist
from nav2_msgs.action import FollowPath
from nav_msgs.msg import Odometry, Path
from numpy.typing import ArrayLike
from rclpy.action import ActionClient
from rclpy.executors import SingleThreadedExecutor
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan
from tf2_msgs.msg import TFMessage

from d3roc.ros import ControllerNode
from d3roc.ros.topics import latched
from skid_steer import TICK, Array, Robot, compose, inverse

SCANNER = np.array([0.15, 0, np.pi / 2])  # its pose on the robot
BEAMS, RANGE = np.linspace(-np.pi, np.pi, 720, endpoint=False), 6.0


def stamped(pose: Any, frame: str) -> Any:
    message = PoseStamped()
    message.header.frame_id, at, turn = frame, message.pose.position, message.pose.orientation
    at.x, at.y, turn.z, turn.w = map(float, (*pose[:2], np.sin(pose[2] / 2), np.cos(pose[2] / 2)))
    return message


def path_of(poses: Array, frame: str = "map") -> Any:
    message = Path(poses=[stamped(each, frame) for each in poses])
    message.header.frame_id = frame
    return message


def ranges_to(pillars: ArrayLike, scanner: Array) -> Array:
    """Along each beam, to the nearest of the circles (x, y, radius)."""
    directions = np.exp(1j * (scanner[2] + BEAMS))[:, None]
    centers = (pillars[:, :2] - scanner[:2]) @ [1, 1j] / directions
    squares = pillars[:, 2] ** 2 - centers.imag**2
    hits = np.where(
        (squares > 0) & (centers.real > 0), centers.real - np.sqrt(abs(squares)), np.inf
    )
    nearest = hits.min(axis=1, initial=np.inf)
    return np.where(nearest < RANGE, nearest, np.inf)


class Goal:
    def __init__(self) -> None:
        self.handle, self.outcome, self.feedback = None, None, []

    def accept(self, future: Any) -> None:
        self.handle = future.result()
        self.handle.get_result_async().add_done_callback(self.end)

    def end(self, future: Any) -> None:
        self.outcome = future.result()


class Simulation:
    """The true world is the map, in which odometry starts at `start`. `muted` topics go silent."""

    def __init__(
        self,
        controller: Any,
        pillars: ArrayLike = (),
        start: ArrayLike = (0, 0, 0),
        parameters: dict[str, Any] | None = None,
        **robot: Any,
    ) -> None:
        self.robot, self.pillars = Robot(**robot), np.reshape(pillars, (-1, 3))
        self.start, self.slip = np.array(start, float), np.zeros(3)  # the localiser's own error
        self.muted, self.is_held, self.track = set(), False, []
        self.commands, self.reports = [(0.0, 0.0, 0.0)], [""]
        self.node = node = rclpy.create_node("robot")
        kinds = {"clock": Clock, "odom": Odometry, "tf": TFMessage, "scan": LaserScan}
        self.out = {topic: node.create_publisher(kind, topic, 10) for topic, kind in kinds.items()}
        self.static = node.create_publisher(TFMessage, "tf_static", latched())
        self.static.publish(self.link("base_link", "laser", SCANNER))
        node.create_subscription(Twist, "cmd_vel", self.obey, 10)
        node.create_subscription(DiagnosticArray, "diagnostics", self.note, 10)
        self.client = ActionClient(node, FollowPath, "follow_path")
        given = {"use_sim_time": True, **(parameters or {})}
        overrides = [rclpy.Parameter(name, value=value) for name, value in given.items()]
        self.driver = ControllerNode(controller, parameter_overrides=overrides)
        self.executor = SingleThreadedExecutor()
        for each in (node, self.driver):
            self.executor.add_node(each)
        self.wait(lambda: "a goal" in self.reports[-1] and self.client.server_is_ready())
        self.run(0.3)

    @property
    def true(self) -> Array:
        return compose(self.start, self.robot.true)

    def obey(self, message: Any) -> None:
        self.commands.append((self.robot.time, message.linear.x, message.angular.z))

    def note(self, message: Any) -> None:
        self.reports.append(message.status[0].message)

    def stamp(self, ahead: float = 0.0) -> Any:
        return Time(seconds=100 + self.robot.time + ahead).to_msg()

    def link(self, parent: str, child: str, pose: Any, ahead: float = 0.0) -> Any:
        own, link = stamped(pose, parent), TransformStamped(child_frame_id=child)
        link.header, link.transform.rotation = own.header, own.pose.orientation
        link.transform.translation.x, link.transform.translation.y = map(float, pose[:2])
        link.header.stamp = self.stamp(ahead)
        return TFMessage(transforms=[link])

    def send(self, topic: str, message: Any, name: str | None = None) -> None:
        if (name or topic) not in self.muted:
            self.out[topic].publish(message)
        for _ in range(6):
            self.executor.spin_once(timeout_sec=0)

    def run(self, seconds: float) -> None:
        for _ in range(round(seconds / TICK)):
            robot = self.robot
            robot.run((0, 0) if self.is_held else self.commands[-1][1:])
            self.track.append(self.true)
            self.send("clock", Clock(clock=self.stamp()))
            self.send("tf", self.link("odom", "base_link", robot.odom))
            if len(self.track) % 5 == 1:
                located = compose(self.start, robot.located) + self.slip
                correction = compose(located, inverse(robot.odom))
                self.send("tf", self.link("map", "odom", correction, ahead=1), "localiser")
                self.send("scan", self.scan())
            seen, odometry = stamped(robot.odom, "odom"), Odometry(child_frame_id="base_link")
            odometry.header, odometry.pose.pose = seen.header, seen.pose
            odometry.header.stamp = self.stamp()
            self.send("odom", odometry)

    def scan(self) -> Any:
        message = LaserScan(angle_min=BEAMS[0], angle_increment=BEAMS[1] - BEAMS[0])
        message.header.frame_id, message.header.stamp = "laser", self.stamp()
        message.range_min, message.range_max = 0.05, RANGE
        message.ranges = ranges_to(self.pillars, compose(self.true, SCANNER)).tolist()
        return message

    def wait(self, condition: Callable[[], object]) -> None:
        """For discovery, which takes real time."""
        deadline = time.monotonic() + 60
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError(self.reports[-1])
            self.run(TICK)
            time.sleep(TICK)

    def follow(self, path: Any) -> Goal:
        goal = Goal()
        sent = self.client.send_goal_async(
            FollowPath.Goal(path=path), lambda message: goal.feedback.append(message.feedback)
        )
        sent.add_done_callback(goal.accept)
        self.wait(lambda: goal.handle)
        return goal

    def finish(self, goal: Goal, seconds: float = 60) -> Any:
        """Returns the goal's status and its result, or None if it has none by then."""
        for _ in range(round(seconds / TICK)):
            if goal.outcome is None:
                self.run(TICK)
        return goal.outcome

    def close(self) -> None:
        self.client.destroy()
        self.driver.destroy_node()
        self.node.destroy_node()
