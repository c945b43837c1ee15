"""An estimator that is quick to fit, for tests of what comes after the learners."""

from sklearn.linear_model import LinearRegression, LogisticRegression

from catehal import CATEEstimator, HALRegressor


def estimator(**settings):
    defaults = {
        "outcome_learner": LinearRegression(),
        "propensity_learner": LogisticRegression(),
        "hal": HALRegressor(n_knots=3, max_degree=1, cv=3),
        "cv": 3,
        "random_state": 0,
    }
    return CATEEstimator(**defaults | settings)
