import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from catehal.report import summary


def test_the_summary_gives_the_direction_and_the_average_effect(survey):
    found, ate = survey.model.summary(level=0.9).findings, survey.model.ate(level=0.9).iloc[0]
    assert found["Contrast"].startswith("arm = drug minus arm = placebo")
    assert found["Average effect"].startswith(
        f"{ate.estimate:.2f} (90% confidence interval {ate.lower:.2f} to {ate.upper:.2f}"
    )


def test_rows_of_zero_weight_are_not_counted(survey):
    n_treated = ((survey.A == "drug") & (survey.sample_weight > 0)).sum()
    text = survey.model.summary().findings["Data"]
    assert f"810 weighted rows in 90 clusters: {n_treated} treated" in text
    assert "90 rows of zero weight" in text


def test_a_binary_outcome_gives_a_risk_difference(trial):
    text = " ".join(str(trial.model.summary()).split())
    assert "the risk difference for Y = 1" in text
    assert f"{100 * trial.model.ate().estimate.item():.1f} percentage points" in text
    assert "known probability of treatment is 0.750 in every row" in text


def test_an_outcome_coded_0_and_100_is_not_passed_off_as_a_risk(fit, trial):
    found = fit(trial.W, trial.A, 100 * trial.Y, [0], propensity=0.75).model.summary().findings
    assert "100 times the risk difference" in found["Contrast"]
    assert "percentage points" not in found["Average effect"]


def test_the_leading_modifier_is_named_when_there_is_evidence(survey):
    text = survey.model.summary().findings["Does it vary?"]
    assert text.startswith("There is evidence")
    assert "variation: age (" in text
    assert "region" not in text


@pytest.mark.parametrize("level", [0.95, 0.01])
def test_without_evidence_no_modifier_is_named_and_no_constancy_claimed(trial, level):
    text = trial.model.summary(level=level).findings["Does it vary?"]
    assert text.startswith("No clear evidence")
    assert "does not show that the effect is the same" in text
    assert "x0" not in text


def test_clear_differences_between_groups_are_not_called_no_evidence(survey, monkeypatch):
    missed = replace(survey.model.heterogeneity_test(), p_value=0.3)
    monkeypatch.setattr(summary, "heterogeneity_test", lambda *_: missed)
    text = survey.model.summary().findings["Does it vary?"]
    assert text.startswith("Possibly")
    assert "age" not in text


def test_bounded_rows_are_counted_even_when_too_few_for_a_warning(fit):
    rng = np.random.default_rng(0)
    W = rng.normal(size=(400, 1))
    g = expit(0.3 * W[:, 0])
    g[:2] = 0.05
    bounds = {"propensity_bounds": (0.1, 0.9)}
    study = fit(W, rng.binomial(1, g), rng.normal(size=400), None, bounds, propensity=g)
    assert study.notices == []
    assert "in 2 rows it was bounded to [0.100, 0.900]" in study.model.summary().findings["Overlap"]
    assert study.model.diagnostics().overlap["n_bounded"].sum() == 2


def test_the_fits_warnings_are_repeated_and_all_fits_one_screen(awkward):
    found = awkward.model.summary()
    assert len(awkward.notices) == 2
    assert list(found.notices) == awkward.notices
    lines = str(found).splitlines()
    assert sum(line.startswith("Warning") for line in lines) == 2
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 88


def test_names_stay_text_in_a_terminal_and_a_notebook(awkward):
    found = awkward.model.summary()
    assert "\x1b" not in str(found)
    assert "<b>" not in found._repr_html_()
    assert "&lt;b&gt;arm = $new$ minus &lt;b&gt;arm = _old" in found._repr_html_()


def test_only_the_report_loads_matplotlib_and_not_pyplot(trial, tmp_path):
    trial.model.save(tmp_path / "model.catehal")
    script = """
import sys, catehal
model = catehal.load(sys.argv[1] + "/model.catehal")
for shown in (model.summary(), model.diagnostics()):
    str(shown), shown._repr_html_()
assert "matplotlib" not in sys.modules
import catehal.report.page
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, str(tmp_path)], check=True)


def test_a_level_that_only_the_treated_have_is_named(fit):
    rng, A = np.random.default_rng(0), np.arange(120) % 2
    W = {"ward": np.where(A, "new", rng.choice(list("abcdef"), 120))}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = fit(W, A, rng.normal(size=120), propensity=0.5).model.summary()
    assert "ward = new tells the arms apart" in found.findings["Overlap"]
