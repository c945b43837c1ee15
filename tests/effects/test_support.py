"""Subgroups with little data of their own must not get a confident answer."""

import warnings

import cheap
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from catehal import CATEEstimator, CatehalWarning
from catehal.effects.average import averages
from catehal.effects.sandwich import Linear, linear_contrasts
from catehal.inputs.sampling import Sampling
from catehal.pseudo_outcome.moment import Ratio
from catehal.runtime.tally import OneBlock

N = 600
rng = np.random.default_rng(0)
X, A, NOISE = rng.uniform(size=N), rng.integers(2, size=N), rng.normal(size=N)
INSIDE, OUTSIDE = {"x": 0.5, "z": True}, {"x": 0.5, "z": False}


def fit(z, A=A, Y=NOISE, modifiers=None, **given):
    model = CATEEstimator(outcome_learner=LinearRegression(), effect_modifiers=modifiers)
    W = pd.DataFrame({"x": X, "z": z})
    return model.set_params(random_state=0).fit(W, A, Y, propensity=0.5, **given)


def errors_of_z(model):
    return [
        model.predict_interval(INSIDE).std_error.iloc[0],
        model.contrast(INSIDE, OUTSIDE).std_error.iloc[0],
        model.linear_projection("z").std_error.iloc[1],
    ]


def test_a_level_with_no_treated_row_is_named_flagged_and_wide():
    z = np.arange(N) < 20
    with pytest.warns(CatehalWarning, match=r"Poor overlap: 'z' = True has no treated row \(of 20"):
        model = fit(z, A * ~z)
    assert model.predict_interval([INSIDE, OUTSIDE]).thin_data.tolist() == [True, False]
    with pytest.warns(CatehalWarning, match="lean on the outcome model"):
        assert min(errors_of_z(model)) > 0.95  # the noise of one row


def test_a_stretch_with_no_treated_row_is_too():
    with pytest.warns(CatehalWarning, match=r"Poor overlap: 'x' from 0\.[45]"):
        model = fit(np.arange(N) % 2 == 0, A * (np.abs(X - 0.5) > 0.1))
    curve = model.effect_curve("x", at=[0.2, 0.5])
    assert curve.thin_data.tolist() == [False, True]
    assert curve.std_error.iloc[0] < 0.3 < 0.95 < curve.std_error.iloc[1]


def test_a_group_with_no_events_gets_agresti_and_caffos_error():
    z = np.arange(N) < 60
    model = fit(z, Y=(NOISE > 0.5) & ~z)
    sizes = np.bincount(A[z])
    shares = 1 / (sizes + 2)
    expected = np.sqrt(np.sum(shares * (1 - shares) / sizes))
    assert model.group_effects("z").std_error[True] >= expected * (1 - 1e-9)
    assert min(errors_of_z(model)) >= expected * (1 - 1e-9)


def test_a_few_rows_that_happen_to_agree_get_the_studys_noise():
    z = np.arange(N) < 12
    model = fit(z, np.where(z, np.arange(N) % 2, A), NOISE * ~z)
    expected = np.sqrt(1 / 6 + 1 / 6)
    assert model.group_effects("z").std_error[True] == pytest.approx(expected, rel=0.05)
    assert min(errors_of_z(model)) > 0.95 * expected


def test_a_level_in_two_clusters_gets_the_clusters_noise():
    cluster = np.arange(N) // 15
    z, shocks = cluster < 2, np.random.default_rng(1).normal(size=40)
    model = fit(z, cluster % 2, NOISE + shocks[cluster] * ~z, groups=cluster)
    assert model.predict_interval(INSIDE).std_error.iloc[0] > np.sqrt(2) * shocks.std() * 0.9


def test_a_contrast_in_a_column_that_is_no_modifier_is_pointed_out():
    model = fit(np.arange(N) % 2 == 0, modifiers="x")
    with pytest.warns(CatehalWarning, match="differ in 'z'.*zero by construction"):
        model.contrast(INSIDE, OUTSIDE)


def test_a_few_heavy_weights_give_few_degrees_of_freedom():
    with pytest.warns(CatehalWarning, match="weights"):
        model = fit(np.arange(N) % 2 == 0, sample_weight=np.where(np.arange(N) < 4, 500, 1))
    row = model.predict_interval(INSIDE).iloc[0]
    assert (row.upper - row.estimate) / row.std_error > 2.3


def test_cluster_variance_is_cr2_and_two_large_clusters_leave_few_degrees_of_freedom():
    cluster = np.repeat(np.arange(22), [250, 250, *[5] * 20])
    design = np.column_stack([np.ones(N), X])
    solver = np.linalg.pinv(design)
    hat, expected = design @ solver, np.zeros(2)
    residuals = NOISE - hat @ NOISE
    for c in range(22):
        own = cluster == c
        values, axes = np.linalg.eigh(np.eye(own.sum()) - hat[np.ix_(own, own)])
        expected += (solver[:, own] @ axes / np.sqrt(values) @ axes.T @ residuals[own]) ** 2
    ones = np.ones(N)
    rows = Linear(design, Ratio(NOISE, ones, ones), Sampling(ones, cluster))
    _, variance, dof = linear_contrasts(OneBlock(rows), np.eye(2))
    np.testing.assert_allclose(variance, expected)
    assert dof.max() < 3


def test_a_stretch_with_one_treated_row_is_flagged_and_wide():
    treated = A * (X < 0.88)
    treated[X.argmax()] = 1
    model = fit(np.arange(N) % 2 == 0, treated)
    rows = [{"x": x, "z": True} for x in (0.3, 0.97)]
    table, contrast = model.predict_interval(rows), model.contrast(rows[0], rows[1])
    assert table.thin_data.tolist() == [False, True]
    assert table.std_error.iloc[0] < 0.3 < 0.95 < table.std_error.iloc[1]
    assert contrast.thin_data.iloc[0]
    assert contrast.std_error.iloc[0] > 0.95


def test_thin_data_is_found_along_a_combination_of_covariates():
    rng = np.random.default_rng(2)
    W = rng.normal(size=(N, 6))
    chance = 1 / (1 + np.exp(0.5 - 0.9 * W.sum(axis=1)))
    model = CATEEstimator(outcome_learner=LinearRegression(), random_state=0)
    with warnings.catch_warnings(action="ignore", category=CatehalWarning):
        model.fit(W, rng.binomial(1, chance), NOISE, propensity=chance)
    table = model.predict_interval(np.outer([0, -0.8], np.ones(6)))
    assert table.thin_data.tolist() == [False, True]


@pytest.mark.filterwarnings("ignore::catehal.CatehalWarning")
def test_a_curve_that_averages_over_untreated_rows_allows_for_the_outcome_model():
    W = np.random.default_rng(3).uniform(size=(4000, 2))
    treated = (W[:, 1] < 0.3) & (np.arange(4000) % 2 == 0)
    Y = np.random.default_rng(4).normal(size=4000) + treated * (W[:, 1] > 0.3)
    model = CATEEstimator(outcome_learner=LinearRegression(), cv=2, random_state=0)
    curve = model.fit(W, treated, Y).effect_curve(0, at=[0.2, 0.8])
    assert (curve.std_error > 0.8 * model.ate().std_error.iloc[0]).all()
    assert (curve.upper > 0.7).all()  # the effect in the rows that were never treated is one


@pytest.mark.filterwarnings("ignore:Poor overlap|The propensity learner")
@pytest.mark.parametrize("steepness", [6, 20])  # the unreached part is worth several rows, or none
def test_the_allowance_for_truncation_is_that_of_a_plain_implementation(steepness):
    rng = np.random.default_rng(1)
    arm = rng.binomial(1, 1 / (1 + np.exp(steepness * (0.5 - X))))
    weights, Y = rng.uniform(1, 3, N), X + NOISE * (1 + arm)
    model = cheap.estimator(propensity_bounds=(0.15, 0.85)).fit(X, arm, Y, sample_weight=weights)
    untruncated, expected = model._analysis.scores.truncation.untruncated, 0
    for a, truncated in enumerate([1 - model.propensity_, model.propensity_]):
        residuals = (Y - model.outcome_predictions_[:, a])[arm == a]
        noise = np.average(residuals**2, weights=weights[arm == a])
        unreached = weights * np.maximum(1 - untruncated[:, a] / truncated, 0)
        worth = unreached.sum() ** 2 / np.sum(unreached**2 / untruncated[:, a])
        assert (worth > 1) == (steepness == 6)
        expected += noise * (unreached.sum() / weights.sum()) ** 2 / max(worth, 1)
    assert averages(model._analysis).means.allowance[0] == pytest.approx(expected)
