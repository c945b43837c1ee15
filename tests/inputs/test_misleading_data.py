"""Data and learners that would give a confident wrong number."""

from dataclasses import replace

import cheap
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from xgboost import XGBClassifier

from catehal import CatehalWarning
from catehal.inputs.duplicates import duplicate_notices
from catehal.inputs.study import read_study
from catehal.nuisance.calibration import recalibrate

N = 1000
rng = np.random.default_rng(0)
W = pd.DataFrame(rng.normal(size=(N, 3)), columns=["x", "y", "z"])
A, NOISE = rng.binomial(1, 0.5, N), rng.normal(size=N)
Y = W.x + A + NOISE


def test_balanced_class_weights_do_not_narrow_the_interval():
    rare = (np.arange(N) % 11 == 0).astype(int)
    model = cheap.estimator(propensity_learner=LogisticRegression(class_weight="balanced"))
    with pytest.warns(CatehalWarning, match="LogisticRegression.*recalibrated"):
        model.fit(W, rare, W.x + NOISE)
    least = np.sqrt(1 / rare.sum() + 1 / (N - rare.sum()))
    assert model.ate().std_error.iloc[0] == pytest.approx(least, rel=0.15)


def test_an_overfitting_propensity_learner_is_named_and_overlap_is_not_blamed():
    with pytest.warns(CatehalWarning, match="XGBClassifier does worse than a constant") as caught:
        model = cheap.estimator(propensity_learner=XGBClassifier()).fit(W, A, Y)
    assert len(caught) == 1
    assert model.ate().std_error.iloc[0] == pytest.approx(np.sqrt(4 / N), rel=0.1)


def test_recalibration_is_logistic_regression_on_the_logit():
    linear = 2 * W.x.to_numpy()
    treated = np.random.default_rng(1).binomial(1, expit(0.3 * linear - 1))
    site = np.arange(N) % 7
    predicted = np.c_[expit(-linear), expit(linear)]
    for factors, X in ([], linear[:, None]), ([site], np.c_[linear, np.eye(7)[site]]):
        expected = LogisticRegression(C=1e12, tol=1e-10).fit(X, treated).predict_proba(X)
        found = recalibrate(predicted, treated, np.ones(N), factors)
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("labels", [(0, 1), ("placebo", "drug")])
def test_a_frozen_propensity_follows_its_own_labels(labels):
    arm = np.array(labels)[np.random.default_rng(1).binomial(1, expit(0.6 * W.x))]
    frozen = LogisticRegression().fit(W, arm)
    model = cheap.estimator(propensity_learner=FrozenEstimator(frozen))
    expected = frozen.predict_proba(W)[:, 0]
    np.testing.assert_allclose(
        model.fit(W, arm, Y, treated=frozen.classes_[0]).propensity_, expected
    )


@pytest.mark.parametrize(
    ("covariates", "outcome"),
    [(W, Y), (W, Y > 0), (W > 0, Y), (W.round(1)[["x"]], Y.round(1))],
    ids=["continuous", "binary outcome", "binary covariates", "rounded"],
)
def test_an_oversampled_arm_is_warned_of_unless_the_copies_are_clusters(covariates, outcome):
    few = np.flatnonzero(A)[:100]
    rows = np.append(np.flatnonzero(A == 0), np.random.default_rng(0).choice(few, 500))
    data = covariates.to_numpy()[rows], A[rows], outcome.to_numpy()[rows]
    with pytest.warns(CatehalWarning, match="Duplicated rows"):
        cheap.estimator().fit(*data, propensity=0.5)
    cheap.estimator().fit(*data, propensity=0.5, groups=rows)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    st.integers(0, 10_000),
    st.sampled_from([100, 1000, 5000]),
    st.integers(1, 5),
    st.sampled_from([2, 3, 10, 50]),
    st.sampled_from([0.3, 1, 3]),
    st.sampled_from(["binary", "whole", "tenths", "top-coded"]),
)
def test_discrete_data_is_not_taken_for_duplicates(seed, n, d, n_values, strength, kind):
    rng = np.random.default_rng(seed)
    X = rng.integers(n_values, size=(n, d))
    mean = strength * (X.sum(axis=1) - X.sum(axis=1).mean()) / X.sum(axis=1).std()
    y = mean + rng.normal(size=n)
    y = {"binary": y > 1, "whole": y.round(), "tenths": y.round(1), "top-coded": y.clip(-1, 1)}[
        kind
    ]
    study = read_study(X, np.arange(n) % 2, rng.normal(size=n))
    assert duplicate_notices(replace(study, Y=y * 1.0), mean) == []


def test_codes_in_the_outcome_are_warned_of_and_left_as_they_are():
    grams = (3000 + 500 * Y[:189]).mask(np.arange(189) < 8, 99999).rename("birth weight")
    with pytest.warns(CatehalWarning, match=r"'birth weight' has 99999 \(8 such rows\)"):
        model = cheap.estimator().fit(W[:189], A[:189], grams, propensity=0.5)
    assert model.ate().std_error.iloc[0] > 2000


def test_an_interval_allows_for_what_rests_on_the_outcome_model():
    """Past x = 0 nobody is treated, and the effect is not what a line through the rest says."""
    arm = A * (W.x < 0)
    with pytest.warns(CatehalWarning, match="Poor overlap"):
        model = cheap.estimator(propensity_learner=None).fit(W, arm, arm * W.x.abs() + NOISE)
    everyone, treated = model.ate().iloc[0], model.ate("treated").iloc[0]
    assert everyone.estimate < 0.3
    assert everyone.upper > 0.5
    assert treated.std_error < 0.12


def test_controls_who_are_like_none_of_the_treated_do_not_move_their_effect():
    arm = np.random.default_rng(1).binomial(1, expit(4 * W.x - 5))
    found = []
    for shift in 0, 100:
        model = cheap.estimator(outcome_learner=DummyRegressor(strategy="median"))
        with pytest.warns(CatehalWarning):
            model.fit(W, arm, np.where(W.x < -1.5, 5 + shift, NOISE))
        found.append(model.ate("treated").estimate.iloc[0])
    assert found[1] == pytest.approx(found[0], abs=0.01)


def test_rows_of_zero_weight_shape_no_group():
    weights = np.append(np.zeros(2), np.ones(N - 2))
    odd = W.assign(x=np.append([9, np.nan], W.x[2:]), few=np.append([7, 8], np.arange(2, N) % 2))
    with_them = cheap.estimator().fit(odd, A, Y, sample_weight=weights, propensity=0.5)
    without = cheap.estimator().fit(odd[2:], A[2:], Y[2:], propensity=0.5)
    for by in "x", "few":
        pd.testing.assert_frame_equal(with_them.group_effects(by), without.group_effects(by))
