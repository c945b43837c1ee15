import cheap
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pandas.testing import assert_frame_equal
from scipy.special import softmax

import catehal

N = 1200
rng = np.random.default_rng(0)
W = pd.DataFrame({"x": rng.uniform(-1, 1, N), "sex": rng.choice(["f", "m"], N)})
G = softmax(np.outer(W.x, [0, 0.8, -0.8]), axis=1)
CODE = (rng.random(N)[:, None] > G.cumsum(axis=1)).sum(axis=1)
LABELS = ["usual", "high", "low"]
A = pd.Series(np.array(LABELS)[CODE], name="dose")
Y = 2 * W.x + np.choose(CODE, [0, 1 + W.x, 0.5]) + rng.normal(scale=0.5, size=N)
WEIGHTS, CLUSTERS = rng.uniform(0.5, 2, N), np.arange(N) // 10
NEW = pd.DataFrame({"x": [-0.5, 0.5], "sex": "f"}, index=["a", "b"])


@pytest.fixture(scope="module")
def model():
    return cheap.estimator().fit(W, A, Y, control="usual", sample_weight=WEIGHTS, groups=CLUSTERS)


def scores_of(model):
    Q, g = model.outcome_predictions_, model.propensity_
    return Q + np.eye(3)[CODE] * (Y.to_numpy()[:, None] - Q) / g


def test_arm_means_and_effects_are_weighted_means_of_plain_scores(model):
    scores = scores_of(model)
    assert model.arms_ == LABELS == model.arm_means().index.tolist()
    tables = pd.concat([model.arm_means(), model.ate()])
    for row, y in zip(tables.itertuples(), [*scores.T, *(scores.T[1:] - scores.T[0])], strict=True):
        fit = sm.WLS(y, np.ones(N), WEIGHTS).fit(cov_type="cluster", cov_kwds={"groups": CLUSTERS})
        assert row.estimate == pytest.approx(fit.params[0])
        assert row.std_error == pytest.approx(fit.bse[0], rel=0.005)
    np.testing.assert_allclose(model.ate().estimate, [1, 0.5], atol=0.12)


def test_the_effect_on_the_treated_is_among_those_given_that_arm(model):
    Q, g, y = model.outcome_predictions_, model.propensity_, Y.to_numpy()
    top = ((CODE == 1) - (CODE == 0) * g[:, 1] / g[:, 0]) * (y - Q[:, 0])
    expected = WEIGHTS @ top / (WEIGHTS @ (CODE == 1))
    assert model.ate("treated").estimate["high", "treated"] == pytest.approx(expected)
    assert expected == pytest.approx(1 + np.average(W.x, weights=G[:, 1]), abs=0.12)


QUESTIONS = {
    "ate": lambda m: m.ate("overlap").iloc[:, :4],
    "groups": lambda m: m.group_effects("sex"),
    "profiles": lambda m: m.predict_interval(NEW),
    "curve": lambda m: m.effect_curve("x", simultaneous=False),
    "projection": lambda m: m.linear_projection(),
    "contrast": lambda m: m.contrast(NEW, NEW[::-1]),
    "calibration": lambda m: m.heterogeneity_test().calibration,
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_an_arms_rows_are_those_of_its_pair(model, question):
    table = QUESTIONS[question](model)
    assert table.index.names[0] == "arm"
    assert_frame_equal(table.loc["low"], QUESTIONS[question](model.compare("low", "usual")))


def test_profiles_find_each_arms_own_effect_and_mean(model):
    np.testing.assert_allclose(model.predict(NEW), [[0.5, 0.5], [1.5, 0.5]], atol=0.25)
    means = model.arm_means(NEW)
    assert means.index.tolist() == [(arm, row) for arm in LABELS for row in "ab"]
    np.testing.assert_allclose(means.estimate, [-1, 1, -0.5, 2.5, -0.5, 1.5], atol=0.25)


def test_any_pair_can_be_compared_either_way(model):
    high, low = model.ate().estimate
    forward, back = model.compare("high", "low"), model.compare("low", "high")
    assert forward.ate().estimate.iloc[0] == pytest.approx(high - low)
    np.testing.assert_allclose(forward.predict(NEW), -back.predict(NEW), atol=1e-6)
    assert forward.arm_means().index.tolist() == ["low", "high"]
    with pytest.raises(ValueError, match="same arm"):
        model.compare("low", "low")
    with pytest.raises(ValueError, match=r"control='none'.*'usual', 'high', 'low'"):
        model.compare("low", "none")


def test_naming_the_treated_arm_gives_that_pair(model):
    design = {"sample_weight": WEIGHTS, "groups": CLUSTERS}
    pair = cheap.estimator().fit(W, A, Y, control="usual", treated="low", **design)
    assert_frame_equal(pair.predict_interval(NEW), model.predict_interval(NEW).loc["low"])


def test_the_joint_test_is_walds_and_simultaneous_limits_span_the_arms():
    model = cheap.estimator().fit(W, A, Y - np.choose(CODE, [0, 1 + W.x, 0.45]), control="usual")
    differences = model.pseudo_outcomes_
    mean = differences.mean(axis=0)
    wald = N * mean @ np.linalg.solve(np.cov(differences.T), mean)
    assert model.ate().p_equal.iloc[0] == pytest.approx(np.exp(-wald / 2))
    table = model.ate(simultaneous=True)  # Dunnett's value for two comparisons
    np.testing.assert_allclose((table.upper - table.estimate) / table.std_error, 2.21, atol=0.05)
    band = model.predict_interval(NEW[:1], simultaneous=True)
    np.testing.assert_allclose((band.upper - band.estimate) / band.std_error, 2.236, atol=0.01)


def test_the_heterogeneity_test_names_the_arm_and_the_modifier(model):
    test = model.heterogeneity_test()
    adjusted = test.by_modifier.adjusted_p_value
    assert test.p_value < 1e-4
    assert adjusted.index[adjusted < 0.05].tolist() == [("high", "x")]


def test_a_saved_model_and_a_saved_pair_answer_as_before(model, tmp_path):
    for saved in model, model.compare("high", "low"):
        saved.save(tmp_path / "model")
        loaded = catehal.load(tmp_path / "model")
        for ask in QUESTIONS["ate"], QUESTIONS["profiles"], lambda m: m.arm_means(NEW):
            assert_frame_equal(ask(loaded), ask(saved))


def test_known_propensities_are_matched_by_label():
    table = pd.DataFrame(G, columns=LABELS)[["low", "usual", "high"]]
    for known in table, dict(table.items()):
        model = cheap.estimator().fit(W, A, Y, control="usual", propensity=known)
        np.testing.assert_allclose(model.propensity_, G)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"control": None}, r"'high' in \d+ rows, 'low' in \d+ rows, 'usual' in.*control="),
        ({"control": None, "treated": "low"}, "control="),
        ({"treated": "usual"}, "same arm"),
        ({"propensity": 0.3}, "a probability for each"),
        ({"propensity": {"usual": 0.5, "high": 0.5}}, "names 'usual', 'high', but the arms"),
        ({"propensity": dict.fromkeys(LABELS, 0.5)}, "sum to 1.5"),
        ({"propensity": G}, "order is unclear"),
        ({"A": A.mask(A.index == 5, "hihg")}, r"'hihg'.*only 1 row.*stray code"),
        ({"A": np.arange(N) % 21, "control": 0}, "limit is 20 arms"),
    ],
)
def test_bad_arms_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        cheap.estimator().fit(**{"W": W, "A": A, "Y": Y, "control": "usual"} | given)
