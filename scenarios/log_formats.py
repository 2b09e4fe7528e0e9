"""One drive, written as robots record it. The benchmark of logs uses it too."""

import sqlite3
import struct
from contextlib import closing

import h5py
import numpy as np
import pandas as pd
import scipy.io
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

EPOCH = 1_700_000_000
POSE = "/odom/pose/pose"
STATE = [f"{POSE}/position/x", f"{POSE}/position/y", f"{POSE}/orientation/yaw"]
STATE += ["/odom/twist/twist/linear/x"]
CONTROL = ["/cmd/twist/linear/x", "/cmd/twist/angular/z"]
ROS_NAMES = {"state": STATE, "control": CONTROL}


def nanoseconds(frame):
    return EPOCH * 10**9 + np.round(frame["t"].to_numpy() * 1e9).astype(np.int64)


def attitude(frame):
    """w, x, y, z."""
    half, zero = frame["yaw"].to_numpy() / 2, np.zeros(len(frame))
    return np.cos(half), zero, zero, np.sin(half)


def write_bag(path, frame, kind="mcap", compression=None, lead=0.0, image=b""):
    """Messages arrive up to 9 ms after their stamps. The odometry's are `lead` seconds off."""
    is_ros1 = kind == "ros1"
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)

    def make(name, *fields):
        return store.types[name.replace("/", "/msg/")](*fields)

    def header(stamp):
        time = make("builtin_interfaces/Time", int(stamp // 10**9), int(stamp % 10**9))
        return make("std_msgs/Header", *[0] * is_ros1, time, "")

    def twist(forward, turn):
        parts = [(forward, 0, 0), (0, 0, turn)]
        return make("geometry_msgs/Twist", *(make("geometry_msgs/Vector3", *p) for p in parts))

    if is_ros1:
        writer = rosbag1.Writer(path)
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[kind.upper()])
        if compression:
            writer.set_compression(
                rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD
            )
    encode = store.serialize_ros1 if is_ros1 else store.serialize_cdr
    delays = np.random.default_rng(0).integers(10**6, 9 * 10**6, len(frame))
    with writer:
        odom, cmd, camera = (
            writer.add_connection(topic, name, typestore=store)
            for topic, name in [
                ("/odom", "nav_msgs/msg/Odometry"),
                ("/cmd", "geometry_msgs/msg/TwistStamped"),
                ("/camera", "sensor_msgs/msg/CompressedImage"),
            ]
        )
        rows = zip(frame.itertuples(), nanoseconds(frame), delays, *attitude(frame), strict=True)
        for row, stamp, delay, w, x, y, z in rows:
            point = make("geometry_msgs/Point", row.x, row.y, 0)
            pose = make("geometry_msgs/Pose", point, make("geometry_msgs/Quaternion", x, y, z, w))
            state = make(
                "nav_msgs/Odometry",
                header(stamp + round(lead * 1e9)),
                "",
                make("geometry_msgs/PoseWithCovariance", pose, np.zeros(36)),
                make("geometry_msgs/TwistWithCovariance", twist(row.v, 0), np.zeros(36)),
            )
            command = make("geometry_msgs/TwistStamped", header(stamp), twist(row.a, row.steer))
            for connection, message in [(odom, state), (cmd, command)]:
                writer.write(connection, int(stamp + delay), encode(message, connection.msgtype))
            if image:  # no message at all, so decoding it would fail
                writer.write(camera, int(stamp + delay), image)
    return path


def without_definitions(folder):
    (file,) = folder.glob("*.db3")
    with closing(sqlite3.connect(file)) as database:
        database.execute("DROP TABLE message_definitions")
    return file


def write_ulog(path, frame):
    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    formats = {"pose": "double x;double y;double v;double[4] q;", "cmd": "double a;double steer;"}
    parts = [b"ULog\x01\x12\x35\x01" + bytes(8)]
    parts += [message("F", f"{n}:uint64_t timestamp;{f}".encode()) for n, f in formats.items()]
    parts += [message("A", struct.pack("<BH", 0, i) + n.encode()) for i, n in enumerate(formats)]
    for row, *quaternion in zip(frame.itertuples(), *attitude(frame), strict=True):
        stamp = round((row.t + 20) * 1e6)
        parts.append(message("D", struct.pack("<HQ7d", 0, stamp, row.x, row.y, row.v, *quaternion)))
        parts.append(message("D", struct.pack("<HQ2d", 1, stamp, row.a, row.steer)))
    path.write_bytes(b"".join(parts))
    state = ["pose/x", "pose/y", "pose/q/yaw", "pose/v"]
    return path, {"state": state, "control": ["cmd/a", "cmd/steer"]}


def _groups(frame):
    return {
        "pose": {"t": frame["t"].to_numpy(), "x": frame[["x", "y", "yaw", "v"]].to_numpy().T},
        "cmd": {"t": frame["t"].to_numpy()[:-1], "u": frame[["a", "steer"]].to_numpy()[:-1]},
    }


GROUP_NAMES = {
    "state": [f"log.pose.x[{i}]" for i in range(4)],
    "control": ["log/cmd/u[0]", "log/cmd/u[1]"],
}


def write_mat(path, frame):
    scipy.io.savemat(path, {"log": _groups(frame)}, appendmat=False)
    return path, GROUP_NAMES


def write_hdf5(path, frame, as_mat=False):
    with h5py.File(path, "w", userblock_size=512 if as_mat else None) as file:
        for group, arrays in _groups(frame).items():
            for name, values in arrays.items():
                stored = np.atleast_2d(values).T if as_mat else values
                file.create_dataset(f"log/{group}/{name}", data=stored, compression="gzip")
        file.create_dataset("video", shape=(10**5, 1000, 1000), dtype="u1", chunks=True)
    if as_mat:
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path, GROUP_NAMES


def _ros_columns(frame):
    odom = {"pose.pose.position.x": frame["x"], "pose.pose.position.y": frame["y"]}
    odom |= {f"pose.pose.orientation.{k}": v for k, v in zip("wxyz", attitude(frame), strict=True)}
    odom["twist.twist.linear.x"] = frame["v"]
    return {"odom": odom, "cmd": {"twist.linear.x": frame["a"], "twist.angular.z": frame["steer"]}}


def write_plotjuggler(path, frame):
    """A row for each message."""
    parts = [
        pd.DataFrame(
            {"__time": frame["t"] + EPOCH}
            | {f"/{topic}/{name.replace('.', '/')}": values for name, values in columns.items()}
        )
        for topic, columns in _ros_columns(frame).items()
    ]
    pd.concat(parts).sort_values("__time", kind="stable").to_csv(path, index=False)
    return path, ROS_NAMES


def write_rostopic(path, frame):
    files, stamps = {}, nanoseconds(frame)
    for topic, columns in _ros_columns(frame).items():
        files[topic] = path.with_name(f"{topic}.csv")
        arrived = stamps + np.random.default_rng(0).integers(10**6, 9 * 10**6, len(frame))
        named = {"%time": arrived, "field.header.stamp": stamps, "field.header.frame_id": "map"}
        named |= {f"field.{name}": values for name, values in columns.items()}
        pd.DataFrame(named).to_csv(files[topic], index=False)
    return files, ROS_NAMES


def write_two_columns(path, frame):
    clock = dict(zip(["s", "ns"], np.divmod(nanoseconds(frame), 10**9), strict=True))
    turn = {f"q.{k}": v for k, v in zip("wxyz", attitude(frame), strict=True)}
    frame[["x", "y", "v"]].assign(**clock, **turn).to_csv(path)
    state = ["pose/x", "pose/y", "pose/q/yaw", "pose.v"]
    files = {"pose": path, "cmd": frame[["a", "steer"]].assign(**clock)}
    return files, {"time": ("s", "ns"), "state": state, "control": ["cmd/a", "cmd/steer"]}


def _bag(kind, compression=None, pick=lambda path: path):
    def write(path, frame):
        return pick(write_bag(path, frame, kind, compression, image=bytes(30_000))), ROS_NAMES

    return write


# Each returns what to read, and the names to read it with.
WRITERS = {
    "ros1": _bag("ros1"),
    "ros1 bz2": _bag("ros1", "BZ2"),
    "ros1 lz4": _bag("ros1", "LZ4"),
    "mcap folder": _bag("mcap"),
    "mcap file": _bag("mcap", pick=lambda folder: next(folder.glob("*.mcap"))),
    "mcap zstd": _bag("mcap", "STORAGE", pick=lambda folder: next(folder.glob("*.mcap"))),
    "sqlite folder": _bag("sqlite3"),
    "sqlite file without definitions": _bag("sqlite3", pick=without_definitions),
    "sqlite zstd file": _bag("sqlite3", "FILE"),
    "sqlite zstd messages": _bag("sqlite3", "MESSAGE"),
    "ulog": write_ulog,
    "nested mat": write_mat,
    "hdf5": write_hdf5,
    "mat 7.3": lambda path, frame: write_hdf5(path, frame, as_mat=True),
    "plotjuggler": write_plotjuggler,
    "rostopic": write_rostopic,
    "two files": write_two_columns,
}
