import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy.special import expit

from catehal.report import findings
from catehal.runtime.wording import p_clause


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
    assert "the risk difference, in the whole study population (ATE). The event is Y = 1." in text
    assert f"{100 * trial.model.ate().estimate.item():.1f} percentage points" in text
    assert "known probability of treatment (the propensity score) is 0.750 in every row" in text


def test_a_ratio_is_not_worded_as_if_it_were_one(trial):
    contrast = trial.model.summary(scale="ratio").findings["Contrast"]
    assert "the risk ratio, in the whole" in contrast
    assert contrast.endswith("The event is Y = 1.")


def test_an_outcome_coded_0_and_100_is_not_passed_off_as_a_risk(fit, trial):
    found = fit(trial.W, trial.A, 100 * trial.Y, [0], propensity=0.75).model.summary().findings
    assert "100 times the risk difference" in found["Contrast"]
    assert "percentage points" not in found["Average effect"]


def test_the_leading_modifier_is_named_when_there_is_evidence(survey):
    text = survey.model.summary().findings["Does it vary?"]
    assert text.startswith("There is evidence")
    assert "varies with age (" in text
    assert "region" not in text


@pytest.mark.parametrize("level", [0.95, 0.01])
def test_without_evidence_no_modifier_is_named_and_no_constancy_claimed(trial, level):
    text = trial.model.summary(level=level).findings["Does it vary?"]
    assert text.startswith("No clear evidence")
    assert "does not show that the effect is the same" in text
    assert "x0" not in text


def test_a_clear_interaction_is_not_called_no_evidence(survey, monkeypatch):
    missed = survey.model.heterogeneity_test()
    missed.p_value = 0.3
    monkeypatch.setattr(findings, "HeterogeneityTest", lambda *_: missed)
    text = survey.model.summary().findings["Does it vary?"]
    assert text.startswith("Possibly")
    assert "for age (adjusted" in text


def test_truncated_rows_are_counted_even_when_too_few_for_a_warning(fit):
    rng = np.random.default_rng(0)
    W = rng.normal(size=(400, 1))
    g = expit(0.3 * W[:, 0])
    g[:2] = 0.05
    bounds = {"propensity_bounds": (0.1, 0.9)}
    study = fit(W, rng.binomial(1, g), rng.normal(size=400), None, bounds, propensity=g)
    assert study.notices == []
    assert (
        "in 2 rows it was truncated to [0.100, 0.900]" in study.model.summary().findings["Overlap"]
    )
    assert study.model.diagnostics().overlap["n_bounded"].sum() == 2


def test_the_fits_warnings_are_repeated_and_all_fits_one_screen(awkward):
    found = awkward.model.summary()
    assert len(awkward.notices) == 2
    assert list(found.notices) == awkward.notices
    lines = str(found).splitlines()
    assert sum(line.startswith("Warning") for line in lines) == 2
    assert len(lines) <= 40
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


def test_several_arms_lead_with_each_risk_and_have_a_joint_test(arms):
    found, model = arms.model.summary(scale="ratio").findings, arms.model
    assert next(iter(found)) == "Risk by arm"
    for arm, row in model.arm_means().iterrows():
        assert f"dose = {arm}: {row.estimate:.3f} ({row.lower:.3f} to" in found["Risk by arm"]
    ratios = model.ate(scale="ratio").droplevel("population")
    for arm, row in ratios.iterrows():
        assert f"dose = {arm}: {row.estimate:.3f} (95%" in found["Average effect"]
    assert f"no arm differs: {p_clause(ratios['p_equal'].iloc[0])}" in found["Average effect"]


def test_a_pair_names_its_own_arms_and_counts_the_others(arms):
    found, sizes = arms.model.compare("low", "high").summary().findings, arms.A.value_counts()
    assert found["Contrast"].startswith("dose = low minus dose = high")
    assert f"{sizes.low} treated, {sizes.high} control and {sizes.none} in other" in found["Data"]
    assert "none" not in found["Risk by arm"]


def test_poor_overlap_stands_beside_the_effect_only_if_it_undermines_it(lopsided):
    def heading_above_warning(target):
        lines = str(lopsided.model.summary(target=target)).splitlines()
        (at,) = (k for k, line in enumerate(lines) if "Poor overlap" in line)
        return next(line for line in reversed(lines[:at]) if line[0] != " ")[:16].strip()

    assert heading_above_warning("all") == heading_above_warning("control") == "Average effect"
    assert heading_above_warning("treated") == heading_above_warning("overlap") == "Overlap"
    att = lopsided.model.summary(target="treated")
    assert (
        f"{lopsided.model.ate('treated').estimate.item():.2f} (" in att.findings["Average effect"]
    )
    assert "more than the average in the treated" in att.findings["Overlap"]
    assert 'class="headline"' in att._repr_html_()
    assert 'class="headline"' not in lopsided.model.summary()._repr_html_()


def test_survival_is_named_as_a_restricted_mean_with_those_censored(follow_up):
    found = follow_up.model.summary().findings
    assert "restricted mean survival time (RMST) up to months = 12" in found["Contrast"]
    own = follow_up.A == 1
    n_events = (own & follow_up.event & (follow_up.Y <= 12)).sum()
    n_censored = (own & ~follow_up.event & (follow_up.Y < 12)).sum()
    counts = f"{own.sum() - n_censored} observed ({n_events} events) and {n_censored} censored"
    assert f"A = 1: {counts}" in found["Follow-up"]
    assert "independent censoring" in found["Assumes"]


def test_drop_out_is_counted_and_its_assumption_stated(drop_out):
    found, lost = drop_out.model.summary().findings, drop_out.Y[drop_out.A == 0].isna()
    assert f"A = 0: {(~lost).sum()} observed and {lost.sum()} lost" in found["Follow-up"]
    assert "auxiliary variables (visit)" in found["Assumes"]


def test_no_adjustment_is_claimed_for_a_covariate_that_had_none(fit):
    rng, site = np.random.default_rng(0), np.arange(240) % 20
    W = {"x": rng.normal(size=240), "site": site.astype(str), "blank": np.full(240, np.nan)}
    whole = fit(W, site % 2, rng.normal(size=240), ["x"], groups=site).model.summary().findings
    assert "Adjusted for 1 covariate, but not for site and blank." in whole["Data"]
    within = fit(W, rng.binomial(1, 0.5, 240), rng.normal(size=240), ["x"], groups=site)
    text = within.model.summary().findings["Data"]
    assert "Adjusted for 2 covariates, but not for blank. Fixed effects for site." in text
