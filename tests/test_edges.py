"""Interrupts, forks, oversized input, odd names and odd files."""

import json
import os
import signal
import stat
import struct
import subprocess
import sys
import time
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.io import savemat

import d3roc
from d3roc.cli import main
from d3roc.studies import car
from drives import CAR, drive

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses signals, forks and rlimits")

FIXTURES = Path(__file__).with_name("fixtures")
FRAME, NOISE = drive()
COLUMNS = {name: FRAME[name].to_numpy() for name in FRAME}
SET_UP = """
import numpy as np, d3roc
from d3roc.studies import car
noise = d3roc.StationaryNoise([1e-4] * 4)
long = d3roc.Problem(car.MODEL, car.COST, noise, horizon=3000)
short = {"": d3roc.Controller(car.make_problem(noise), kl_bound=1)}
points = np.random.default_rng(0).normal(size=(200_000, 20))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "d3roc.solve(long, car.START, theta=np.linspace(0, 1e-3, 2000), tolerance=0)",
        "d3roc.solve(long, [1, 2, 3, 4], max_iterations=10**9, theta=[1e-4] * 64, tolerance=0)",
        "d3roc.knn_divergence(points, points + 1)",
        "d3roc.knn_divergence(points, points + 1, search='tree')",
        "d3roc.evaluate(short, car.START, steps=200_000, runs=16, workers=2)",
        "import concurrent.futures as f; d3roc.evaluate(short, car.START, steps=200_000, runs=16, "
        "executor=f.ThreadPoolExecutor(2))",
    ],
)
def test_ctrl_c_ends_a_long_call_and_the_process(call):
    program = f"{SET_UP}\nprint(flush=True)\nwhile True: {call}"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen([sys.executable, "-c", program], **options) as process:
        process.stdout.readline()
        time.sleep(1.5)
        process.send_signal(signal.SIGINT)
        try:
            # Left alone, each of these calls would run for a minute or more.
            assert "KeyboardInterrupt" in process.communicate(timeout=10)[1]
        finally:
            process.kill()


@pytest.mark.slow
def test_evaluate_works_in_the_children_of_a_process_that_has_used_it():
    program = f"""{SET_UP}
import multiprocessing, os
def cost(*_):
    return d3roc.evaluate(short, car.START, steps=3, runs=8, workers=2)[""].costs.sum()
expected, context = cost(), multiprocessing.get_context("fork")
if os.fork() == 0:
    os._exit(int(cost() != expected))
assert os.wait()[1] == 0
child = context.Process(target=cost)
child.start(); child.join()
with context.Pool(1) as pool:
    assert pool.map(cost, [0]) == [expected] == [cost()] and child.exitcode == 0
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=100)


def test_sizes_that_multiply_are_refused_by_name():
    problem = car.make_problem(d3roc.StationaryNoise([1e-4] * 4))
    controllers = {"": d3roc.Controller(problem, kl_bound=0)}
    large = d3roc.Linear(np.eye(100), np.ones((100, 1))), d3roc.QuadraticCost(np.ones(100), 1)
    worst = d3roc.worst_case_noise(problem, d3roc.solve(problem, car.START), kl_bound=1)
    for name, call in [
        ("runs", lambda: d3roc.evaluate(controllers, car.START, steps=10, runs=10**9)),
        ("steps", lambda: d3roc.evaluate(controllers, car.START, steps=10**9, runs=2)),
        (
            "horizon",
            lambda: d3roc.Problem(*large, d3roc.StationaryNoise(np.ones(100)), horizon=10**5),
        ),
        ("theta", lambda: d3roc.solve(problem, car.START, theta=np.zeros(10**7))),
        ("count", lambda: worst.sample(10**9)),
    ]:
        with pytest.raises(ValueError, match=f"{name}.* GiB, and the limit"):
            call()


def struct_bomb(path):
    """A struct whose field is 2.5 GiB of zeros, compressed a piece at a time."""
    savemat(path, {"log": {"t": np.zeros(8, np.uint8)}}, do_compression=False)
    plain, size = path.read_bytes(), 5 * 2**29
    stream = zlib.compressobj(9)
    packed = stream.compress(plain[128:-16] + struct.pack("<II", 2, size)) + stream.flush(
        zlib.Z_FULL_FLUSH
    )
    packed += (stream.compress(bytes(2**24)) + stream.flush(zlib.Z_FULL_FLUSH)) * (size >> 24)
    path.write_bytes(plain[:128] + struct.pack("<II", 15, len(packed)) + packed)


def wide_workbook(path):
    FRAME.to_excel(path, index=False)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    rows = "".join(f'<row r="{i}"><c r="XFD{i}"/></row>' for i in range(62, 30_000)).encode()
    sheet = "xl/worksheets/sheet1.xml"
    members[sheet] = members[sheet].replace(b"</sheetData>", rows + b"</sheetData>")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)


def unused(size):
    return {**COLUMNS, "video": np.broadcast_to(np.uint8(0), (size // 1024, 1024))}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "write", "outcome"),
    [
        ("bomb.mat", struct_bomb, "which is the limit"),
        ("wide.xlsx", wide_workbook, "59 transitions"),
        ("video.npz", lambda path: np.savez_compressed(path, **unused(2**30)), "59 transitions"),
        (
            "video.mat",
            lambda path: savemat(path, unused(300 * 2**20), do_compression=True),
            "59 transitions",
        ),
    ],
)
def test_a_small_file_that_unpacks_to_much_needs_little_memory(tmp_path, name, write, outcome):
    write(tmp_path / name)
    program = f"""
import re, d3roc
try:
    print(d3roc.read_log({str(tmp_path / name)!r}, d3roc.Car(2.5)))
except ValueError as error:
    print(error)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    report, peak = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    assert outcome in report
    assert int(peak) < 500 * 1024  # KiB


def test_time_may_be_an_index_of_any_kind_and_columns_may_be_arrow(tmp_path):
    counted = FRAME.drop(columns="t").set_index(pd.RangeIndex(0, 6000, 100, name="t"))
    counted.to_parquet(tmp_path / "counted.parquet")
    dated = FRAME.assign(
        t=pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(counted.index, "ms")
    )
    dated.set_index("t").to_parquet(tmp_path / "dated.parquet")
    arrow = dated.convert_dtypes(dtype_backend="pyarrow")
    for log in (
        counted,
        tmp_path / "counted.parquet",
        tmp_path / "dated.parquet",
        arrow,
        arrow.set_index("t"),
    ):
        np.testing.assert_allclose(
            d3roc.read_log(log, CAR, time_unit="ms").residuals, NOISE, atol=1e-9
        )


@pytest.mark.slow
def test_names_stay_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    name, log = "cost_$_to_$", "a\x1b[2Jb.csv"
    model = f"d3roc.Linear([[1]], [[1]], dt=0.1, state_names=[{name!r}], control_names=['a'])"
    Path("robot.py").write_text(f"import d3roc\nmodel = {model}")
    drive(200)[0].rename(columns={"v": name}).to_csv(log)
    assert main(["fit", log, log, "--model", "robot.py:model", "-o", "\x1b[1m.d3roc"]) == 0
    assert main(["fit", log, "--model", "unicycle", "--time", "none"]) == 1
    printed = capsys.readouterr()
    assert "\x1b" not in printed.out + printed.err
    assert r"a\x1b[2Jb.csv" in printed.out

    problem = d3roc.Problem(
        eval(model), d3roc.QuadraticCost(1, 1), d3roc.StationaryNoise(1), horizon=2
    )
    controllers = dict.fromkeys(["_baseline", "$x_$"], d3roc.Controller(problem, kl_bound=0))
    figure = d3roc.evaluate(controllers, [1], steps=2, runs=3).plot("figure.png")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_baseline", r"\$x_\$"]


def test_a_save_goes_through_a_pipe_and_never_replaces_it(tmp_path):
    pipe, noise = tmp_path / "pipe", d3roc.StationaryNoise(2)
    os.mkfifo(pipe)
    with pytest.raises(OSError, match="not a regular file"):
        noise.save(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    noise.save(pipe)
    noise.save(tmp_path / "file")
    assert os.read(reader, 10_000) == (tmp_path / "file").read_bytes()
    os.close(reader)
    assert stat.S_ISFIFO(pipe.stat().st_mode)


def test_a_failed_figure_leaves_the_old_one(tmp_path, monkeypatch):
    def fail(figure, target, **options):
        target.write(b"half")
        raise OSError("the disk is full")

    (tmp_path / "figure.png").write_bytes(b"old")
    monkeypatch.setattr(Figure, "savefig", fail)
    with pytest.raises(OSError, match="full"):
        d3roc.load_evaluation(FIXTURES / "evaluation_v1.json").plot(tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes() == b"old"


def test_damaged_files_raise_value_error(tmp_path):
    path, saved = tmp_path / "bad", json.loads((FIXTURES / "evaluation_v1.json").read_text())
    texts = ["[" * 100_000, json.dumps({**saved, "state_names": list("abcdefg")})]
    for status in (10**30, 99, -2, None):
        saved["controllers"]["robust"]["statuses"][0][0] = status
        texts.append(json.dumps(saved))
    for text in texts:
        path.write_text(text)
        with pytest.raises(ValueError, match="damaged"):
            d3roc.load_evaluation(path)
    body = (FIXTURES / "noise_v1.d3roc").read_bytes()[:-4].replace(b"margin", b"marvel")
    path.write_bytes(body + struct.pack("<I", zlib.crc32(body)))
    with pytest.raises(ValueError, match="unknown detail, 'marvel'"):
        d3roc.load_bound(path)
    with pytest.raises(ValueError, match="not a d3roc noise model"):
        d3roc.load_noise("/dev/zero")
