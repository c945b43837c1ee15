"""Labels, Table 1 and the protocol's subgroups."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import catehal
from catehal import CatehalWarning, plots
from catehal.diagnostics.baseline import baseline_table
from catehal.effects.heterogeneity import modifier_tests
from catehal.effects.sign_flips import Evidence
from catehal.hal.inference.intervals import Request
from catehal.inputs.frames import as_table
from catehal.inputs.rows import read_rows
from catehal.report.page import make_report

LABELS = {
    "v_age": "Age <b>$x$</b>",
    "v_inc": "Income",
    "v_reg": "Region",
    "v_trt": "Coaching",
    "v_out": "Weight change (kg)",
    "v_absent": "Not in the study",
}


@pytest.fixture(scope="module")
def paper(fit):
    rng, n = np.random.default_rng(0), 500
    W = pd.DataFrame(
        {
            "v_age": rng.uniform(20, 70, n),
            "v_inc": np.where(np.arange(n) < 30, np.nan, rng.lognormal(3, 0.8, n)),
            "v_reg": rng.choice(["east", "west", None], n, p=[0.45, 0.45, 0.1]),
        }
    )
    A = pd.Series(rng.binomial(1, expit((W["v_age"] - 45) / 20)), name="v_trt")
    Y = (A * (W["v_age"] - 30) / 10 + rng.normal(size=n)).rename("v_out")
    return fit(W, A, Y, labels=LABELS)


@pytest.fixture(scope="module")
def page(paper):
    return make_report(paper.model._account(Request(), subgroups=["v_reg", "v_inc"]))


def test_labels_replace_every_name_but_those_in_warnings_and_stay_text(page):
    body = re.sub(r'<tr class="warning">.*?</tr>|src="[^"]*"', "", page.html)
    assert not re.search("v_[a-z]{3}|<b>", body)
    assert "<h1>Effect of Coaching on Weight change (kg)</h1>" in body
    assert "Region = west" in body
    drawn = " ".join(re.findall(">([^<>]+)<", "".join(page.figures.values())))
    assert not re.search("v_[a-z]{3}", drawn)
    assert "Age <b>$x$</b>" in html.unescape(drawn)


def test_labels_are_saved_and_questions_keep_the_names(paper, tmp_path, ax):
    paper.model.save(tmp_path / "model.catehal")
    model = catehal.load(tmp_path / "model.catehal")
    assert plots.effect_curve(model, "v_inc", ax=ax).get_xlabel() == "Income"
    assert "Income missing" in str(model.diagnostics())
    assert "v_inc missing" in model.diagnostics().balance.index
    assert model.group_effects("v_reg").index.name == "v_reg"


def test_bad_labels_are_refused_and_shared_ones_told_apart():
    table = as_table({"a": [1, 2], "b": [2, 1]}, "W")
    with pytest.raises(TypeError, match="must map each column"):
        read_rows(table, labels=["Age"])
    with pytest.raises(ValueError, match="label of 'a' is None"):
        read_rows(table, labels={"a": None})
    assert read_rows(table, labels={"a": "Age", "b": "Age"}).label("b") == "Age (b)"


def test_table_1_has_quartiles_for_a_skewed_column_gaps_and_standardised_differences(paper, page):
    table = page.tables["baseline"].query("arm == 1").set_index(["covariate", "level"])
    treated, control = paper.W[paper.A == 1], paper.W[paper.A == 0]
    quartiles = np.quantile(
        treated["v_inc"].dropna(), [0.25, 0.5, 0.75], method="averaged_inverted_cdf"
    )
    shown = table.loc[("v_inc", ""), ["lower_quartile", "median", "upper_quartile"]]
    assert_allclose(shown.astype(float), quartiles)
    assert "Income, median (quartiles)" in page.html
    assert np.isnan(table.loc[("v_age", ""), "median"])
    assert table.loc[("v_inc", "(missing)"), "n"] == treated["v_inc"].isna().sum()
    old, young = treated["v_age"], control["v_age"]
    expected = (old.mean() - young.mean()) / np.sqrt((old.var() + young.var()) / 2)
    assert table.loc[("v_age", ""), "std_difference"] == pytest.approx(expected)
    p, q = ((arm["v_reg"] == "west").mean() for arm in (treated, control))
    expected = (p - q) / np.sqrt((p * (1 - p) + q * (1 - q)) / 2)
    assert table.loc[("v_reg", "west"), "std_difference"] == pytest.approx(expected)


def test_table_1_names_a_covariate_once_with_its_levels_and_gaps_indented(page):
    table = page.html.split('id="table-baseline"')[1].split("</table>")[0]
    lines = re.findall(r'<tr( class="indented")?><th scope="row">(.*?)</th>', table)
    assert [" " * bool(indent) + label for indent, label in lines[2:]] == [
        *["Income, median (quartiles)", " (missing)"],
        *["Region", " east", " west", " (missing)"],
    ]


def test_figures_keep_the_start_and_the_level_of_a_label_as_long_as_statas(paper, fit, ax):
    long = "{} of the respondent at the first interview, as coded in the questionnaire's part"
    labels = {"v_reg": long.format("Region"), "v_trt": long.format("Coaching")}
    model = fit(paper.W, paper.A, pd.Series(np.sin(np.arange(500))), labels=labels).model
    ticks = [tick.get_text().split() for tick in plots.balance(model, ax=ax).get_yticklabels()]
    assert {"west", "missing"} <= {words[-1] for words in ticks if words[0] == "Region"}
    forest = make_report(model._account(Request())).figures["subgroups"]
    drawn = " ".join(re.findall(">([^<>]+)<", forest)).split()
    assert "… = 1, rows" in " ".join(drawn)


def test_a_projections_step_is_one_that_people_can_differ_by(fit):
    rng = np.random.default_rng(0)
    W = pd.DataFrame({"kg": np.linspace(40, 150, 200)})
    model = fit(W, pd.Series(rng.binomial(1, 0.5, 200)), pd.Series(rng.normal(size=200))).model
    assert ">kg, per 10<" in make_report(model._account(Request())).html


def test_a_weight_counts_in_table_1_as_repeated_rows_do():
    rng = np.random.default_rng(0)
    x, repeats = rng.lognormal(size=51), rng.integers(1, 4, 51)
    rows = read_rows(as_table({"x": x}, "W"), sample_weight=repeats)
    (line,) = baseline_table(rows, {"all": rows.counted}).itertuples()
    assert line.mean == pytest.approx(np.repeat(x, repeats).mean())
    assert line.median == pytest.approx(np.median(np.repeat(x, repeats)))


def test_the_protocols_subgroups_come_first_and_are_not_explored_again(paper, page):
    assert page.html.index('id="named_subgroups"') < page.html.index('id="subgroups"')
    named = page.tables["named_subgroups"]
    assert list(named["modifier"].unique()) == ["", "v_reg", "v_inc"]
    assert set(page.tables["subgroups"]["modifier"]) == {"", "v_age"}
    assert list(page.tables["modifier_tests"]["modifier"]) == ["v_age"]
    expected = paper.model.group_effects("v_reg")
    assert_allclose(named.query("modifier == 'v_reg'")["lower"], expected["lower"])
    tests = page.tables["named_subgroup_tests"].set_index("modifier")
    assert tests.loc["v_reg", "p_value"] == pytest.approx(expected["p_equal"].iloc[0])
    least, greatest = sorted(tests["p_value"])
    holm = np.minimum([2 * least, max(2 * least, greatest)], 1)
    assert_allclose(sorted(tests["adjusted_p_value"]), holm)
    assert f"Region: p = {tests.loc['v_reg', 'p_value']:.3f}" in page.html
    assert "by Region and Income were named in the protocol" in page.html


def test_named_subgroups_are_for_the_headlines_population(paper):
    tables = paper.model.summary(target="treated", subgroups="v_reg").tables
    expected = paper.model.group_effects("v_reg", target="treated")["estimate"]
    assert_allclose(tables["named_subgroups"]["estimate"][1:], expected)


def test_adjusted_p_values_keep_the_order_of_the_raw_ones(awkward, arms):
    for study in awkward, arms:
        tests = study.model.heterogeneity_test().by_modifier.sort_values("p_value")
        assert tests["adjusted_p_value"].is_monotonic_increasing
        assert (tests["adjusted_p_value"] >= tests["p_value"]).all()


def test_the_adjustment_for_independent_tests_is_sidaks_whatever_their_scales():
    statistics = np.random.default_rng(0).normal(size=(4000, 5))
    statistics[0] = [2.5, 2, 1, 0, -1]
    scaled = statistics * [0.01, 1, 100, 1, 1]
    (tests,) = modifier_tests([Evidence(scaled[:, 0], scaled, 1.0, np.ones(5))])
    assert_allclose(tests["adjusted_p_value"], 1 - (1 - tests["p_value"]) ** 5, atol=0.015)


def test_a_subgroup_from_after_treatment_gets_a_caution(paper, drop_out):
    attended = (drop_out.auxiliary["visit"] > 0).rename("visit")
    with pytest.warns(CatehalWarning, match="'visit' was measured after treatment"):
        drop_out.model.group_effects(attended)
    assert "'visit' was measured after" in drop_out.model.summary(subgroups=[attended]).notices[-1]
    assert "'v_out' was measured after" in paper.model.summary(subgroups=paper.Y > 1).notices[-1]


def test_bad_subgroups_are_refused(paper):
    with pytest.raises(ValueError, match="v_ag"):
        paper.model.summary(subgroups=["v_ag"])
    with pytest.raises(ValueError, match="has 'v_reg' twice"):
        paper.model.summary(subgroups=["v_reg", "v_reg"])
    with pytest.raises(ValueError, match="500 different labels"):
        paper.model.summary(subgroups=[paper.W["v_age"]])


def test_the_methods_do_not_call_a_missing_category_imputed(page):
    assert "Missing values of Region were not imputed" in page.html
    assert "Missing values of Income were handled by the missing-indicator" in page.html


def test_the_overlap_warning_recommends_only_a_population_that_is_supported(fit, lopsided):
    assert "target='treated'" in lopsided.notices[0]
    (mirrored,) = fit(lopsided.W, 1 - lopsided.A, lopsided.Y).notices
    assert "target='treated'" not in mirrored
    assert "target='control'" in mirrored
    A = np.random.default_rng(0).binomial(1, expit(4 * lopsided.W["x"]))
    (at_both_ends,) = fit(lopsided.W, A, lopsided.Y).notices
    assert re.findall("target='(.*?)'", at_both_ends) == ["overlap"]
