"""The default learners, with several arms and several classes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import StandardScaler

from catehal import SuperLearnerClassifier
from catehal.nuisance import ridge
from catehal.nuisance.boosting import BoostedTrees
from catehal.nuisance.library import default_learners
from catehal.nuisance.penalised import PenalisedGLM

N = 1500
W = np.random.default_rng(0).normal(size=(N, 3))
NAMES = ["mean", "glm", "ridge", "splines", "xgboost"]


def draw_classes(probabilities):
    return (np.random.default_rng(1).random((N, 1)) > probabilities.cumsum(axis=1)).sum(axis=1)


def with_arm(arm):
    return np.column_stack([W, np.broadcast_to(arm, N)])


def outcome(arm):
    return W[:, 1] + arm % 2 + (arm % 3 - 1) * W[:, 0]


def by_arm(name, A, Y, n_arms):
    learner = dict(default_learners(N, False, n_arms))[name].fit(with_arm(A), Y)
    return np.array([learner.predict(with_arm(arm)) for arm in range(n_arms)])


@pytest.mark.parametrize("name", NAMES)
def test_the_order_of_the_treated_arms_does_not_matter(name):
    rng = np.random.default_rng(2)
    A, renamed = rng.integers(4, size=N), np.array([0, 3, 1, 2])
    Y = outcome(A) + rng.normal(size=N)
    assert_allclose(by_arm(name, renamed[A], Y, 4)[renamed], by_arm(name, A, Y, 4), atol=1e-5)


@pytest.mark.parametrize(("name", "n_arms"), [("ridge", 20), ("splines", 20), ("xgboost", 3)])
def test_one_model_learns_each_arms_own_slope(name, n_arms):
    rng = np.random.default_rng(2)
    A = rng.integers(n_arms, size=N)
    found = by_arm(name, A, outcome(A) + rng.normal(scale=0.5, size=N), n_arms)
    error = found - [outcome(arm) for arm in range(n_arms)]
    assert np.sqrt(np.mean(error**2)) < 0.3  # one slope for all arms is off by 0.8


@pytest.mark.parametrize("n_classes", [2, 3, 8])
def test_the_glm_is_multinomial_logistic_regression(n_classes):
    rng = np.random.default_rng(3)
    logits = W @ rng.normal(scale=0.7, size=(3, n_classes)) + np.linspace(0, 2, n_classes)
    y = draw_classes(softmax(logits, axis=1))
    found = dict(default_learners(N, True))["glm"].fit(W, y).predict_proba(W)
    penalty = 1e-4 * N * (1 if n_classes == 2 else 2)
    z = (W - W.mean(axis=0)) / W.std(axis=0)
    expected = LogisticRegression(C=1 / penalty, tol=1e-10).fit(z, y).predict_proba(z)
    assert_allclose(found, expected, atol=1e-3)


def test_the_default_classifier_learns_three_curved_probabilities():
    truth = softmax(np.column_stack([0 * W[:, 0], W[:, 0] ** 2 - 1, np.sin(2 * W[:, 1])]), axis=1)
    model = SuperLearnerClassifier(cv=2, random_state=0).fit(W, draw_classes(truth))
    straight = LogisticRegression().fit(W, draw_classes(truth))
    errors = [np.std(own.predict_proba(W) - truth) for own in (model, straight)]
    assert errors[0] < errors[1] / 2
    assert model.cv_risk_["xgboost"] < model.cv_risk_["glm"] - 0.05


def test_logistic_regression_takes_probabilities_as_its_outcome():
    risk = expit(W[:, 0] - 1)
    assert_allclose(
        PenalisedGLM("main", 1e-8, binary=True).fit(W, risk).predict(W), risk, atol=1e-6
    )


@pytest.mark.parametrize("binary", [False, True])
def test_dropping_the_useless_terms_costs_no_accuracy(binary, monkeypatch):
    rng = np.random.default_rng(4)
    X = np.column_stack([W, rng.normal(size=(N, 20))])
    truth = expit(2 * W[:, 0] - W[:, 1] * W[:, 2] - 2)
    y = rng.binomial(1, truth).astype(float)
    pruned = PenalisedGLM("splines", binary=binary).fit(X, y)
    monkeypatch.setattr(ridge, "_NEGLIGIBLE", -1.0)
    whole = PenalisedGLM("splines", binary=binary).fit(X, y)
    assert np.count_nonzero(pruned.coef_) < np.count_nonzero(whole.coef_)
    assert np.std(pruned.predict(X) - truth) < 1.05 * np.std(whole.predict(X) - truth)


def test_least_squares_with_a_fixed_penalty_is_weighted_ridge_regression():
    y, weights = outcome(0) + W[:, 2] ** 2, np.exp(W[:, 1] / 2)
    z = StandardScaler().fit(W, sample_weight=weights).transform(W)
    expected = Ridge(0.3 * weights.sum()).fit(z, y, weights).predict(z)
    assert_allclose(PenalisedGLM("main", 0.3).fit(W, y, weights).predict(W), expected, atol=1e-7)


def rare_marker(seed):
    rng = np.random.default_rng(seed)
    x, marker, A = rng.normal(size=2000), rng.random(2000) < 0.04, rng.integers(2, size=2000)
    y = rng.binomial(1, expit(0.8 * x - 4.5 + (4 - 1.2 * A) * marker))
    return np.column_stack([x, marker, A]), y.astype(float)


@pytest.mark.parametrize("seed", range(5))
def test_logistic_regression_converges_for_the_carriers_of_a_rare_marker(seed):
    X, y = rare_marker(seed)
    expected = LogisticRegression(C=1e8, tol=1e-10, max_iter=1000).fit(X, y).predict_proba(X)
    fitted = PenalisedGLM("main", 1e-9, 2, binary=True).fit(X, y)
    assert_allclose(fitted.predict(X), expected[:, 1], atol=0.005)


@pytest.mark.parametrize("terms", ["interactions", "splines"])
def test_learned_penalties_give_a_rare_markers_carriers_their_risk(terms):
    fits = [PenalisedGLM(terms, None, 2, binary=True).fit(*rare_marker(seed)) for seed in range(20)]
    risks = [fit.predict(np.array([[0.0, 1, 0]]))[0] for fit in fits]
    assert max(risks) < 0.6
    assert np.mean(risks) == pytest.approx(expit(-0.5), abs=0.07)


def test_trees_on_many_ordered_rows_find_a_rare_level_and_an_alternating_arm():
    rng, n = np.random.default_rng(0), 45_000
    X = np.column_stack([np.linspace(0, 1, n), np.arange(n) >= n - 400, np.arange(n) % 2])
    truth = 2 * (X[:, 0] > 0.8) + 3 * X[:, 1] + X[:, 2]
    trees = BoostedTrees(n_arms=2, random_state=0).fit(X, truth + rng.normal(size=n))
    errors = trees.predict(X) - truth
    assert np.sqrt(np.mean(errors**2)) < 0.15
    assert abs(errors[-400:].mean()) < 0.2


def test_a_regression_is_the_same_however_its_rows_are_cut(monkeypatch):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(700, 3)), rng.uniform(1, 2, size=700)
    y = rng.binomial(1, 1 / (1 + np.exp(-X[:, 0] * X[:, 1]))).astype(float)
    whole = PenalisedGLM("splines", binary=True).fit(X, y, weights).predict(X)
    monkeypatch.setattr("catehal.nuisance.features._ROWS", 111)
    monkeypatch.setattr("catehal.runtime.arrays.CHUNK_CELLS", 1)
    cut = PenalisedGLM("splines", binary=True).fit(X, y, weights).predict(X)
    np.testing.assert_allclose(cut, whole, rtol=1e-8)
