import warnings

import cheap
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.dummy import DummyRegressor

from catehal import CatehalWarning

pytestmark = pytest.mark.filterwarnings("ignore:Poor overlap within sites")


def draw(n_sites, size, seed=0):
    """A site's level moves both the chance of treatment and the outcome. There is no effect."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), size)
    u = rng.uniform(-1, 1, n_sites)[site]
    x, A = u + rng.normal(size=len(site)), rng.binomial(1, 0.5 + 0.3 * u)
    return pd.Series(site, name="site"), u, x, A, 3 * u + x + rng.normal(size=len(site))


FORMS = {
    "labels": lambda site, u: {"site": site.astype(str).radd("s")},
    "codes": lambda site, u: {"site": site},
    "codes, one mistyped": lambda site, u: {"site": site.mask(site.index == 7, 5)},
    "a measure, once missing": lambda site, u: {"size": np.append(np.nan, np.sin(40 * u[1:]))},
    "indicators": lambda site, u: dict(pd.get_dummies(site, prefix="s").items()),
    "a measure of the site": lambda site, u: {"size": np.sin(40 * u)},
    "wards within sites": lambda site, u: {"ward": (2 * site + site.index % 2).astype("category")},
}


def fixed_effects(site, x, A, Y):
    fit = sm.OLS(Y, np.column_stack([A, x, pd.get_dummies(site, dtype=float)])).fit()
    return fit.params[0], fit.bse[0]


@pytest.mark.filterwarnings("ignore:Poor overlap|Missing values")
@pytest.mark.parametrize(
    ("form", "n_sites", "size", "clustered"),
    [
        *((form, 30, 20, True) for form in FORMS),
        ("labels", 30, 20, False),
        ("labels", 125, 4, False),
        ("indicators", 125, 4, False),
        ("codes", 125, 4, True),
        ("labels", 300, 2, True),
    ],
)
def test_the_average_agrees_with_fixed_effects(form, n_sites, size, clustered):
    site, u, x, A, Y = draw(n_sites, size)
    W, groups = pd.DataFrame({"x": x} | FORMS[form](site, u)), site if clustered else None
    row = cheap.estimator(effect_modifiers="x").fit(W, A, Y, groups=groups).ate().iloc[0]
    estimate, std_error = fixed_effects(W.get("ward", site), x, A, Y)
    assert sm.OLS(Y, np.c_[A, x, np.ones(len(x))]).fit().params[0] > estimate + 0.6
    assert row.estimate == pytest.approx(estimate, abs=0.8 * std_error)
    assert 0.8 < row.std_error / std_error < 1.7


def test_the_default_learners_agree_too():
    site, _, x, A, Y = draw(30, 20, seed=1)
    model = cheap.estimator(outcome_learner=None, propensity_learner=None, effect_modifiers="x")
    model.fit({"x": x, "site": site.astype("category")}, A, Y, groups=site)
    assert model.ate().estimate.iloc[0] == pytest.approx(fixed_effects(site, x, A, Y)[0], abs=0.05)
    shares = pd.DataFrame({"g": model.propensity_, "A": A}).groupby(site).mean()
    np.testing.assert_allclose(shares.g, shares.A, atol=0.01)


def test_small_sites_neither_shrink_nor_stretch_an_effect_that_the_learner_misses():
    site, _, x, A, Y = draw(3000, 4)
    W = pd.DataFrame({"site": site, "row": site.index % 2})
    y = Y - x + 2 * A * W.row
    model = cheap.estimator(outcome_learner=DummyRegressor(), effect_modifiers="row")
    slopes = model.fit(W, A, y, groups=site).linear_projection(["row"]).estimate
    assert slopes["row"] == pytest.approx(2, abs=0.25)


def test_sites_that_lack_an_arm_are_set_aside_and_create_no_heterogeneity():
    site, _, x, A, Y = draw(1500, 4)
    A = A * (np.random.default_rng(1).random(len(A)) < 0.4)
    is_mixed = pd.Series(A).groupby(site).transform("std") > 0
    with pytest.warns(CatehalWarning, match=f"within sites: {(~is_mixed).sum():,} rows of 6,000"):
        model = cheap.estimator(effect_modifiers="x").fit({"x": x, "s": site}, A, Y, groups=site)
    assert model.group_effects("x").n.sum() == is_mixed.sum()
    assert model.heterogeneity_test().p_value > 0.05
    assert ((model.linear_projection().lower < 0) & (model.linear_projection().upper > 0)).all()


def test_site_codes_that_were_read_as_amounts_are_warned_of():
    site, _, x, A, Y = draw(250, 4)
    with pytest.warns(CatehalWarning, match="Confounding may remain in 'site'.*categorical"):
        cheap.estimator().fit({"site": site}, A, Y - x)


@pytest.mark.parametrize("known", [0.5, None])
def test_a_pair_matched_cluster_trial_is_no_surer_than_its_paired_t_test(known):
    cluster, ratios = np.repeat(np.arange(60), 10), []
    A, pair = cluster % 2, cluster // 2
    for rng in map(np.random.default_rng, range(5)):
        Y = 2 * rng.normal(size=30)[pair] + rng.normal(size=60)[cluster] + rng.normal(size=600)
        W = {"x": rng.normal(size=600), "pair": pd.Categorical(pair)}
        model = cheap.estimator(effect_modifiers="x").fit(W, A, Y, propensity=known, groups=cluster)
        differences = Y.reshape(30, 2, 10).mean(axis=2) @ [-1, 1]
        assert model.ate().estimate.iloc[0] == pytest.approx(differences.mean(), abs=0.05)
        ratios.append(model.ate().std_error.iloc[0] / (differences.std(ddof=1) / np.sqrt(30)))
    assert 0.95 < np.mean(ratios) < 1.45


@pytest.mark.filterwarnings("ignore:Tiny chances")
def test_drop_out_and_censoring_that_differ_by_site_and_arm_add_no_bias():
    site, u, x, _, _ = draw(40, 80)
    rng, A, W = np.random.default_rng(1), site.index % 2, {"x": x - u, "site": site}
    design = {"propensity": 0.5, "groups": site}
    Y = A * 3 * (u - u.mean()) + rng.normal(size=len(u))
    seen = np.where(rng.random(len(u)) < 0.6 + 0.35 * u * A, Y, np.nan)
    model = cheap.estimator(missing_outcome="adjust", effect_modifiers="x")
    assert np.nanmean(seen[A == 1]) > 0.4
    assert model.fit(W, A, seen, **design).ate().estimate.iloc[0] == pytest.approx(0, abs=0.12)
    T, C = rng.exponential(np.exp(-1.5 * u)), rng.exponential(1.5 * np.exp(-1.5 * u * (2 * A - 1)))
    model = cheap.estimator(horizon=1, survival="probability", effect_modifiers="x")
    model.fit(W, A, np.minimum(T, C), event=T <= C, **design)
    truth = np.exp(-np.exp(1.5 * u)).mean()
    np.testing.assert_allclose(model.arm_means().estimate, truth, atol=0.035)
    np.testing.assert_allclose(
        model.survival_curves().groupby("arm").estimate.last(), truth, atol=0.035
    )


def test_the_indicator_of_clusters_treated_as_wholes_is_set_aside():
    site, _, x, _, Y = draw(30, 20)
    W = pd.DataFrame({"x": x, "site": site.astype("category")})
    model = cheap.estimator(effect_modifiers="x")
    with pytest.warns(CatehalWarning, match="'site' was not adjusted for: whole clusters"):
        table = model.fit(W, site.to_numpy() % 2, Y, groups=site).ate()
    pd.testing.assert_frame_equal(table, model.fit(W[["x"]], site % 2, Y, groups=site).ate())


def test_a_trial_in_four_centres_is_told_to_pass_them_as_sites():
    site, _, x, A, Y = draw(4, 100)
    with pytest.raises(ValueError, match="pass 'site' as sites") as caught:
        cheap.estimator(cv=5).fit(x, A, Y, groups=site)
    assert "gather" not in str(caught.value)
    with pytest.raises(ValueError, match="gather more clusters"):
        cheap.estimator(cv=5).fit(x, site % 2, Y, groups=site)


def test_a_projection_leaves_out_sites_and_an_indicator_that_rests_on_one_row():
    site, _, x, A, Y = draw(30, 20)
    W = pd.DataFrame({"x": np.append(np.nan, x[1:]), "site": site.astype("category")})
    with pytest.warns(CatehalWarning, match="Missing values"):
        model = cheap.estimator().fit(W, A, Y, groups=site)
    with pytest.warns(CatehalWarning, match="'site' names sites|'x missing' rests on too few"):
        table = model.linear_projection()
    filled = W.x.fillna(W.x.median())
    np.testing.assert_allclose(table.estimate, np.polyfit(filled, model.pseudo_outcomes_, 1)[::-1])


def test_sampling_by_the_outcome_is_not_taken_for_confounding_by_codes():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        age = rng.integers(18, 90, 24_000)
        A = rng.binomial(1, 1 / (1 + np.exp((54 - age) / 40)))
        Y = rng.binomial(1, 0.027 * np.exp((age - 54) / 20) * 0.6**A)
        kept = (Y == 1) | (rng.random(len(Y)) < 0.05)
        with warnings.catch_warnings(record=True, action="always") as caught:
            cheap.estimator().fit(
                age[kept, None], A[kept], Y[kept], sample_weight=20.0 - 19 * Y[kept]
            )
        assert not any("Confounding may remain" in str(warning.message) for warning in caught)
