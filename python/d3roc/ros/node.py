"""The node: it connects a pilot to its topics, and stops the robot when it cannot steer."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import nav_msgs.msg
from geometry_msgs.msg import PoseStamped
from numpy.typing import ArrayLike
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data

from d3roc import _checks
from d3roc._checks import Array
from d3roc._files import PathLike
from d3roc.control import Controller, Path
from d3roc.control.loading import load_controller
from d3roc.ros.fields import Reader, Writer
from d3roc.ros.pace import Pace
from d3roc.ros.pilot import Pilot
from d3roc.ros.reports import ERROR, OK, WARN, Reports
from d3roc.ros.task import Goal, Poses, Task
from d3roc.ros.topics import Unconnected

FAREWELL_SECONDS = 0.5


class ControllerNode(Node):  # type: ignore[misc]
    """Steps a controller about once in each `dt` of its model. It needs a single-threaded executor.

    It takes a `PoseStamped` on `goal_pose` or a `nav_msgs/Path` on `path`, and sends nothing until
    then. An empty path ends the task. It publishes the command, `~/plan` and `/diagnostics`.

    Args:
        controller: Or its file.
        measurement, control: Fields as a bag names them, such as "/odom/pose/pose/position/x"; by
            default the controller's `columns`. Without sensors, the measurement is the state.
        speed: Along a path, and towards a goal.
        safe: The command for when a sensor is silent, a plan is not ok, or the node ends.
        timeout: Seconds without a reading that count as silence; by default 2.5 times each
            sensor's interval in the log, or the period if that is longer.
        states: Those that are a pose's x, y and perhaps z; by default of these names, or the first.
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
        **options: Any,
    ) -> None:
        if not isinstance(controller, Controller):
            controller = load_controller(controller)
        self._pilot = pilot = Pilot(controller, safe, timeout)
        self._poses = Poses(controller.problem, states, _checks.number(speed, "speed"))
        known, count = controller.columns or (), len(pilot.timeouts)
        self._inputs = _fields(measurement, known[:count], count, "measurement")
        outputs = _fields(control, known[count:], len(pilot.safe), "control")
        super().__init__(options.pop("node_name", "d3roc"), **options)

        self._unheard, self._unsent = Unconnected(self, self._inputs), Unconnected(self, outputs)
        self._readers: list[Reader] = []
        self._writers: list[tuple[Any, Writer]] = []
        self._frame = ""  # of the position
        self._task: Task | None = None
        self._refusal = ""
        sensors = controller.problem.sensors
        topics = dict(zip(sensors.names, self._inputs, strict=True)) if sensors else {}
        self._reports = Reports(self, self._poses, topics, pilot.period)
        self.create_subscription(PoseStamped, "goal_pose", self._take_goal, 1)
        self.create_subscription(nav_msgs.msg.Path, "path", self._take_path, 1)
        self._pace = Pace(pilot.period)
        self._timer = self.create_timer(pilot.period, lambda: self._tick(self._now()))
        self._watchdog = self.create_timer(pilot.period, self._watch)
        if not pilot.safe_command_stops():
            self.get_logger().warning(
                f"The safe command {pilot.safe.tolist()} does not bring the model to rest. Give "
                "one that stops your robot."
            )

    def destroy_node(self) -> None:
        """Sends the safe command first. Call it while rclpy is still up, as `spin` does."""
        if self.context.ok():
            self._send(self._pilot.safe)
            for publisher, _ in self._writers:
                publisher.wait_for_all_acked(Duration(seconds=FAREWELL_SECONDS))
        super().destroy_node()

    def _now(self) -> float:
        return float(self.get_clock().now().nanoseconds) * 1e-9

    def _take_goal(self, goal: Any) -> None:
        self._set_task(goal.header.frame_id, partial(self._poses.goal, goal.pose))

    def _take_path(self, path: Any) -> None:
        self._set_task(
            path.header.frame_id, partial(self._poses.route, path.poses) if path.poses else None
        )

    def _set_task(self, frame: str, make: Callable[[], Path | Goal] | None) -> None:
        """One that is refused ends the last one too: its sender wants the robot elsewhere."""
        was_busy, self._task, self._refusal = self._task is not None, None, ""
        try:
            self._task = None if make is None else Task(self._poses, frame, make())
        except ValueError as error:
            self._refusal = f"the task was refused: {error}"
        if was_busy and self._task is None:
            self._send(self._pilot.safe)
        if not was_busy:
            self._pilot.forget()  # others may have driven it meanwhile

    def _hear(self, reader: Reader, message: Any) -> None:
        now, due = self._now(), None
        for position, value, header in reader.read(message):
            self._pilot.hear(position, value, now)
            if position == self._poses.reading:
                self._frame = header.frame_id.strip("/") if header else ""
                due = self._pace.hear(
                    now, header.stamp.sec + 1e-9 * header.stamp.nanosec if header else 0
                )
        if due is not None:
            self._tick(due)

    def _watch(self) -> None:
        """Wakes when a reading is due, so that a stop need not wait for the next period."""
        left = self._pilot.time_left(self._now())
        if left <= 0 and self._task is not None and self._pilot.sent is not self._pilot.safe:
            self._send(self._pilot.safe)
        _wake_after(self._watchdog, left + 1e-4 if left > 0 else self._pilot.period)

    def _tick(self, moment: float) -> None:
        _wake_after(self._timer, self._pace.step(moment))
        try:
            self._connect()
            hindrance = self._hindrance()
            if hindrance is None and self._task is not None:
                self._steer(self._task, moment)
                return
        except Exception as error:  # whatever it is, the robot must be stopped
            hindrance = ERROR, f"{type(error).__name__}: {error}"
        if self._task is not None:
            self._send(self._pilot.safe)
        self._reports.say(*(hindrance or (OK, "waiting for a goal or a path")))

    def _connect(self) -> None:
        for topic, kind, columns in self._unheard.take():
            self._readers.append(reader := Reader(topic, columns))
            self.create_subscription(
                kind, topic, partial(self._hear, reader), qos_profile_sensor_data
            )
        for topic, kind, columns in self._unsent.take():
            writer = Writer(topic, kind, columns)
            self._writers.append((self.create_publisher(kind, topic, 1), writer))

    def _hindrance(self) -> tuple[bytes, str] | None:
        if waiting := [*self._unheard.columns.values(), *self._unsent.columns.values()]:
            return WARN, f"waiting for the topic of {waiting[0]}"
        if silent := self._pilot.silent(self._now()):
            faults = [reader.fault for reader in self._readers if reader.fault]
            return ERROR, faults[0] if faults else f"no reading of {self._inputs[silent[0]]}"
        wanted, own = self._task.frame if self._task else "", self._frame
        if wanted and own and wanted != own:
            return ERROR, f"the task is in the frame {wanted}, but the readings are in {own}"
        return (ERROR, self._refusal) if self._refusal else None

    def _steer(self, task: Task, moment: float) -> None:
        started = time.perf_counter()
        if (plan := self._pilot.step(task.reference, task.u_reference, moment)) is None:
            self._send(self._pilot.sent)
        elif not plan.ok:
            self._send(self._pilot.safe)
            self._reports.say(ERROR, f"the plan is not ok: {plan.status.name}")
        elif task.reference is None:  # this step has only found where the way to the goal starts
            task.start(plan.x[0])
            self._send(self._pilot.sent)
        else:
            self._send(plan.u[0])
            seconds = time.perf_counter() - started
            task.advance(plan)
            self._reports.show(plan, self._frame, seconds)

    def _send(self, command: Array) -> None:
        stamp, self._pilot.sent = self.get_clock().now().to_msg(), command
        for publisher, writer in self._writers:
            publisher.publish(writer.write(command, stamp))


def _wake_after(timer: Any, seconds: float) -> None:
    timer.timer_period_ns = round(1e9 * seconds)
    timer.reset()


def _fields(given: Sequence[str] | None, saved: Sequence[str], count: int, name: str) -> list[str]:
    fields = list(saved if given is None else given)
    if len(fields) != count or not all("/" in each.strip("/") for each in fields):
        found = (
            f"the controller has {', '.join(saved) or 'none'}" if given is None else f"not {fields}"
        )
        raise ValueError(f"{name}= must name {count} fields, each as /topic/field: {found}")
    return fields
