"""A category with more levels than the learners take, or than indicators have room for."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from catehal import CATEEstimator, CatehalWarning, HALRegressor, SuperLearnerRegressor
from catehal.inputs import encoder

N, LEVELS = 16_000, 400
rng = np.random.default_rng(0)
COUNTY, LUCK = np.arange(N) % LEVELS, rng.uniform(-1, 1, LEVELS)
W = pd.DataFrame({"age": rng.normal(size=N), "county": pd.Categorical(COUNTY)})
A = rng.binomial(1, expit(LUCK[COUNTY]))
Y = W.age + 3 * LUCK[COUNTY] + A + rng.normal(size=N)


@pytest.fixture(autouse=True)
def _little_room(monkeypatch):
    monkeypatch.setattr(encoder, "MAX_CELLS", 1_000_000)


def estimator(**options):
    return CATEEstimator(hal=HALRegressor(n_knots=3, cv=2), cv=2, random_state=0, **options)


def test_a_category_too_large_for_indicators_is_still_adjusted_for():
    with pytest.warns(CatehalWarning, match="'county' has too many levels to be an effect mod"):
        model = estimator().fit(W, A, Y)
    assert Y[A == 1].mean() - Y[A == 0].mean() > 1.8
    assert model.ate().estimate.iloc[0] == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(model.predict(W.iloc[:20]), 1, atol=0.15)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: estimator().fit(W, A, Y, sites=False),
        lambda: estimator().fit(W, (COUNTY + (np.arange(N) == 0)) % 2, Y),
        lambda: estimator(effect_modifiers=["county"]).fit(W, A, Y),
        lambda: SuperLearnerRegressor().fit(W, Y),
    ],
    ids=["no sites", "treated as wholes", "as a modifier", "in a regression"],
)
def test_it_is_refused_wherever_it_would_be_ignored(fit):
    with pytest.raises(ValueError, match="'county' alone has 400 levels"):
        fit()
