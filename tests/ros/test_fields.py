import pytest
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Twist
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
