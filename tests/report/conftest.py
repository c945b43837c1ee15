"""A few small fits, shared by all the tests of reporting."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from catehal import CATEEstimator, CatehalWarning


def fit(W, A, Y, modifiers=None, settings=None, **design):
    """Linear learners keep it quick. The fit's data and warnings are kept beside the model."""
    model = CATEEstimator(
        outcome_learner=LinearRegression(),
        propensity_learner=LogisticRegression(max_iter=1_000),
        effect_modifiers=modifiers,
        random_state=0,
        **settings or {},
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CatehalWarning)
        model.fit(W, A, Y, **design)
    notices = [str(own.message) for own in caught if own.category is CatehalWarning]
    return SimpleNamespace(model=model, W=W, A=A, Y=Y, notices=notices, **design)


@pytest.fixture(scope="session", name="fit")
def fit_fixture():
    return fit


@pytest.fixture(scope="session")
def survey():
    """Confounded, weighted and clustered. The effect rises with age, which bounds `tenure`."""
    rng, n = np.random.default_rng(0), 900
    age = rng.uniform(20, 70, n)
    W = pd.DataFrame(
        {
            "age": age,
            "tenure": rng.uniform(0, age - 18),
            "region": rng.choice(["east", "north", "west"], n),
            "score": rng.normal(size=n),
        }
    ).set_axis([f"id{i}" for i in range(n)])
    treated = rng.uniform(size=n) < expit(0.8 * W["score"])
    A = treated.map({True: "drug", False: "placebo"}).rename("arm")
    Y = (treated * (age - 35) / 8 + W["score"] + rng.normal(size=n)).rename("pain")
    weights = rng.uniform(0.5, 2, n) * (np.arange(n) % 10 > 0)
    Y.iloc[10] = 1e4  # of zero weight, so it must show nowhere
    design = {"treated": "drug", "sample_weight": weights, "groups": rng.integers(0, 90, n)}
    return fit(W, A, Y, ["age", "tenure", "region"], **design)


@pytest.fixture(scope="session")
def trial():
    """Arrays with no names, one modifier, a binary outcome and a constant effect."""
    rng, n = np.random.default_rng(1), 400
    W, A = rng.uniform(size=(n, 2)), rng.binomial(1, 0.75, n)
    return fit(W, A, rng.binomial(1, 0.3 + 0.25 * A), [0], propensity=0.75)


@pytest.fixture(scope="session")
def awkward():
    """Names that mean something to HTML or matplotlib; dates, gaps, a wild value, many levels."""
    rng, n = np.random.default_rng(2), 600
    sites = [f"the clinic number {k} of the northern district" for k in range(16)]
    W = pd.DataFrame(
        {
            "<script>alert(1)</script>": rng.choice(["$a$", "_b", "<i>&amp;", "年齢", None], n),
            "_$\\frac{$ возраст 年齢": rng.uniform(20, 70, n),
            "day\x1b[31m": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(n), "D"),
            "long" * 40: rng.choice(sites, n),
        }
    )
    W.iloc[:20, 1], W.iloc[20, 1] = np.nan, 99_999
    A = pd.Series(rng.choice(["$new$", "_old"], n), name="<b>arm")
    Y = (A == "$new$") * (3 * (W.iloc[:, 0] == "_b") + np.arange(n) / 150) + rng.normal(size=n)
    return fit(W, A, Y.rename("</title>$y^$"), treated="$new$")


@pytest.fixture(scope="session")
def report_of(tmp_path_factory):
    """The path of a fit's report. Making it must raise no warning of any kind."""
    paths = {}

    def write(study):
        if study.model not in paths:
            paths[study.model] = tmp_path_factory.mktemp("report") / "report.html"
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                study.model.report(paths[study.model])
        return paths[study.model]

    return write


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()
