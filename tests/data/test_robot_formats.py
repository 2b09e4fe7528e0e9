import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from rosbags import rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

import d3roc
from d3roc.cli import main
from d3roc.data.formats import names, unpack
from drives import CAR, drive
from log_formats import CONTROL, ROS_NAMES, STATE, WRITERS, write_bag
from real_car import DATA

FRAME, NOISE = drive(150)
pytestmark = pytest.mark.filterwarnings("error::d3roc.LogWarning")
needs_data = pytest.mark.skipif(
    not DATA.exists(), reason="the real logs are not beside the project"
)


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_true_noise_and_can_be_inspected(tmp_path, kind, capsys):
    log, options = WRITERS[kind](tmp_path / "log", FRAME)
    np.testing.assert_allclose(d3roc.read_log([log], CAR, **options).residuals, NOISE, atol=1e-9)
    if isinstance(log, Path):
        assert main(["inspect", str(log)]) == 0
        assert f"{FRAME['v'].max():.6g}" in capsys.readouterr().out


CUT = ["ros1", "ros1 lz4", "mcap file", "mcap zstd", "sqlite file without definitions", "ulog"]


@pytest.mark.parametrize("kind", CUT)
def test_a_log_that_was_cut_off_gives_what_is_whole(tmp_path, kind):
    path, options = WRITERS[kind](tmp_path / "log", FRAME)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10 + 1])
    with pytest.warns(d3roc.LogWarning, match="cut short"):
        data = d3roc.read_log(path, CAR, **options)
    assert 30 < len(data) < len(NOISE)
    np.testing.assert_allclose(data.residuals, NOISE[: len(data)], atol=1e-9)


def test_stamps_from_another_clock_are_shifted_unless_the_user_says_otherwise(tmp_path):
    bag = write_bag(tmp_path / "bag", FRAME, lead=0.77)
    data = d3roc.read_log(bag, CAR, **ROS_NAMES)
    assert "0.77 s ahead" in data.notes[0] or "0.76 s ahead" in data.notes[0]
    np.testing.assert_allclose(data.residuals.std(axis=0), NOISE.std(axis=0), rtol=0.03)
    recorded = d3roc.read_log(bag, CAR, clock="recorder", **ROS_NAMES)
    assert all("recorder's clock" in note for note in recorded.notes)
    stamped = d3roc.read_log(bag, CAR, clock="header", delay=0, **ROS_NAMES)
    assert stamped.residuals[:, 2].std() > 2 * NOISE[:, 2].std()


@pytest.mark.parametrize(
    "wrong", ["/odom/pose/pose/positon/x", "/odom/position/x", "/odmo/pose/pose/position/x"]
)
def test_a_wrong_name_gets_the_nearest_right_ones(tmp_path, wrong):
    bag = write_bag(tmp_path / "bag", FRAME)
    with pytest.raises(ValueError, match=f"did you mean.*'{STATE[0]}'"):
        d3roc.read_log(bag, CAR, state=[wrong, *STATE[1:]], control=CONTROL)


@pytest.mark.parametrize(
    ("kind", "module"), [("ros1", "rosbags"), ("ulog", "pyulog"), ("mat 7.3", "h5py")]
)
def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch, kind, module):
    path, options = WRITERS[kind](tmp_path / "log", FRAME)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"is a (ROS bag|PX4 ULog|version 7.3).*d3roc\[logs\]"):
        d3roc.read_log(path, CAR, **options)


@pytest.mark.parametrize("kind", ["ros1 bz2", "ros1 lz4", "mcap zstd", "mcap file"])
def test_a_chunk_past_the_limit_is_refused(tmp_path, monkeypatch, kind):
    path, options = WRITERS[kind](tmp_path / "log", FRAME)
    monkeypatch.setattr(unpack, "MAX_CHUNK_BYTES", 100_000)
    with pytest.raises(ValueError, match="in one chunk, and the limit"):
        d3roc.read_log(path, CAR, **options)


def test_a_dataset_past_the_limit_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        for name in FRAME:
            file.create_dataset(name, shape=(10**10,), dtype="f8", chunks=True)
    with pytest.raises(ValueError, match="rows, and the limit"):
        d3roc.read_log(tmp_path / "log.h5", CAR)


def test_the_angles_of_a_quaternion_are_scipys():
    turns = Rotation.random(200, random_state=0)
    x, y, z, w = -3 * turns.as_quat().T
    angles = [names.euler_angle(f"q/{key}", w, x, y, z) for key in ("yaw", "pitch", "roll")]
    np.testing.assert_allclose(np.transpose(angles), turns.as_euler("ZYX"), atol=1e-9)


def test_joints_go_by_name_whatever_their_order(tmp_path):
    store, kind = get_typestore(Stores.ROS2_HUMBLE), "sensor_msgs/msg/JointState"
    with rosbag2.Writer(tmp_path / "bag", version=9) as writer:
        topic = writer.add_connection("/joints", kind, typestore=store)
        for i, row in enumerate(FRAME.drop(columns="t").to_numpy()):
            order = np.roll(np.arange(6), i)
            header = store.types["std_msgs/msg/Header"](
                store.types["builtin_interfaces/msg/Time"](0, 0), ""
            )
            joints = [FRAME.columns[1 + j] for j in order]
            message = store.types[kind](header, joints, row[order], np.empty(0), np.empty(0))
            writer.write(topic, 10**18 + i * 10**8, store.serialize_cdr(message, kind))
    keys = [f"/joints/{name}/position" for name in FRAME.columns[1:]]
    data = d3roc.read_log(tmp_path / "bag", CAR, state=keys[:4], control=keys[4:])
    np.testing.assert_allclose(data.residuals, NOISE, atol=1e-9)


def samples(path, keys, **options):
    """Each field's messages as they are, through the command's reader."""
    from d3roc.data.formats import open_log
    from d3roc.data.formats.table import Query
    from d3roc.data.signals.streams import parse

    tables = open_log(DATA / path, Query(keys, **options))
    values = {k: v for table in tables for k, v in parse(table, None, None, 1).values.items()}
    return np.array([values[key] for key in keys])


@needs_data
@pytest.mark.parametrize(
    ("path", "keys", "count", "reference", "options"),
    [
        ("turtlebot", STATE[:3], 1254, [-0.681471, -0.704819, -1.848102], {}),
        (
            "dart/4_sept_random_driving_fast.bag",
            [
                f"/vicon/jetracer1/pose/pose/{k}"
                for k in ("position/x", "position/y", "orientation/yaw")
            ],
            3227,
            [0.589380, 1.058082, 1.584635],
            {},
        ),
        (
            "px4/sample.ulg",
            [f"vehicle_local_position/{k}" for k in "xz"],
            416,
            [0.111923, -0.996805],
            {},
        ),
        (
            "ardrone/expData10_29_25.mat",
            [f"expData.output.otPos[{i}]" for i in range(3)],
            2401,
            [0.115445, -2.066655, 0.801882],
            {"time": ("expData.output.time",)},
        ),
    ],
)
def test_real_logs_match_their_reference_values(path, keys, count, reference, options):
    values = samples(path, keys, **options)
    assert values.shape[1] == count
    np.testing.assert_allclose(values[:, 200], reference, atol=1e-6)


@pytest.mark.slow
@needs_data
@pytest.mark.filterwarnings("ignore::d3roc.LogWarning")
def test_one_command_fits_the_turtlebots_bag(tmp_path, capsys):
    command = ["fit", str(DATA / "turtlebot"), "--model", "unicycle", "--memory", "--delay", "auto"]
    command += ["--state", ",".join(STATE[:3]), "-o", str(tmp_path / "noise.d3roc")]
    assert main([*command, "--control", "/cmd_vel/twist/linear/x,/cmd_vel/twist/angular/z"]) == 0
    report = capsys.readouterr().out
    assert int(report.split()[1]) >= 450
    assert "0.77 s ahead" in report
    assert d3roc.load_noise(tmp_path / "noise.d3roc").rho.max() > 0
