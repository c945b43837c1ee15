"""Coverage of each effect table on a known truth."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.repeated import covers, study
from catehal import CATEEstimator
from catehal.simulation import CATE_DESIGNS, CATEDesign

N_CLUSTERS = 50
CURVED = CATEDesign(
    "curved",
    covariates=lambda rng, n: rng.uniform(size=(n, 4)),
    truth=lambda W: np.sin(3 * W[:, 0]) + 0.5 * W[:, 1],
    propensity=lambda W: expit(2 * W[:, 0] + W[:, 2] - 1.5),
    baseline=lambda W: 2 * W[:, 0] + W[:, 1] * W[:, 2],
)
TRIAL = replace(CURVED, propensity=lambda W: np.full(len(W), 0.5))
POINTS = np.random.default_rng(999).uniform(size=(50, 4))
TARGETS = ("all", "treated", "control", "overlap")


def draw(design: CATEDesign, n: int, clustered: bool, rng: np.random.Generator) -> tuple[Any, ...]:
    """Clusters are treated as wholes, and share a shock and the covariate x1."""
    if not clustered:
        return *design.sample(n, rng), None
    cluster, W = np.arange(n) % N_CLUSTERS, design.covariates(rng, n)
    A, W[:, 1] = rng.binomial(1, 0.5, N_CLUSTERS)[cluster], W[cluster, 1]
    noise = rng.normal(scale=0.5, size=N_CLUSTERS)[cluster] + rng.normal(size=n)
    return W, A, design.baseline(W) + (A - 0.5) * design.truth(W) + noise, cluster


def group_of(W: Any) -> Any:
    return np.floor(4 * W[:, 0]).astype(int)


@cache
def truths(design: CATEDesign) -> dict[str, Any]:
    """From a million draws."""
    W = design.covariates(np.random.default_rng(0), 1_000_000)
    effect, g = design.truth(W), design.propensity(W)
    tilts = dict(zip(TARGETS, (None, g, 1 - g, g * (1 - g)), strict=True))
    return {target: np.average(effect, weights=tilt) for target, tilt in tilts.items()} | {
        "groups": pd.Series(effect).groupby(group_of(W)).mean().to_numpy(),
        "projection": np.linalg.lstsq(np.c_[np.ones(len(W)), W], effect, rcond=None)[0],
    }


def tables(rng: np.random.Generator, clustered: bool) -> dict[str, float]:
    design = TRIAL if clustered else CURVED
    (W, A, Y, clusters), truth = draw(design, 1000, clustered, rng), truths(design)
    model = CATEEstimator(random_state=rng).fit(W, A, Y, groups=clusters)
    curve, effect = model.effect_curve(0), design.truth
    moved = np.where(np.arange(4) == np.arange(50)[:, None] % 2, 1 - POINTS[::-1], POINTS)
    together = model.group_effects(group_of(W), simultaneous=True)
    return {f"ate: {target}": covers(model.ate(target), truth[target]) for target in TARGETS} | {
        "group_effects": covers(model.group_effects(group_of(W)), truth["groups"]),
        "group_effects, all together": covers(together, truth["groups"]) == 1,
        "linear_projection": covers(model.linear_projection(), truth["projection"]),
        "effect_curve, whole band": covers(curve, np.sin(3 * curve.index.to_numpy()) + 0.25) == 1,
        "contrast": covers(model.contrast(moved, POINTS), effect(moved) - effect(POINTS)),
        "predict_interval": covers(model.predict_interval(POINTS), effect(POINTS)),
    }


def minority(rng: np.random.Generator) -> dict[str, float]:
    """The contrast between a fifth of the people, who get no benefit, and the rest."""
    W, A, Y = CATE_DESIGNS["minority"].sample(1000, rng)
    model, profiles = CATEEstimator(random_state=rng).fit(W, A, Y), np.eye(2, 10) * [[1], [0]]
    return {"contrast": covers(model.contrast(profiles[:1], profiles[1:]), -0.4)}


def few_sites(rng: np.random.Generator) -> dict[str, float]:
    """A curve along a covariate that is the same for everyone in a site."""
    data, keywords = CATE_DESIGNS["sites"].draw(1000, rng)
    curve = CATEEstimator(random_state=rng).fit(*data, **keywords).effect_curve(0)
    return {"effect_curve, whole band": covers(curve, 0.8 * curve.index.to_numpy() + 0.25) == 1}


SCENARIOS = {
    "confounded": partial(tables, clustered=False),
    "50 clusters treated as wholes": partial(tables, clustered=True),
    "a minority with no benefit": minority,
    "12 sites": few_sites,
}

if __name__ == "__main__":
    study("effects", runs=100, seed=3104)
