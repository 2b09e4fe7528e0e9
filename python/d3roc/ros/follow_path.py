"""Nav2's FollowPath action, with the outcomes that its controller server gives."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from rclpy.task import Future


class FollowPathServer:
    """It serves one goal at a time, and does nothing where nav2_msgs is not installed."""

    def __init__(self, node: Any, name: str, take: Callable[[Any], None]) -> None:
        self._take = take
        self._goal: Any = None
        self._results: dict[bytes, Any] = {}
        self._server: Any = None
        try:
            self._action = import_module("nav2_msgs.action").FollowPath
            actions = import_module("rclpy.action")
        except ImportError:
            return
        self._server = actions.ActionServer(
            node,
            self._action,
            name,
            self._await_result,
            handle_accepted_callback=self._accept,
            cancel_callback=lambda _: actions.CancelResponse.ACCEPT,
        )

    @property
    def is_active(self) -> bool:
        return self._goal is not None

    @property
    def is_cancelled(self) -> bool:
        return self.is_active and bool(self._goal.is_cancel_requested)

    def report(self, distance: float, speed: float) -> None:
        if self.is_active:
            feedback = _filled(self._action.Feedback(), distance_to_goal=distance, speed=speed)
            self._goal.publish_feedback(feedback)

    def finish(self, text: str = "", code: str = "NONE") -> None:
        """Without a text the goal has succeeded, unless it was cancelled."""
        if not self.is_active:
            return
        goal, self._goal = self._goal, None
        (goal.canceled if goal.is_cancel_requested else goal.abort if text else goal.succeed)()
        result = self._action.Result()
        number = getattr(result, code, getattr(result, "UNKNOWN", 0))
        self._results[_key(goal)].set_result(_filled(result, error_code=number, error_msg=text))

    def destroy(self) -> None:
        self.finish("the node was shut down", "UNKNOWN")
        if self._server is not None:
            self._server.destroy()
            self._server = None

    def _accept(self, goal: Any) -> None:
        self.finish("it was preempted by another goal")
        self._goal, self._results[_key(goal)] = goal, Future()
        goal.execute()
        self._take(goal.request.path)

    async def _await_result(self, goal: Any) -> Any:
        result = await self._results[_key(goal)]
        del self._results[_key(goal)]
        return result


def _key(goal: Any) -> bytes:
    return bytes(goal.goal_id.uuid)


def _filled(message: Any, **values: Any) -> Any:
    """Releases of Nav2 differ in which of the fields they have."""
    for name, value in values.items():
        if hasattr(message, name):
            setattr(message, name, value)
    return message
