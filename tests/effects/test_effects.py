import cheap
import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from catehal import CATEEstimator, CatehalWarning

N = 1500
rng = np.random.default_rng(0)
W = pd.DataFrame({"x": rng.uniform(size=N), "site": rng.choice(["a", "b", "c"], N)})
W["z"], W["idle"] = W.x + rng.normal(scale=0.2, size=N), rng.normal(size=N)
A = rng.binomial(1, expit(2 * W.x - 1))
Y = (W.z + A * (2 * W.x + (W.site == "c")) + rng.normal(scale=0.5, size=N)).to_numpy()
WEIGHTS, CLUSTERS = rng.uniform(0.5, 2, N), np.arange(N) // 15


def fit(W=W, A=A, Y=Y, modifiers=None, **given):
    learners = {"outcome_learner": LinearRegression(), "propensity_learner": LogisticRegression()}
    return CATEEstimator(effect_modifiers=modifiers, random_state=0, **learners).fit(
        W, A, Y, **given
    )


@pytest.fixture(scope="module")
def model():
    return fit()


@pytest.fixture(scope="module")
def clustered():
    return fit(sample_weight=WEIGHTS, groups=CLUSTERS)


def efficient_score(model, target):
    """The textbook numerator and denominator of each average."""
    (q0, q1), g = model.outcome_predictions_.T, model.propensity_
    residual = Y - np.where(A, q1, q0)
    return {
        "all": (plain.aipw(A, Y, q0, q1, g), np.ones(N)),
        "treated": ((A - (1 - A) * g / (1 - g)) * (Y - q0), A),
        "control": ((A * (1 - g) / g - (1 - A)) * (Y - q1), 1 - A),
        "overlap": ((A - g) * residual + (A - g) ** 2 * (q1 - q0), (A - g) ** 2),
    }[target]


@pytest.mark.parametrize("target", ["all", "treated", "control", "overlap"])
def test_average_solves_its_efficient_score(model, clustered, target):
    cases = (model, np.ones(N), np.arange(N), 0.002), (clustered, WEIGHTS, CLUSTERS, 0.01)
    for own, w, unit, correction in cases:
        top, bottom = efficient_score(own, target)
        estimate = w @ top / (w @ bottom)
        std_error = np.linalg.norm(np.bincount(unit, w * (top - estimate * bottom))) / (w @ bottom)
        row = own.ate(target).iloc[0]
        assert row.estimate == pytest.approx(estimate)
        assert 1 < row.std_error / std_error < 1 + correction


def test_clustered_average_is_statsmodels_cluster_robust_mean():
    model = fit(groups=CLUSTERS)
    ols = sm.OLS(model.pseudo_outcomes_, np.ones(N)).fit(
        cov_type="cluster", cov_kwds={"groups": CLUSTERS}
    )
    row = model.ate().iloc[0]
    assert row.std_error == pytest.approx(ols.bse[0])
    assert (row.upper - row.estimate) / row.std_error >= stats.t.ppf(0.975, 99) - 1e-9


def test_group_effects_are_means_of_the_pseudo_outcomes(model):
    expected = pd.Series(model.pseudo_outcomes_).groupby(W.site).agg(["mean", "sem", "size"])
    table = model.group_effects("site")
    np.testing.assert_allclose(table[["estimate", "std_error", "n"]], expected)
    np.testing.assert_array_equal(model.group_effects(W.site.tolist()), table)
    joint = model.group_effects("site", simultaneous=True)
    sidak = stats.norm.ppf((1 + 0.95 ** (1 / 3)) / 2)
    np.testing.assert_allclose((joint.upper - joint.estimate) / joint.std_error, sidak, atol=0.05)


def test_equality_of_groups_is_walds_test(model):
    labels = np.arange(N) % 4
    ols = sm.OLS(model.pseudo_outcomes_, np.eye(4)[labels]).fit(cov_type="HC2")
    expected = ols.wald_test(np.diff(np.eye(4), axis=0), scalar=True, use_f=False).pvalue
    assert model.group_effects(labels).p_equal.iloc[0] == pytest.approx(expected)


def test_a_group_with_one_arm_gets_no_interval(model):
    with pytest.warns(CatehalWarning, match="lacks an arm"):
        table = model.group_effects((A == 1) & (W.x > 0.9))
    assert table.std_error.isna().tolist() == [False, True]


def test_projection_is_least_squares_in_the_columns_own_units(model, clustered):
    design = np.column_stack([np.ones(N), W.z, W.site == "b", W.site == "c"])
    by_cluster = {"cov_type": "cluster", "cov_kwds": {"groups": CLUSTERS}}
    for own, weights, options in (
        (model, 1.0, {"cov_type": "HC3"}),
        (clustered, WEIGHTS, by_cluster),
    ):
        expected = sm.WLS(own.pseudo_outcomes_, design, weights).fit(**options)
        table = own.linear_projection(["z", "site"])
        assert table.index.tolist() == ["intercept", "z", "site = b", "site = c"]
        np.testing.assert_allclose(table.estimate, expected.params)
        # With clusters, ours is CR2 and statsmodels' is CR1; test_support holds CR2 exactly.
        np.testing.assert_allclose(
            table.std_error, expected.bse, rtol=1e-7 if own is model else 0.01
        )


def test_curve_averages_over_the_others_and_contrast_holds_them_fixed(model):
    """The effect does not depend on z, but rises with x, which goes with z."""
    curve = model.effect_curve("z", at=[0.2, 0.8])
    assert curve.estimate.diff().iloc[1] == pytest.approx(0.85, abs=0.25)
    person = {"x": 0.5, "site": "a", "idle": 0.0}
    fixed = model.contrast(person | {"z": 0.8}, person | {"z": 0.2}).iloc[0]
    assert fixed.lower < 0 < fixed.upper < 0.6


def test_curve_works_for_a_column_that_is_no_modifier():
    model = fit(modifiers=["site"])
    band, pointwise = model.effect_curve("x"), model.effect_curve("x", simultaneous=False)
    truth = 2 * band.index + 1 / 3
    assert ((band.lower < truth) & (truth < band.upper)).all()
    assert (band.upper > pointwise.upper).all()
    assert (band.upper - band.lower).median() < 0.6
    np.testing.assert_allclose(
        model.effect_curve("site").estimate, model.group_effects("site").estimate
    )


def test_contrast_uses_the_joint_covariance(model):
    first, second = W.head(5).assign(site="c"), W.head(5).assign(site="a")
    table = model.contrast(first, second)
    np.testing.assert_allclose(table.estimate, model.predict(first) - model.predict(second))
    np.testing.assert_allclose(table.estimate, 1, atol=0.25)
    np.testing.assert_allclose(model.contrast(first, first).std_error, 0)
    assert (model.contrast(first, first.assign(idle=first.idle / 2)).std_error > 0).all()


def test_contrast_of_two_levels_has_the_error_of_two_means():
    model = fit(W[["idle"]].assign(c=W.site == "c"), modifiers=["c"], propensity=0.5)
    groups = model.group_effects("c")
    found = model.contrast({"c": [True]}, {"c": [False]}).iloc[0]
    assert found.std_error == pytest.approx(np.hypot(*groups.std_error), rel=0.03)


def test_heterogeneity_is_found_ranked_and_calibrated(clustered):
    test = clustered.heterogeneity_test()
    assert test.p_value < 1e-6
    assert set(test.importance.index[:2]) == {"x", "site"}
    assert test.importance.sum() == pytest.approx(1)
    np.testing.assert_allclose(test.calibration.estimate, test.calibration.predicted, atol=0.25)
    assert test.calibration.n.sum() == N


def test_a_constant_effect_under_confounding_is_seldom_rejected():
    statistics = []
    for seed in range(12):
        y = 3 * W.x + A + np.random.default_rng(seed).normal(size=N)
        statistics.append(fit(W[:300], A[:300], y[:300]).heterogeneity_test().statistic)
    assert np.sum(np.array(statistics) > 1.645) <= 1
    assert abs(np.mean(statistics)) < 0.6


def test_wild_outcomes_in_one_region_do_not_hide_heterogeneity():
    noise = np.random.default_rng(1).standard_t(3, N) * np.exp(5 * W.x) / 5
    assert fit(Y=A * 2 * W.x + noise, modifiers=["x"]).heterogeneity_test().p_value < 0.05


@pytest.mark.filterwarnings("ignore:The outcome 'Y' is rare")
def test_small_levels_without_events_are_not_taken_for_heterogeneity():
    p_values = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        region = rng.choice(list("abcde"), N, p=[0.9, 0.025, 0.025, 0.025, 0.025])
        y = rng.binomial(1, 0.08 - 0.06 * A)
        model = cheap.estimator().fit(W[["idle"]].assign(region=region), A, y, propensity=A.mean())
        p_values.append(model.heterogeneity_test().p_value)
    assert np.sum(np.array(p_values) < 0.05) <= 1


def test_each_modifier_gets_a_test_of_its_own(model):
    table = model.heterogeneity_test().by_modifier
    assert table.index[table.adjusted_p_value < 0.001].tolist() == ["x", "site", "z"]
    assert table.p_value["idle"] > 0.05
    assert (table.p_value <= table.adjusted_p_value).all()


@pytest.mark.filterwarnings("ignore:Poor overlap")
def test_the_outcome_model_s_extrapolation_is_not_taken_for_heterogeneity():
    """The effect is constant. Linear models part ways where nobody is treated."""
    p_values = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.uniform(0, 4, (4000, 1))
        arm = rng.binomial(1, 1 / (1 + np.exp(6 * (x[:, 0] - 0.7))))
        model = cheap.estimator().fit(x, arm, x[:, 0] ** 2 + arm + rng.normal(size=4000))
        p_values.append(model.heterogeneity_test().p_value)
    assert np.sum(np.array(p_values) < 0.01) <= 1
