"""The average effect with sites, pairs and strata, and where nuisance models are at their worst."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.repeated import SMALLEST_HAL, covers, judged, study
from catehal import CATEEstimator, HALRegressor
from catehal.simulation import CATE_DESIGNS


def sites(
    rng: np.random.Generator,
    n_sites: int,
    size: int,
    column: str = "label",
    clustered: bool = True,
    share: float = 0.5,
    sorted_by_site: bool = False,
    binary: bool = False,
) -> dict[str, float]:
    """A site's level u moves both the chance of treatment and the outcome. There is no effect."""
    site = np.repeat(np.arange(n_sites), size)
    u, x, z = rng.uniform(-1, 1, n_sites)[site], *rng.normal(size=(2, len(site)))
    chance = share * (1 + 0.6 * u)
    if sorted_by_site:  # the covariates differ by site too, and confound within sites
        x += 1.5 * u
        chance = expit(u + 0.5 * (x - 1.5 * u) + 0.5 * z)
    A, mean = rng.binomial(1, chance), 3 * u + x + z * sorted_by_site
    Y = rng.binomial(1, expit(mean / 2)) if binary else mean + rng.normal(size=len(site))
    tied = {"label": pd.Categorical(site), "code": site, "level": u}[column]
    model = CATEEstimator(hal=SMALLEST_HAL, effect_modifiers="x", random_state=rng)
    model.fit({"x": x, "z": z, "site": tied}, A, Y, groups=site if clustered else None)
    return judged(model.ate(), 0)


def linear(rng: np.random.Generator, **settings: Any) -> CATEEstimator:
    """Linear learners, for studies in which the design is on trial and they are not."""
    learners = {"outcome_learner": LinearRegression(), "propensity_learner": LogisticRegression()}
    return CATEEstimator(**learners | {"hal": SMALLEST_HAL} | settings, random_state=rng)


def stepped_wedge(rng: np.random.Generator, builds_up: bool = False) -> dict[str, float]:
    """30 clusters start in period 0, 1, 2, 3 or never. A covariate of theirs is pure noise."""
    cluster, period = np.repeat(np.arange(30), 60), np.tile(np.repeat(np.arange(4), 15), 30)
    start = rng.permutation(np.arange(30) % 5)[cluster]
    A, x = (period >= start).astype(int), rng.normal(size=len(cluster))
    shocks = rng.normal(0, 0.5, 30)[cluster] + rng.normal(0, 0.3, 120)[4 * cluster + period]
    effect = 0.5 * (1 + builds_up * (period - start))
    Y = 0.3 * period + x + A * effect + shocks + rng.normal(size=len(x))
    W = {"x": x, "period": period, "noise": rng.normal(size=30)[cluster]}
    model = linear(rng, effect_modifiers="x")
    model.fit(W, A, Y, propensity=(period + 1) / 5, groups=cluster)
    # In period t the treated have been so for 0 to t periods, each as often.
    return judged(model.ate(), 0.5 * (1 + builds_up * 0.75))


def hospitals(rng: np.random.Generator) -> dict[str, float]:
    """The effect is 1 in hospitals that treat half, and -1 in those that treat a tenth."""
    hospital = np.repeat(np.arange(300), 60)
    is_keen, x = (rng.random(300) < 0.5)[hospital], rng.uniform(-1, 1, len(hospital))
    A = rng.binomial(1, np.where(is_keen, 0.5, 0.1))
    Y = x + A * np.where(is_keen, 1, -1) + rng.normal(size=len(x))
    model = linear(rng, effect_modifiers="x", hal=HALRegressor(n_knots=3, cv=3))
    model.fit({"x": x, "beds": rng.normal(size=300)[hospital]}, A, Y, groups=hospital)
    profiles = model.predict_interval({"x": np.linspace(-0.9, 0.9, 7)})
    return judged(model.ate(), 0) | {
        "bias of profiles": profiles.estimate.mean(),
        "coverage of profiles": covers(profiles, 0),
    }


def matched_pairs(
    rng: np.random.Generator, declared: bool = True, known: bool = True, default: bool = False
) -> dict[str, float]:
    """A trial in 200 pairs with a strong pair effect. The effect is 1 for everyone."""
    pair = np.repeat(np.arange(200), 2)
    A = (rng.integers(2, size=200)[pair] + np.arange(400)) % 2
    age, x = rng.normal(size=200)[pair], rng.normal(size=400)
    Y = 3 * rng.normal(size=200)[pair] + age + x + A + rng.normal(size=400)
    W = {"age": age, "x": x} | ({} if declared else {"pair": pd.Categorical(pair)})
    model = linear(rng, effect_modifiers=["age", "x"])
    if default:
        model.set_params(outcome_learner=None, propensity_learner=None)
    model.fit(W, A, Y, propensity=0.5 if known else None, sites=pair if declared else None)
    paired = np.bincount(pair, (2 * A - 1) * (Y - x)).std(ddof=1) / np.sqrt(200)
    return judged(model.ate(), 1) | {
        "over the paired t-test's": model.ate().std_error.iloc[0] / paired,
        "coverage of groups": covers(pd.concat([model.group_effects(v > 0) for v in (age, x)]), 1),
        "heterogeneity found": model.heterogeneity_test().p_value < 0.05,
        "ranking found": 1 - covers(model.ranking("age").areas.iloc[:1], 0),
    }


def survey(rng: np.random.Generator) -> dict[str, float]:
    """15 strata of two units, with unequal weights. The effect differs by stratum alone."""
    unit = np.repeat(np.arange(30), 30)
    stratum, (x, z) = unit // 2, rng.normal(size=(2, len(unit)))
    weight, effect = 1.0 + stratum % 4, np.linspace(-1, 2, 15)[stratum]
    A = rng.binomial(1, expit(0.5 * x))
    Y = x + A * (effect + rng.normal(0, 0.3, 30)[unit]) + rng.normal(size=len(x))
    model = linear(rng, hal=None)
    model.fit({"x": x, "z": z}, A, Y, sample_weight=weight, groups=unit % 2, strata=stratum)
    truth, profiles = np.average(effect, weights=weight), {"x": [-1, 0, 1], "z": [0, 1, 0]}
    return judged(model.ate(), truth) | {
        "coverage of profiles": covers(model.predict_interval(profiles), truth),
        "heterogeneity found": model.heterogeneity_test().p_value < 0.05,
    }


def confounded(rng: np.random.Generator, name: str, n: int) -> dict[str, float]:
    design = CATE_DESIGNS[name]
    truth = np.mean(design.truth(design.covariates(np.random.default_rng(0), 200_000)))
    model = CATEEstimator(hal=SMALLEST_HAL, effect_modifiers=0, random_state=rng)
    return judged(model.fit(*design.sample(n, rng)).ate(), truth)


SCENARIOS = {
    "30 sites of 20, as clusters": partial(sites, n_sites=30, size=20),
    "30 sites of 20, coded as a number": partial(sites, n_sites=30, size=20, column="code"),
    "30 sites of 20, covariates differ by site": partial(
        sites, n_sites=30, size=20, sorted_by_site=True
    ),
    "30 sites of 20, binary outcome": partial(sites, n_sites=30, size=20, binary=True),
    "125 sites of 4, not as clusters": partial(sites, n_sites=125, size=4, clustered=False),
    "125 sites of 4, as clusters, 15% treated": partial(sites, n_sites=125, size=4, share=0.15),
    "250 pairs, covariates differ by pair": partial(
        sites, n_sites=250, size=2, sorted_by_site=True
    ),
    "stepped wedge": stepped_wedge,
    "stepped wedge, the effect builds up": partial(stepped_wedge, builds_up=True),
    "300 hospitals": hospitals,
    "matched trial": partial(matched_pairs, default=True),
    "matched trial, pairs proposed": partial(matched_pairs, declared=False),
    "matched trial, propensity estimated": partial(matched_pairs, known=False),
    "survey with strata": survey,
    "strong confounding, 500 rows": partial(confounded, name="confounded", n=500),
    "poor overlap, 500 rows": partial(confounded, name="thin_overlap", n=500),
}

if __name__ == "__main__":
    study("sites", runs=100, seed=3101)
