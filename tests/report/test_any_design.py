"""A design that is no comparison of arms gets every part of the report, through the hook alone."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import catehal.report
from catehal import plots
from catehal.cli.reporting import report_files
from catehal.cli.settings import Question
from catehal.designs.design import Design, Scored
from catehal.designs.words import Words
from catehal.estimators.fitting import make_plan, run_layers
from catehal.estimators.questions import Questions
from catehal.hal.inference.intervals import Request
from catehal.inputs.frames import as_table
from catehal.inputs.rows import Rows, read_rows
from catehal.pseudo_outcome.moment import Moment, Observed, Side
from catehal.report.account import Account
from catehal.report.finding import Band, Finding
from catehal.report.page import make_report

BY_WEEK = pd.DataFrame(
    {"estimate": [1.0, 2.0], "std_error": 0.5, "lower": [0.02, 1.02], "upper": [1.98, 2.98]},
    pd.Index([1, 2], name="week"),
)


@dataclass(frozen=True)
class BeforeAndAfter(Design):
    """Each row's own change is its score."""

    estimator = "ChangeEstimator"
    people: Rows
    change: np.ndarray

    @property
    def rows(self):
        return self.people

    @property
    def labels(self):
        return "before", "after"

    def moment(self, pair, target="all"):
        ones, predicted = np.ones(self.rows.n), np.full(self.rows.n, self.change.mean())
        side = Side("row", ones > 0, ones, ones)
        observed = Observed(self.change, predicted, self.change)
        return Moment(self.change, ones, ones, (side,), observed, 0 * ones, ones > 0)

    def words(self, pair, scale, target):
        return Words(
            treatment="the course",
            outcome=self.rows.label("score"),
            effect="mean change",
            population="those who enrolled",
            methods="Each person was their own control.",
            assumptions={"No drift": "Scores would <not> have moved."},
        )


class ChangeAccount(Account):
    def findings(self):
        band = Band(BY_WEEK, "Week", "Change", self.level, is_joined=False)
        title = "Change from week to week"
        yield Finding(name="by_week", title=title, sentence="It grew.", table=BY_WEEK, figure=band)

    def checks(self):
        table = pd.DataFrame({"n": [1200], "share": [0.25]}, pd.Index(["late"], name="kind"))
        yield Finding(name="visits", title="Visits", sentence="Some were late.", table=table)


class ChangeEstimator(Questions):
    hal = effect_modifiers = n_jobs = None
    cv, n_repeats, weighting, random_state, verbose = 5, 1, "none", 0, False
    _account_type = staticmethod(lambda: ChangeAccount)

    def fit(self, W, change, **keywords):
        rows = read_rows(as_table(W, "W"), **keywords)
        index = pd.MultiIndex.from_arrays([[], []], names=["model", "learner"])
        learners = pd.DataFrame({"weight": [], "cv_risk": []}, index)
        scored = Scored(BeforeAndAfter(rows, change), learners, [])
        plan = make_plan(self, rows.covariates.encoder, {})
        return self._finish_fit(run_layers(self, rows, plan, 0, lambda _: scored))


@pytest.fixture(scope="module")
def toy():
    rng = np.random.default_rng(0)
    W = pd.DataFrame({"age": rng.uniform(20, 70, 300), "sex": rng.choice(["f", "m"], 300)})
    change = W["age"].to_numpy() / 20 + rng.normal(size=300)
    labels = {"age": "Age (years)", "score": "reading score"}
    model = ChangeEstimator().fit(W, change, labels=labels, groups=np.arange(300) // 3)
    return model, W, change


def test_the_summary_has_the_designs_words_and_findings_in_order(toy):
    model, _, change = toy
    findings = model.summary().findings
    assert list(findings) == [
        *("Contrast", "Average effect", "Change from week to week", "Does it vary?"),
        *("Data", "Visits", "Assumes"),
    ]
    assert "mean change of the course on reading score, in those who" in findings["Contrast"]
    assert float(findings["Average effect"].split()[0]) == pytest.approx(change.mean(), abs=0.005)
    assert "varies with Age (years)" in findings["Does it vary?"]
    assert "Change from week to week\n" + " " * 17 + "It grew." in str(model.summary())


def test_the_diagnostics_hold_its_checks_and_none_of_the_arms(toy):
    result = toy[0].diagnostics()
    assert result.tables["visits"]["share"].item() == 0.25
    assert result.overlap is None
    assert re.search(r"late +1,200 +0.25", str(result))
    assert result.influential_rows.index[0] == np.abs(toy[2] - toy[2].mean()).argmax()


def test_the_page_and_its_files_hold_its_tables_and_figures(toy):
    model, W, change = toy
    report = make_report(model._account(Request(), subgroups=["sex"]))
    assert re.findall(r'<section id="(\w+)"', report.html) == [
        *("summary", "average", "by_week", "named_subgroups", "subgroups", "conditional"),
        *("diagnostics", "assumptions", "methods"),
    ]
    assert "Each person was their own control." in report.html
    assert "would &lt;not&gt; have moved" in report.html
    assert not re.search(r"\barms?\b|propensity score", re.sub('src="[^"]*"', "", report.html))
    by_sex = report.tables["named_subgroups"].query("modifier == 'sex'")
    assert_allclose(by_sex["estimate"], pd.Series(change).groupby(W["sex"]).mean())
    assert list(by_sex["n"]) == list(W["sex"].value_counts().sort_index())
    files = {"report-tables/by_week.csv", "report-figures/by_week.svg", "report-tables/visits.csv"}
    assert files <= set(report_files(model, Question()))


def test_python_gets_every_table_of_the_page(toy):
    tables, report = toy[0].summary().tables, make_report(toy[0]._account(Request()))
    assert list(tables) == list(report.tables)
    for name, table in tables.items():
        pd.testing.assert_frame_equal(table, report.tables[name])


def test_the_plots_of_effects_take_it_and_those_of_arms_refuse_it(toy, ax):
    model = toy[0]
    assert plots.effect_curve(model, "age", ax=ax).get_xlabel() == "Age (years)"
    assert ax.get_ylabel().startswith("Mean change on reading score")
    plots.effect_map(model, "age", "sex", ax=ax.figure.add_subplot())
    plots.group_effects(model, "sex", ax=ax.figure.add_subplot())
    plots.sorted_effects(model, ax=ax.figure.add_subplot())
    with pytest.raises(TypeError, match="compares arms"):
        plots.balance(model, ax=ax)


def test_the_shared_parts_of_the_report_never_ask_for_arms():
    folder = Path(catehal.report.__file__).parent
    shared = ("account", "baseline", "contents", "finding", "findings", "page", "phrases")
    for path in [*(folder / f"{name}.py" for name in shared), *folder.glob("sections/*.py")]:
        assert not re.search(r"\.study\b|\.scores\b|design\.kind", path.read_text()), path
