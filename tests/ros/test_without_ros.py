import subprocess
import sys


def test_without_ros_the_node_says_what_to_install():
    program = "import sys, d3roc.cli; sys.modules['rclpy'] = None; sys.exit(d3roc.cli.main())"
    ended = subprocess.run(
        [sys.executable, "-c", program, "ros", "a"], capture_output=True, text=True
    )
    assert ended.returncode == 1
    assert ended.stderr.startswith("d3roc: d3roc.ros needs ROS 2")
    assert "apt install ros-jazzy" in ended.stderr
