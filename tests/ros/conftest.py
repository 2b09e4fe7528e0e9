"""These tests need rclpy. `.ci/ros_env` makes an environment with it."""

import os
from importlib.util import find_spec

import pytest

collect_ignore = (
    [] if find_spec("rclpy") else ["test_fields.py", "test_node.py", "test_conventions.py"]
)
collect_ignore += [] if find_spec("nav2_msgs") and find_spec("mujoco") else ["test_nav2.py"]

# Discovery and all traffic stay on the loopback address, in a domain of this process's own.
for name in list(os.environ):
    if name.startswith(
        ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER", "FASTRTPS_", "FASTDDS_", "CYCLONEDDS_")
    ):
        del os.environ[name]
os.environ.update(
    ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_DOMAIN_ID=str(1 + os.getpid() % 100)
)


@pytest.fixture
def robots():
    import rclpy
    from wheeled_robot import Robot

    rclpy.init()
    made = []
    yield lambda *arguments: made.append(Robot(*arguments)) or made[-1]
    for node in (node for each in made for node in each.executor.get_nodes()):
        node.destroy_node()
    rclpy.shutdown()


@pytest.fixture
def robot(robots):
    return robots()
