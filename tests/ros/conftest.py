"""These tests need rclpy. `.ci/ros` makes an environment with it."""

import os
from importlib.util import find_spec

collect_ignore = [] if find_spec("rclpy") else ["test_fields.py", "test_node.py"]

# Discovery and all traffic stay on the loopback address, in a domain of this process's own.
for name in list(os.environ):
    if name.startswith(
        ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER", "FASTRTPS_", "FASTDDS_", "CYCLONEDDS_")
    ):
        del os.environ[name]
os.environ.update(
    ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_DOMAIN_ID=str(1 + os.getpid() % 100)
)
