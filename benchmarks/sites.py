"""The average effect where sites confound it, and where nuisance models are at their worst."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.repeated import SMALLEST_HAL, judged, study
from catehal import CATEEstimator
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
    "strong confounding, 500 rows": partial(confounded, name="confounded", n=500),
    "poor overlap, 500 rows": partial(confounded, name="thin_overlap", n=500),
}

if __name__ == "__main__":
    study("sites", runs=100, seed=3101)
