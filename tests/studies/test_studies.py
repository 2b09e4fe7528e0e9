"""The whole product, through `d3roc demo` and the examples."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cart_pole
import d3roc
from d3roc.cli import main
from d3roc.studies import car, rough_patch

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name, *arguments):
    return subprocess.check_output([sys.executable, EXAMPLES / name, *arguments], text=True)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", "--output", str(folder)]) == 0
    assert len(list(folder.glob("*.png"))) == 11
    return json.loads((folder / "results.json").read_text())


@pytest.mark.parametrize("mixture", "abc")
def test_the_robust_car_ends_closer_with_less_spread(demo, mixture):
    rows = demo["car"][mixture]
    robust, neutral = rows["D3ROC"]["final_distance"], rows["iLQG"]["final_distance"]
    assert robust["mean"]["value"] <= 0.8 * neutral["mean"]["value"]
    assert robust["std"]["value"] < neutral["std"]["value"]
    assert all(row["converged"] >= 0.95 and not row["failed_runs"] for row in rows.values())


def test_the_noise_gradient_steers_round_the_rough_patch(demo):
    robust, neutral = demo["rough_patch"]["+ noise gradient"], demo["rough_patch"]["iLQG"]
    assert robust["exposure"]["mean"]["value"] <= 0.3 * neutral["exposure"]["mean"]["value"]
    assert robust["cost"]["std"]["value"] <= 0.55 * neutral["cost"]["std"]["value"]
    assert robust["cost"]["tail"]["value"] < neutral["cost"]["tail"]["value"]
    assert robust["converged"] >= 0.95


def test_both_searches_give_the_same_closed_loops(car_problem):
    patch = rough_patch.make_problem(rough_patch.training_data(seed=0))
    for problem, bound, noise, steps in [
        (car_problem, 1.5, car.MIXTURES["b"], car.STEPS),
        (patch, rough_patch.KL_BOUND, rough_patch.NOISE, rough_patch.STEPS),
    ]:
        controllers = {
            s: d3roc.Controller(problem, kl_bound=bound, search=s)
            for s in ("bracket", "cross-entropy")
        }
        bracket, sampled = d3roc.evaluate(controllers, car.START, steps=steps, noise=noise).values()
        assert bracket.converged >= 0.95
        for figure in ("mean", "std", "tail"):
            interval = getattr(sampled.cost, figure)
            assert interval.low <= getattr(bracket.cost, figure).value <= interval.high


def test_the_cart_pole_swings_up_within_its_force_limit():
    controller = d3roc.Controller(cart_pole.problem, kl_bound=1.0, search="bracket")
    runs = d3roc.evaluate({"robust": controller}, cart_pole.HANGING + 0.05, steps=150, runs=4)[
        "robust"
    ]
    assert (np.cos(runs.x[:, -30:, 1]) > 0.99).all()
    assert np.abs(runs.u).max() == cart_pole.MAX_FORCE


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("cart_pole.py", "from upright"),
        ("quadrotor.py", "pillar by 0."),
    ],
)
def test_an_example_runs(name, line):
    assert line in example(name).splitlines()[-1]


def test_the_car_overtakes_within_its_constraints(tmp_path):
    spare, offset = map(float, re.findall(r"(\S+) m ", example("overtake.py", tmp_path / "a.gif")))
    assert 0 < spare < 1
    assert offset < 0.3
    assert (tmp_path / "a.gif").read_bytes().startswith(b"GIF")


def tracking_error(*logs):
    return float(re.search(r"robust: tracking error (\S+) m", example("track_log.py", *logs))[1])


def test_a_simulated_drive_is_tracked():
    assert tracking_error() < 0.1


def test_the_real_car_is_tracked(real_logs):
    assert tracking_error(*sorted((real_logs / "genesis").glob("*.csv"))) < 0.1
