"""The node as a program of its own."""

import signal
from collections.abc import Sequence
from typing import Any

import rclpy
from rclpy.signals import SignalHandlerOptions

from d3roc._files import PathLike
from d3roc.control import Controller
from d3roc.ros.node import ControllerNode


def spin(
    controller: Controller | PathLike, *, ros_args: Sequence[str] = (), **options: Any
) -> None:
    """Runs a `ControllerNode` until SIGINT, SIGTERM or SIGHUP, and then stops the robot.

    rclpy's own handlers would shut down before the safe command could be sent.
    """
    received: list[int] = []
    names = [name for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [getattr(signal, name) for name in names]
    rclpy.init(args=["--ros-args", *ros_args], signal_handler_options=SignalHandlerOptions.NO)
    before = [signal.signal(each, lambda number, _: received.append(number)) for each in numbers]
    try:
        node = ControllerNode(controller, **options)
        try:
            while not received:
                rclpy.spin_once(node, timeout_sec=0.05)
        finally:
            node.destroy_node()
    finally:
        rclpy.try_shutdown()
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
