import numpy as np
import pandas as pd
import pytest
from cli.console import refusal, success
from matplotlib.figure import Figure
from panels import draw, fit

from catehal import plots
from catehal.hal.inference.intervals import Request
from catehal.report.page import make_report

DATA = draw(240, confounding=1.0, noise=0.5)
FLAGS = ["--treatment", "A", "--outcome", "Y", "--unit", "unit"]


@pytest.fixture(scope="module")
def model():
    return fit(DATA, ["x"], labels={"Y": "Yield"}, groups=DATA.unit // 2)


def test_the_summary_counts_the_users_rows_and_units(model):
    treated = DATA[DATA.A == 1]
    text = model.summary().findings["Data"]
    assert "1,440 rows of 240 units in 120 clusters, over 6 periods from 0 to 5" in text
    assert f"{len(treated)} treated rows of {treated.unit.nunique()} units in 3 cohorts" in text


def test_the_page_has_the_models_numbers_and_its_own_assumptions(model):
    halves = (DATA.z > 0).rename("half")
    report = make_report(model._account(Request(), "difference", "all", [halves]))
    assert report.tables["event_study"]["upper"].tolist() == model.event_study()["upper"].tolist()
    named = report.tables["named_subgroups"][1:]
    assert named["estimate"].tolist() == pytest.approx(
        model.group_effects(halves)["estimate"].tolist()
    )
    assert named["n"].tolist() == DATA.groupby(halves).unit.nunique().tolist()
    assert "event_study" in report.figures
    assert "We assumed that" in report.html
    assert "would have changed as that of comparison units with the same" in report.html


def test_weighting_balances_the_covariate(model):
    checks = model.diagnostics()
    before, after = checks.balance.loc["x"]
    assert before > 0.5
    assert abs(after) < 0.25
    assert checks.overlap.loc["treated", "n"] == DATA.unit[DATA.A == 1].nunique()
    assert "Most influential units" in repr(checks)


def test_the_plot_draws_the_event_study(model):
    ax, table = plots.event_study(model, ax=Figure().add_subplot()), model.event_study()
    assert ax.get_ylabel() == "Effect on Yield"
    assert np.allclose(ax.lines[0].get_xydata(), np.column_stack([table.index, table["estimate"]]))


def test_one_command_goes_from_a_file_to_a_report(tmp_path):
    data = DATA.assign(time=pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * DATA.time, "D"))
    data.to_csv(file := tmp_path / "panel.csv", index=False)
    out = ["--out", tmp_path / "out"]
    assert "needs --time too" in refusal("fit", file, *FLAGS, *out)
    success("fit", file, *FLAGS, "--time", "time", "--no-covariates", "--comparison", "never", *out)
    expected = fit(data, None, {"comparison": "never"}).event_study()
    written = pd.read_csv(tmp_path / "out/report-tables/event_study.csv")
    assert written["estimate"].tolist() == pytest.approx(expected["estimate"].tolist())
    assert pd.read_csv(tmp_path / "out/effects.csv")["unit"].tolist() == list(range(240))
