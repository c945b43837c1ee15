import cheap
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import expit
from sklearn.dummy import DummyRegressor

import catehal
from catehal import CatehalWarning
from catehal.outcomes import drop_out
from catehal.pseudo_outcome import scoring

N = 3000
rng = np.random.default_rng(0)
W, A = pd.DataFrame({"x": rng.uniform(-1, 1, N)}), rng.binomial(1, 0.5, N)
INTERIM = pd.Series(A + rng.normal(size=N), name="interim")
Y = (2 * W.x + INTERIM + rng.normal(scale=0.5, size=N)).rename("score")
BY_X = Y.where(rng.random(N) < expit(0.8 + 1.5 * W.x * (2 * A - 1)))
BY_INTERIM = Y.where(rng.random(N) < expit(1 + (INTERIM - A) * (2 * A - 1)))


def fit(y, auxiliary=None, **settings):
    model = cheap.estimator(missing_outcome="adjust", **settings)
    return model.fit(W, A, y, propensity=0.5, auxiliary=auxiliary)


def bias(model):
    return model.ate().estimate.iloc[0] - 1


def test_either_model_alone_removes_the_bias_of_complete_cases(monkeypatch):
    assert BY_X[A == 1].mean() - BY_X[A == 0].mean() > 1.5
    assert abs(bias(fit(BY_X, outcome_learner=DummyRegressor()))) < 0.1
    constant = lambda fold: {"observation": np.full((len(fold.test), 2), 0.7)}  # noqa: E731
    monkeypatch.setattr(drop_out, "observation_model", constant)
    monkeypatch.setattr(scoring, "undersmoothed_observation", lambda study, chance: chance)
    assert abs(bias(fit(BY_X))) < 0.12
    assert bias(fit(BY_X, outcome_learner=DummyRegressor())) > 0.4


def test_auxiliary_columns_remove_bias_and_are_not_adjusted_for(tmp_path):
    assert bias(fit(BY_INTERIM)) > 0.35
    model = fit(BY_INTERIM, INTERIM)
    assert abs(bias(model)) < 0.1  # adjusting for the interim value would leave no effect
    np.testing.assert_allclose(model.predict({"x": [-0.5, 0.5]}), 1, atol=0.2)
    model.save(tmp_path / "model")
    loaded = catehal.load(tmp_path / "model")
    assert loaded.missing_outcome == "adjust"
    assert_frame_equal(loaded.group_effects("x"), model.group_effects("x"))


def test_with_nothing_missing_the_result_is_the_ordinary_one():
    ordinary = cheap.estimator().fit(W, A, Y, propensity=0.5)
    assert_frame_equal(fit(Y, INTERIM).predict_interval(W[:5]), ordinary.predict_interval(W[:5]))


def test_labels_with_missing_values_are_a_binary_outcome():
    labels = pd.Series(np.where(Y > 1, "yes", "no")).where(BY_X.notna())
    risks = fit(labels).arm_means().estimate
    np.testing.assert_allclose(risks, (Y > 1).groupby(A).mean(), atol=0.04)


def test_people_who_are_never_observed_are_warned_of_and_widen_the_interval():
    with pytest.warns(CatehalWarning) as caught:
        model = fit(Y.where((W.x < 0.5) | (A == 0)))
    assert any("Tiny chances of being observed" in str(w.message) for w in caught)
    assert model.ate().std_error.iloc[0] > 1.5 * fit(Y).ate().std_error.iloc[0]


@pytest.mark.parametrize(
    ("settings", "given", "message"),
    [
        ({"missing_outcome": "refuse"}, {}, r"'score' has.*missing_outcome='adjust'.*at random"),
        ({"missing_outcome": "drop"}, {}, "not an option"),
        ({"missing_outcome": "refuse"}, {"Y": Y, "auxiliary": INTERIM}, "auxiliary serves only"),
        ({}, {"Y": Y.where(A == 0)}, r"treated arm \(A = 1\) has no observed outcome"),
        ({}, {"Y": Y * np.nan}, "missing in every row"),
        ({}, {"Y": BY_X.fillna(np.inf)}, "infinite"),
        ({}, {"auxiliary": W}, "'x' is in both"),
        ({}, {"auxiliary": ["interim"]}, "not names"),
        ({}, {"auxiliary": INTERIM[:10].to_numpy()}, "has 10 rows"),
        ({}, {"W": W.assign(lost=BY_X.isna())}, "'lost' is the indicator of a missing outcome"),
    ],
)
def test_bad_input_is_refused(settings, given, message):
    model = cheap.estimator(**{"missing_outcome": "adjust"} | settings)
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(**{"W": W, "A": A, "Y": BY_X} | given)
