"""A ROS 2 node that runs a saved controller. `d3roc ros` starts one."""

try:
    import diagnostic_msgs.msg  # noqa: F401
    import nav_msgs.msg  # noqa: F401
    import rclpy  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"d3roc.ros needs ROS 2, with rclpy, nav_msgs and diagnostic_msgs ({error}). Install it "
        "by `apt install ros-jazzy-ros-base`, run `source /opt/ros/jazzy/setup.bash`, and install "
        "d3roc for ROS's own Python, in a `python3 -m venv --system-site-packages`"
    ) from error

from d3roc.ros.node import ControllerNode
from d3roc.ros.process import spin

__all__ = ["ControllerNode", "spin"]
