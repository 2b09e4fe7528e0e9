import os
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import d3roc
from d3roc.cli import main
from d3roc.studies import small_car

TASK = ["--Q", "10,10,5,1", "--R", "0.1,5", "--workers", "1"]
CAR = ["run1.csv", "run2.csv", "--model", "car", "--length", "0.35", *TASK]
CONFIG = """
logs = ["run1.csv", "run2.csv"]
model = "model.py:car"
controller = "car.controller"
output = "car.fit"
sensors = ["x", "y", "v"]
unknown = {length = [0.1, 1]}
[task]
horizon = 5
Q = [10, 10, 5, 1]
R = [0.1, 5]
u_min = [-4, -0.5]
du-max = 0.3
adapt = false
"""
OWN_MODEL = """
import casadi as ca
import d3roc
from sizes import GUESS

x, u, length = ca.SX.sym("x", 4), ca.SX.sym("u", 2), ca.SX.sym("length")
rate = ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[3] * ca.tan(u[1]) / length, u[0])
car = d3roc.SymbolicModel(
    ca.Function("f", [x, u, length], [rate]), dt=0.1, integrator="rk4", angles=["yaw"],
    state_names=["x", "y", "yaw", "v"], control_names=["a", "steer"], parameters={"length": GUESS},
)
"""


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(file).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(autouse=True)
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_car.write_logs(tmp_path)


@pytest.mark.slow
def test_the_quick_demo_beats_plain_ilqg(capsys):
    assert main(["demo", "--quick"]) == 0
    assert "Held out: run2.csv" in capsys.readouterr().out
    tuned, plain = (
        np.mean(small_car.errors(small_car.laps(controller, seed=7)) ** 2) ** 0.5
        for controller in (
            d3roc.load_controller("d3roc-demo/car.controller"),
            small_car.plain_controller(),
        )
    )
    assert tuned < 0.6 * plain


@pytest.mark.slow
def test_a_configuration_elsewhere_with_a_model_of_ones_own(tmp_path, monkeypatch):
    Path("model.py").write_text(OWN_MODEL)
    Path("sizes.py").write_text("GUESS = 0.4")
    Path("robot.toml").write_text(CONFIG, "utf-8-sig")
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert main(["tune", "--config", "../robot.toml", "--horizon", "12", "--workers", "1"]) == 0
    assert not os.listdir()
    fit, controller = (
        d3roc.load_identification("../car.fit"),
        d3roc.load_controller("../car.controller"),
    )
    assert fit.parameters["length"] == pytest.approx(small_car.WHEELBASE, rel=0.05)
    assert controller.columns == ("x", "y", "v", "a", "steer")
    problem = controller.problem
    assert (problem.horizon, problem.u_min[1], problem.du_max[0]) == (12, -0.5, 0.3)
    np.testing.assert_allclose(problem.lags, fit.lags)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["--state", "--measurement"])
def test_the_report_is_whole_and_names_stay_text(way, capsys):
    name, log = "<script>alert(1)</script>$\\frac$", "<img src=x onerror=a>.csv"
    frame = pd.read_csv("run1.csv")
    frame.loc[50, "x"] += 100
    frame.rename(columns={"x": name}).to_csv(log)
    assert (
        main(
            [
                "tune",
                log,
                *CAR[2:],
                way,
                f"{name},y,yaw,v",
                "--controller",
                "c",
                "--report",
                "r.html",
            ]
        )
        == 0
    )
    page, warnings = Page("r.html"), capsys.readouterr().err.splitlines()
    assert not {"script", "pre"} & {*page.tags}
    assert page.text.index("Read the warnings") < page.text.index("stable for a gain of")
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 3
    assert warnings
    assert f"a controller from {log}" in page.text
    assert "Read the warnings below" in page.text
    for text in (name, log, *(line.removeprefix("d3roc: warning: ") for line in warnings)):
        assert text in page.text
    assert not Path("noise.d3roc").exists()
    assert d3roc.load_controller("c").columns[0] == name


@pytest.mark.slow
@pytest.mark.parametrize("way", ["--state", "--measurement"])
def test_the_turtlebots_bag_gives_a_controller(real_logs, way):
    pose = [f"/odom/pose/pose/{each}" for each in ("position/x", "position/y", "orientation/yaw")]
    control = ["/cmd_vel/twist/linear/x", "/cmd_vel/twist/angular/z"]
    line = [str(real_logs / "turtlebot"), "--model", "unicycle", way, ",".join(pose)]
    line += ["--control", ",".join(control), "--Q", "10,10,1", "--R", "1,1", "--delay", "auto"]
    line += ["--horizon", "25", "--u-min", "-0.3,-2", "--u-max", "0.3,2"]
    assert main(["tune", *line, "--controller", "c", "--report", "r.html", "--workers", "1"]) == 0
    controller, path = d3roc.load_controller("c"), d3roc.Path([[0, 0], [1, 0], [1, 1]], 0.2)
    assert controller.columns == (*pose, *control)
    assert "0.77 s ahead" in Page("r.html").text
    runs = d3roc.evaluate(
        {"": controller}, [0, 0.1, 0], steps=150, runs=3, reference=path, workers=1
    )
    assert abs(runs[""].x[:, -1, :2] - 1).max() < 0.1


def test_advice_speaks_of_flags_and_a_run_is_named_by_all_its_files(capsys):
    runs = []
    for i in (1, 2):
        frame = pd.read_csv(f"run{i}.csv")
        frame.drop(columns=["a", "steer"]).to_csv(f"pose{i}.csv", index=False)
        frame[["t", "a", "steer"]].to_csv(f"sent{i}.csv", index=False)
        runs.append(f"pose=./pose{i}.csv,sent=./sent{i}.csv")
    columns = ["--state", "pose/x,pose/y,pose/yaw,pose/v", "--control", "sent/a,sent/steer"]
    options = ["--kind", "stationary", "--horizon", "3", "--report", "r.html"]
    assert main(["tune", *runs, *CAR[2:], *columns, *options]) == 0
    assert "a controller from 2 runs" in Page("r.html").text
    said = capsys.readouterr()
    assert "Held out: pose2.csv + sent2.csv." in said.out
    assert "Use `d3roc tune --measurement`, which fits" in said.err
    assert "read_recording" not in said.err + said.out


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--state", "x,y,yaw,v", "--measurement", "x,y,yaw,v"], "--state is for states"),
        (["--mea", "--unknown", "length"], "--mean is for states"),
        (["--model", "Car"], "must be car, ackermann, unicycle or FILE.py:NAME, not 'Car'"),
        (["--model", "unicycle"], "--length does not apply to --model unicycle"),
        (["--measurement", "x,y"], "say which with --sensors"),
        (["--controller", "a", "--report", "a"], "a is written for --controller"),
        (["--controller", "run1.csv", "--force"], "is one of the logs"),
        (["--report", "exact1.csv"], "exists: choose another --report"),
        (["--report", ".", "--force"], "is a folder"),
        (["--controller", "no/c"], "--controller: the folder no does not exist"),
        (["--controller", "c", "--deadline", "0"], "--deadline"),
        (["--change", "1,2,3"], "ChangeCost"),
        (["--cont", "a,b", "--conf=0.9", "--se", "1", "--a"], "no column 'b'"),
        (["--config", "none.toml"], "none.toml"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(more, message, capsys):
    before = sorted(os.listdir())
    assert main(["tune", *CAR, *more]) == 1
    assert message in capsys.readouterr().err
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("horizn = 3", "no option 'horizn' (did you mean 'horizon'?)"),
        ("horizon = ", "is not TOML"),
        ("adapt = 'yes'", "adapt must be true or false"),
        ("horizon = true", "horizon cannot be true or false"),
        ("config = 'robot.toml'", "no option 'config'"),
        ("report = 'robot.toml'\nforce = true", "is the configuration"),
        ("memory = false\nsensors = ['x']", "--memory is for states"),
    ],
)
def test_a_mistake_in_a_configuration_is_named(content, message, capsys):
    Path("robot.toml").write_text(content)
    assert main(["tune", *CAR, "--config", "robot.toml"]) == 1
    assert message in capsys.readouterr().err


def test_an_error_in_a_models_file_has_its_line(capsys):
    Path("model.py").write_text("import d3roc\ncar = d3roc.Kar(1)\n")
    assert main(["tune", "run1.csv", "--model", "model.py:car", *TASK]) == 1
    assert "model.py, line 2: AttributeError" in capsys.readouterr().err


def test_a_steady_u_ref_reaches_the_saved_controller_and_the_report():
    outputs = ["--controller", "car.controller", "--report", "report.html"]
    assert main(["tune", *CAR, "--sensors", "x,y,yaw,v", "--u-ref", "steady", *outputs]) == 0
    assert d3roc.load_controller("car.controller").problem.cost.has_steady_u_ref
    assert "steady" in Page("report.html").text
