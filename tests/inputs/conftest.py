"""A small healthy trial, and estimators that are cheap to fit to it."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from catehal import CATEEstimator, HALRegressor

# A strong penalty, without the option whose name differs between versions of scikit-learn.
SHRINK = FunctionTransformer(partial(np.multiply, 0.02**0.5), feature_names_out="one-to-one")


@pytest.fixture(scope="session")
def trial():
    """The effect is age / 25. `fit` takes other data by name, and otherwise the trial's own."""
    rng, n = np.random.default_rng(0), 240
    W = pd.DataFrame(
        {
            "age": rng.uniform(20, 70, n),
            "sex": rng.choice(["f", "m"], n),
            "site": rng.choice(["a", "b", "c"], n),
        }
    )
    A = pd.Series(rng.binomial(1, 0.5, n), name="arm")
    Y = pd.Series(W.age / 10 + A * W.age / 25 + rng.normal(size=n), name="score")

    def hal():
        return HALRegressor(n_knots=4, max_degree=1, cv=3, random_state=0)

    def fit(W=W, A=A, Y=Y, settings=None, **design):
        cheap = {
            "outcome_learner": LinearRegression(),
            "propensity_learner": make_pipeline(StandardScaler(), SHRINK, LogisticRegression()),
            "hal": hal(),
            "cv": 3,
            "random_state": 0,
        }
        return CATEEstimator(**cheap | (settings or {})).fit(W, A, Y, **design)

    model = fit()
    table = model.predict_interval(W)
    return SimpleNamespace(W=W, A=A, Y=Y, n=n, hal=hal, fit=fit, model=model, table=table)
