"""Spending a budget on those with the greatest predicted benefit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from catehal.decisions.threshold import Candidates, find_threshold


def candidates(benefits, prices=None):
    n = len(benefits)
    prices = np.ones(n) if prices is None else prices
    return Candidates(benefits, prices, np.arange(n)[None] % 3.0, pd.RangeIndex(n))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.01, 1), st.integers(1, 3), st.sampled_from([0, 6]))
def test_the_threshold_solves_the_linear_programme(seed, budget, n_treatments, digits):
    rng, n = np.random.default_rng(seed), 25
    benefits, weights = rng.normal(size=(n, n_treatments)).round(digits), rng.exponential(size=n)
    prices = rng.integers(4, size=n).astype(float) if seed % 2 else np.ones(n)
    rows, spend = candidates(benefits, prices), weights * prices
    threshold, best_arm = find_threshold(rows, weights, budget, seed), benefits.max(axis=1)
    is_tied, is_treated = threshold.is_tied(rows), threshold.assign(rows) > 0
    room = budget * spend.sum() - spend @ is_treated
    limits = np.kron(np.vstack([np.eye(n), spend]), np.ones(n_treatments))
    gains = (weights[:, None] * benefits).ravel()
    best = linprog(-gains, limits, np.append(np.ones(n), budget * spend.sum()))
    # The programme may also treat a part of the first row that does not fit.
    assert weights @ (is_treated * best_arm) + room * threshold.cut_off == pytest.approx(-best.fun)
    assert -1e-7 < room < (spend[is_tied].max() if is_tied.any() else np.inf)


@pytest.mark.parametrize(("budget", "n_treated"), [(0.07, 7), (0.29, 29), (0.555, 55), (1, 80)])
@pytest.mark.parametrize("tied", [False, True])
def test_a_budget_is_spent_and_never_exceeded(budget, n_treated, tied):
    benefits = np.repeat([[2.0], [1], [1], [1], [-1]], 20, axis=0)
    if not tied:
        benefits += np.linspace(0.1, 0, 100)[:, None]
    arms = find_threshold(candidates(benefits), np.ones(100), budget, 0).assign(
        candidates(benefits)
    )
    assert arms.sum() == n_treated
    assert benefits[arms == 1].min() >= benefits[arms == 0].max()
