import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.preprocessing import StandardScaler

from catehal import CATEEstimator
from catehal.hal.basis.factors import Factor
from catehal.hal.basis.functions import Basis
from catehal.hal.basis.guides import effect_guide, learn_guides, ridge_slopes
from catehal.hal.sample import Sample


@pytest.mark.parametrize("d", [3, 90])
def test_guides_follow_a_ridge_regression_whether_rows_or_columns_are_more(d):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(d, 121))
    target = np.exp(2 * x[0]) + rng.exponential(size=121)
    guides = learn_guides(Sample(x, target, np.ones(121)), target, target[None])
    hinges = np.maximum(x - x.mean(axis=1, keepdims=True), 0)
    columns = StandardScaler().fit_transform(np.vstack([x, hinges]).T)
    expected = Ridge(alpha=2 * d).fit(columns, target).predict(columns)
    hinge = np.maximum(expected - np.median(expected) - np.log(2), 0)
    assert hinge.any()
    prognosis = (expected - expected.min()) / np.ptp(expected)
    np.testing.assert_allclose(guides.extend(x)[d:], [prognosis, hinge], atol=1e-8)


def test_the_effects_guide_is_a_ridge_on_the_lines_of_the_features_in_the_fit():
    x = np.random.default_rng(0).uniform(size=(4, 200))
    hinges = np.array([Factor(j, 1, 0.5, np.inf, 0.5, 1) for j in range(4)])
    terms, sample = Basis(hinges, np.arange(4)[:, None]), Sample(x, x[0], np.ones(200))
    coef = np.array([2.0, 0, -1, 0])
    columns = StandardScaler().fit_transform(x[[0, 2]].T)
    index = Ridge(alpha=2).fit(columns, coef @ np.maximum(x - 0.5, 0)).predict(columns)
    guide = effect_guide(terms, coef, sample)
    np.testing.assert_allclose(guide.extend(x)[4], (index.max() - index) / np.ptp(index), atol=1e-8)
    assert guide.is_effect.tolist() == [True]
    assert len(effect_guide(terms, np.eye(4)[0], sample).slopes) == 0


@pytest.mark.parametrize("seed", range(6))
def test_a_row_alone_gets_its_answer_in_a_batch_where_many_rows_tie(seed):
    rng = np.random.default_rng(seed)
    level, A = rng.integers(3, size=1200), rng.integers(2, size=1200)
    W = pd.DataFrame({"region": np.array(["north", "south", "west"])[level]})
    Y = level + A * np.array([2, 1, -1])[level] + rng.normal(size=1200)
    model = CATEEstimator(outcome_learner=LinearRegression(), random_state=0)
    batch = model.fit(W, A, Y, propensity=0.5).predict_interval(W)
    for row in W.drop_duplicates().index:
        alone = model.predict_interval(W.loc[[row]])
        np.testing.assert_allclose(alone.iloc[:, :4], batch.loc[[row]].iloc[:, :4], atol=1e-9)


@pytest.mark.parametrize("n", [12, 200])
def test_slopes_are_a_ridge_on_standardised_lines_and_hinges(n):
    rng = np.random.default_rng(0)
    x = np.vstack([rng.uniform(size=(6, n)), [rng.permutation(n) < n / 3 for _ in range(5)]])
    knots, targets = x.mean(axis=1), rng.normal(size=(2, n))
    targets -= targets.mean(axis=1, keepdims=True)
    columns = np.vstack([x, np.maximum(x - knots[:, None], 0)]).T
    scales = columns.std(axis=0)
    expected = Ridge(alpha=22).fit(columns / scales, targets.T).coef_ / scales
    np.testing.assert_allclose(ridge_slopes(x, knots, targets), expected, atol=1e-9)
