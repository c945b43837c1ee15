"""The manual's examples run as they are written, and it stays short and complete."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import catehal
from catehal import cli, plots, simulation
from catehal.cli.commands import catehal as commands

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", flags=re.S | re.M)
MOST_WORDS = 16_000
BROWSER_FLAGS = [
    *["headless", "disable-gpu", "disable-quic", "no-first-run", "window-size=1300,900"],
    *["disable-background-networking", "disable-component-update", "disable-sync"],
]


def read(page):
    return page.read_text("utf-8")


def run_python(code, names):
    """A warning is an error, unless the example announces its first words: `# warns: Poor`."""
    with warnings.catch_warnings():
        for start in re.findall(r"# warns: (.*)", code):
            warnings.filterwarnings("ignore", re.escape(start))
        exec(code, names)


def run_commands(lines):
    for line in lines.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert program == "catehal"
        assert cli.main(arguments) == 0, line


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(read(page))], ids=lambda page: page.stem
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code in EXAMPLE.findall(read(page)):
        if language == "python":
            run_python(code, names)
        else:
            run_commands(code)
    plt.close("all")
    if page.name == "README.md":  # the textbook gives 3.4 to 3.5 kg, with an error near 0.5
        average = names["model"].ate().iloc[0]
        assert average.estimate == pytest.approx(3.45, abs=0.2)
        assert average.std_error == pytest.approx(0.5, abs=0.06)


def test_the_manual_is_short():
    """Words, numbers and code count. The rules of a table do not."""
    pages = [page for page in PAGES if "reference" not in (page.stem, page.parent.name)]
    words = [word for page in pages for word in read(page).split() if re.search(r"\w", word)]
    assert len(words) < MOST_WORDS


def test_the_reference_names_everything_public():
    text = read(ROOT / "docs" / "reference.md")
    estimators = [getattr(catehal, name) for name in catehal.__all__ if name.endswith("Estimator")]
    classes = *estimators, catehal.HALRegressor, catehal.SuperLearnerRegressor
    names = [*catehal.__all__, *plots.__all__, *simulation.__all__]
    names += [name for kind in classes for name in kind().get_params()]
    names += [
        name
        for kind in estimators
        for name in dir(kind)
        if not re.match("_|set_|get_", name) and callable(getattr(kind, name))
    ]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
    assert set(re.findall(r"<!-- flags of catehal (\w+) -->", text)) == set(commands.commands)


def test_the_readme_links_to_every_page():
    text = read(ROOT / "README.md")
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:]]
    assert [path for path in paths if f"]({path})" not in text] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {catehal.__version__}\n" in read(ROOT / "CITATION.cff")
    assert f"Version {catehal.__version__}." in read(ROOT / "docs" / "citing.md")


@pytest.mark.browser
def test_the_site_works_from_a_folder_with_no_network(tmp_path):
    from selenium import webdriver
    from selenium.webdriver.support.wait import WebDriverWait

    build = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", tmp_path / "site"]
    subprocess.run(build, cwd=ROOT, check=True)
    for page in (tmp_path / "site").rglob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]+="(https?:)?//', read(page)), page.name
        assert not re.search(r"<m[io]>\\", read(page)), f"{page.name} has TeX that was not known"

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in BROWSER_FLAGS:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser:
        browser.get((tmp_path / "site" / "method.html").as_uri())
        assert browser.find_element("css selector", "div.formula math").size["height"] > 10
        browser.find_element("name", "query").send_keys("positivity")
        found = WebDriverWait(browser, 60).until(
            lambda _: browser.find_elements("css selector", ".md-search-result__link")
        )
        assert any("method.html" in link.get_attribute("href") for link in found)
