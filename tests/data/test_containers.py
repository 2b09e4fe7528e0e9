"""What the formats' specifications allow, and writers seldom do."""

import sqlite3
import struct
from contextlib import closing

import h5py
import numpy as np
import pytest
from rosbags import rosbag1, typesys

import d3roc
from d3roc.cli import main
from d3roc.data.formats.unpack import zstd
from raw_logs import (
    CDR,
    IN_BAG,
    IN_ULOG,
    ROBOT,
    STATE,
    TWIST,
    assert_true_noise,
    topics,
    wander,
    write_mcap,
    write_ulog,
)

pytestmark = pytest.mark.filterwarnings("error::d3roc.LogWarning")
LOG = wander()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log"


def listing(path, capsys, *options):
    assert main(["inspect", str(path), *options]) == 0
    return " ".join(capsys.readouterr().out.split())


def test_names_that_differ_only_in_case_go_by_their_spelling(path):
    assert_true_noise(write_ulog(path, LOG.assign(V=0.9), cmd=["V"]), 599, **IN_ULOG)
    assert_true_noise({"pose": LOG, "cmd": LOG.assign(V=0.9)}, 599, **IN_ULOG)
    pose, cmd = topics(LOG)
    other = ["/CMD", *cmd[1:4], [(at, CDR + bytes(48)) for at, _ in cmd[4]]]
    assert_true_noise(write_mcap(path, pose, cmd, other), 599, **IN_BAG)
    with pytest.raises(ValueError, match="write it exactly"):
        d3roc.read_log(path, ROBOT, state=STATE, control=["/Cmd/linear/x", "/cmd/angular/z"])


def test_each_message_is_decoded_by_its_own_type(path):
    pose, cmd = topics(LOG)
    swapped = cmd[3].replace("linear", "@").replace("angular", "linear").replace("@", "angular")
    later = [(at, each[:4] + each[28:] + each[4:28]) for at, each in cmd[4][400:]]
    earlier = [*cmd[:4], cmd[4][:400]]
    write_mcap(path, pose, earlier, ["/cmd", "demo/msg/Drive", "ros2msg", swapped, later])
    assert_true_noise(path, 599, **IN_BAG)
    write_mcap(path, pose, earlier, ["/cmd", "demo/msg/Six", "ros2msg", "float64[6] all", later])
    with pytest.warns(d3roc.LogWarning, match="changes its type"):
        assert len(assert_true_noise(path, 1, **IN_BAG)) == 400


def test_numbers_are_found_behind_strings_and_sequences_of_any_length(path):
    store, rng = typesys.get_typestore(typesys.Stores.EMPTY), np.random.default_rng(0)
    definition = "string a\nint16[] some\nstring b\nfloat64[] speeds\nuint8 flag\nfloat64 turn"
    store.register(typesys.get_types_from_msg(definition, kind := "demo/msg/Drive"))
    pose, cmd = topics(LOG)
    messages = []
    for (at, _), speed, turn in zip(cmd[4], LOG.v, LOG.yaw_rate, strict=True):
        a, some, b, more = rng.integers(0, 4, 4) * [3, 2, 3, 1]
        fields = "a" * a, np.ones(some, np.int16), "b" * b, np.r_[9, speed, np.ones(more)], 1, turn
        messages.append((at, bytes(store.serialize_cdr(store.types[kind](*fields), kind))))
    write_mcap(path, pose, ["/cmd", kind, "ros2msg", definition, messages])
    data = d3roc.read_log(path, ROBOT, state=STATE, control=["/cmd/speeds[1]", "/cmd/turn"])
    np.testing.assert_array_equal(data.controls, LOG[["v", "yaw_rate"]][:-1])


def test_every_frame_of_a_chunk_is_read(path):
    def pack(content):
        return b"".join(
            zstd().compress(content[at : at + 9999]) for at in range(0, len(content), 9999)
        )

    assert_true_noise(write_mcap(path, *topics(LOG), compression="zstd", pack=pack), 599, **IN_BAG)


def test_schemas_in_idl(path):
    pose, cmd = topics(LOG)
    module = "module geometry_msgs { module msg { struct %s; }; };\n"
    head = "=" * 80 + "\nIDL: geometry_msgs/msg/%s\n"
    vector = module % "Vector3 { double x; double y; double z; }"
    twist = (
        module % "Twist {geometry_msgs::msg::Vector3 linear; geometry_msgs::msg::Vector3 angular;}"
    )
    include = '#include "geometry_msgs/msg/Vector3.idl"\n\n'
    joined = head % "Twist" + include + twist + head % "Vector3" + vector
    for schema in [
        (TWIST, "ros2idl", joined),
        (TWIST.replace("/", "::"), "omgidl", vector + twist),
    ]:
        assert_true_noise(write_mcap(path, pose, ["/cmd", *schema, cmd[4]]), 599, **IN_BAG)


def test_a_service_s_events_are_listed_beside_a_topic_that_cannot_be_read(path, capsys):
    schema = "std_srvs/srv/SetBool_Event", "ros2msg", "bool data\n---\nbool success"
    event = CDR + struct.pack("<B3x2I16x4xq", 1, 0, 0, 7) + struct.pack("<I?3xI", 1, True, 0)
    broken = ["/odd", "demo/msg/Odd", "ros2msg", "{ ? }", [(10**11, CDR)]]
    write_mcap(path, *topics(LOG), ["/on/_service_event", *schema, [(10**11, event)]], broken)
    said = listing(path, capsys)
    assert "/cmd/linear/x 600" in said
    assert "/on/_service_event/request[0]/data 1 1 1" in said
    assert "/odd: 1 samples" in said
    assert "cannot be read" in said


def test_a_humble_bag_has_humble_s_types_and_takes_the_user_s(path, tmp_path, capsys):
    pose, cmd = topics(LOG)

    def stamped(*before):
        rows = zip(pose[4], LOG.v, strict=True)
        return [
            (at, m[:20] + struct.pack(f"<{len(before) + 1}f", *before, v)) for (at, m), v in rows
        ]

    sonar = "/sonar", "sensor_msgs/msg/Range", stamped(0.1, 0, 9)
    car = "/car", "car_msgs/msg/DriveStamped", stamped(0.1)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE topics(id, name, type, serialization_format)")
        database.execute("CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id, timestamp, data)")
        for i, (name, kind, *_, messages) in enumerate([pose, cmd, sonar, car]):
            database.execute("INSERT INTO topics VALUES (?, ?, ?, 'cdr')", (i, name, kind))
            database.executemany(f"INSERT INTO messages VALUES (NULL, {i}, ?, ?)", messages)
    assert_true_noise(path, 599, state=STATE, control=["/sonar/range", "/cmd/angular/z"])
    names = {"state": STATE, "control": ["/car/drive/speed", "/cmd/angular/z"]}
    with pytest.raises(ValueError, match=r"car_msgs/msg/DriveStamped.*definitions="):
        d3roc.read_log(path, ROBOT, **names)
    assert "/car: 600 samples" in listing(path, capsys)

    (folder := tmp_path / "car_msgs" / "msg").mkdir(parents=True)
    (folder / "DriveStamped.msg").write_text("std_msgs/Header header\nDrive drive\n")
    (folder / "Drive.msg").write_bytes(b"\xef\xbb\xbffloat32 steer # \xb0\r\n\r\nfloat32 speed\r\n")
    for given in (folder.parent, list(folder.iterdir())):
        assert_true_noise(path, 599, definitions=given, **names)
    assert "/car/drive/speed 600" in listing(path, capsys, "--definitions", str(folder))


@pytest.mark.parametrize("change", ["# not in ?\n{}".format, lambda _: ""])
def test_ros1_definitions_in_latin_1_or_left_out(path, change):
    with rosbag1.Writer(path) as writer:
        for name, kind, _, definition, messages in topics(LOG, ros=1):
            connection = writer.add_connection(name, kind, msgdef=change(definition), md5sum="*")
            for at, message in messages:
                writer.write(connection, at, message)
    path.write_bytes(path.read_bytes().replace(b"# not in ?", b"# not in \xb0"))
    assert_true_noise(path, 599, **IN_BAG)


def test_a_ulog_with_appended_data_is_cut_only_if_that_is(path):
    write_ulog(path, LOG, appended=b"\0\x1bchar[17400] hardfault_plain" + b"r0:0x2000\n" * 1740)
    assert_true_noise(path, 599, **IN_ULOG)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.warns(d3roc.LogWarning, match="cut short"):
        assert_true_noise(path, 599, **IN_ULOG)


def test_parquet_s_lists_and_structs(path, capsys):
    half, zero = LOG.yaw / 2, 0 * LOG.yaw
    turn = LOG.assign(w=np.cos(half), z=np.sin(half), x=zero, y=zero)[[*"wxyz"]].to_dict("records")
    poses = [
        {"at": at, "q": q} for at, q in zip(LOG[["x", "y"]].to_numpy().tolist(), turn, strict=True)
    ]
    LOG[["t", "v", "yaw_rate"]].assign(pose=poses).set_index("t").to_parquet(path)
    assert_true_noise(path, 599, state=["pose/at[0]", "pose.at[1]", "pose/q/yaw"])
    assert "pose/at[1] 600" in listing(path, capsys)


def test_hdf5_with_a_user_block_and_links_of_every_kind(path, tmp_path, capsys):
    with h5py.File(tmp_path / "outside", "w") as file:
        file["secret"] = np.ones(600)
    with h5py.File(path, "w", userblock_size=2048) as file:
        for i, name in enumerate(LOG):
            file[f"raw/c{i}"] = LOG[name]
            file[name] = h5py.SoftLink(f"/raw/c{i}") if i % 2 else file[f"raw/c{i}"]
        file["raw/up"], file["raw/again"] = file["/"], h5py.SoftLink("/raw")
        file["one"], file["two"] = h5py.SoftLink("/two"), h5py.SoftLink("one")
        file["lost"], file["out"] = (
            h5py.SoftLink("/no"),
            h5py.ExternalLink(tmp_path / "outside", "/"),
        )
        file["by_way_of"] = h5py.SoftLink("/out/secret")
    assert_true_noise(path, 599)
    said = listing(path, capsys)
    assert "secret" not in said
    assert "by_way_of" not in said


@pytest.mark.parametrize(("title", "delimiter"), [("", " "), ("Test drive, lap 3\n", ",")])
def test_a_text_log_is_listed_whatever_its_clock_is_called(path, capsys, title, delimiter):
    path.write_text(title + LOG.rename(columns={"t": "time"}).to_csv(index=False, sep=delimiter))
    said = listing(path, capsys)
    assert "600 samples at 10 Hz" in said
    assert "yaw_rate 600" in said
