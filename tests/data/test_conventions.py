"""Logs as their loggers write them: declared units, absent values, frames and late packets."""

import json
import struct

import numpy as np
import pytest

import d3roc
from d3roc.data.formats import open_log
from d3roc.data.formats.table import Query
from real_car import DATA

pytestmark = pytest.mark.filterwarnings("error::d3roc.LogWarning")
ROBOT, EPOCH, BOOT = d3roc.Unicycle(0.1), 1_700_000_000, 600
SENSORS = d3roc.Sensors(ROBOT, range(3))
CANEDGE = DATA / "canedge"


def drive(rows=600):
    """Rows of t, x, y, yaw, v and the yaw's rate; and the noise."""
    rng = np.random.default_rng(1)
    u = np.repeat(rng.uniform([0.3, -1], [1.2, 1], (rows // 8, 2)), 8, 0).round(3)
    x, noise = np.zeros((rows, 3)), rng.normal(0, 0.003, (rows - 1, 3))
    for i in range(rows - 1):
        x[i + 1] = ROBOT.step(x[i], u[i]) + noise[i]
    return np.c_[0.1 * np.arange(rows), x, u], noise


LOG, NOISE = drive()
CENTIDEGREES = np.round(100 * np.degrees(LOG[:, 3])).astype(int) % 36000


def column(path, key, **options):
    (table,) = open_log(path, Query([key], **options))
    return table.columns[table.sources[key][0]].to_numpy()


def assert_poses(recording, atol=1e-3):
    count = len(recording)
    assert count >= len(LOG) - 1
    errors = ROBOT.difference(recording.measurements, LOG[:count, 1:4])
    np.testing.assert_allclose(errors, 0, atol=atol)


def write_tlog(path, timed):
    """From (the seconds at which it arrived, a message's name, its fields)."""
    from pymavlink.dialects.v20 import common

    link, frames = common.MAVLink(None, 1, 1), []
    for arrived, name, fields in sorted(timed, key=lambda each: each[0]):
        kind = getattr(common, f"MAVLink_{name}_message")
        message = kind(**dict.fromkeys(kind.fieldnames, 0) | fields)
        frames.append(struct.pack(">Q", round(1e6 * (EPOCH + arrived))) + message.pack(link))
    path.write_bytes(b"".join(frames))
    return path


def boot(t):
    return {"time_boot_ms": round(1000 * (BOOT + t))}


def test_mavlinks_units_and_its_values_for_unknown_are_minded(tmp_path):
    timed = []
    for i, (t, x, y, _, v, turn) in enumerate(LOG):
        position = {"hdg": int(CENTIDEGREES[i]) if i != 7 else 65535, "vx": round(100 * v)}
        timed += [
            (t, "local_position_ned", boot(t) | {"x": x, "y": y}),
            (t, "global_position_int", boot(t) | position),
            (t, "position_target_local_ned", boot(t) | {"yaw_rate": turn}),
        ]
    path, speed = write_tlog(tmp_path / "log", timed), "GLOBAL_POSITION_INT/vx"
    state = ["LOCAL_POSITION_NED/x", "LOCAL_POSITION_NED/y", "GLOBAL_POSITION_INT/hdg"]
    turn = "POSITION_TARGET_LOCAL_NED/yaw_rate"
    recording = d3roc.read_recording(
        path, SENSORS, measurement=state, control=[f"{speed}/si", turn]
    )
    yaws = np.where(np.arange(599) == 7, np.nan, np.cos(LOG[:599, 3]))
    np.testing.assert_allclose(np.cos(recording.measurements[:599, 2]), yaws, atol=1e-4)
    np.testing.assert_allclose(recording.controls[:599, 0], LOG[:599, 4], atol=0.0051)
    with pytest.warns(d3roc.LogWarning, match=f"is in cm/s. For m/s, ask for '{speed}/si'"):
        d3roc.read_recording(path, SENSORS, measurement=state, control=[speed, turn])


@pytest.mark.parametrize("letter", [b"B", b"Z"])
def test_ardupilots_multipliers_are_minded(tmp_path, letter):
    def record(number, layout, *values):
        return b"\xa3\x95" + struct.pack("<B" + layout, number, *values)

    def define(*values):
        return record(0x80, "BB4s16s64s", *values)

    content = define(1, 44, b"FMTU", b"QBNN", b"TimeUS,FmtType,UnitIds,MultIds")
    content += define(3, 20, b"MULT", b"Qbd", b"TimeUS,Id,Mult")
    content += record(3, "Qcd", 0, b"Z", np.float32(0.01))
    content += define(2, 29, b"NAV", b"QffHff", b"TimeUS,X,Y,Yaw,V,Turn")
    content += record(1, "QB16s16s", 0, 2, b"smmhnE", b"F00" + letter + b"00")
    for (t, x, y, _, v, turn), heading in zip(LOG, CENTIDEGREES, strict=True):
        content += record(2, "QffHff", round(1e6 * (BOOT + t)), x, y, heading, v, turn)
    (path := tmp_path / "log").write_bytes(content)
    names = {"measurement": ["NAV/X", "NAV/Y", "NAV/Yaw"], "control": ["NAV/V", "NAV/Turn"]}
    assert_poses(d3roc.read_recording(path, SENSORS, **names))


@pytest.mark.parametrize("rows", [600, 200])
def test_a_radios_stalls_do_not_cost_the_autopilots_stamps(tmp_path, rows):
    rng, timed, free = np.random.default_rng(0), [], 0.0
    for t, x, y, yaw, v, turn in LOG[:rows]:
        free = max(free, t + (rng.uniform(0, 1) if rng.random() < 0.05 else 0)) + 0.03 * (free > t)
        timed += [
            (free, "local_position_ned", boot(t) | {"x": x, "y": y}),
            (free, "attitude", boot(t) | {"yaw": yaw}),
            (t, "manual_control", {"x": round(1000 * v), "r": round(1000 * turn)}),
        ]
    data = d3roc.read_log(
        write_tlog(tmp_path / "log", timed),
        d3roc.CallbackModel(lambda x, u: ROBOT.step(x, u / 1000), 3, 2, dt=0.1, angles=[2]),
        state=["LOCAL_POSITION_NED/x", "LOCAL_POSITION_NED/y", "ATTITUDE/yaw"],
        control=["MANUAL_CONTROL/x", "MANUAL_CONTROL/r"],
    )
    np.testing.assert_allclose(data.residuals, NOISE[: rows - 1], atol=1e-4)


def test_late_packets_just_as_the_rate_rises_are_no_reset(tmp_path):
    slow = np.arange(0, 48, 0.24)
    stamps = [*slow[:-6], *slow[-4:], *slow[-6:-4], *np.arange(48, 50, 0.1), *(50 + slow)]
    arrivals = np.maximum.accumulate(stamps) + 1e-5 * np.arange(len(stamps))
    timed = [
        (at, "attitude", boot(t) | {"roll": t}) for t, at in zip(stamps, arrivals, strict=True)
    ]
    timed += [(t, "manual_setpoint", boot(t) | {"roll": np.sin(t)}) for t in sorted(stamps)]
    recording = d3roc.read_recording(
        write_tlog(tmp_path / "log", timed),
        d3roc.Sensors(d3roc.Linear([[1]], [[0]], dt=0.24), [0]),
        measurement=["ATTITUDE/roll"],
        control=["MANUAL_SETPOINT/roll"],
    )
    assert recording.follows[1:].all()
    assert np.nanmax(np.abs(recording.measurements[:, 0] - recording.times)) < 0.13


def write_mcap(path, schema, definition, encoding, timed):
    """From (seconds, bytes) on the topic /own. The commands are added as JSON."""
    from mcap.writer import Writer

    with path.open("wb") as file:
        (writer := Writer(file)).start()
        own = writer.register_schema(schema, encoding.replace("json", "jsonschema"), definition)
        own, commands = (
            writer.register_channel("/own", encoding, own),
            writer.register_channel("/cmd", "json", 0),
        )
        rows = [(t, own, content) for t, content in timed]
        rows += [(t, commands, json.dumps({"v": v, "turn": w}).encode()) for t, *_, v, w in LOG]
        for t, channel, content in sorted(rows, key=lambda row: row[0]):
            time = EPOCH * 10**9 + round(1e9 * t)
            writer.add_message(channel, time, content, time)
        writer.finish()
    return path


def read_own(path, *fields):
    measurement = [f"/own/{each}" for each in fields]
    return d3roc.read_recording(
        path, SENSORS, measurement=measurement, control=["/cmd/v", "/cmd/turn"]
    )


def foxglove(path, children, is_list):
    timed = []
    for t, x, y, yaw, *_ in LOG:
        stamp = dict(
            zip(("sec", "nsec"), divmod(EPOCH * 10**9 + round(1e9 * t), 10**9), strict=True)
        )
        poses = [("odom", "base_link", (x, y, 0), yaw), ("base_link", "lidar", (0, 0, 0.3), 0)]
        links = [
            {"timestamp": stamp, "parent_frame_id": parent, "child_frame_id": child}
            | {"translation": dict(zip("xyz", at, strict=True))}
            | {"rotation": {"x": 0, "y": 0, "z": np.sin(angle / 2), "w": np.cos(angle / 2)}}
            for parent, child, at, angle in poses[:children]
        ]
        messages = [{"transforms": [link]} for link in links] if is_list else links
        timed += [(t, json.dumps(each).encode()) for each in messages]
    return write_mcap(path, "foxglove.FrameTransform" + "s" * is_list, b"{}", "json", timed)


@pytest.mark.parametrize("is_list", [False, True])
def test_foxgloves_transforms_go_by_their_frames(tmp_path, is_list):
    def read(path, start):
        ends = "translation/x", "translation/y", "rotation/yaw"
        return read_own(path, *(start + end for end in ends))

    one, two = (foxglove(tmp_path / str(count), count, is_list) for count in (1, 2))
    assert_poses(read(one, bare := "transforms[0]/" * is_list))
    assert_poses(read(two, "odom/base_link/"))
    np.testing.assert_allclose(column(two, "/own/odom/lidar/translation/z"), 0.3)
    with pytest.raises(
        ValueError, match="would mix the transforms odom/base_link, base_link/lidar"
    ):
        read(two, bare)


def test_what_a_nested_protobuf_type_leaves_out_is_no_reading(tmp_path):
    from google.protobuf.descriptor_pb2 import FileDescriptorSet

    files = FileDescriptorSet()
    outer = files.file.add(name="a.proto", package="lab", syntax="proto3").message_type.add(
        name="Robot"
    )
    outer.nested_type.add(name="Point").field.add(name="y", number=1, type=1, label=1)
    state = outer.nested_type.add(name="State")
    state.oneof_decl.add(name="_yaw")
    state.field.add(name="x", number=1, type=1, label=1)
    state.field.add(name="at", number=2, type=11, label=1, type_name=".lab.Robot.Point")
    state.field.add(name="yaw", number=3, type=1, label=1, oneof_index=0, proto3_optional=True)
    # The plain x is zero when it is left out; the member and the optional number are absent.
    timed = [
        (t, struct.pack("<Bd", 9, x) * bool(x) + struct.pack("<BBBd", 18, 9, 9, y) * (i % 3 != 1)
         + struct.pack("<Bd", 25, yaw) * (i % 2 == 0))
        for i, (t, x, y, yaw, *_) in enumerate(LOG)
    ]  # fmt: skip
    path = write_mcap(
        tmp_path / "log", "lab.Robot.State", files.SerializeToString(), "protobuf", timed
    )
    expected = LOG[:, 1:4].copy()
    expected[1::3, 1] = expected[1::2, 2] = np.nan
    np.testing.assert_allclose(
        read_own(path, "x", "at/y", "yaw").measurements[:599], expected[:599]
    )


def test_a_default_that_protobuf_declares_is_a_reading_only_where_it_was_sent(tmp_path):
    from google.protobuf.descriptor_pb2 import FileDescriptorSet

    files = FileDescriptorSet()
    state = files.file.add(name="b.proto", syntax="proto2").message_type.add(name="State")
    for number, name in enumerate(("x", "y", "yaw"), 1):
        state.field.add(name=name, number=number, type=1, label=1, default_value="2")
    timed = [
        (t, struct.pack("<BdBd", 9, 0, 17, 2) + struct.pack("<Bd", 25, 1) * (i % 2 == 0))
        for i, t in enumerate(LOG[:, 0])
    ]
    path = write_mcap(tmp_path / "log", "State", files.SerializeToString(), "protobuf", timed)
    np.testing.assert_array_equal(
        read_own(path, "x", "y", "yaw").measurements[:4], [[0, 2, 1], [0, 2, np.nan]] * 2
    )


@pytest.mark.slow
def test_an_unfinalized_mdf_file_is_read_with_its_units_and_left_as_it_is(tmp_path):
    from asammdf import MDF, Signal

    with MDF(version="4.11") as file:
        file.append([Signal(3.6 * LOG[:, 4], LOG[:, 0], name="v", unit="km/h")])
        content = bytearray(file.save(tmp_path / "whole.mf4").read_bytes())
    content[:8], content[60] = b"UnFinMF ", 0b101  # the counts and the last block's length are open
    (path := tmp_path / "log").write_bytes(content)
    np.testing.assert_allclose(column(path, "v/si"), LOG[:, 4])
    assert path.read_bytes() == content


@pytest.mark.slow
@pytest.mark.skipif(not CANEDGE.exists(), reason="the real logs are not here")
def test_a_real_can_loggers_file_has_its_reference_values():
    before = (path := next(CANEDGE.glob("*.MF4"))).read_bytes()
    (table,) = open_log(path, Query(["gnss_speed/Speed"], definitions=(CANEDGE / "gnss.dbc",)))
    times, speeds = table.columns.values()
    assert (len(speeds), speeds[20], times[20]) == (168, 0.002, pytest.approx(34.011))
    assert path.read_bytes() == before
