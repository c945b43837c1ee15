"""Coverage with several arms, ratios, drop-out and censoring, on confounded designs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit, logit, softmax
from sklearn.dummy import DummyRegressor

from benchmarks.repeated import SMALLEST_HAL, covers, judged, study
from catehal import CATEEstimator
from catehal.nuisance.hazards import HazardModel

N, HORIZON = 1000, 5.0
POINTS = np.random.default_rng(999).uniform(-1, 1, (50, 3))
POPULATION = np.random.default_rng(0).uniform(-1, 1, (400_000, 3))


def three_means(W: Any) -> Any:
    baseline = W[:, 0] + np.sin(2 * W[:, 1])
    return baseline[:, None] + np.c_[0 * baseline, 0.5 + 0.5 * W[:, 0], W[:, 1] ** 2]


def three_arms(rng: np.random.Generator) -> dict[str, float]:
    W = rng.uniform(-1, 1, (N, 3))
    g = softmax(np.c_[0 * W[:, 0], 0.8 * W[:, 0], 0.6 * W[:, 1] - 0.5 * W[:, 0]], axis=1)
    A = (rng.random((N, 1)) > g.cumsum(axis=1)).sum(axis=1)
    Y = three_means(W)[np.arange(N), A] + rng.normal(size=N)
    model = CATEEstimator(random_state=rng).fit(W, A, Y, control=0)
    means, at_points = three_means(POPULATION).mean(axis=0), three_means(POINTS).T
    effects, conditional = means[1:] - means[0], (at_points[1:] - at_points[0]).ravel()
    return {
        "arm means": covers(model.arm_means(), means),
        "average effect": covers(model.ate(), effects),
        "average effects together": covers(model.ate(simultaneous=True), effects) == 1,
        "third arm against second": covers(model.compare(2, 1).ate(), means[2] - means[1]),
        "conditional arm means": covers(model.arm_means(POINTS), at_points.ravel()),
        "conditional effect": covers(model.predict_interval(POINTS), conditional),
    }


def risks(W: Any) -> Any:
    linear = W[:, 0] + 0.5 * W[:, 1] - 0.7
    return np.c_[expit(linear), expit(linear - 0.5 + 0.4 * W[:, 1])]


def binary(rng: np.random.Generator) -> dict[str, float]:
    W = rng.uniform(-1, 1, (N, 3))
    A = rng.binomial(1, expit(0.8 * W[:, 0] - 0.4 * W[:, 2]))
    model = CATEEstimator(random_state=rng).fit(W, A, rng.binomial(1, risks(W)[np.arange(N), A]))
    everyone, at = risks(POPULATION), np.linspace(-0.9, 0.9, 10)
    means = {
        "average": everyone.mean(axis=0)[None],
        "by group": pd.DataFrame(everyone).groupby(POPULATION[:, 1] > 0).mean().to_numpy(),
        "conditional": risks(POINTS),
    }
    found = {
        "arm means": covers(model.arm_means(), means["average"][0]),
        "conditional arm means": covers(model.arm_means(POINTS), means["conditional"].T.ravel()),
    }
    for scale, link in ("ratio", np.log), ("odds_ratio", logit):
        tables = {
            "average": model.ate(scale=scale),
            "by group": model.group_effects(W[:, 1] > 0, scale=scale),
            "conditional": model.predict_interval(POINTS, scale=scale),
        }
        for name, table in tables.items():
            found[f"{scale}, {name}"] = covers(table, np.exp(link(means[name]) @ [-1, 1]))
    along = np.array([risks(np.c_[POPULATION[:20_000, 0], np.full(20_000, x)]).mean(0) for x in at])
    band = model.effect_curve(1, at=at, scale="ratio")
    return found | {"ratio, whole curve": covers(band, along[:, 1] / along[:, 0]) == 1}


def _estimator(rng: np.random.Generator, wrong: str | None, **settings: Any) -> CATEEstimator:
    """Only the average is judged where a model is wrong."""
    return CATEEstimator(hal=SMALLEST_HAL if wrong else None, random_state=rng, **settings)


def drop_out(rng: np.random.Generator, wrong: str | None = None) -> dict[str, float]:
    """Those who do badly leave one arm, and those who do well the other."""
    W = rng.uniform(-1, 1, (N, 3))
    A, interim = rng.binomial(1, expit(0.5 * W[:, 1])), rng.normal(size=N)
    Y = 1.5 * W[:, 0] + W[:, 1] + A * (1 + 0.5 * W[:, 1]) + 0.7 * interim + rng.normal(0, 0.7, N)
    auxiliary = None if wrong else interim + A
    observed = rng.random(N) < expit(1 + (2 * A - 1) * (W[:, 0] + (0 if wrong else 0.6 * interim)))
    learner = DummyRegressor() if wrong == "outcome" else None
    model = _estimator(rng, wrong, missing_outcome="adjust", outcome_learner=learner)
    with _flat(wrong):
        model.fit(W, A, np.where(observed, Y, np.nan), auxiliary=auxiliary)
    found = judged(model.ate(), 1)
    found["bias of complete cases"] = _adjusted_difference(W[:, 1], A, Y, observed) - 1
    if wrong is None:
        found["conditional effect"] = covers(model.predict_interval(POINTS), 1 + 0.5 * POINTS[:, 1])
    return found


def _adjusted_difference(confounder: Any, A: Any, Y: Any, rows: Any) -> float:
    X = np.c_[A, np.ones(len(A)), confounder, A * confounder]
    return np.linalg.lstsq(X[rows], Y[rows], rcond=None)[0][0]


def rates(W: Any) -> Any:
    rate = 0.2 * np.exp(W[:, 0] + 0.3 * W[:, 1])
    return np.c_[rate, rate * np.exp(-0.5 + 0.4 * W[:, 1])]


def restricted_effect(W: Any, coarse: bool) -> Any:
    """With whole times, min(T, h) sums survival at 0, 1, ..., h - 1."""
    rate = rates(W)
    return -np.expm1(-rate * HORIZON) / (-np.expm1(-rate) if coarse else rate) @ [-1, 1]


@cache
def _average_restricted_effect(coarse: bool) -> float:
    return restricted_effect(POPULATION, coarse).mean()


def censoring(
    rng: np.random.Generator, wrong: str | None = None, coarse: bool = False
) -> dict[str, float]:
    """The frail are censored sooner in one arm, and later in the other."""
    W = rng.uniform(-1, 1, (N, 3))
    A = rng.binomial(1, expit(0.5 * W[:, 1]))
    T = rng.exponential(1 / rates(W)[np.arange(N), A])
    C = rng.exponential(8 * np.exp(-(2 * A - 1) * W[:, 0]))
    T, C = (np.ceil(T), np.ceil(C)) if coarse else (T, C)
    model = _estimator(rng, wrong, horizon=HORIZON)
    with _flat(wrong):
        model.fit(W, A, np.minimum(T, C), event=T <= C)
    truth, known = _average_restricted_effect(coarse), np.minimum(T, HORIZON) <= C
    found = judged(model.ate(), truth)
    naive = _adjusted_difference(W[:, 1], A, np.minimum(T, HORIZON), known)
    found["bias of complete cases"] = naive - truth
    if wrong is None:
        effect, curves = restricted_effect(POINTS, coarse), model.survival_curves()
        rate = rates(POPULATION[:20_000])
        survival = [np.exp(-rate[:, arm] * time).mean() for arm, time in curves.index]
        found["conditional effect"] = covers(model.predict_interval(POINTS), effect)
        found["whole survival curves"] = covers(curves, survival) == 1
    return found


def incidence(W: Any, time: float) -> Any:
    """Of the first of two causes, (rows, arms). Treatment raises the second."""
    first = rates(W)
    either = first + competing_rates(W)
    return first / either * -np.expm1(-either * time)


def competing_rates(W: Any) -> Any:
    return 0.1 * np.exp(0.8 * W[:, [0]] - 0.5 * W[:, [2]] + [0, 0.4])


def competing(rng: np.random.Generator, wrong: str | None = None) -> dict[str, float]:
    """As `censoring`, with a second cause. A wrong event model is wrong for both causes."""
    W = rng.uniform(-1, 1, (N, 3))
    A = rng.binomial(1, expit(0.5 * W[:, 1]))
    of_causes = [rate[np.arange(N), A] for rate in (rates(W), competing_rates(W))]
    times = rng.exponential([8 * np.exp(-(2 * A - 1) * W[:, 0]), *np.reciprocal(of_causes)])
    model = _estimator(rng, wrong, horizon=HORIZON, survival="risk")
    with _flat(wrong):
        model.fit(W, A, times.min(axis=0), event=times.argmin(axis=0), cause=1)
    curves, difference = model.survival_curves(), model.survival_difference()
    risks = np.array([incidence(POPULATION[:50_000], t).mean(axis=0) for t in difference.index])
    measures = judged(model.ate(), risks[-1] @ [-1, 1]) | {
        "risk ratio": covers(model.ate(scale="ratio"), risks[-1, 1] / risks[-1, 0]),
        "whole survival curves": covers(curves, risks.T.ravel()) == 1,
        "whole difference of curves": covers(difference, risks @ [-1, 1]) == 1,
    }
    if wrong is None:
        effect = incidence(POINTS, HORIZON) @ [-1, 1]
        measures["conditional effect"] = covers(model.predict_interval(POINTS), effect)
    return measures


def censoring_by_site(rng: np.random.Generator, n_sites: int = 1000) -> dict[str, float]:
    """A trial with no effect in sites of 12. The site drives the event and, by arm, censoring."""
    site, A = np.arange(12 * n_sites) // 12, np.arange(12 * n_sites) % 2
    frailty = rng.normal(0, 0.7, n_sites)[site]
    T, C = rng.exponential([np.exp(-frailty), 1.5 * np.exp(-frailty * (2 * A - 1))])
    model = CATEEstimator(horizon=1, survival="probability", hal=SMALLEST_HAL, random_state=rng)
    W = rng.normal(size=len(A))
    model.fit(W, A, np.minimum(T, C), event=T <= C, sites=site, propensity=0.5)
    return judged(model.ate(), 0)


@contextmanager
def _flat(role: str | None) -> Iterator[None]:
    """Make one nuisance model ignore the covariates."""
    learned = HazardModel.__call__

    def hazard(self: HazardModel, fold: Any) -> Any:
        flat = {self.role: np.full((len(fold.test), 2, 1), 0.5)}
        name = "event hazard" if self.role.startswith("competing") else self.role
        return flat if name == role else learned(self, fold)

    def observation(fold: Any) -> Any:
        return {"observation": np.full((len(fold.test), 2), fold.study.observed.mean())}

    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(HazardModel, "__call__", hazard))
        if role == "drop-out":
            for name, stand_in in {
                "catehal.outcomes.drop_out.observation_model": observation,
                "catehal.pseudo_outcome.scoring.undersmoothed_observation": lambda _, s: s,
            }.items():
                patches.enter_context(mock.patch(name, stand_in))
        yield


SCENARIOS = {
    "three arms": three_arms,
    "binary outcome": binary,
    "drop-out": drop_out,
    "drop-out, wrong outcome model": partial(drop_out, wrong="outcome"),
    "drop-out, wrong drop-out model": partial(drop_out, wrong="drop-out"),
    "censoring": censoring,
    "censoring at yearly visits, wrong event model": partial(
        censoring, wrong="event hazard", coarse=True
    ),
    "censoring, wrong censoring model": partial(censoring, wrong="censoring hazard"),
    "competing risks": competing,
    "competing risks, wrong event models": partial(competing, wrong="event hazard"),
    "competing risks, wrong censoring model": partial(competing, wrong="censoring hazard"),
    "censoring by site": censoring_by_site,
}

if __name__ == "__main__":
    study("trials", runs=100, seed=3102)
