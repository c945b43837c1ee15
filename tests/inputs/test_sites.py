import cheap
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.dummy import DummyRegressor

from catehal import CatehalWarning


def draw(n_sites, size, seed=0):
    """A site's level moves both the chance of treatment and the outcome. There is no effect."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), size)
    u = rng.uniform(-1, 1, n_sites)[site]
    x, A = u + rng.normal(size=len(site)), rng.binomial(1, 0.5 + 0.3 * u)
    return pd.Series(site, name="site"), u, x, A, 3 * u + x + rng.normal(size=len(site))


FORMS = {
    "labels": lambda site, u: {"site": site.astype(str).radd("s")},
    "codes": lambda site, u: {"site": site},
    "indicators": lambda site, u: dict(pd.get_dummies(site, prefix="s").items()),
    "a measure of the site": lambda site, u: {"size": np.sin(40 * u)},
    "wards within sites": lambda site, u: {"ward": (2 * site + site.index % 2).astype("category")},
}


def fixed_effects(site, x, A, Y):
    fit = sm.OLS(Y, np.column_stack([A, x, pd.get_dummies(site, dtype=float)])).fit()
    return fit.params[0], fit.bse[0]


@pytest.mark.filterwarnings("ignore:Poor overlap")
@pytest.mark.parametrize(
    ("form", "n_sites", "size", "clustered"),
    [
        *((form, 30, 20, True) for form in FORMS),
        ("labels", 30, 20, False),
        ("labels", 125, 4, False),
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


def test_the_indicator_of_clusters_treated_as_wholes_is_set_aside():
    site, _, x, _, Y = draw(30, 20)
    W = pd.DataFrame({"x": x, "site": site.astype("category")})
    model = cheap.estimator(effect_modifiers="x")
    with pytest.warns(CatehalWarning, match="'site' was not adjusted for: whole clusters"):
        found = model.fit(W, site.to_numpy() % 2, Y, groups=site).ate()
    pd.testing.assert_frame_equal(found, model.fit(W[["x"]], site % 2, Y, groups=site).ate())


def test_a_trial_in_four_centres_is_told_to_make_the_site_a_covariate():
    site, _, x, A, Y = draw(4, 100)
    with pytest.raises(ValueError, match="make 'site' a categorical covariate") as caught:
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
