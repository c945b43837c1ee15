"""Effects among compliers, beside EconML's CausalIVForest; and effects in another population."""

from functools import partial

import numpy as np
import pandas as pd
from econml.grf import CausalIVForest
from scipy.special import expit
from scipy.stats import norm

from benchmarks.repeated import SMALLEST_HAL, covers, study
from catehal import CATEEstimator, IVEstimator

EFFECTS = {
    "constant": lambda W: np.ones(len(W)),
    "linear": lambda W: 1 + 1.5 * W[:, 0],
    "step": lambda W: 2.0 * (W[:, 0] > 0.2),
    "curved": lambda W: 1 + np.sin(3 * W[:, 0]) + 0.5 * W[:, 1],
}


def encouraged(rng: np.random.Generator, n: int, compliers: float, effect: str, slope: float):
    """Keenness drives both uptake and the outcome. Compliance varies with x0 by `slope`, and the
    offer with x1. Returns the data, and each row's chance of being a complier."""
    W, keenness = rng.uniform(-1, 1, (n, 4)), rng.normal(size=n)
    Z, share = rng.binomial(1, expit(0.8 * W[:, 1])), compliers * (1 + slope * W[:, 0])
    A = (norm.cdf(-keenness) < 0.08 + Z * share).astype(int)
    Y = A * EFFECTS[effect](W) + W[:, 1] + 0.5 * W[:, 2] ** 2 + keenness + rng.normal(0, 0.5, n)
    return W, Z, A, Y, share


def average(rng: np.random.Generator, compliers: float) -> dict[str, float]:
    W, Z, A, Y, _ = encouraged(rng, 1500, compliers, "linear", 0.4)
    model = IVEstimator(hal=SMALLEST_HAL, random_state=rng).fit(W, A, Y, instrument=Z)
    table = model.ate()
    truth = 1 + 1.5 * 0.4 / 3  # E[(1 + 1.5 x) (1 + 0.4 x)], for x uniform from -1 to 1
    return {
        "coverage": covers(table, truth),
        "unbounded": np.isinf(table.upper.iloc[0]),
        "slope_coverage": covers(model.linear_projection([0]).iloc[1:], 1.5),
    }


def _score(lower: np.ndarray, upper: np.ndarray, truth: np.ndarray) -> float:
    missed = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return float(np.mean(upper - lower + 40 * missed))


def conditional(rng: np.random.Generator, compliers: float, effect: str) -> dict[str, float]:
    W, Z, A, Y, _ = encouraged(rng, 3000, compliers, effect, 0.4)
    new = rng.uniform(-1, 1, (200, 4))
    truth = EFFECTS[effect](new)
    model = IVEstimator(random_state=rng).fit(W, A, Y, instrument=Z)
    ours = model.predict_interval(new)
    # The forest does no centring of its own, so it is given our cross-fitted residuals.
    chance = model.first_stage_.propensity_
    centred_A, centred_Y = (
        values - part.outcome_predictions_[:, 0] - chance * np.diff(part.outcome_predictions_)[:, 0]
        for values, part in ((A, model.first_stage_), (Y, model.intention_to_treat_))
    )
    forest = CausalIVForest(200, min_samples_leaf=30, n_jobs=1, random_state=0)
    forest.fit(W, centred_A, centred_Y, Z=Z - chance)
    _, lower, upper = (np.ravel(column) for column in forest.predict(new, interval=True))
    return {
        "coverage": covers(ours, truth),
        "score": _score(ours.lower.to_numpy(), ours.upper.to_numpy(), truth),
        "forest_coverage": covers(pd.DataFrame({"lower": lower, "upper": upper}), truth),
        "forest_score": _score(lower, upper, truth),
        "finds_variation": model.heterogeneity_test().p_value < 0.05,
    }


def transport(rng: np.random.Generator, shape: str, shift: float) -> dict[str, float]:
    """The target's two covariates are shifted. The wavy effect is too rough to be fitted well."""

    def effect(X: np.ndarray) -> np.ndarray:
        wave = 2 * np.sin(4 * X[:, 0]) + np.abs(X[:, 0] * X[:, 1])
        return 1 + X[:, 0] + (wave if shape == "wavy" else 0)

    W = pd.DataFrame(rng.normal(size=(800, 3)), columns=["x", "z", "private"])
    A = rng.binomial(1, expit(0.5 * W.private))
    Y = A * effect(W.to_numpy()) + W.z + W.private + rng.normal(size=len(W))
    population = shift + 0.9 * rng.normal(size=(200_000, 2))
    model = CATEEstimator(hal=SMALLEST_HAL, random_state=rng).fit(W, A, Y)
    table = model.transport(pd.DataFrame(population[:600], columns=["x", "z"])).ate()
    truth = effect(population).mean()
    return {"coverage": covers(table, truth), "bias": table.estimate.iloc[0] - truth}


SCENARIOS = {
    **{
        f"average, {share:.0%} compliers": partial(average, compliers=share)
        for share in (0.6, 0.2, 0.03)
    },
    **{
        f"conditional, {effect}, {share:.0%} compliers": partial(
            conditional, compliers=share, effect=effect
        )
        for effect in EFFECTS
        for share in (0.6, 0.25)
    },
    "transport, linear": partial(transport, shape="linear", shift=0.7),
    "transport, wavy": partial(transport, shape="wavy", shift=0.7),
}

if __name__ == "__main__":
    study("instruments", runs=100, seed=1)
