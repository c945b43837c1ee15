"""The examples in the README and the manual run as they are written."""

import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import pytest

import catehal

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), flags=re.S | re.M)


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


@pytest.mark.parametrize("page", pages_with("python"))
def test_python_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with warnings.catch_warnings():
        if page.name == "data.md":  # its example has gaps on purpose
            warnings.filterwarnings("ignore", "Missing values")
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), names)
    if page.name == "README.md":  # the textbook gives 3.4 to 3.5 kg, with an error near 0.5
        average = names["model"].ate().iloc[0]
        assert average.estimate == pytest.approx(3.45, abs=0.2)
        assert average.std_error == pytest.approx(0.5, abs=0.06)


def test_command_line_examples_run(tmp_path):
    for line in "".join(blocks(ROOT / "docs" / "command-line.md", "sh")).splitlines():
        subprocess.run([sys.executable, "-m", *shlex.split(line)], cwd=tmp_path, check=True)
    assert len((tmp_path / "demo" / "at-90.csv").read_text("utf-8").splitlines()) == 1 + 1566


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), flags=re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    classes = catehal.CATEEstimator, catehal.HALRegressor, catehal.SuperLearnerRegressor
    names = [*catehal.__all__, *(name for kind in classes for name in kind().get_params())]
    names += [name for name in vars(catehal.CATEEstimator) if not re.match("_|set_", name)]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
