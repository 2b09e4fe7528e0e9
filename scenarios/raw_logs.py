"""A unicycle's log, and containers written byte by byte, so that tests can put faults in them."""

import struct

import numpy as np
import pandas as pd
from rosbags import typesys

import d3roc

ROBOT, EPOCH = d3roc.Unicycle(0.1), 1.7e9
POSE, TWIST = "geometry_msgs/msg/PoseStamped", "geometry_msgs/msg/Twist"
STATE = [f"/pose/pose/{field}" for field in ("position/x", "position/y", "orientation/yaw")]
IN_BAG = {"state": STATE, "control": ["/cmd/linear/x", "/cmd/angular/z"]}
IN_ULOG = {"state": ["pose/x", "pose/y", "pose/yaw"], "control": ["cmd/v", "cmd/yaw_rate"]}
NOISE = 0.003  # in a step of the model
CDR = b"\0\1\0\0"


def wander(rows=600, period=0.1, rough=1, lag=0.0, delay=0, seed=1):
    """`rough` scales each row's noise, `lag` is in seconds, and `delay` in rows."""
    rng, hold = np.random.default_rng(seed), round(0.8 / period)
    u = np.repeat(rng.uniform([0.3, -1], [1.2, 1], (rows // hold + 1, 2)), hold, 0)[:rows]
    noise = NOISE * np.sqrt(period / 0.1) * (rough * rng.normal(size=(3, rows))).T
    x, acting = np.zeros((rows, 3)), u[0]
    for i in range(rows - 1):
        speed, turn = acting = acting + (u[max(i - delay, 0)] - acting) * period / (period + lag)
        rate = np.array([speed * np.cos(x[i, 2]), speed * np.sin(x[i, 2]), turn])
        x[i + 1] = x[i] + period * rate + noise[i]
    columns = ["t", "x", "y", "yaw", "v", "yaw_rate"]
    return pd.DataFrame(np.c_[np.arange(rows) * period, x, u], columns=columns)


def topics(log, ros=2, arrival=lambda t: t):
    """/pose and /cmd, each as [name, type, schema's encoding, definition, [(arrival, message)]]."""
    store = typesys.get_typestore(typesys.Stores["ROS2_HUMBLE" if ros == 2 else "ROS1_NOETIC"])
    poses, twists = [], []
    for t, x, y, yaw, speed, turn in log.to_numpy():
        stamp, at = divmod(round((t + 100) * 1e9), 10**9), round(arrival(t + 100) * 1e9)
        mark, header = (CDR, (*stamp, 1, 0)) if ros == 2 else (b"", (0, *stamp, 0))
        pose = x, y, 0, 0, 0, np.sin(yaw / 2), np.cos(yaw / 2)
        poses.append((at, mark + struct.pack("<4I7d", *header, *pose)))
        twists.append((at, mark + struct.pack("<6d", speed, 0, 0, 0, 0, turn)))
    return [
        [name, kind, "ros2msg", store.generate_msgdef(kind, ros_version=ros)[0], messages]
        for name, kind, messages in [("/pose", POSE, poses), ("/cmd", TWIST, twists)]
    ]


def write_mcap(path, *channels, compression="", pack=bytes):
    def record(kind, *parts):
        return struct.pack("<BQ", kind, sum(map(len, parts))) + b"".join(parts)

    def text(*strings):
        return b"".join(struct.pack("<I", len(each)) + each.encode() for each in strings)

    body, timed, mark = b"", [], b"\x89MCAP0\r\n"
    for i, (name, *schema, messages) in enumerate(channels, 1):
        body += record(3, struct.pack("<H", i), text(*schema))
        body += record(4, struct.pack("<HH", i, i), text(name, "cdr", ""))
        timed += [(t, record(5, struct.pack("<HIQQ", i, 0, t, t), each)) for t, each in messages]
    body += b"".join(each for _, each in sorted(timed))
    head, packed = struct.pack("<QQQI", 0, 0, len(body), 0) + text(compression), pack(body)
    chunk = record(6, head, struct.pack("<Q", len(packed)), packed)
    path.write_bytes(mark + chunk + record(15, bytes(4)) + record(2, bytes(20)) + mark)
    return path


def write_ulog(path, log, pose=(), cmd=(), appended=b""):
    """`pose` and `cmd` name further columns for those topics."""

    def message(kind, body):
        return struct.pack("<Hc", len(body), kind) + body

    log, formats, data = log.assign(timestamp=(1e6 * (log.t + 5)).round().astype(int)), b"", b""
    for i, (name, keys) in enumerate(
        [("pose", ["x", "y", "yaw", *pose]), ("cmd", ["v", "yaw_rate", *cmd])]
    ):
        table = log[["timestamp", *keys]]
        fields = "".join(f"{'uint64_t' if 'time' in key else 'double'} {key};" for key in table)
        layout = "<H" + "".join("Q" if "time" in key else "d" for key in table)
        formats += message(b"F", f"{name}:{fields}".encode())
        data += message(b"A", struct.pack("<BH", 0, i) + name.encode())
        data += b"".join(
            message(b"D", struct.pack(layout, i, *row[1:])) for row in table.itertuples()
        )
    flags = struct.pack("<5Q", 0, 1, 59 + len(formats + data), 0, 0) if appended else bytes(40)
    head = b"ULog\x01\x12\x35\x01" + bytes(8) + message(b"B", flags)
    path.write_bytes(head + formats + data + (appended and message(b"M", appended)))
    return path


def assert_true_noise(log, rows, model=ROBOT, **options):
    """At least this many transitions are read, and their noise has its true size."""
    data = d3roc.read_log(log, model, **options)
    sizes = np.sqrt(np.mean(data.residuals**2, axis=0) * 0.1 / model.dt)
    np.testing.assert_allclose(sizes, NOISE, rtol=0.15)
    assert len(data) >= rows
    return data
