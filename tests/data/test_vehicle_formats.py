import codecs
import re
import struct
import sys
import warnings

import numpy as np
import pytest

import d3roc
from d3roc.cli import main
from d3roc.data.formats import open_log, table
from d3roc.data.formats.table import Query
from drives import CAR, drive
from real_car import DATA
from vehicle_formats import WRITERS, write_json_lines, write_mdf

pytestmark = pytest.mark.filterwarnings("error::d3roc.LogWarning")
KINDS = [pytest.param(kind, marks=[pytest.mark.slow] * (kind == "MDF")) for kind in WRITERS]
ARDUPILOT = DATA / "ardupilot" / "log171.bin"


@pytest.mark.parametrize("kind", KINDS)
def test_a_drive_has_its_true_noise_and_can_be_inspected(tmp_path, kind, capsys):
    (frame, noise), path = drive(200), tmp_path / "log"
    names = WRITERS[kind](path, frame, ballast=8)
    # MAVLink has single precision, and x passes 1000.
    precision = 2e-4 if kind == "MAVLink" else 1e-9
    np.testing.assert_allclose(d3roc.read_log(path, CAR, **names).residuals, noise, atol=precision)
    recording = d3roc.read_recording(
        path,
        d3roc.Sensors(CAR, CAR.state_names),
        measurement=names["state"],
        control=names["control"],
    )
    np.testing.assert_allclose(recording.measurements[:, 0], frame["x"], atol=precision)
    assert main(["inspect", str(path)]) == 0
    assert re.search(r"200 samples at (10|9\.99\d) Hz", capsys.readouterr().out)
    with pytest.raises(ValueError, match="no column 'nothing'"):
        d3roc.read_log(path, CAR, **names | {"control": ["nothing", names["control"][1]]})


@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_file_gives_its_sound_part_or_says_so(tmp_path, kind):
    (frame, noise), path = drive(400), tmp_path / "log"
    names = WRITERS[kind](path, frame)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 7])
    if kind in ("MDF", "Feather"):  # their directories are at the end
        with pytest.raises(ValueError, match="cut short"):
            d3roc.read_log(path, CAR, **names)
        return
    with pytest.warns(d3roc.LogWarning, match="cut short"):
        data = d3roc.read_log(path, CAR, **names)
    assert len(data) > 150
    np.testing.assert_allclose(data.residuals, noise[: len(data)], atol=2e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_limit_on_rows_holds(tmp_path, monkeypatch, kind):
    names = WRITERS[kind](tmp_path / "log", drive(100)[0])
    monkeypatch.setattr(table, "MAX_ROWS", 50)
    with pytest.raises(ValueError, match="the limit is 50"):
        d3roc.read_log(tmp_path / "log", CAR, **names)


@pytest.mark.slow
@pytest.mark.parametrize("kind", WRITERS)
def test_damage_gives_data_or_an_error_that_names_the_file(tmp_path, kind):
    path, rng = tmp_path / "log", np.random.default_rng(0)
    names = WRITERS[kind](path, drive(80)[0])
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(8 if kind == "MDF" else 150):
        damaged = whole.copy()
        for at in rng.integers(len(whole), size=rng.integers(1, 6)):
            damaged[at : at + rng.choice([1, 1, 8, 40])] = rng.choice([0, 255, rng.integers(256)])
        path.write_bytes(damaged.tobytes())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", d3roc.LogWarning)
            try:
                is_sound = np.isfinite(d3roc.read_log(path, CAR, **names).residuals).all()
            except ValueError as error:
                is_sound = str(path) in str(error)
        assert is_sound


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
        lambda text: ("# a drive\n" + text).encode(),
        lambda text: text.upper().encode(),
        lambda text: text.rstrip().encode(),
    ],
)
def test_json_lines_read_however_they_were_saved(tmp_path, resave):
    (frame, noise), path = drive(), tmp_path / "log"
    names = write_json_lines(path, frame)
    path.write_bytes(resave(path.read_text()))
    np.testing.assert_allclose(d3roc.read_log(path, CAR, **names).residuals, noise, atol=1e-9)


@pytest.mark.slow
def test_an_mdf_file_whose_blocks_loop_or_unpack_too_far_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "log"
    names = write_mdf(path, drive(500)[0], compression=2)
    assert len(d3roc.read_log(path, CAR, **names)) == 499
    with monkeypatch.context() as patch:
        patch.setattr("d3roc.data.formats.unpack.MAX_CHUNK_BYTES", 1000)
        with pytest.raises(ValueError, match="the limit is 1,000"):
            d3roc.read_log(path, CAR, **names)
    content = bytearray(path.read_bytes())
    at = content.index(b"##CN")
    content[at + 24 : at + 32] = struct.pack("<Q", at)
    path.write_bytes(content)
    with pytest.raises(ValueError, match="form a loop"):
        d3roc.read_log(path, CAR, **names)


@pytest.mark.slow
def test_raw_can_frames_are_decoded_with_their_database(tmp_path):
    from asammdf import MDF, Signal, Source

    layout = [
        ("BusChannel", "u1"),
        ("ID", "<u4"),
        ("IDE", "u1"),
        ("DLC", "u1"),
        ("DataLength", "u1"),
    ]
    layout = [(f"CAN_DataFrame.{n}", kind) for n, kind in [*layout, ("DataBytes", "(8,)u1")]]
    frames = np.array([(1, 256, 0, 8, 8, [i, 0, 0, 0, 0, 0, 0, 0]) for i in range(50)], layout)
    bus = Source("CAN", "", "", Source.SOURCE_BUS, Source.BUS_TYPE_CAN)
    with MDF() as log:
        log.append(
            Signal(frames, np.arange(50) / 10, name="CAN_DataFrame", source=bus), acq_source=bus
        )
        log.groups[0].channel_group.flags |= 2  # bus events
        path = log.save(tmp_path / "can.mf4")
    database = tmp_path / "car.dbc"
    database.write_text('BO_ 256 Wheels: 8 ECU\n SG_ Speed : 0|16@1+ (0.5,0) [0|99] "m/s" ECU\n')
    with pytest.raises(ValueError, match=r"\.dbc file with definitions="):
        open_log(path, Query(["Speed"]))
    for key in ("Speed", "Wheels/Speed"):
        (found,) = open_log(path, Query([key], definitions=(database,)))
        np.testing.assert_array_equal(found.columns[found.sources[key][0]], np.arange(50) / 2)


@pytest.mark.skipif(not ARDUPILOT.exists(), reason="the real logs are not here")
def test_a_real_ardupilot_log_has_pymavlinks_values_and_its_degrees_are_minded():
    (found,) = open_log(ARDUPILOT, Query(["ATT/Roll", "ATT/Yaw"]))
    row = [found.columns[f"ATT/{name}"][200] for name in ("TimeMS", "Roll", "Yaw")]
    assert (len(found.lines), row) == (2383, [31835, 1.41, 334.32])

    sensors = d3roc.Sensors(d3roc.Unicycle(0.1), ["x", "y", "yaw"])
    names = {"measurement": ["EKF1/PN", "EKF1/PE", "ATT/Yaw"], "control": ["EKF1/VN", "ATT/Roll"]}
    with pytest.warns(d3roc.LogWarning, match="'ATT/Roll' is in degrees.*'ATT/Roll/radians'"):
        d3roc.read_recording(ARDUPILOT, sensors, **names)
    names["control"][1] += "/radians"
    recording = d3roc.read_recording(ARDUPILOT, sensors, outliers="keep", **names)
    yaws = np.degrees(recording.measurements[195:205, 2]) % 360
    assert np.isclose(yaws, 334.32).any()


@pytest.mark.parametrize(
    ("head", "words"),
    [(b"WPILOG\0\1", "AdvantageScope"), (b'[ {"t": 0}]', "jq -c"), (b"LOGG\x90\0", "BLF")],
)
def test_a_format_that_is_not_read_is_named_with_a_way_out(tmp_path, head, words):
    (tmp_path / "log").write_bytes(head + bytes(20))
    with pytest.raises(ValueError, match=words):
        d3roc.read_log(tmp_path / "log", CAR)


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [("ArduPilot", "pymavlink", "mavlink"), ("Feather", "pyarrow", "parquet")],
)
def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch, kind, module, extra):
    names = WRITERS[kind](tmp_path / "log", drive()[0])
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"d3roc\[{extra}\]"):
        d3roc.read_log(tmp_path / "log", CAR, **names)
