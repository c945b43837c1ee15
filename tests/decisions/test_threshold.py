"""Spending a budget on those with the greatest predicted benefit."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from catehal.decisions.threshold import find_threshold


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.01, 1), st.integers(1, 3), st.sampled_from([0, 6]))
def test_the_threshold_solves_the_linear_programme(seed, budget, n_treatments, digits):
    rng, n = np.random.default_rng(seed), 25
    benefits, weights = rng.normal(size=(n, n_treatments)).round(digits), rng.exponential(size=n)
    threshold, best_arm = find_threshold(benefits, weights, budget), benefits.max(axis=1)
    treated = np.where(threshold.is_tied(benefits), threshold.chance, best_arm > threshold.cut_off)
    limits = np.kron(np.vstack([np.eye(n), weights]), np.ones(n_treatments))
    gains = (weights[:, None] * benefits).ravel()
    best = linprog(-gains, limits, np.append(np.ones(n), budget * weights.sum()))
    assert weights @ (treated * best_arm) == pytest.approx(-best.fun)
    drawn = threshold.assign(benefits, weights, seed) > 0
    assert max(weights @ treated, weights @ drawn) <= budget * weights.sum() + 1e-9


@pytest.mark.parametrize(("budget", "n_treated"), [(0.07, 7), (0.29, 29), (0.555, 55), (1, 80)])
@pytest.mark.parametrize("tied", [False, True])
def test_a_budget_is_spent_and_never_exceeded(budget, n_treated, tied):
    benefits = np.repeat([[2.0], [1], [1], [1], [-1]], 20, axis=0)
    if not tied:
        benefits += np.linspace(0.1, 0, 100)[:, None]
    arms = find_threshold(benefits, np.ones(100), budget).assign(benefits, np.ones(100), seed=0)
    assert arms.sum() == n_treated
    assert benefits[arms == 1].min() >= benefits[arms == 0].max()
