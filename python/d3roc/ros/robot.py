"""The node's connection to its robot: the readings that come in, and the commands that go out."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from rclpy.duration import Duration
from rclpy.time import Time

from d3roc._checks import Array
from d3roc.data.formats.transforms import frame_of, seconds_of
from d3roc.ros.fields import Reader, Writer
from d3roc.ros.frames import Frames
from d3roc.ros.hindrance import Hindrance
from d3roc.ros.pace import Pace
from d3roc.ros.pilot import Pilot
from d3roc.ros.settings import Settings
from d3roc.ros.topics import Unconnected, reading_quality

FAREWELL_SECONDS = 0.5
NO_POSE = "TF_ERROR"  # as Nav2 says when it cannot locate the robot


class Robot:
    def __init__(
        self,
        node: Any,
        pilot: Pilot,
        frames: Frames,
        settings: Settings,
        *,
        leader: int,
        now: Callable[[], float],
        tick: Callable[[float], None],
    ) -> None:
        """It calls `tick` when the reading at the position `leader` makes a step due."""
        self._node, self._pilot, self._frames = node, pilot, frames
        self._leader, self._now, self._tick = leader, now, tick
        known, count = pilot.controller.columns or (), len(pilot.timeouts)
        self.inputs = _fields(settings.measurement, known[:count], count, "measurement")
        outputs = _fields(settings.control, known[count:], len(pilot.safe), "control")
        self._unheard = Unconnected(node, self.inputs, are_relative=settings.measurement is None)
        self._unsent = Unconnected(node, outputs, are_relative=settings.control is None)
        self._readers: list[Reader] = []
        self._writers: list[tuple[Any, Writer]] = []
        self._body = ""  # the frame that odometry says it is for
        self.pace = Pace(pilot.period)

    def connect(self, *, is_needed: bool) -> None:
        """Once it is needed, a robot that the namespace has no trace of is looked for outside."""
        for topic, kind, columns in self._unheard.take():
            self._readers.append(reader := Reader(topic, columns, self._frames.tree))
            if kind.__name__ == "PoseWithCovarianceStamped":
                self._pilot.expect_only_in_motion(list(columns))
            quality = reading_quality(self._node, topic)
            self._node.create_subscription(kind, topic, partial(self._hear, reader), quality)
        for topic, kind, columns in self._unsent.take():
            writer = Writer(topic, kind, columns)
            self._writers.append((self._node.create_publisher(kind, topic, 1), writer))
        if is_needed and self._unheard.lies_elsewhere and self._unsent.lies_elsewhere:
            self._leave_namespace()

    def require_readings(self) -> None:
        if waiting := [*self._unheard.columns.values(), *self._unsent.columns.values()]:
            raise Hindrance(f"waiting for the topic of {waiting[0]}", NO_POSE, is_error=False)
        if silent := self._pilot.silent(self._now()):
            faults = [reader.fault for reader in self._readers if reader.fault]
            raise Hindrance((faults or [f"no reading of {self.inputs[silent[0]]}"])[0], NO_POSE)

    def send(self, command: Array) -> None:
        """Its stamp is on the readings' clock, since a driver drops commands that look old."""
        is_periodic = not self._pilot.needs_motion(self._leader)
        seconds = max(self._now() + is_periodic * self.pace.clock_offset, 0)
        stamp, self._pilot.sent = Time(nanoseconds=round(1e9 * seconds)).to_msg(), command
        for publisher, writer in self._writers:
            publisher.publish(writer.write(command, stamp, self._body))

    def stop_for_good(self) -> None:
        self.send(self._pilot.safe)
        for publisher, _ in self._writers:
            publisher.wait_for_all_acked(Duration(seconds=FAREWELL_SECONDS))

    def _leave_namespace(self) -> None:
        if self._unheard.is_offered_outside() and self._unsent.is_offered_outside():
            self._node.get_logger().warning(
                f"The namespace {self._node.get_namespace()} has none of the controller's topics, "
                "so those outside it are used. To say that you mean this, give measurement and "
                "control."
            )
            self._unheard.leave_namespace()
            self._unsent.leave_namespace()

    def _hear(self, reader: Reader, message: Any) -> None:
        now, due = self._now(), None
        for position, value, header in reader.read(message, now):
            self._pilot.hear(position, value, now)
            if position == self._leader:
                self._frames.own = frame_of(header) if header else ""
                self._body = getattr(message, "child_frame_id", "")
                due = self.pace.hear(now, seconds_of(header) if header else 0)
        if due is not None:
            self._tick(due)


def _fields(given: Sequence[str] | None, saved: Sequence[str], count: int, name: str) -> list[str]:
    fields = list(saved if given is None else given)
    if len(fields) != count or not all("/" in each.strip("/") for each in fields):
        found = (
            f"the controller has {', '.join(saved) or 'none'}" if given is None else f"not {fields}"
        )
        raise ValueError(f"{name}= must name {count} fields, each as /topic/field: {found}")
    return fields
