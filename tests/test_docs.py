"""The manual's Python blocks run, each page carrying on from the index's."""

import re
from pathlib import Path

import pytest

import d3roc
from drives import drive

ROOT = Path(__file__).parents[1]
README, INDEX = ROOT / "README.md", ROOT / "docs" / "index.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [README, *(page for page in PAGES if code(page))], ids=lambda page: page.name
)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in (1, 2):
        drive(200, seed, d3roc.Car(0.3))[0].to_csv(f"run{seed}.csv")
    names = {}
    exec(code(page) if page in (README, INDEX) else code(INDEX) + code(page), names)
    assert names["plan"].ok
