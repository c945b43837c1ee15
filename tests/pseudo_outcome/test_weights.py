import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import chi2
from sklearn.linear_model import LinearRegression, LogisticRegression

from catehal import CATEEstimator


def fit(W, A, Y, **given):
    learners = {"outcome_learner": LinearRegression(), "propensity_learner": LogisticRegression()}
    return CATEEstimator(**learners, random_state=0).fit(W, A, Y, **given)


def test_weights_are_close_to_those_from_the_true_chances_and_variances():
    rng = np.random.default_rng(0)
    W = rng.uniform(-1, 1, (4000, 2))
    chance, variance = expit(2.5 * W[:, 0]), np.exp(W[:, 1])
    A = rng.binomial(1, chance)
    weights = fit(W, A, A + rng.normal(0, np.sqrt(variance))).hal_._fit.sample.weights
    squares = np.outer(variance, chi2.ppf(np.linspace(0.005, 0.995, 100), 1))
    log_noise = np.log(squares + variance.mean() / 2).mean(axis=1)
    expected = np.log(chance * (1 - chance)) - log_noise
    assert np.std(np.log(weights) - expected) < 0.25 * np.std(expected)


@pytest.mark.filterwarnings("ignore::catehal.CatehalWarning")
def test_hospitals_that_treat_few_count_as_much_as_the_others():
    rng, hospital = np.random.default_rng(0), np.arange(6000) // 60
    W = np.column_stack([rng.normal(size=100)[hospital], rng.normal(size=6000)])
    effect = np.where(hospital % 2, 1, -1)
    A = rng.binomial(1, np.where(effect > 0, 0.5, 0.1))
    model = fit(W, A, A * effect + rng.normal(size=6000), groups=hospital)
    table = model.predict_interval(W)
    assert abs(table.estimate.mean()) < 0.15  # weights that knew the hospital would give 0.47
    assert np.mean((table.lower < 0) & (table.upper > 0)) > 0.9
