"""The node: it takes tasks, steers the robot through them, and stops it when it cannot steer."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import nav_msgs.msg
from geometry_msgs.msg import PoseStamped
from numpy.typing import ArrayLike
from rclpy.node import Node

from d3roc._files import PathLike
from d3roc.control import Controller, Path, Plan
from d3roc.control.loading import load_controller
from d3roc.ros.follow_path import FollowPathServer
from d3roc.ros.frames import Frames
from d3roc.ros.hindrance import Hindrance
from d3roc.ros.obstacles import Obstacles, with_footprint
from d3roc.ros.pilot import Pilot
from d3roc.ros.poses import Poses
from d3roc.ros.progress import Progress, State
from d3roc.ros.reports import ERROR, OK, WARN, Reports
from d3roc.ros.robot import Robot
from d3roc.ros.settings import Parameters, Settings
from d3roc.ros.task import Task
from d3roc.ros.topics import latched, latching

WAITING = OK, "waiting for a goal or a path"


class ControllerNode(Node):  # type: ignore[misc]
    """Steps a controller about once in each `dt` of its model. It needs a single-threaded executor.

    It takes a `PoseStamped` on `goal_pose`, a `nav_msgs/Path` on `path`, or a goal of Nav2's
    `FollowPath` action, and sends nothing until then. An empty path ends the task. It publishes
    the command, `~/plan` and `/diagnostics`. A ROS parameter overrides the argument of its name,
    and the manual lists further ones.

    Args:
        controller: Or its file.
        measurement, control: Fields as a bag names them, such as "/odom/pose/pose/position/x"; by
            default the controller's `columns`, in the node's namespace. Without sensors, the
            measurement is the state.
        speed: Along a path, and towards a goal.
        safe: The command for when a sensor is silent, a plan is not ok, or the node ends.
        timeout: Seconds without a reading that count as silence; by default 2.5 times each
            sensor's interval in the log, or the period if that is longer.
        states: Those that are a pose's x, y and perhaps z; by default of these names, or the first.
        footprint: The robot's length and width, and perhaps how far its middle is ahead of its
            origin. It then keeps clear of obstacles, as it does if the controller has
            `PointObstacles`.
        obstacles: Topics of a `LaserScan` or an `OccupancyGrid`.
        options: For `rclpy.node.Node`.
    """

    def __init__(
        self,
        controller: Controller | PathLike,
        *,
        measurement: Sequence[str] | None = None,
        control: Sequence[str] | None = None,
        speed: float = 0.2,
        safe: ArrayLike = 0.0,
        timeout: float | None = None,
        states: Sequence[str] | None = None,
        footprint: Sequence[float] | None = None,
        obstacles: Sequence[str] = ("scan",),
        **options: Any,
    ) -> None:
        if not isinstance(controller, Controller):
            controller = load_controller(controller)
        given = Settings(
            measurement, control, speed, safe, timeout, states, footprint, obstacles=obstacles
        )
        super().__init__(options.pop("node_name", "d3roc"), **options)
        try:
            self._set_up(controller, given)
        except Exception:
            super().destroy_node()
            raise

    def _set_up(self, controller: Controller, given: Settings) -> None:
        self._own_parameters = Parameters(self, given)
        settings = self._settings
        self._poses = poses = Poses(controller.problem, settings.states)
        controller = with_footprint(controller, settings, poses.coordinates[:2])
        self._pilot = pilot = Pilot(controller, settings.safe, settings.timeout)
        self._frames = frames = Frames(self, self._now, settings.transform_timeout)
        self._robot = Robot(
            self, pilot, frames, settings, leader=poses.reading, now=self._now, tick=self._tick
        )
        sees = controller.problem.point_obstacles and any(settings.obstacles)
        self._obstacles = Obstacles(self, frames, self._now, settings) if sees else None
        sensors = controller.problem.sensors
        self._readings = (
            dict(zip(sensors.names, self._robot.inputs, strict=True)) if sensors else {}
        )
        self._reports = Reports(self, poses, self._readings, pilot.period)

        self._task: Task | None = None
        self._idle: tuple[bytes, str] = WAITING  # what it says without a task
        self._progress = self._fresh_progress()
        self._hindered_since = self._speed_limit = math.inf
        self._speed_share, self._hears_latched_paths = 1.0, False
        self.create_subscription(PoseStamped, "goal_pose", self._take_goal, 1)
        self._path_topic = self.create_subscription(
            nav_msgs.msg.Path, "path", self._take_path, 1
        ).topic_name
        with suppress(ImportError):
            kind = import_module("nav2_msgs.msg").SpeedLimit
            self.create_subscription(kind, "speed_limit", self._take_speed_limit, 10)
        self._action = FollowPathServer(self, settings.action_name, self._take_action)
        self._timer = self.create_timer(pilot.period, lambda: self._tick(self._now()))
        self._watchdog = self.create_timer(pilot.period, self._watch)
        self._rests = pilot.safe_command_stops()
        if not self._rests:
            self.get_logger().warning(
                f"The safe command {pilot.safe.tolist()} does not bring the model to rest. Give "
                "one that stops your robot."
            )

    def destroy_node(self) -> None:
        """Sends the safe command first. Call it while rclpy is still up, as `spin` does."""
        if self.context.ok():
            self._robot.stop_for_good()
            self._action.destroy()
        super().destroy_node()

    @property
    def _settings(self) -> Settings:
        return self._own_parameters.settings

    def _now(self) -> float:
        return float(self.get_clock().now().nanoseconds) * 1e-9

    def _take_goal(self, goal: Any) -> None:
        self._action.finish("it was preempted by a goal_pose")
        self._set_task("", [goal], "goal")

    def _take_path(self, path: Any) -> None:
        self._action.finish("it was preempted by a path")
        if path.poses:
            self._set_task(path.header.frame_id, path.poses, "path")
        else:
            self._end_task(WAITING)

    def _take_action(self, path: Any) -> None:
        self._set_task(path.header.frame_id, path.poses, "action")

    def _take_speed_limit(self, message: Any) -> None:
        limit = message.speed_limit if message.speed_limit > 0 else math.inf  # zero lifts it
        self._speed_share = min(limit / 100, 1.0) if message.percentage else 1.0
        self._speed_limit = math.inf if message.percentage else limit

    def _set_task(self, frame: str, stamped: Sequence[Any], kind: str) -> None:
        """One that is refused ends the last one too: its sender wants the robot elsewhere."""
        try:
            task = Task(self._poses, frame, stamped, kind)
        except ValueError as error:
            self._refuse(error)
            return
        if self._task is None:
            self._pilot.forget()  # others may have driven it meanwhile
            self._progress = self._fresh_progress()
            self._hindered_since = math.inf
        self._task = task

    def _fresh_progress(self) -> Progress:
        return Progress(self._poses, self._pilot.controller.problem.model, self._pilot.period)

    def _refuse(self, error: ValueError) -> None:
        self._end_task((ERROR, f"the task was refused: {error}"), "INVALID_PATH")

    def _end_task(self, idle: tuple[bytes, str], code: str = "NONE") -> None:
        if self._task is not None:
            self._robot.send(self._pilot.safe)
        self._task, self._idle = None, idle
        self._action.finish("" if code == "NONE" else idle[1], code)
        self._reports.say(*idle)

    def _watch(self) -> None:
        """Wakes when a reading is due, so that a stop need not wait for the next period."""
        left, period = self._pilot.time_left(self._now()), self._pilot.period
        if left <= 0 and self._task is not None and self._pilot.sent is not self._pilot.safe:
            self._robot.send(self._pilot.safe)
        _wake_after(self._watchdog, left + 1e-4 if 0 < left < math.inf else period)

    def _tick(self, moment: float) -> None:
        _wake_after(self._timer, self._robot.pace.step(moment))
        if self._action.is_cancelled:
            self._end_task(WAITING)
        try:
            self._connect()
            self._robot.require_readings()
            if self._task is None:
                self._reports.say(*self._idle)
            else:
                self._steer(self._task, moment)
                self._hindered_since = math.inf
        except Hindrance as hindrance:
            self._halt(hindrance)
        except Exception as error:  # whatever it is, the robot must be stopped
            self._halt(Hindrance(f"{type(error).__name__}: {error}", "UNKNOWN"))

    def _halt(self, hindrance: Hindrance) -> None:
        """A task goes on when the hindrance has passed, unless an action's patience has run out."""
        report = ERROR if hindrance.is_error else WARN, str(hindrance)
        self._hindered_since = min(self._hindered_since, now := self._now())
        if (
            self._action.is_active
            and now - self._hindered_since >= self._settings.failure_tolerance
        ):
            self._end_task(report, hindrance.code)
            return
        if self._task is not None:
            self._robot.send(self._pilot.safe)
        self._reports.say(*report)

    def _connect(self) -> None:
        self._robot.connect(is_needed=self._task is not None)
        self._reports.may_be_silent = {
            name for i, name in enumerate(self._readings) if self._pilot.needs_motion(i)
        }
        if self._obstacles:
            self._obstacles.connect()
        if not self._hears_latched_paths and any(latching(self, self._path_topic)):
            self.create_subscription(nav_msgs.msg.Path, "path", self._take_path, latched())
            self._hears_latched_paths = True

    def _steer(self, task: Task, moment: float) -> None:
        started, pilot, settings = time.perf_counter(), self._pilot, self._settings
        transform = self._frames.to_own(task.frame)
        speed = min(settings.speed * self._speed_share, self._speed_limit)
        # The first step only finds where the robot is, if the task or the obstacles need that.
        is_locating = task.needs_start or bool(self._obstacles and pilot.estimate is None)
        path = None if task.needs_start else task.path(transform, speed)
        if path is not None and not self._fits(path):
            return
        before = pilot.estimate
        near = None if before is None else before[self._poses.coordinates[:2]]
        plan = pilot.step(path, self._obstacles.points(near) if self._obstacles else None, moment)
        if plan is not None and not plan.ok:
            code = "PATIENCE_EXCEEDED" if settings.failure_tolerance else "NO_VALID_CONTROL"
            raise Hindrance(f"the plan is not ok: {plan.status.name}", code)
        if plan is None or is_locating:
            if plan is not None and task.needs_start:
                task.start(plan.x[0], transform, settings.xy_goal_tolerance / 4)
            self._robot.send(pilot.sent)
            return
        distance, turn = self._poses.separation(plan.x[0], plan.x[0] if before is None else before)
        pilot.move(max(distance / settings.update_min_d, turn / settings.update_min_a))
        self._carry_out(plan, task, speed, time.perf_counter() - started)

    def _fits(self, path: Path) -> bool:
        try:
            path.route(self._pilot.controller.problem)
        except ValueError as error:
            self._refuse(error)
            return False
        return True

    def _carry_out(self, plan: Plan, task: Task, speed: float, seconds: float) -> None:
        left, settings = task.distance_left(plan), self._settings
        end = task.end(plan.x[0]) if task.is_finished(plan) else None
        state = self._progress.judge(plan, self._pilot.as_read(plan.x[0]), end, speed, settings)
        # A flying robot's autopilot needs a stream of commands, even of zeros.
        if state is State.ARRIVED and self._rests and not self._poses.flies:
            self._end_task((OK, state.value))
            return
        # If the odometry is really stuck, the robot is driving blind. So that does not go on.
        may_give_up = self._action.is_active or self._progress.has_run_ahead
        if may_give_up and self._progress.standing > settings.movement_time_allowance:
            self._end_task((ERROR, state.value), "FAILED_TO_MAKE_PROGRESS")
            return
        self._robot.send(plan.u[0])
        self._action.report(left, self._poses.separation(*plan.x[:2])[0] / self._pilot.period)
        if state is State.ARRIVED:
            self._action.finish()
        self._reports.show(plan, state, self._frames.own, seconds)
        if self._progress.has_run_ahead or state is State.HELD:  # so that nothing winds up
            self._pilot.forget()


def _wake_after(timer: Any, seconds: float) -> None:
    timer.timer_period_ns = round(1e9 * seconds)
    timer.reset()
