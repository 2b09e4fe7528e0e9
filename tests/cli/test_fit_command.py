import json

import numpy as np
import pytest
from scipy.signal import lfilter

import d3roc
from d3roc.cli import main
from drives import CAR, drive

OPTIONS = ["--model", "car", "--length", "2.5", "--inputs", "steer"]


@pytest.fixture(autouse=True)
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(2):
        drive(400, seed)[0].to_csv(f"run{seed}.csv", index=False)


def test_it_reports_draws_and_saves(capsys, tmp_path):
    assert main(["fit", "run0.csv", "run1.csv", *OPTIONS, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["transitions"] == 798
    assert all(abs(component["coverage"] - 0.95) < 0.03 for component in report["components"])
    training, test = (d3roc.read_log(name, CAR) for name in ("run1.csv", "run0.csv"))
    expected = d3roc.fit_noise(training, inputs=["steer"]).log_likelihood(test)
    assert report["held_out"][0]["log_likelihood"] == pytest.approx(expected)
    assert d3roc.load_bound(report["model"]).value == report["bound"]["value"]
    bounds = [
        d3roc.kl_bound(b, d3roc.fit_noise(a, inputs=["steer"]), horizon=10).value
        for a, b in [(training, test), (test, training)]
    ]
    assert report["bound"]["value"] == pytest.approx(max(bounds))
    assert report["fitted_bound"]["value"] < max(bounds)
    assert (tmp_path / report["figure"]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_it_says_what_to_try(capsys):
    frame = drive(400)[0]
    frame.assign(a=frame["a"] + 3).to_csv("biased.csv", index=False)
    assert main(["fit", "biased.csv", *OPTIONS]) == 0
    text = capsys.readouterr().out
    assert "second half" in text
    assert "The model predicts v worse" in text
    assert "bias in v. Try --mean." in text


@pytest.mark.slow
def test_it_advises_memory_where_residuals_persist_and_then_learns_it(capsys):
    frame = drive(400)[0]
    frame.assign(
        x=frame["x"] + lfilter([0.02], [1, -1.9, 0.9], np.random.default_rng(5).normal(size=400))
    ).to_csv("drifting.csv")
    assert main(["fit", "drifting.csv", *OPTIONS]) == 0
    assert (
        "Errors in x persist from step to step, which widens the bound. Try --memory."
        in capsys.readouterr().out
    )
    assert main(["fit", "drifting.csv", *OPTIONS, "--memory", "--force"]) == 0
    assert "persist" not in capsys.readouterr().out
    assert d3roc.load_noise("noise.d3roc").rho[0] > 0.8


def test_it_takes_a_model_from_a_file(tmp_path):
    (tmp_path / "robot.py").write_text("import d3roc\nmine = d3roc.Car(2.5, noise_frame='body')")
    assert main(["fit", "run0.csv", "--model", "robot.py:mine", "--kind", "stationary"]) == 0
    assert isinstance(d3roc.load_noise("noise.d3roc"), d3roc.StationaryNoise)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", *OPTIONS], "absent.csv"),
        (["run0.csv", "--model", "car"], "needs --length"),
        (["run0.csv", *OPTIONS, "--time", "stamp"], "choose with --time, --state and --control"),
        (["run0.csv", *OPTIONS, "-o", "run1.csv"], "add --force"),
        (["run0.csv", *OPTIONS, "-o", "run0.csv", "--force"], "is one of the logs"),
    ],
)
def test_mistakes_get_one_line_and_nothing_is_written(capsys, tmp_path, arguments, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["fit", *arguments]) == 1
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
