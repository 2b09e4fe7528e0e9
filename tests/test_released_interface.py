"""What each release offered is still there. cpp/tests/release_*.cpp do so for C++."""

import json
import pickle
from functools import reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import d3roc

FIXTURES = Path(__file__).with_name("fixtures")
RELEASES = {path.stem: json.loads(path.read_text()) for path in FIXTURES.glob("names_*.json")}


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_each_released_module_imports_with_all_its_names(release):
    missing = []
    for path, names in RELEASES[release].items():
        module = import_module(path)
        assert reduce(getattr, path.split(".")[1:], d3roc) is module
        missing += [f"{path}.{name}" for name in names if not hasattr(module, name)]
    assert missing == []


def test_a_controller_pickled_in_mid_run_by_dc0ea8f_carries_on():
    fixture = pickle.loads((FIXTURES / "controller_dc0ea8f.pickle").read_bytes())
    controller, last = pickle.loads(fixture["saved"])
    assert last.noise_scale.tolist() == fixture["scale"]
    plan = controller.step([1.4, 0])
    assert plan.disturbance == pytest.approx(np.array(fixture["disturbance"]), rel=1e-12)
    assert plan.u == pytest.approx(np.array(fixture["next_u"]), rel=1e-9)


def test_an_old_path_gives_the_same_objects():
    names = {}
    exec("from d3roc.problem import *\nfrom d3roc.symbolic import SymbolicCost", names)
    assert (names["Problem"], names["SymbolicCost"]) == (d3roc.Problem, d3roc.SymbolicCost)
    assert pickle.loads(b"cd3roc.plan\nStatus\n.") is d3roc.Status
    assert pickle.loads(b"cd3roc.noise\n_from_bytes\n.")
