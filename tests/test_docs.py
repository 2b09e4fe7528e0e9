"""The manual's Python blocks run, each page carrying on from the README's."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import d3roc

ROOT = Path(__file__).parents[1]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def write_drive(path, seed):
    car, rng, x, rows = d3roc.Car(0.3), np.random.default_rng(seed), np.array([0, 0, 0, 2.0]), []
    for t in np.arange(200) * 0.1:
        u = [np.cos(t), 0.3 * np.sin(t / 2)]
        rows.append([t, *x, *u])
        x = car.step(x, u) + rng.normal(0, 0.005, 4)
    pd.DataFrame(rows, columns=["t", *car.state_names, *car.control_names]).to_csv(path)


@pytest.mark.parametrize(
    "page", [page.name for page in sorted((ROOT / "docs").glob("*.md")) if code(page)]
)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in (1, 2):
        write_drive(f"run{seed}.csv", seed)
    names = {}
    exec(code(ROOT / "README.md") + code(ROOT / "docs" / page), names)
    assert names["plan"].ok
