"""What release d8b9d09 offered is still there. cpp/tests/released_interface.cpp does so for C++."""

import json
import pickle
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

import d3roc

FIXTURES = Path(__file__).with_name("fixtures")
RELEASED = json.loads((FIXTURES / "released_names.json").read_text())


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_module_imports_with_all_its_names(path):
    module = import_module(path)
    assert reduce(getattr, path.split(".")[1:], d3roc) is module
    assert [name for name in RELEASED[path] if not hasattr(module, name)] == []


def test_an_old_path_gives_the_same_objects():
    names = {}
    exec("from d3roc.problem import *\nfrom d3roc.symbolic import SymbolicCost", names)
    assert (names["Problem"], names["SymbolicCost"]) == (d3roc.Problem, d3roc.SymbolicCost)
    assert pickle.loads(b"cd3roc.plan\nStatus\n.") is d3roc.Status
    assert pickle.loads(b"cd3roc.noise\n_from_bytes\n.")
