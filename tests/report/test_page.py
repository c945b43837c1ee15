import html
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import style
from numpy.testing import assert_allclose
from statsmodels.stats.weightstats import DescrStatsW

import catehal
from catehal.hal.inference.intervals import Request
from catehal.report import page
from catehal.report.arms import account
from catehal.runtime.notices import warn

LIMITS = ["estimate", "std_error", "lower", "upper"]


def section(report, name):
    found = re.search(rf'<section id="{name}".*?</section>', report.html, re.DOTALL).group()
    return html.unescape(re.sub('src="[^"]*"', "", found))


def rows(report, name):
    """The cells of a table in the page, by each row's label."""
    table = re.search(rf'id="table-{name}".*?</table>', report.html, re.DOTALL).group()
    lines = re.findall(r'<th scope="row">(.*?)</th>(.*?)</tr>', table)
    cells = {name: re.findall("<td>(.*?)</td>", re.sub("</?span>", "", own)) for name, own in lines}
    return {html.unescape(name): own for name, own in cells.items()}


def words(svg):
    """Parsing shows that it is well formed."""
    return [own.text for own in ElementTree.fromstring(svg).iterfind(".//{*}text")]


def interval(row):
    return pytest.approx([row["estimate"], row["lower"], row["upper"]], abs=0.0051)


def numbers(*cells):
    return [float(own) for own in re.findall(r"-?[\d.]+", " ".join(cells))]


def test_the_pages_tables_hold_the_estimators_numbers(survey, report_of):
    report, model = report_of(survey), survey.model
    averages = rows(report, "populations")
    for name, target in (("Everyone (ATE)", "all"), ("Treated (ATT)", "treated")):
        assert numbers(*averages[name][:2]) == interval(model.ate(target).iloc[0])
    found, counted = rows(report, "subgroups"), survey.sample_weight > 0
    for region, row in model.group_effects("region").iterrows():
        sizes = survey.A[counted & (survey.W["region"] == region)].value_counts()
        assert found[region][:2] == [str(sizes["drug"]), str(sizes["placebo"])]
        assert numbers(found[region][2]) == interval(row)
    per_ten = 10 * model.linear_projection().loc["age"]
    assert numbers(*rows(report, "linear_projection")["age, per 10"][:2]) == interval(per_ten)
    tests = rows(report, "modifier_tests")["region"]
    expected = model.heterogeneity_test().by_modifier.loc["region"].to_list()
    assert numbers(*tests) == pytest.approx(expected, abs=6e-4)
    assert found["region"][3] == tests[0]


def test_every_table_and_figure_of_the_page_is_handed_on_unrounded(arms, report_of):
    report = report_of(arms, "ratio")
    assert set(re.findall(r'id="table-(\w+)"', report.html)) <= set(report.tables)
    assert set(re.findall(r'id="figure-(\w+)"', report.html)) == set(report.figures)
    assert all(map(words, report.figures.values()))
    effects = report.tables["average_effect"].query("scale == 'ratio'")
    assert list(effects["arm"]) == arms.model.arms_[1:]
    assert_allclose(effects[LIMITS], arms.model.ate(scale="ratio")[LIMITS], rtol=1e-12)
    found = report.tables["subgroups_1"].query("modifier == 'sex'")
    assert_allclose(
        found[LIMITS], arms.model.group_effects("sex", scale="ratio").loc["high"][LIMITS]
    )
    high = arms.A == "high"
    assert list(found["events_treated"]) == list(arms.Y[high].groupby(arms.W["sex"]).sum())
    assert f"{found['events_treated'].iloc[0]}/{found['n_treated'].iloc[0]}" in words(
        report.figures["subgroups_1"]
    )


def test_the_baseline_table_is_weighted_and_by_arm(arms, report_of):
    found, low = rows(report_of(arms, "ratio"), "baseline"), arms.A == "low"
    x = DescrStatsW(arms.W["x"][low], arms.sample_weight[low])
    assert numbers(found["x, mean (SD)"][2]) == pytest.approx([x.mean, x.std], abs=0.008)
    women = arms.W["sex"][low] == "f"
    share = np.average(women, weights=arms.sample_weight[low])
    assert found["f"][2] == f"{women.sum()} ({share:.1%})"


def test_the_methods_give_the_design_the_seed_and_the_versions(survey, arms, report_of):
    text = section(report_of(survey), "methods")
    for part in (
        "Using 810 observations",
        "arm = drug against arm = placebo on the mean of pain",
        "adjusting for age, tenure, region and score",
        "regressed on age, tenure and region by",
        "LinearRegression in each arm",
        "Sampling weights were used",
        "own default rule",
        f"catehal {catehal.__version__} with seed 0",
        f"numpy {np.__version__}",
    ):
        assert part in text
    assert "clustering by school (60 clusters)" in section(report_of(arms, "ratio"), "methods")


def test_a_trial_gets_nothing_that_its_design_makes_empty(trial, survey, report_of):
    of_weighting = {"populations", "overlap", "balance", "sensitivity"}
    assert not of_weighting & {*report_of(trial).tables, *report_of(trial).figures}
    assert of_weighting <= set(report_of(survey).tables)
    assert "unmeasured confound" not in report_of(trial).html.lower()
    assert "not as a finding" in report_of(trial).html
    assert list(rows(report_of(trial), "average_effect")) == ["Risk difference", "Risk ratio"]


def test_an_observational_study_gives_its_targets_robustness_value_once(lopsided, report_of):
    report = report_of(lopsided, target="treated")
    value = lopsided.model.sensitivity(target="treated").robustness_value
    assert f"at least {value:.1%}" in section(report, "summary")
    assert report.html.count("would have to explain") == report.html.count("Poor overlap") == 1
    balance = lopsided.model.diagnostics(target="treated").balance
    assert_allclose(report.tables["balance"]["after"], balance["after"])
    assert {"Everyone (ATE) †", "Treated (ATT)"} <= set(rows(report, "populations"))


@pytest.mark.parametrize(("n_lone", "kind"), [(4, "headline"), (60, "undermined")])
def test_a_site_left_out_for_want_of_an_arm_is_no_failure_of_positivity(
    fit, report_of, n_lone, kind
):
    rng, row = np.random.default_rng(0), np.arange(600)
    site = np.where(row < n_lone, "lone", [f"site {k}" for k in row // 20])
    W = {"x": rng.normal(size=600), "site": site}
    study = fit(W, row % 2 * (site != "lone"), rng.normal(size=600), ["x"], groups=site)
    report = report_of(study)
    assert report.html.count("Poor overlap within sites") == 1
    assert f'class="{kind}"' in report.html
    for alarm in ("overlap too little", "Positivity fails", "almost no chance"):
        assert alarm not in report.html
    assert "Levels of site that lacked an arm were excluded" in section(report, "methods")


def test_survival_and_drop_out_are_reported_as_such(follow_up, drop_out, report_of):
    report = report_of(follow_up)
    assert "<h1>Effect of A on restricted mean survival time" in report.html
    assert_allclose(
        report.tables["survival_curves"][LIMITS], follow_up.model.survival_curves()[LIMITS]
    )
    assert "Independent censoring" in section(report, "assumptions")
    assert "missing at random given the arm, the covariates and visit" in report_of(drop_out).html
    assert report_of(drop_out).html.count("Tiny chances") == 1


def test_no_rule_is_shown_without_its_direction(trial, report_of):
    both = section(report_of(trial), "decisions")
    assert "Higher Y is taken as better" in both
    assert "Lower Y is taken as better" in both
    rule = trial.model.treatment_rule(higher_is_better=False, cost=0.125)
    report = page.make_report(trial.model._account(Request(), rule=rule))
    assert "Higher Y" not in section(report, "decisions")
    assert "0.125 for A = 1" in section(report, "decisions")
    assert_allclose(report.tables["rule_gain"][LIMITS], rule.gain[LIMITS])


def test_a_loaded_model_gives_the_same_page_whatever_the_fonts(survey, report_of, tmp_path):
    survey.model.save(tmp_path / "model.catehal")
    settings = {"font.size": 30, "font.family": "serif", "text.usetex": True, "axes.grid": True}
    with style.context(["dark_background", settings]):
        catehal.load(tmp_path / "model.catehal").report(tmp_path / "again.html")
    again = (tmp_path / "again.html").read_text(encoding="utf-8")
    assert again.splitlines() == report_of(survey).html.splitlines()


def test_reports_in_threads_leave_the_users_settings_and_warnings_alone(trial, flat, monkeypatch):
    def state():
        return dict(dict.items(matplotlib.rcParams)), list(warnings.filters), warnings.showwarning

    def spy(analysis):
        """While a report is under way, the user's own thread looks about, and warns."""
        seen.append(state())
        user = threading.Thread(target=warn, args=["the user's own"])
        user.start()
        user.join()
        yield from ()

    seen = []
    monkeypatch.setattr(account, "participants", spy)
    with matplotlib.rc_context({"font.size": 17}), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", catehal.CatehalWarning)
        before = state()
        with ThreadPoolExecutor(2) as pool:
            accounts = [study.model._account(Request()) for study in (trial, flat)]
            reports = list(pool.map(page.make_report, accounts))
        assert [*seen, state()] == [before] * 3
    assert [str(own.message) for own in caught] == ["the user's own"] * 2
    assert not any("user's own" in html.unescape(report.html) for report in reports)


def test_the_level_selector_and_method_reach_the_conditional_effects(trial):
    options = {"level": 0.8, "selector": "local", "method": "targeted"}
    report = page.make_report(trial.model._account(Request(**options)))
    table = trial.model.predict_interval(trial.W, **options).sort_values("estimate")
    assert numbers(*rows(report, "percentiles")["25th"][:2]) == interval(table.iloc[99])
    assert not re.search("95%.(CI|interval|confidence)", report.html)
    assert "profile, with the lasso's shrinkage removed" in section(report, "methods")


def test_names_stay_text_in_the_page_and_its_plots(awkward, report_of):
    report = report_of(awkward)
    assert not re.search("<script|<b>|<i>|\x1b", report.html)
    assert report.html.count("</title>") == 1
    assert {"$a$", "_b", "<i>&amp;", "年齢", "(missing)"} <= set(rows(report, "subgroups"))
    shown = {word for svg in report.figures.values() for word in words(svg)}
    names = {"<script>alert(1)</script>", "_$\\frac{$ возраст 年齢", "Effect on </title>$y^$"}
    assert names <= shown
    assert all(html.unescape(report.html).count(notice) == 1 for notice in awkward.notices)
    assert all(re.fullmatch(r"[a-z_\d]+", name) for name in [*report.tables, *report.figures])


def test_rare_levels_are_pooled_and_a_tiny_group_gets_no_estimate(fit, report_of):
    rng = np.random.default_rng(0)
    W = pd.DataFrame(
        {
            "site": [*"ab" * 135, *(f"rare {k % 6}" for k in range(30))],
            "flag": ["odd"] * 4 + ["usual"] * 296,
        }
    )
    study = fit(W, np.arange(300) // 6 % 2, rng.normal(size=300), propensity=0.5)
    found = rows(report_of(study), "subgroups")
    pooled = study.model.group_effects(W["site"].str[0]).loc["r"]
    assert numbers(found["(6 others)"][2]) == interval(pooled)
    assert found["odd"] == ["0", "4", "n/a", ""]


def test_a_number_with_a_dozen_values_is_cut_into_ranges(fit, trial, report_of):
    W = pd.DataFrame({"years": np.where(np.arange(400) < 376, np.arange(400) % 12, np.nan)})
    study = fit(W, trial.A, trial.Y, propensity=0.75)
    found = report_of(study).tables["subgroups"].set_index("group").iloc[1:]
    assert list(found.index) == ["0 to 2", "3 to 5", "6 to 8", "9 to 11", "(missing)"]
    assert_allclose(found[LIMITS], study.model.group_effects(W["years"] // 3)[LIMITS])


def test_an_arm_without_events_has_an_unbounded_ratio(fit, trial, report_of):
    report = report_of(fit(trial.W, trial.A, trial.Y * trial.A, [0], propensity=0.75), "ratio")
    assert rows(report, "average_effect")["Risk ratio"][1].endswith("to infinity)")
    assert report.html.count("so the ratio has a limit") == 1
    assert "sorted_effects" not in report.figures


def test_only_table_1_grows_with_the_columns_and_nothing_with_the_rows(fit, trial, report_of):
    rng, n = np.random.default_rng(0), 3_000
    W, A = rng.normal(size=(n, 100)), rng.binomial(1, 0.5, n)
    long = fit(W, A, A + rng.normal(size=n), [0], propensity=0.5)
    assert len(rows(report_of(long), "baseline")) == 101
    beside_table_1 = len(report_of(long).html) - len(section(report_of(long), "participants"))
    assert beside_table_1 < 1.3 * len(report_of(trial).html)
    wide = report_of(fit(W[:100, :32], A[:100], rng.normal(size=100), propensity=0.5))
    assert "12 of the 32 modifiers are shown" in wide.html
    assert len(wide.html) < 400_000


@pytest.fixture(scope="module")
def flat(fit):
    Y = np.random.default_rng(0).normal(size=100)
    return fit(np.ones((100, 1)), np.arange(100) % 2, Y)


def test_a_study_in_which_nothing_varies_still_gets_a_page(flat, report_of):
    text = report_of(flat).html
    assert 'id="conditional"' not in text
    assert not re.search(r"\bnan\b", re.sub('src="[^"]*"', "", text))


def test_a_modifier_that_could_not_be_tested_is_not_passed_off_as_tested(flat, survey, report_of):
    assert "too skewed to test" in report_of(flat).html
    assert "too skewed to test" not in report_of(survey).html


def test_a_warning_met_on_the_way_goes_into_its_section(fit, trial, report_of):
    W = {"x": trial.W[:, 0], "same": np.ones(400)}
    report = report_of(fit(W, trial.A, trial.Y, propensity=0.75))
    assert "The column 'same' is constant" in section(report, "conditional")


def test_a_failure_keeps_the_earlier_report(trial, tmp_path, monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(page, "summarise", fail)
    (tmp_path / "report.html").write_text("earlier")
    with pytest.raises(MemoryError):
        trial.model.report(tmp_path / "report.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
