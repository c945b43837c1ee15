"""How often the heterogeneity test rejects at the 0.05 level: its size, and its power."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.effects import CURVED, TRIAL, draw
from benchmarks.repeated import SMALLEST_HAL, study
from catehal import CATEEstimator
from catehal.simulation import CATE_DESIGNS, CATEDesign


def with_effect(design: CATEDesign, effect: Any) -> CATEDesign:
    return replace(design, truth=lambda W: effect(W) + np.zeros(len(W)))


def constant(design: CATEDesign) -> CATEDesign:
    return with_effect(design, lambda W: 0.1)


def rejected(
    rng: np.random.Generator, design: CATEDesign, n: int, clustered: bool = False
) -> dict[str, float]:
    W, A, Y, clusters = draw(design, n, clustered, rng)
    known = 0.5 if np.ptp(design.propensity(W)) == 0 else None
    model = CATEEstimator(hal=SMALLEST_HAL, random_state=rng)
    test = model.fit(W, A, Y, propensity=known, groups=clusters).heterogeneity_test()
    return {
        "test": test.p_value < 0.05,
        "any modifier": test.by_modifier.adjusted_p_value.min() < 0.05,
    }


def scenario(design: CATEDesign, n: int, clustered: bool = False) -> Any:
    return partial(rejected, design=design, n=n, clustered=clustered)


SCENARIOS = {
    "size: trial, 500 rows": scenario(constant(TRIAL), 500),
    "size: trial in 50 clusters, 500 rows": scenario(constant(TRIAL), 500, clustered=True),
    "size: strong confounding, 500 rows": scenario(constant(CATE_DESIGNS["confounded"]), 500),
    "size: heavy tails, 500 rows": scenario(constant(CATE_DESIGNS["heavy_tails"]), 500),
    "power: one slope of 0.6 among four": scenario(
        with_effect(TRIAL, lambda W: 0.6 * W[:, 0]), 1000
    ),
    "power: a curve": scenario(CURVED, 1000),
    "power: a curve, 50 clusters": scenario(TRIAL, 1000, clustered=True),
    "power: a sine wave": scenario(CATE_DESIGNS["sine"], 1000),
    "power: two weak slopes": scenario(CATE_DESIGNS["weak"], 1000),
    "power: a product": scenario(CATE_DESIGNS["interaction"], 1000),
}

if __name__ == "__main__":
    study("heterogeneity", runs=200, seed=3103)
