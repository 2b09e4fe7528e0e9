import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def check(folder):
    command = [sys.executable, ROOT / ".ci" / "include_order.py", folder]
    return subprocess.run(command, capture_output=True, text=True)


def test_includes_point_one_way():
    assert check(ROOT / "cpp").stderr == ""


@pytest.mark.parametrize(
    "include", ['"control/planner.hpp"', '"../control/planner.hpp"', "<control/planner.hpp>"]
)
def test_an_upward_include_fails(tmp_path, include):
    shutil.copytree(ROOT / "cpp", tmp_path / "cpp")
    (tmp_path / "cpp/src/estimation/new.hpp").write_text(f"#include {include}\n")
    result = check(tmp_path / "cpp")
    assert result.returncode == 1
    assert "new.hpp:1: estimation must not include control" in result.stderr


def test_estimation_must_not_reach_a_cost_even_through_another_header(tmp_path):
    shutil.copytree(ROOT / "cpp", tmp_path / "cpp")
    (tmp_path / "cpp/src/estimation/new.hpp").write_text('#include "d3roc/solver.hpp"\n')
    assert "new.hpp:1: estimation must not see the costs" in check(tmp_path / "cpp").stderr
