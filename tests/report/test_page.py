import base64
import html
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

import catehal
from catehal.report import page


def read(path):
    return path.read_text(encoding="utf-8")


def section(text, name):
    return re.search(rf'<section id="{name}".*?</section>', text, re.DOTALL).group()


def rows(text):
    """The cells of every table row, by the row's label."""
    lines = re.findall(r'<th scope="row">(.*?)</th>(.*?)</tr>', text)
    return {html.unescape(name): re.findall("<td>(.*?)</td>", rest) for name, rest in lines}


def plot_texts(text):
    """For each plot, its words. Parsing shows that it is well formed."""
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', text)
    roots = [ElementTree.fromstring(base64.b64decode(image)) for image in images]
    return [[own.text for own in root.iterfind(".//{*}text")] for root in roots]


def interval(row):
    return pytest.approx([row["estimate"], row["lower"], row["upper"]], abs=0.0051)


def numbers(cells):
    return [float(cell) for cell in (cells[0], *cells[1].split(" to "))]


def test_the_pages_tables_hold_the_estimators_numbers(survey, report_of):
    text, model = read(report_of(survey)), survey.model
    averages = rows(section(text, "average"))
    for name, target in (("Everyone", "all"), ("Treated", "treated"), ("Controls", "control")):
        assert numbers(averages[name]) == interval(model.ate(target).iloc[0])
    found = rows(section(text, "modifiers"))
    for region, row in model.group_effects("region").iterrows():
        assert numbers(found[region]) == interval(row)
        n_counted = ((survey.W["region"] == region) & (survey.sample_weight > 0)).sum()
        assert found[region][-1] == str(n_counted)
    assert numbers(found["age"]) == interval(model.linear_projection().loc["age"])


def test_group_tests_are_adjusted_for_every_modifier(survey, report_of):
    found = rows(section(read(report_of(survey)), "variation"))
    names = survey.model.effect_modifiers_
    p = pd.Series({name: survey.model.group_effects(name)["p_equal"].iloc[0] for name in names})
    holm = (p.sort_values() * [3, 2, 1]).cummax()
    assert holm["age"] < 0.001
    assert found["age"][1] == "&lt; 0.001"
    assert float(found["region"][1]) == pytest.approx(holm["region"], abs=0.0051)


def test_the_methods_give_the_design_the_seed_and_the_versions(survey, report_of):
    text = section(read(report_of(survey)), "methods")
    for part in (
        "effect on pain of arm = drug against arm = placebo in 810 rows",
        "adjusting for age, tenure, region, score",
        "regressed on age, tenure, region by",
        "LinearRegression in each arm",
        "Sampling weights were used",
        "robust to clustering",
        f"catehal {catehal.__version__} with seed 0",
        f"numpy {np.__version__}",
    ):
        assert part in text


def test_without_evidence_the_page_shows_no_shares_and_says_so(trial, survey, report_of):
    text = read(report_of(trial))
    assert "not as a finding" in text
    assert "Share of fitted variation" not in text
    assert "Share of fitted variation" in read(report_of(survey))
    assert "No unmeasured confounding" not in text
    assert "Risk difference in Y" in plot_texts(text)[0]


def test_a_loaded_model_gives_the_same_page_whatever_the_plot_settings(survey, report_of, tmp_path):
    survey.model.save(tmp_path / "model.catehal")
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True, "svg.fonttype": "path"}):
        before = matplotlib.rcParams.copy()
        catehal.load(tmp_path / "model.catehal").report(tmp_path / "again.html")
        assert dict.items(matplotlib.rcParams) == dict.items(before)
    assert read(tmp_path / "again.html") == read(report_of(survey))


def test_the_level_selector_and_method_reach_the_effects_by_person(trial, tmp_path):
    options = {"level": 0.8, "selector": "local", "method": "targeted"}
    trial.model.report(tmp_path / "report.html", **options)
    text = read(tmp_path / "report.html")
    table = trial.model.predict_interval(trial.W, **options).sort_values("estimate")
    assert numbers(rows(section(text, "persons"))["25th"]) == interval(table.iloc[99])
    assert "95% interval" not in text
    assert "undersmoothed for each row, with the lasso&#39;s shrinkage removed" in text


def test_names_stay_text_in_the_page_and_its_plots(awkward, report_of):
    text = read(report_of(awkward))
    assert not re.search("<script|<b>|<i>|\x1b", text)
    assert text.count("</title>") == 1
    assert {"$a$", "_b", "<i>&amp;", "年齢", "(missing)"} <= set(rows(text))
    words = {word for plot in plot_texts(text) for word in plot}
    assert {
        "<script>alert(1)</script>",
        "_$\\frac{$ возраст 年齢",
        "Effect on </title>$y^$",
    } <= words
    assert all(notice in html.unescape(text) for notice in awkward.notices)


def test_rare_levels_are_pooled_and_a_tiny_group_gets_no_estimate(fit, report_of):
    rng = np.random.default_rng(0)
    W = pd.DataFrame(
        {
            "site": [*"ab" * 135, *(f"rare {k % 10}" for k in range(30))],
            "flag": ["odd"] * 4 + ["usual"] * 296,
        }
    )
    study = fit(W, np.arange(300) // 2 % 2, rng.normal(size=300), propensity=0.5)
    found = rows(section(read(report_of(study)), "modifiers"))
    pooled = study.model.group_effects(W["site"].str[0]).loc["r"]
    assert float(found["(10 others)"][0]) == pytest.approx(pooled["estimate"], abs=0.0051)
    assert found["odd"] == ["n/a", "n/a", "n/a", "4"]


def test_the_page_does_not_grow_with_the_rows_or_the_columns(fit, trial, report_of):
    rng, n = np.random.default_rng(0), 3_000
    W, A = rng.normal(size=(n, 100)), rng.binomial(1, 0.5, n)
    long = fit(W, A, A + rng.normal(size=n), [0], propensity=0.5)
    assert report_of(long).stat().st_size < 1.3 * report_of(trial).stat().st_size
    wide = fit(W[:100, :32], A[:100], rng.normal(size=100), propensity=0.5)
    text = read(report_of(wide))
    assert "4 of the 32 modifiers are shown" in text
    assert len(text) < 600_000


@pytest.fixture(scope="module")
def flat(fit):
    Y = np.random.default_rng(0).normal(size=100)
    return fit(np.ones((100, 1)), np.arange(100) % 2, Y)


def test_a_study_in_which_nothing_varies_still_gets_a_page(flat, report_of):
    text = read(report_of(flat))
    assert 'id="modifiers"' not in text
    assert not re.search(r"\bnan\b", re.sub('src="[^"]*"', "", text))


def test_a_warning_met_on_the_way_goes_into_the_page(flat, report_of):
    assert "In making this report: The column &#39;x0&#39; is constant" in read(report_of(flat))


def test_a_failure_keeps_the_earlier_report(trial, tmp_path, monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(page, "summarise", fail)
    (tmp_path / "report.html").write_text("earlier")
    with pytest.raises(MemoryError):
        trial.model.report(tmp_path / "report.html")
    assert [read(path) for path in tmp_path.iterdir()] == ["earlier"]
