import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import bootstrap
from statsmodels.duration.survfunc import SurvfuncRight

from catehal.effects.average import arm_means, average_effect
from catehal.effects.crude import unadjusted


def test_the_crude_risk_ratio_is_that_of_the_two_by_two_table(trial):
    found = average_effect(unadjusted(trial.model._analysis), scale="ratio").iloc[0]
    counts = [[((arm == trial.A) & (y == trial.Y)).sum() for y in (1, 0)] for arm in (1, 0)]
    table = sm.stats.Table2x2(counts)
    assert found["estimate"] == pytest.approx(table.riskratio)
    assert found["std_error"] == pytest.approx(table.log_riskratio_se, rel=0.005)


def test_crude_differences_allow_for_weights_and_clusters(arms):
    found = average_effect(unadjusted(arms.model._analysis))
    X = np.column_stack([np.ones(900), *(arm == arms.A for arm in arms.model.arms_[1:])])
    plain = sm.WLS(arms.Y, X, arms.sample_weight).fit("pinv", "cluster", {"groups": arms.groups})
    assert_allclose(found["estimate"], plain.params.iloc[1:])
    assert_allclose(found["std_error"], plain.bse.iloc[1:], rtol=0.01)


def test_with_drop_out_the_crude_means_are_of_the_observed(drop_out):
    found, by_arm = arm_means(unadjusted(drop_out.model._analysis)), drop_out.Y.groupby(drop_out.A)
    assert_allclose(found["estimate"], by_arm.mean())
    assert_allclose(found["std_error"], by_arm.sem(), rtol=0.01)


def test_with_censoring_the_crude_mean_is_the_area_under_kaplan_meier(follow_up):
    def area(time, event):
        curve = SurvfuncRight(time, event)
        before = curve.surv_times < 12
        return np.append(1, curve.surv_prob[before]) @ np.diff([0, *curve.surv_times[before], 12])

    found = arm_means(unadjusted(follow_up.model._analysis)).loc[1]
    data = follow_up.Y.to_numpy()[follow_up.A == 1], follow_up.event[follow_up.A == 1]
    spread = bootstrap(data, area, paired=True, n_resamples=800, method="basic", rng=0)
    assert found["estimate"] == pytest.approx(area(*data))
    assert found["std_error"] == pytest.approx(spread.standard_error, rel=0.08)


def test_the_crude_survival_probability_has_greenwoods_error(fit, follow_up):
    settings, design = {"horizon": 12, "survival": "probability"}, {"event": follow_up.event}
    model = fit(follow_up.W, follow_up.A, follow_up.Y, None, settings, **design).model
    found = arm_means(unadjusted(model._analysis)).loc[0]
    curve = SurvfuncRight(follow_up.Y[follow_up.A == 0], follow_up.event[follow_up.A == 0])
    last = np.searchsorted(curve.surv_times, 12, side="right") - 1
    assert found["estimate"] == pytest.approx(curve.surv_prob[last])
    assert found["std_error"] == pytest.approx(curve.surv_prob_se[last], rel=0.005)
    assert "probability of surviving past months = 12" in model.summary().findings["Contrast"]
