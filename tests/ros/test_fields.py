import numpy as np
import pytest
from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseStamped, Twist
from nav_msgs.msg import Odometry
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, Int16

from d3roc.ros.fields import Reader, Writer


def values(reader, message):
    return {position: value for position, value, _ in reader.read(message)}


def test_joints_are_read_by_name_whatever_their_order():
    reader = Reader("/joints", {0: "elbow/position", 1: "wrist/velocity"})
    both = JointState(name=["wrist", "elbow"], position=[1, 2], velocity=[3, 4])
    assert values(reader, both) == {0: 2, 1: 3}
    assert values(reader, JointState(name=["elbow"], position=[5])) == {0: 5}


def test_an_array_may_start_out_empty_and_shrink():
    reader = Reader("/array", {0: "data[1]"})
    found = [values(reader, Float64MultiArray(data=data)) for data in ([], [1, 2], [1])]
    assert found == [{}, {0: 2}, {}]


def test_a_wrong_field_is_named_and_a_nan_is_no_reading():
    reader, message = Reader("/odom", {0: "pose/position/x", 1: "twist/twist/linear/x"}), Odometry()
    message.twist.twist.linear.x = float("nan")
    assert values(reader, message) == {}
    assert "did you mean 'pose/pose/position/x'" in reader.fault


def test_commands_fill_arrays_joints_and_integers():
    def written(kind, *columns):
        return Writer("/command", kind, dict(enumerate(columns))).write([1.6, -2.0], Time(sec=7))

    assert list(written(Float64MultiArray, "data/2", "data/0").data) == [-2, 0, 1.6]
    assert written(Int16, "data").data == 2
    joints = written(JointState, "hip/effort", "knee/effort")
    assert (joints.name, list(joints.effort), list(joints.position)) == (
        ["hip", "knee"],
        [1.6, -2],
        [],
    )
    assert joints.header.stamp.sec == 7
    with pytest.raises(ValueError, match="twist/linear/x"):
        written(Twist, "twist/linear/x")


def px4(name):
    """A message with the members that rosidl would give it."""

    def start(self):
        self.timestamp, self.yaw = 0, 0.0
        self.position, self.velocity = np.zeros((2, 3), "f")

    names = dict.fromkeys(["timestamp", "position", "velocity", "yaw"])
    members = {"__init__": start, "get_fields_and_field_types": staticmethod(lambda: names)}
    return type(name, (), {"__module__": "px4_msgs.msg._any", **members})


def test_what_a_px4_setpoint_does_not_command_is_nan():
    writer = Writer("/setpoint", px4("TrajectorySetpoint"), {0: "velocity/0", 1: "velocity/2"})
    sent = writer.write([0.5, 0], Time(sec=2, nanosec=3000))
    np.testing.assert_equal(
        [*sent.velocity, *sent.position, sent.yaw], [0.5, np.nan, 0, *[np.nan] * 4]
    )
    assert sent.timestamp == 2_000_003


@pytest.mark.parametrize(
    ("kind", "field"), [(px4("GotoSetpoint"), "velocity/0"), (PoseStamped, "pose/position/x")]
)
def test_a_type_whose_other_zeros_would_be_commands_is_refused(kind, field):
    with pytest.raises(ValueError, match="would be a command too"):
        Writer("/setpoint", kind, {0: field})
