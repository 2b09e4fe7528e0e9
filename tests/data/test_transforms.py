"""Chains of /tf and /tf_static, against SciPy's rotations."""

from types import SimpleNamespace

import numpy as np
import pytest
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation, Slerp

import d3roc
from d3roc.data.formats.transforms import TransformTree
from skid_steer import Messages, compose, inverse


def link(parent, child, matrix, seconds=1):
    quaternion = Rotation.from_matrix(matrix[:3, :3]).as_quat()
    own = SimpleNamespace(
        header=SimpleNamespace(frame_id=parent, stamp=SimpleNamespace(sec=seconds, nanosec=0)),
        child_frame_id=child,
        transform=SimpleNamespace(
            translation=SimpleNamespace(**dict(zip("xyz", matrix[:3, 3], strict=True))),
            rotation=SimpleNamespace(**dict(zip("xyzw", quaternion, strict=True))),
        ),
    )
    return SimpleNamespace(transforms=[own])


def random_poses(count):
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[:, :3, :3] = Rotation.random(count, random_state=0).as_matrix()
    poses[:, :3, 3] = np.random.default_rng(0).normal(size=(count, 3))
    return poses


def test_any_two_frames_of_a_tree_are_chained():
    parents, poses, tree = [None, 0, 1, 1, 3, 0], random_poses(6), TransformTree()
    for child, parent in enumerate(parents[1:], 1):
        relative = np.linalg.inv(poses[parent]) @ poses[child]
        tree.add(link(f"/{parent}", str(child), relative), 0, is_static=child % 2 == 0)
    for target in range(6):
        for source in range(6):
            expected = np.linalg.inv(poses[target]) @ poses[source] @ [1, 2, 3, 1]
            found = tree.lookup(str(target), str(source), 0.5).moved(np.array([[1, 2, 3]]))
            np.testing.assert_allclose(found[0], expected[:3], atol=1e-12)


def test_a_link_is_interpolated_at_a_stamp():
    (first, second), tree = random_poses(2), TransformTree()
    tree.add(link("a", "b", second, 3), 0)
    tree.add(link("a", "b", first, 1), 0)
    found = tree.lookup("a", "b", 0, stamp=2).moved(np.ones((1, 3)))
    middle = Slerp([1, 3], Rotation.from_matrix([first[:3, :3], second[:3, :3]]))(2)
    np.testing.assert_allclose(found[0], middle.apply(np.ones(3)) + (first + second)[:3, 3] / 2)


def test_a_missing_a_stale_and_a_circular_link_are_named():
    tree = TransformTree()
    tree.add(link("map", "odom", np.eye(4)), 0)
    tree.add(link("map", "odom", np.eye(4)), 4)  # with the same stamp, so it is no news
    with pytest.raises(LookupError, match="from map to odom is stale"):
        tree.lookup("odom", "map", 4)
    tree.add(link("odom", "map", np.eye(4)), 4)
    with pytest.raises(LookupError, match="no transform from map to laser"):
        tree.lookup("map", "laser", 4)


@pytest.fixture
def bag(tmp_path):
    """The localiser's link is dated ahead, and the scanner's frame has a prefix."""
    store = get_typestore(Stores.ROS2_JAZZY)
    make, x = Messages(store), np.c_[np.linspace(0, 5, 60), np.zeros(60), np.linspace(0, 1, 60)]
    with Writer(tmp_path / "bag", version=8) as writer:
        topics = {}

        def write(topic, time, message):
            if topic not in topics:
                topics[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store)
            encoded = store.serialize_cdr(message, message.__msgtype__)
            writer.write(topics[topic], 1_700_000_000 * 10**9 + round(1e9 * time), encoded)

        write("/tf_static", 0, make.link(make.header("base_link", 0), "left/laser", [0.2, 0, 1]))
        write("/tf_static", 0, make.link(make.header("moon", 0), "crater", [0, 0, 0]))
        for k, pose in enumerate(x):
            write("/tf", k / 8, make.link(make.header("map", k / 8 + 1), "odom", [3, 4, 0.5]))
            write("/tf", k / 8 + 1e-3, make.link(make.header("odom", k / 8), "base_link", pose))
            write("/cmd_vel", k / 8, make.twist([0.6 + k / 1e3, 0.1 + k / 1e3]))
    return tmp_path / "bag", np.array(
        [compose([3, 4, 0.5], compose(own, [0.2, 0, 1])) for own in x]
    )


def read(path, frames):
    fields = [f"/tf/{frames}/{each}" for each in ("translation/x", "translation/y", "rotation/yaw")]
    sensors = d3roc.Sensors(d3roc.Unicycle(0.125), range(3))
    control = ["/cmd_vel/linear/x", "/cmd_vel/angular/z"]
    return d3roc.read_recording(path, sensors, measurement=fields, control=control).measurements


def test_a_bag_gives_a_chain_either_way_at_the_times_of_its_odometry(bag):
    path, expected = bag
    for frames, poses in [
        ("map/left/laser", expected),
        ("left/laser/map", list(map(inverse, expected))),
    ]:
        found = read(path, frames)
        assert len(found) >= 59
        np.testing.assert_allclose(found, np.array(poses)[: len(found)], atol=1e-3)


def test_a_bag_names_the_chain_that_it_lacks(bag):
    with pytest.raises(ValueError, match="no transform from map to crater"):
        read(bag[0], "map/crater")
