import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from catehal import CATEEstimator


def make_rows(n=2400, seed=0):
    """Sorted by the covariates, so that no partition is like the whole. The effect is 1 + x."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=n), "region": rng.choice(["e", "n", "w"], n)})
    rows = rows.sort_values(["region", "x"], ignore_index=True)
    rows["a"] = rng.binomial(1, expit(0.5 * rows.x))
    rows["y"] = rows.x + rows.a * (1 + rows.x) + rng.normal(size=n)
    rows["ill"] = rng.binomial(1, 0.4 - 0.2 * rows.a)
    rows["weight"] = rng.uniform(1, 2, n) * np.where(rows.region == "w", 300, 100)
    rows["village"] = rng.integers(300, size=n)
    rows["band"] = rng.choice(["p", "q"], n)
    return rows


def cheap(**options):
    learners = {"outcome_learner": LinearRegression(), "propensity_learner": LogisticRegression()}
    return CATEEstimator(**learners | {"cv": 2, "random_state": 0} | options)


def fit_frame(data, y="y", model=None, block_rows=800, covariates=("x", "region"), **arguments):
    """Arguments that name a column are taken from the frame."""
    data = dd.from_pandas(data, 4) if isinstance(data, pd.DataFrame) else data
    for name in "sample_weight", "groups", "event":
        if name in arguments:
            arguments[name] = data[arguments[name]]
    with dask.config.set({"catehal.block_rows": block_rows}):
        return (model or cheap()).fit(data[list(covariates)], data["a"], data[y], **arguments)


@pytest.fixture(scope="session")
def rows():
    return make_rows()


@pytest.fixture(scope="session")
def fit():
    return fit_frame


@pytest.fixture(scope="session")
def estimator():
    return cheap


@pytest.fixture(scope="session")
def plain(rows):
    return fit_frame(rows)
