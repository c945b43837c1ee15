"""The default Super Learner, whose held-out predictions need no refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression, Ridge

from catehal.inputs.covariates import learn_covariates
from catehal.inputs.folds import hold_out
from catehal.inputs.frames import as_table
from catehal.nuisance.learner import Training, fit_learner
from catehal.nuisance.library import Mean
from catehal.nuisance.models import default_learner
from catehal.nuisance.penalised import PenalisedGLM

N = 120
ROWS = np.arange(N)
rng = np.random.default_rng(0)
X, WEIGHTS = rng.normal(size=(N, 3)), rng.uniform(0.5, 2, N)
Y = X[:, 0] + rng.normal(size=N)
UNEVEN = rng.permutation(np.repeat(np.arange(15), np.arange(1, 16)))  # around the number of terms
CLUSTERINGS = pytest.mark.parametrize("clusters", [None, UNEVEN], ids=["rows", "clusters"])


def refitted(predict, clusters):
    labels = ROWS if clusters is None else clusters
    return np.array([predict(labels != labels[i])[i] for i in ROWS])


def standardised():
    centred = X - np.average(X, axis=0, weights=WEIGHTS)
    return centred / np.sqrt(np.average(centred**2, axis=0, weights=WEIGHTS))


@CLUSTERINGS
def test_least_squares_left_out_is_a_refit_without_the_cluster(clusters):
    z, ridge = standardised(), Ridge(0.1 * WEIGHTS.sum())
    expected = refitted(lambda k: ridge.fit(z[k], Y[k], WEIGHTS[k]).predict(z), clusters)
    model = PenalisedGLM("main", 0.1).fit(X, Y, WEIGHTS)
    assert_allclose(model.predict_left_out(X, Y, WEIGHTS, clusters, ROWS), expected, atol=1e-6)


@CLUSTERINGS
def test_an_arms_mean_left_out_is_that_of_its_other_clusters(clusters):
    arm = ROWS % 2

    def means(kept):
        return (np.bincount(arm, WEIGHTS * Y * kept) / np.bincount(arm, WEIGHTS * kept))[arm]

    model = Mean(2).fit(arm[:, None], Y, WEIGHTS)
    predicted = model.predict_left_out(arm[:, None], Y, WEIGHTS, clusters, ROWS)
    assert_allclose(predicted, refitted(means, clusters), atol=1e-8)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_logistic_regression_left_out_is_nearly_a_refit(n_classes):
    chances = softmax(X[:, :n_classes], axis=1)
    y = (np.random.default_rng(1).random((N, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    z, table = standardised(), np.eye(n_classes)[y]
    plain = LogisticRegression(C=1 / (0.01 * WEIGHTS.sum() * (n_classes - 1)))
    expected = refitted(lambda k: plain.fit(z[k], y[k], WEIGHTS[k]).predict_proba(z), UNEVEN)
    model = PenalisedGLM("main", 0.01, binary=True).fit(X, table, WEIGHTS)
    error = model.predict_left_out(X, table, WEIGHTS, UNEVEN, ROWS) - expected
    assert np.std(error) < 0.3 * np.std(model.predict(X) - expected)


def fitted(W, y, classify=False, clusters=None):
    covariates = learn_covariates(as_table(W, "W"), np.ones(len(y), dtype=bool)).without_raw()
    training = Training(covariates, y, np.ones(len(y)), clusters)
    return fit_learner(default_learner(len(y), classify), training, 0), covariates


def test_trees_get_the_weight_where_only_they_fit_and_none_on_a_line():
    rng = np.random.default_rng(2)
    W, noise = rng.normal(size=(1500, 4)), rng.normal(scale=0.5, size=1500)
    corner = 3.0 * (W[:, :3] > -0.3).all(axis=1)
    assert fitted(W, corner + noise)[0].model.weights_["xgboost"] > 0.8
    assert fitted(W, W[:, 0] + noise)[0].model.weights_["xgboost"] < 0.05


@pytest.mark.parametrize("width", [50, 250, 2000])
def test_choosing_among_many_noise_columns_does_not_flatter_any_learner(width):
    rng = np.random.default_rng(3)
    model = fitted(rng.normal(size=(200, width)), rng.normal(size=200))[0].model
    assert model.cv_risk_.min() > 0.85 * model.cv_risk_["mean"]


def test_screening_finds_the_columns_that_matter():
    rng = np.random.default_rng(4)
    W = rng.normal(size=(300, 1000))
    truth = 2 * W[:, 500] - 2 * W[:, 7]
    model, covariates = fitted(W, truth + rng.normal(size=300))
    assert np.std(model.mean(covariates) - truth) < 0.8  # a constant is off by 2.8


def test_a_treatment_of_whole_clusters_counts_once_for_each():
    rng = np.random.default_rng(5)
    W, clusters = rng.normal(size=(80, 4)), np.arange(800) // 10
    A = rng.binomial(1, expit(W[:, 0])).astype(float)
    once = PenalisedGLM("interactions", binary=True).fit(W, A)
    repeated = PenalisedGLM("interactions", binary=True).fit(
        W[clusters], A[clusters], None, clusters
    )
    assert_allclose(repeated.predict(W), once.predict(W), atol=1e-8)


@pytest.mark.parametrize("share", [0.03, 0.2, 0.5])
def test_a_hold_out_takes_its_share_of_each_stratum(share):
    strata = (np.arange(1000) < 100).astype(int)
    held_out = hold_out(1000, share, 0, strata)[1]
    assert_allclose(np.bincount(strata[held_out]), share * np.array([900, 100]), atol=1)
