"""What each release offered is still there. cpp/tests/release_*.cpp do so for C++."""

import inspect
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


def test_each_member_and_argument_of_1eb6906_is_still_there():
    """In the fixture a star marks a keyword-only argument, and an equals sign an optional one."""
    for name, released in json.loads((FIXTURES / "arguments_1eb6906.json").read_text()).items():
        member = reduce(getattr, name.split("."), d3roc)
        if released is None:
            continue
        public = [p for p in inspect.signature(member).parameters.values() if p.name[0] != "_"]
        signature, me = inspect.Signature(public), [None] * ("." in name)
        names = {each: each.strip("*=") for each in released}
        required = {names[each]: None for each in released if not each.endswith("=")}
        signature.bind(*me, **required)
        positional = [names[each] for each in released if not each.startswith("*")]
        keywords = {names[each]: None for each in released if each.startswith("*")}
        bound = signature.bind(*me, *positional, **keywords).arguments
        assert all(bound[each] == each for each in positional), name


def test_what_1eb6906_pickled_in_mid_run_carries_on():
    fixture = pickle.loads((FIXTURES / "controller_1eb6906.pickle").read_bytes())
    controller, last, estimator, recording = pickle.loads(fixture["saved"])
    assert last.covariance.tolist() == fixture["covariance"]
    assert (last.noise_scale.tolist(), len(recording[1:].parameters)) == ([1, 1, 1], 0)
    path = d3roc.Path([(0, 0), (3, 0)], 0.5)
    plan = controller.step(measurement=[0.25, 0, 0], reference=path, parameters={"top.upper.v": 1})
    np.testing.assert_allclose(plan.u, fixture["next_u"], atol=1e-4)
    np.testing.assert_allclose(estimator.update([0.25, 0, 0]).x, fixture["next_x"], atol=1e-4)


def test_an_old_path_gives_the_same_objects():
    names = {}
    exec("from d3roc.problem import *\nfrom d3roc.symbolic import SymbolicCost", names)
    assert (names["Problem"], names["SymbolicCost"]) == (d3roc.Problem, d3roc.SymbolicCost)
    assert pickle.loads(b"cd3roc.plan\nStatus\n.") is d3roc.Status
    assert pickle.loads(b"cd3roc.noise\n_from_bytes\n.")
