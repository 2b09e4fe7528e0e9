"""What the node says of itself: its plan, its diagnostics and its log."""

import math
from collections.abc import Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from nav_msgs.msg import Path

from d3roc._checks import printable
from d3roc.control import Plan
from d3roc.estimation import Fault, FaultKind
from d3roc.ros.poses import Poses
from d3roc.ros.progress import State

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
REPEAT_NANOSECONDS = 10**9


class Reports:
    def __init__(self, node: Any, poses: Poses, inputs: Mapping[str, str], period: float) -> None:
        """`inputs` has the topic and the field of each reading, by its name."""
        self._node, self._poses, self._inputs, self._period = node, poses, inputs, period
        self._plans = node.create_publisher(Path, "~/plan", 1)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._last, self._time = (OK, ""), -math.inf
        self.may_be_silent: set[str] = set()  # a localiser's readings

    def show(self, plan: Plan, state: State, frame: str, seconds: float) -> None:
        if self._plans.get_subscription_count():
            message = Path()
            message.header.stamp = self._node.get_clock().now().to_msg()
            message.header.frame_id = frame
            message.poses = [self._poses.stamped(x, message.header) for x in plan.x]
            self._plans.publish(message)
        faults = [
            self._by_topic(fault)
            for fault in plan.faults
            if not (fault.kind is FaultKind.SILENT and fault.name in self.may_be_silent)
        ]
        caution = ""
        if state in (State.HELD, State.BLOCKED):
            caution = state.value
        elif plan.breach is not None:
            caution = f"the plan breaks {plan.breach.name}"
        elif faults:
            caution = "; ".join(map(str, faults))
        elif seconds > self._period:
            caution = "a step took longer than the period"
        figures = {"status": plan.status.name, "cost": plan.cost, "progress": plan.progress}
        estimates = {f"parameter {name}": value for name, value in plan.parameters.items()}
        self.say(
            WARN if caution else OK, caution or state.value, **figures, seconds=seconds, **estimates
        )

    def _by_topic(self, fault: Fault) -> Fault:
        return fault._replace(name=self._inputs.get(fault.name, fault.name))

    def say(self, level: bytes, text: str, **figures: object) -> None:
        """Each change at once, and else once a second."""
        now, is_change = self._node.get_clock().now(), (level, text) != self._last
        if not is_change and abs(now.nanoseconds - self._time) < REPEAT_NANOSECONDS:
            return
        self._last, self._time = (level, text), now.nanoseconds
        if is_change and level == OK:
            self._node.get_logger().info(text)
        elif is_change:
            self._node.get_logger().warning(printable(text))
        status = DiagnosticStatus(
            level=level, name=self._node.get_fully_qualified_name(), message=text
        )
        status.values = [KeyValue(key=name, value=str(value)) for name, value in figures.items()]
        message = DiagnosticArray(status=[status])
        message.header.stamp = now.to_msg()
        self._diagnostics.publish(message)
