"""The file of a fit, and the command that writes one."""

import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import d3roc
from d3roc.cli import main
from rough_models import pendulum
from sensed_plants import simulate

FIXTURE = Path(__file__).parents[1] / "fixtures" / "identification_v1.fit"


@pytest.mark.slow
def test_a_saved_fit_is_whole(tmp_path):
    plant, options = pendulum(), {"lags": 0.1, "offsets": 0.5}
    fit = d3roc.identify(
        plant.log(0, 600, **options), ["pull", "drag"], sensors=plant.rough(1.2, 0.8)
    )
    fit.save(tmp_path / "a.fit")
    twin, recording = d3roc.load_identification(tmp_path / "a.fit"), plant.log(1, **options)
    assert (str(twin), twin.parameters, twin.errors) == (str(fit), fit.parameters, fit.errors)
    assert_allclose(twin.predict(recording), fit.predict(recording), atol=1e-12)
    shares = [
        d3roc.tune(each.problem(plant.cost, horizon=20), recording, kl_bound=0, workers=1).shares
        for each in (twin, fit)
    ]
    assert shares[0] == pytest.approx(shares[1])
    twin.plot(tmp_path / "a.png")
    twin.save(tmp_path / "b.fit")
    assert (tmp_path / "a.fit").read_bytes() == (tmp_path / "b.fit").read_bytes()


def test_a_file_of_version_1_opens():
    fit, plant = d3roc.load_identification(FIXTURE), pendulum()
    assert fit.parameters == pytest.approx({"pull": 8.997, "drag": 0.8976}, rel=1e-3)
    assert (fit.lags[0], fit.offsets[0]) == pytest.approx((0.078, 0.4962), rel=1e-2)
    assert 0.85 < fit.validate(plant.log(1, lags=0.1, offsets=0.5)).coverage[0] <= 1
    assert "last fifth" in str(fit)


def sealed(content):
    return content[:-4] + zlib.crc32(content[:-4]).to_bytes(4, "little")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content[:-100], "checksum"),
        (lambda content: content.replace(b"pull", b"pall"), "checksum"),
        (lambda content: b"", "not a d3roc identification"),
        (lambda content: sealed(content.replace(b'"version": 1', b'"version": 2')), "newer"),
        (lambda content: sealed(content.replace(b'"drift"', b'"draft"')), "damaged"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, spoil, message):
    (tmp_path / "a.fit").write_bytes(spoil(FIXTURE.read_bytes()))
    with pytest.raises(ValueError, match=message):
        d3roc.load_identification(tmp_path / "a.fit")


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    car, rng = d3roc.Car(2.5), np.random.default_rng(0)
    sensors = d3roc.Sensors(car, ["x", "y", "v"], sigma=0.05, every=[2, 2, 1])
    problem = d3roc.Problem(
        car,
        d3roc.QuadraticCost([1] * 4, [1, 1]),
        d3roc.StationaryNoise([1e-4, 1e-4, 1e-5, 1e-4]),
        horizon=5,
        sensors=sensors,
    )
    recording = simulate(problem, [0, 0, 2, 8], rng.normal(0, 0.15, (50, 2)).repeat(8, 0))[0]
    rows = np.c_[recording.times, recording.measurements, recording.controls]
    pd.DataFrame(rows, columns=["t", "east", "north", "v", "a", "steer"]).to_csv("run.csv")
    return ["identify", "run.csv", "--measurement", "east,north,v"]


def test_the_command_fits_a_built_in_model(log, capsys):
    arguments = [
        *log,
        "--model",
        "car",
        "--length",
        "3",
        "--sensors",
        "x,y,v",
        "--unknown",
        "length=1:4",
    ]
    assert main(arguments) == 0
    assert "fitted ± standard error" in capsys.readouterr().out
    fit = d3roc.load_identification("robot.fit")
    assert fit.parameters["length"] == pytest.approx(2.5, rel=0.02)
    assert fit.sensors.every == (2, 2, 1)
    assert Path("robot.fit.png").stat().st_size > 10_000
    assert main(arguments) == 1
    assert "--force" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_takes_the_users_own_sensors(log, capsys):
    Path("own.py").write_text(
        "import d3roc\nsensors = d3roc.Sensors(d3roc.Car(2), ['x', 'y', 'v'])"
    )
    assert main([*log, "--model", "own.py:sensors", "--unknown", "mass"]) == 1
    assert "no parameter 'mass'. It has length" in capsys.readouterr().err
    assert main([*log, "--model", "own.py:sensors", "--unknown", "length", "--ahead", "5"]) == 0
    assert "judged 5 step(s) ahead" in capsys.readouterr().out
