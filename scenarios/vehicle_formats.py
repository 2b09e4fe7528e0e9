"""The drive of `drives`, as autopilots, CAN loggers, Foxglove and data tools record it.

Each writer returns the names to read its file with. `ballast` is a count of other channels.
"""

import json
import struct

import numpy as np
import pandas as pd

STATES, CONTROLS = ["x", "y", "yaw", "v"], ["a", "steer"]
BOOT, EPOCH = 20, 1_700_000_000


def _names(pose="pose", cmd="cmd"):
    return {"state": [f"{pose}/{k}" for k in STATES], "control": [f"{cmd}/{k}" for k in CONTROLS]}


def write_dataflash(path, frame, ballast=0):
    def define(number, name, codes, columns):
        size = 3 + struct.calcsize("<" + codes.replace("N", "16s"))
        texts = (each.encode() for each in (name, codes, columns))
        return b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", number, size, *texts)

    def message(number, codes, *values):
        return struct.pack(f"<2sB{codes}", b"\xa3\x95", number, *values)

    with path.open("wb") as file:
        file.write(define(1, "POS", "QBdddd", "TimeUS,I,x,y,yaw,v"))
        file.write(define(2, "CMD", "Qdd", "TimeUS,a,steer"))
        file.write(define(3, "IMU", "Qdddddddd", "TimeUS,a,b,c,d,e,f,g,h"))
        file.write(define(4, "FMTU", "QBNN", "TimeUS,FmtType,UnitIds,MultIds"))
        file.write(message(4, "QB16s16s", 0, 1, b"s#mmdn", b"F-0000"))
        for row in frame.itertuples():
            time = round((row.t + BOOT) * 1e6)
            file.write(message(1, "QBdddd", time, 0, row.x, row.y, np.degrees(row.yaw), row.v))
            file.write(message(1, "QBdddd", time, 1, 0, 0, 0, 0))
            file.write(message(2, "Qdd", time, row.a, row.steer))
            file.write(message(3, "Q8d", time, *range(8)) * (ballast // 8))
    return _names("POS", "CMD")


def write_tlog(path, frame, ballast=0):
    """Both versions of the protocol, arriving up to 9 ms late."""
    from pymavlink.dialects.v20 import common

    link, rng = common.MAVLink(None, 1, 1), np.random.default_rng(0)
    other = link.raw_imu_encode(*range(1, 11)).pack(link)
    with path.open("wb") as file:
        for row in frame.itertuples():
            ms = round((row.t + BOOT) * 1e3)
            arrival = struct.pack(">Q", round((row.t + EPOCH + rng.uniform(0.001, 0.009)) * 1e6))
            frames = [
                link.local_position_ned_encode(ms, row.x, row.y, 0, row.v, 0, 0).pack(link),
                link.attitude_encode(ms, 0, 0, row.yaw, 0, 0, 0).pack(link, force_mavlink1=True),
                link.manual_setpoint_encode(ms, 0, 0, row.steer, row.a, 0, 0).pack(link),
            ]
            file.write(b"".join(arrival + each for each in frames + [other] * (ballast // 8)))
    state = [
        "LOCAL_POSITION_NED/x",
        "LOCAL_POSITION_NED/y",
        "ATTITUDE/yaw",
        "LOCAL_POSITION_NED/vx",
    ]
    return {"state": state, "control": ["MANUAL_SETPOINT/thrust", "MANUAL_SETPOINT/yaw"]}


def write_mdf(path, frame, ballast=0, compression=0):
    from asammdf import MDF, Signal

    times = frame["t"].to_numpy()
    others = [Signal(times + i, times, name=f"other{i}") for i in range(ballast)]
    with MDF() as log:
        for group, names, more in [("pose", STATES, others), ("cmd", CONTROLS, [])]:
            signals = [Signal(frame[name].to_numpy(), times, name=name) for name in names]
            log.append(signals + more, acq_name=group)
        log.save(path, compression=compression, overwrite=True).rename(path)
    return {"state": STATES, "control": _names()["control"]}


def _write_mcap(path, frame, encoding, schemas, encode, ballast):
    from mcap.writer import CompressionType, Writer

    with path.open("wb") as file:
        writer = Writer(file, chunk_size=2**14, compression=CompressionType.NONE)
        writer.start()
        pose, cmd, other = (
            writer.register_channel(f"/{topic}", encoding, writer.register_schema(*schemas(topic)))
            for topic in ("pose", "cmd", "other")
        )
        for row in frame.to_dict("records"):
            time = EPOCH * 10**9 + round(row["t"] * 1e9)
            stamp = divmod(time, 10**9)
            for channel, topic, names in [(pose, "pose", STATES), (cmd, "cmd", CONTROLS)]:
                content = encode(topic, stamp, {name: row[name] for name in names})
                writer.add_message(channel, time + 5_000_000, content, time)
            if ballast:
                writer.add_message(other, time, bytes(8 * ballast), time)
        writer.finish()
    return _names("/pose", "/cmd")


def write_mcap_json(path, frame, ballast=0):
    def encode(_topic, stamp, values):
        return json.dumps({"timestamp": {"sec": stamp[0], "nsec": stamp[1]}, **values}).encode()

    return _write_mcap(path, frame, "json", lambda t: (t, "jsonschema", b"{}"), encode, ballast)


def write_mcap_protobuf(path, frame, ballast=0):
    from google.protobuf import descriptor_pb2, message_factory, timestamp_pb2

    files, kinds = descriptor_pb2.FileDescriptorSet(), descriptor_pb2.FieldDescriptorProto
    own = files.file.add(name="robot.proto", package="robot", syntax="proto3")
    own.dependency.append(timestamp_pb2.DESCRIPTOR.name)
    timestamp_pb2.DESCRIPTOR.CopyToProto(files.file.add())
    for topic, names in {"pose": STATES, "cmd": CONTROLS, "other": []}.items():
        fields = own.message_type.add(name=topic).field
        stamp = ".google.protobuf.Timestamp"
        fields.add(name="timestamp", number=1, type=kinds.TYPE_MESSAGE, type_name=stamp)
        for number, name in enumerate(names, 2):
            fields.add(name=name, number=number, type=kinds.TYPE_DOUBLE)
    classes = message_factory.GetMessages(list(files.file))

    def encode(topic, stamp, values):
        time = {"seconds": stamp[0], "nanos": stamp[1]}
        return classes[f"robot.{topic}"](timestamp=time, **values).SerializeToString()

    def schema(topic):
        return f"robot.{topic}", "protobuf", files.SerializeToString()

    return _write_mcap(path, frame, "protobuf", schema, encode, ballast)


def write_json_lines(path, frame, ballast=0):
    with path.open("w") as file:
        for row in frame.itertuples():
            pose = {name: getattr(row, name) for name in STATES}
            line = {"t": row.t, "pose": pose, "cmd": [row.a, row.steer], "other": [1] * ballast}
            file.write(json.dumps(line) + "\n")
    return {"state": _names()["state"], "control": ["cmd[0]", "cmd[1]"]}


def write_feather(path, frame, ballast=0):
    nested = {
        "t": frame["t"],
        "pose": frame[STATES].to_dict("records"),
        "cmd": frame[CONTROLS].to_numpy().tolist(),
    }
    pd.DataFrame(nested | {f"other{i}": frame["t"] + i for i in range(ballast)}).to_feather(path)
    return {"state": _names()["state"], "control": ["cmd[0]", "cmd[1]"]}


WRITERS = {
    "ArduPilot": write_dataflash,
    "MAVLink": write_tlog,
    "MDF": write_mdf,
    "MCAP with JSON": write_mcap_json,
    "MCAP with protobuf": write_mcap_protobuf,
    "JSON Lines": write_json_lines,
    "Feather": write_feather,
}
