import numpy as np
import plain
import pytest
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from catehal import CATEEstimator, CatehalWarning, HALRegressor
from catehal.inputs.folds import assign_folds

LIGHT = HALRegressor(n_knots=3, max_degree=1, cv=3)


def study(n, strength=1.0):
    rng = np.random.default_rng(0)
    W = rng.uniform(-1, 1, size=(n, 2))
    A = rng.binomial(1, expit(strength * W[:, 0]))
    return W, A, 3 * W[:, 0] + A * (1 + W[:, 1]) + rng.normal(size=n)


def fit(data, learners=(None, None), **options):
    given = {name: options.pop(name) for name in ("groups", "propensity") if name in options}
    options |= {"outcome_learner": learners[0], "propensity_learner": learners[1]}
    return CATEEstimator(hal=LIGHT, random_state=0, **options).fit(*data, **given)


def test_own_outcome_never_reaches_own_prediction():
    (W, A, Y), groups = study(200), np.arange(200) // 4
    changed = Y + 100 * (groups == 7)
    before, after = (
        fit((W, A, y), groups=groups, propensity=0.5, cv=3, n_repeats=2).outcome_predictions_
        for y in (Y, changed)
    )
    np.testing.assert_array_equal(before[groups == 7], after[groups == 7])
    assert np.mean(before != after) > 0.5


@pytest.mark.parametrize(
    ("outcome", "propensity", "is_right"),
    [
        (DummyRegressor(), LogisticRegression(), True),
        (LinearRegression(), DummyClassifier(), True),
        (DummyRegressor(), DummyClassifier(), False),
    ],
)
def test_one_right_nuisance_is_enough(outcome, propensity, is_right):
    model = fit(study(20_000), (outcome, propensity))
    errors = [
        model.ate().estimate.iloc[0] - 1,
        *(model.predict([[0, -0.5], [0, 0.5]]) - [0.5, 1.5]),
    ]
    assert (np.abs(errors) < 0.12).all() if is_right else errors[0] > 0.5


def test_pseudo_outcomes_are_aipw_with_a_known_propensity():
    W, A, Y = study(200)
    known = expit(W[:, 0])
    model = fit((W, A, Y), (LinearRegression(), None), propensity=known, n_repeats=2)
    np.testing.assert_array_equal(model.propensity_, known)
    expected = plain.aipw(A, Y, *model.outcome_predictions_.T, known)
    np.testing.assert_allclose(model.pseudo_outcomes_, expected)


def test_bounded_propensities_are_counted():
    data, learners = study(400, strength=3), (LinearRegression(), LogisticRegression())
    free = fit(data, learners, propensity_bounds=(0, 1)).propensity_
    n_outside = np.sum((free < 0.2) | (free > 0.9))
    with pytest.warns(CatehalWarning, match=f"{n_outside} rows of 400"):
        bounded = fit(data, learners, propensity_bounds=(0.2, 0.9)).propensity_
    np.testing.assert_array_equal(bounded, np.clip(free, 0.2, 0.9))


def test_precision_weights_do_not_change_the_estimand():
    """Weighting by g(1 - g) itself would give about 0.17 here, as g depends on a non-modifier."""
    rng = np.random.default_rng(0)
    W = np.column_stack([rng.uniform(size=20_000), rng.integers(2, size=20_000)])
    g = np.where(W[:, 1], 0.05, 0.5)
    A = rng.binomial(1, g)
    data = W, A, A * W[:, 1] + rng.normal(scale=0.3, size=len(A))
    model = fit(data, (LinearRegression(), None), propensity=g, effect_modifiers=[0])
    np.testing.assert_allclose(model.predict([[0.3], [0.7]]), 0.5, atol=0.05)


def test_folds_spread_a_small_arm_evenly():
    arm = (np.arange(103) < 11).astype(int)
    assert sorted(np.bincount(assign_folds(103, 5, 0, arm), arm)) == [2, 2, 2, 2, 3]


@pytest.mark.parametrize(
    ("n", "cluster_size", "learner", "n_folds"),
    [
        (400, 1, None, 2),
        (300, 1, None, 3),
        (200, 1, None, 5),
        (400, 4, None, 5),
        (400, 1, LinearRegression(), 5),
    ],
)
def test_folds_are_fewer_only_if_the_default_learners_lose_no_unit(
    monkeypatch, n, cluster_size, learner, n_folds
):
    monkeypatch.setattr("catehal.designs.plan.MAX_ROWS", 180)
    monkeypatch.setattr("catehal.designs.plan.MOST_HELD_OUT", 20)
    groups = np.arange(n) // cluster_size if cluster_size > 1 else None
    found = fit(study(n), (learner, None), groups=groups)
    assert found._analysis.record["cv"] == n_folds
    asked = fit(study(n), (learner, None), groups=groups, cv=n_folds)
    np.testing.assert_array_equal(found.outcome_predictions_, asked.outcome_predictions_)
