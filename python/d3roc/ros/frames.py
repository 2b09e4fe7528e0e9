"""Listens to /tf and /tf_static."""

import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

from d3roc.data.formats.transforms import Transform, TransformTree
from d3roc.ros.hindrance import Hindrance
from d3roc.ros.topics import latched


class Frames:
    def __init__(self, node: Any, now: Callable[[], float], timeout: float) -> None:
        self.tree, self._now = TransformTree(timeout), now
        self.own = ""  # the readings' frame, in which the robot is controlled
        try:
            self._kind: Any = import_module("tf2_msgs.msg").TFMessage
        except ImportError:
            self._kind = None
            return
        node.create_subscription(self._kind, "/tf", self._hear, 100)
        node.create_subscription(self._kind, "/tf_static", self._hear_static, latched(100))

    def to_own(self, frame: str, stamp: float = math.inf) -> Transform:
        """A frame without a name is taken to be the readings'."""
        if not (frame and self.own) or frame == self.own:
            return Transform()
        if self._kind is None:
            needed = f"a transform from {self.own} to {frame} is needed"
            raise Hindrance(f"{needed}, but tf2_msgs is not installed", "TF_ERROR")
        try:
            return self.tree.lookup(self.own, frame, self._now(), stamp)
        except LookupError as reason:
            raise Hindrance(str(reason), "TF_ERROR") from None

    def _hear(self, message: Any) -> None:
        self.tree.add(message, self._now())

    def _hear_static(self, message: Any) -> None:
        self.tree.add(message, self._now(), is_static=True)
