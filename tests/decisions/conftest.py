"""Small fitted models whose best rule is known."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from catehal import CATEEstimator, HALRegressor


def _fit(W, A, Y, options=None, **design):
    quick = {"outcome_learner": LinearRegression(), "hal": HALRegressor(n_knots=8, max_degree=1)}
    return CATEEstimator(random_state=0, **quick | (options or {})).fit(W, A, Y, **design)


@pytest.fixture(scope="session")
def fit():
    """Fit a model in a fraction of a second."""
    return _fit


@pytest.fixture(scope="session")
def trial():
    """The effect is (age - 50) / 15, and score is noise."""
    rng, n = np.random.default_rng(0), 1000
    W = pd.DataFrame({"age": rng.uniform(20, 80, n), "score": rng.normal(size=n)})
    A = pd.Series(rng.binomial(1, 0.5, n), name="drug")
    return W, A, pd.Series(A * (W.age - 50) / 15 + rng.normal(size=n), name="health")


@pytest.fixture(scope="session")
def model(trial):
    return _fit(*trial, propensity=0.5)


@pytest.fixture(scope="session")
def mirrored(trial):
    """The same trial, with an outcome of which less is better."""
    W, A, Y = trial
    return _fit(W, A, -Y.rename("pain"), propensity=0.5)


@pytest.fixture(scope="session")
def three_arms():
    """Arm a has the effect 2x and b has -2x - 1, in 40 weighted clusters."""
    rng, n = np.random.default_rng(1), 1200
    x, groups = rng.uniform(-1.5, 1.5, n), np.arange(n) % 40
    A = rng.choice(["none", "a", "b"], n)
    Y = (A == "a") * 2 * x - (A == "b") * (2 * x + 1) + rng.normal(size=40)[groups] / 2
    design = {"groups": groups, "sample_weight": rng.uniform(0.5, 2, n) * (np.arange(n) > 4)}
    propensity = dict.fromkeys(["none", "a", "b"], 1 / 3)
    return _fit(
        {"x": x}, A, Y + rng.normal(size=n), control="none", propensity=propensity, **design
    )
