"""The manual's examples run, each page carrying on from the index's, and its paths exist."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import casadi
import numpy
import pandas
import pytest

import d3roc
from d3roc import cli
from d3roc.studies import small_car

ROOT = Path(__file__).parents[1]
README, INDEX = ROOT / "README.md", ROOT / "docs" / "index.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
MAIN_NAMES = {
    "Controller",
    "Estimator",
    "Problem",
    "System",
    "evaluate",
    "identify",
    "solve",
    "tune",
}
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(
        rf"^ *```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def code(page):
    found = blocks(page, r"py\w*")
    return "\n".join(each for each in found if not each.startswith("# A fragment"))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("d3roc-demo").mkdir()
    small_car.write_logs(Path("d3roc-demo"))
    names = {}
    exec(code(page) if page in (README, INDEX) else code(INDEX) + code(page), names)
    assert names["plan"].ok


@pytest.mark.parametrize("name", d3roc.__all__)
def test_a_public_name_is_documented_and_its_example_runs(name):
    thing = getattr(d3roc, name)
    members = [
        getattr(thing, member)
        for member, value in (vars(thing) if inspect.isclass(thing) else {}).items()
        if not member.startswith(("_", "native"))
        and (inspect.isfunction(value) or isinstance(value, property))
    ]
    assert [each for each in [thing, *members] if not inspect.getdoc(each)] == []
    if inspect.isfunction(thing):
        assert "Returns:" in thing.__doc__
        assert "Raises:" in thing.__doc__
    names = {"d3roc": d3roc, "np": numpy, "pd": pandas, "ca": casadi}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, None)
    assert example.examples or name not in MAIN_NAMES
    assert doctest.DocTestRunner().run(example).failed == 0


@pages
def test_each_block_names_its_language_and_each_fragment_compiles(page):
    fences = re.findall(r"^ *```(\w*)$", page.read_text("utf-8"), re.MULTILINE)
    assert set(fences[::2]) <= {"python", "sh", "cpp", "cmake", "toml", "text"}
    for block in blocks(page, "python"):
        compile(block, page.name, "exec")


@pages
def test_each_command_parses(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in (cli.demo, cli.fit, cli.identify, cli.inspect, cli.ros, cli.tune):
        monkeypatch.setattr(command, "run", lambda _: None)
    Path("robot.toml").write_text("".join(blocks(page, "toml")))
    script = "".join(blocks(page, "sh")).replace("\\\n", " ")
    for line in re.findall(r"(?:^|/)d3roc ([^&\n]*)", script, re.MULTILINE):
        assert cli.main(shlex.split(line, comments=True)) == 0


@pages
def test_each_path_and_link_exists(page):
    text = page.read_text("utf-8")
    sources = [
        each
        for folder in ("python", "cpp", "tests", "scenarios", "bench", "examples", "cmake", ".ci")
        for each in (ROOT / folder).rglob("*")
    ]
    known = [each.as_posix() for each in sources]
    rooted = r"(?:tests|scenarios|bench|examples|cpp|cmake|\.ci)/[\w./-]*\w"
    pattern = rf"(?<![\w./-])({rooted}|(?<=`)[\w/]+\.(?:py|[ch]pp)(?=`))"
    lost = [
        name
        for name in re.findall(pattern, text)
        if not any(each.endswith(f"/{name}") for each in known)
    ]
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", re.sub("`.*?`", "", text)):
        target = page.parent / link if link else page
        headings = (
            re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            if anchor and target.exists()
            else []
        )
        anchors = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
        lost += [f"{link}#{anchor}"] * (
            not target.exists() or (bool(anchor) and anchor not in anchors)
        )
    assert lost == []
