"""Real studies, fitted at the defaults, agree with the known answers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from catehal import CATEEstimator, CatehalWarning

causaldata = pytest.importorskip("causaldata")

NHEFS = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active"]
NHEFS += ["wt71"]


def fit_with_gaps(gaps, *data, **design):
    with pytest.warns(CatehalWarning, match=gaps) as caught:
        model = CATEEstimator(random_state=0).fit(*data, **design)
    assert len(caught) == 1
    return model


def assert_agrees(model, plain, term):
    effect = model.ate().iloc[0]
    assert effect.estimate == pytest.approx(plain.params[term], abs=plain.bse[term] / 2)
    assert effect.std_error == pytest.approx(plain.bse[term], rel=0.15)


def by_village(formula, data, villages):
    codes = pd.factorize(villages)[0]
    return smf.ols(formula, data).fit(cov_type="cluster", cov_kwds={"groups": codes})


def test_quitting_smoking_adds_three_and_a_half_kilograms():
    data = causaldata.nhefs_complete.load_pandas().data
    W = data[[*NHEFS, "income", "cholesterol"]]
    model = fit_with_gaps("'income' .*'cholesterol'", W, data.qsmk, data.wt82_71)
    effect = model.ate().iloc[0]
    assert effect.estimate == pytest.approx(3.45, abs=0.2)  # Hernán and Robins: 3.4 to 3.5
    assert effect.std_error == pytest.approx(0.5, abs=0.06)
    assert len(model.pseudo_outcomes_) == 1566


def test_the_raw_excess_of_deaths_among_quitters_is_adjusted_away():
    data = causaldata.nhefs_complete.load_pandas().data
    model = CATEEstimator(random_state=0).fit(data[NHEFS], data.qsmk, data.death)
    assert data.death.groupby(data.qsmk).mean().diff()[1] > 0.05
    # As in Hernán and Robins, the amounts enter with their squares.
    squares = [f"I({name} ** 2)" for name in ("age", "smokeintensity", "smokeyrs", "wt71")]
    plain = smf.ols(f"death ~ qsmk + {' + '.join([*NHEFS, *squares])}", data).fit(cov_type="HC1")
    assert_agrees(model, plain, "qsmk")
    assert 0 < model.outcome_predictions_.min() < model.outcome_predictions_.max() < 1


def test_an_incentive_to_learn_a_test_result_matches_the_trials_difference():
    everyone = causaldata.thornton_hiv.load_pandas().data
    columns = ["age", "distvct", "hiv2004"]
    with pytest.raises(ValueError, match="'any' has 1,919 missing values"):
        CATEEstimator().fit(everyone[columns], everyone["any"], everyone.got)
    data = everyone.dropna(subset=["got", "any", "villnum"])
    model = fit_with_gaps("'age'", data[columns], data["any"], data.got, groups=data.villnum)
    assert_agrees(model, by_village("got ~ any", data, data.villnum), "any")
    table = model.predict_interval(data)
    assert table.index.equals(data.index)
    assert (np.abs(table[["lower", "upper"]]) <= 1).all(axis=None)


def test_a_default_to_buy_insurance_matches_the_trials_difference():
    data = causaldata.social_insure.load_pandas().data
    W = data[["age", "agpop", "ricearea_2010", "disaster_prob", "male", "risk_averse", "literacy"]]
    model = fit_with_gaps("'literacy'", W, data.default, data.takeup_survey, groups=data.village)
    assert_agrees(model, by_village("takeup_survey ~ default", data, data.village), "default")
