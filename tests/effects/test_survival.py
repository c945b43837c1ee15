import re
import warnings

import cheap
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.duration.survfunc import SurvfuncRight

from catehal import CatehalWarning

N, HORIZON = 800, 6
rng = np.random.default_rng(0)
X = rng.uniform(-1, 1, N)
A = rng.binomial(1, expit(X))
T, C = np.ceil(rng.exponential([8 * np.exp(0.7 * A - X), np.full(N, 15)]))
TIME, EVENT = np.minimum(T, C), T <= C
LIMITS = ["estimate", "std_error", "lower", "upper"]


def fit(horizon=HORIZON, A=A, time=TIME, event=EVENT, **design):
    model = cheap.estimator(horizon=horizon, survival="probability", outcome_learner=None)
    return model.fit(X, A, time, event=event, **design)


@pytest.fixture(scope="module")
def survey():
    row = np.arange(N)
    return fit(groups=row // 10, strata=row // 40, sample_weight=1 + row % 3)


@pytest.mark.parametrize("target", ["all", "treated", "control", "overlap"])
def test_at_the_horizon_the_curves_are_the_averages_of_any_population(survey, target):
    curves = survey.survival_curves(simultaneous=False, target=target).xs(HORIZON, level="time")
    assert_allclose(curves[LIMITS], survey.arm_means(target=target)[LIMITS], rtol=1e-5)
    difference = survey.survival_difference(simultaneous=False, target=target)
    assert_allclose(difference.iloc[-1], survey.ate(target).iloc[0], rtol=1e-4)


def test_the_band_of_the_difference_is_wider_and_agrees_with_its_p_values(survey):
    band, pointwise = survey.survival_difference(), survey.survival_difference(simultaneous=False)
    assert (band.lower < pointwise.lower).all()
    assert list(band.p_value < 0.05) == list(band.lower > 0)
    curves = survey.survival_curves().estimate
    assert_allclose(band.estimate, curves[1] - curves[0])


def test_numbers_at_risk_and_events_are_those_of_a_life_table(survey):
    table, curves = SurvfuncRight(TIME[A == 1], EVENT[A == 1]), survey.survival_curves().loc[1]
    assert list(curves.at_risk) == list(table.n_risk[:HORIZON])
    assert list(curves.events) == list(table.n_events[:HORIZON])


def test_the_median_follow_up_is_that_of_the_reverse_kaplan_meier_curve(survey):
    median = SurvfuncRight(TIME[A == 0], ~EVENT[A == 0]).quantile(0.5)
    assert survey.diagnostics().observation.median_follow_up[0] == median
    assert f"median follow-up {median:g};" in survey.summary().findings["Follow-up"]


def test_where_an_arm_is_absent_the_curves_allow_for_truncation_as_averages_do():
    g = np.where(X > -0.5, 0.5, 1e-4)
    model = cheap.estimator(horizon=HORIZON, survival="risk", propensity_bounds=(0.1, 0.9))
    with pytest.warns(CatehalWarning, match="Poor overlap"):
        model.fit(X, A * (X > -0.5), TIME, event=EVENT, propensity=g)
    difference, average = model.survival_difference().iloc[-1], model.ate().iloc[0]
    assert difference.std_error == pytest.approx(average.std_error, rel=0.15)
    assert difference.std_error > 2 * model.pseudo_outcomes_.std() / np.sqrt(N)


@pytest.mark.filterwarnings("ignore:The outcome .Y. is rare")
def test_the_horizons_that_messages_suggest_can_be_used():
    time = np.minimum(T, np.ceil(np.random.default_rng(1).uniform(0, 12, N) * 10) / 10)
    given = {"time": time, "event": time == T, "propensity": expit(X)}
    with pytest.raises(ValueError, match="horizon=20 is past") as refusal:
        fit(20, **given)
    with pytest.warns(CatehalWarning, match="uncensored up to horizon=11.5") as caught:
        fit(11.5, **given)
    for message in refusal.value, caught[-1].message:
        suggested = float(re.findall(r"horizon=(\d+\.?\d*)", str(message))[-1])
        assert suggested > 5
        with warnings.catch_warnings(action="error", category=CatehalWarning):
            fit(suggested, **given)
