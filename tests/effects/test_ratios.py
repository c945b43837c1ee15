import cheap
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression
from statsmodels.stats.contingency_tables import Table2x2

from catehal import CatehalWarning

N = 3000
rng = np.random.default_rng(0)
W = pd.DataFrame({"x": rng.uniform(-1, 1, N), "frail": rng.random(N) < 0.5})
A = rng.binomial(1, 0.5, N)
Y = rng.binomial(1, expit(W.x - 1) * 0.5**A)
NEW = pd.DataFrame({"x": [-0.7, 0, 0.7], "frail": True})


@pytest.fixture(scope="module")
def model():
    return cheap.estimator(outcome_learner=LogisticRegression()).fit(W, A, Y, propensity=0.5)


def test_unadjusted_ratios_are_those_of_the_two_by_two_table():
    model = cheap.estimator(outcome_learner=DummyRegressor()).fit(W, A, Y, propensity=A.mean())
    table = Table2x2(pd.crosstab(A, Y).to_numpy()[::-1, ::-1])
    expected = {
        "ratio": (table.riskratio, table.log_riskratio_se, *table.riskratio_confint()),
        "odds_ratio": (table.oddsratio, table.log_oddsratio_se, *table.oddsratio_confint()),
    }
    for scale, row in expected.items():
        np.testing.assert_allclose(model.ate(scale=scale).iloc[0, :4], row, rtol=0.003)


def test_a_groups_log_odds_ratio_follows_its_influence_function(model):
    Q, rows = model.outcome_predictions_, W.frail.to_numpy()
    scores = (Q + np.eye(2)[A] * (Y[:, None] - Q) / 0.5)[rows]
    p = scores.mean(axis=0)
    influence = (scores - p) / (p * (1 - p)) @ [-1, 1]
    row = model.group_effects("frail", scale="odds_ratio").loc[True]
    assert np.log(row.estimate) == pytest.approx(logit(p) @ [-1, 1])
    assert row.std_error == pytest.approx(influence.std(ddof=1) / np.sqrt(rows.sum()))


def test_a_constant_ratio_is_found_where_the_difference_varies(model):
    for table in model.predict_interval(NEW, scale="ratio"), model.effect_curve("x", scale="ratio"):
        assert ((table.lower < 0.5) & (table.upper > 0.5)).all()
        assert (table.upper / table.lower).median() < 2.2
        below, above = np.log([table.estimate / table.lower, table.upper / table.estimate])
        assert (above <= below + 1e-12).all()  # the level's share fades on the side of no effect
        np.testing.assert_allclose(below / table.std_error, below[0] / table.std_error.iloc[0])
    np.testing.assert_allclose(model.predict(NEW, scale="ratio"), 0.5, atol=0.15)
    assert model.heterogeneity_test().p_value < 0.05


def test_a_ratio_given_some_modifiers_is_of_means_and_not_a_mean_of_ratios():
    """The ratio is 3 where the mean is 1, and 1 where it is 9: 1.2 in all, and not 2."""
    y = np.where(W.frail, 9, 1 + 2 * A) * np.random.default_rng(1).gamma(9, 1 / 9, N)
    model = cheap.estimator(effect_modifiers="x").fit(W, A, y, propensity=0.5)
    np.testing.assert_allclose(model.predict(NEW, scale="ratio"), 1.2, atol=0.08)


def test_a_risk_stays_within_zero_and_one():
    y = np.random.default_rng(2).binomial(1, expit(8 * W.x))
    table = cheap.estimator().fit(W, A, y, propensity=0.5).arm_means(W.head(300))
    assert (table.lower.min(), table.upper.max()) == (0, 1)
    assert (table.lower < table.upper).all()


@pytest.mark.filterwarnings("ignore:The outcome 'Y' is rare")
def test_an_arm_with_no_events_has_one_unbounded_limit():
    model = cheap.estimator().fit(W[:400], A[:400], (Y * (1 - A))[:400], propensity=0.5)
    with pytest.warns(CatehalWarning, match="no events"):
        row, back = (m.ate(scale="ratio").iloc[0] for m in (model, model.compare(0, 1)))
    assert (row.estimate, row.lower, back.upper) == (0, 0, np.inf)
    exact = 1 - 0.025 ** (1 / A[:400].sum())
    assert 1 < row.upper / (exact / model.arm_means().estimate[0]) < 1.5
    assert back.lower == pytest.approx(1 / row.upper)
    assert model.arm_means().upper[1] > 0.005
    with pytest.warns(CatehalWarning, match="no events"):
        assert np.isinf(model.predict_interval(NEW, scale="ratio").upper).all()


@pytest.mark.parametrize(
    ("y", "scale", "message"),
    [
        (W.x + Y, "ratio", "not negative.*such as -"),
        (W.x**2 + Y, "odds_ratio", "needs a binary outcome.*scale='ratio'"),
        (Y + 1, "ratio", "coded 1 and 2"),
        (Y, "risk_ratio", "not an option"),
    ],
)
def test_a_ratio_without_a_meaning_is_refused(y, scale, message):
    model = cheap.estimator().fit(W[:300], A[:300], np.asarray(y)[:300], propensity=0.5)
    with pytest.raises(ValueError, match=message):
        model.ate(scale=scale)


def test_the_highest_of_rare_risks_are_not_understated():
    found = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, arm = rng.uniform(-1.8, 1.8, (8000, 3)), rng.binomial(1, 0.5, 8000)
        risk = expit(X[:, 0] + 0.4 * X[:, 1] - 4)
        model = cheap.estimator(outcome_learner=LogisticRegression(), hal=None)
        model.fit(X, arm, rng.binomial(1, risk), propensity=0.5)
        top = risk > np.quantile(risk, 0.9)
        table, truth = model.arm_means(X[top]), np.tile(risk[top], 2)
        found.append(np.mean((table.lower <= truth) & (truth <= table.upper)))
    assert np.mean(found) > 0.85
