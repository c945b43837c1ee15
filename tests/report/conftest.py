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
from catehal.hal.inference.intervals import Request
from catehal.report.page import make_report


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
    """Names that mean something to HTML or matplotlib; dates, missing values, an outlier."""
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
def arms():
    """Three confounded arms in named schools. Only "high" cuts the risk, and only where x > 0."""
    rng, n = np.random.default_rng(3), 900
    W = pd.DataFrame({"x": rng.normal(size=n), "sex": rng.choice(["f", "m"], n)})
    chosen = (np.outer(W["x"], [0, 0.5, -0.5]) + rng.gumbel(size=(n, 3))).argmax(axis=1)
    A = pd.Series(np.array(["none", "low", "high"])[chosen], name="dose")
    Y = pd.Series(rng.binomial(1, 0.6 - 0.5 * (A == "high") * (W["x"] > 0)), name="relapse")
    schools = pd.Series(rng.integers(0, 60, n) * 7 + 100, name="school")
    design = {"control": "none", "groups": schools, "sample_weight": rng.uniform(0.5, 2, n)}
    return fit(W, A, Y, **design)


@pytest.fixture(scope="session")
def follow_up():
    """Survival in whole months, so that events and censoring tie."""
    rng, n = np.random.default_rng(4), 300
    W, A = pd.DataFrame({"x": rng.normal(size=n)}), rng.binomial(1, 0.5, n)
    death, end = np.ceil(rng.exponential(8 + 6 * A)), np.ceil(rng.uniform(2, 40, n))
    Y = pd.Series(np.minimum(death, end), name="months")
    return fit(W, A, Y, None, {"horizon": 12}, event=death <= end, propensity=0.5)


@pytest.fixture(scope="session")
def drop_out():
    """Those with a high x are nearly always lost."""
    rng, n = np.random.default_rng(5), 400
    W, A = pd.DataFrame({"x": rng.normal(size=n)}), rng.binomial(1, 0.5, n)
    Y = (A + W["x"] + rng.normal(size=n)).where(rng.uniform(size=n) < expit(1.5 - 3 * W["x"]))
    visit = pd.DataFrame({"visit": rng.normal(size=n)})
    settings = {"missing_outcome": "adjust"}
    return fit(W, A, Y.rename("score"), None, settings, propensity=0.5, auxiliary=visit)


@pytest.fixture(scope="session")
def lopsided():
    """Every treated row has controls like it, but most controls have no treated row like them."""
    rng, n = np.random.default_rng(6), 800
    W = pd.DataFrame({"x": rng.normal(size=n)})
    A = rng.binomial(1, expit(2 * W["x"] - 3))
    return fit(W, A, A + W["x"] + rng.normal(size=n))


@pytest.fixture(scope="session")
def report_of():
    """A fit's page, tables and figures. Making them must raise no warning of any kind."""
    made = {}

    def make(study, scale="difference", target="all"):
        if (key := (study.model, scale, target)) not in made:
            with warnings.catch_warnings(action="error"):
                made[key] = make_report(study.model._account(Request(), scale, target))
        return made[key]

    return make


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()
