"""The targeting curve and its areas against their definitions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from catehal.decisions.toc import Targeting


def plain_toc(scores, priority):
    shared = pd.Series(scores).groupby(priority).transform("mean").to_numpy()
    ordered = shared[np.argsort(-priority)]
    return np.array([ordered[:k].mean() - scores.mean() for k in range(1, len(scores) + 1)])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 7, 10**6]))
def test_curve_and_areas_match_their_definitions(seed, n_values):
    rng, n = np.random.default_rng(seed), 40
    scores, priority = rng.normal(size=n), rng.integers(n_values, size=n).astype(float)
    toc, q = plain_toc(scores, priority), np.arange(1, n + 1) / n
    targeting = Targeting(scores, priority, np.ones(n))
    areas = targeting.areas()
    assert targeting.curve(q).estimate == pytest.approx(toc, abs=1e-12)
    assert areas.estimate == pytest.approx([toc.mean(), (q * toc).mean()], abs=1e-12)
    assert areas.multiplier @ scores / n == pytest.approx(areas.estimate, abs=1e-12)


def test_influence_on_the_areas_is_their_derivative_in_a_rows_weight():
    rng, n, step = np.random.default_rng(0), 30, 1e-6
    priority, weights = rng.normal(size=n), rng.exponential(size=n)
    scores, weights = 3 * priority + rng.normal(size=n), weights / weights.sum()
    areas = Targeting(scores, priority, weights).areas()
    moved = [Targeting(scores, priority, weights + step * row).areas() for row in np.eye(n)]
    slopes = np.array([(own.estimate - areas.estimate) / step for own in moved])
    assert pytest.approx(areas.influence, abs=1e-3) == slopes.T


@pytest.mark.parametrize("digits", [0, 8])
def test_influence_gives_the_spread_of_the_estimates_under_strong_heterogeneity(digits):
    rng, n, estimates, variances = np.random.default_rng(1), 400, [], []
    for _ in range(500):
        priority, weights = rng.normal(size=n).round(digits), rng.uniform(0.5, 1.5, n)
        targeting = Targeting(3 * priority + rng.normal(size=n), priority, weights)
        both = targeting.areas(), targeting.curve(np.array([0.2, 0.5, 0.8]))
        estimates.append(np.concatenate([own.estimate for own in both]))
        influence = np.vstack([own.influence for own in both]) * weights / weights.sum()
        variances.append((influence**2).sum(axis=1))
    ratio = np.sqrt(np.mean(variances, axis=0)) / np.std(estimates, axis=0)
    assert ratio == pytest.approx(1, abs=0.1)


def test_the_order_of_tied_rows_does_not_matter():
    rng, n = np.random.default_rng(2), 50
    rows = np.array([rng.normal(size=n), rng.integers(3, size=n), rng.exponential(size=n)])
    shuffled = Targeting(*rng.permutation(rows, axis=1))
    assert shuffled.areas().estimate == pytest.approx(Targeting(*rows).areas().estimate)
