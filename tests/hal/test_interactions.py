import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from catehal import CatehalWarning, HALRegressor
from catehal.hal.sample import Sample
from catehal.hal.settings import Settings, make_layout


def coverage(X, truth, rng, **options):
    model = HALRegressor(random_state=0, **options).fit(X, truth + rng.normal(size=len(truth)))
    table = model.predict_interval(X)
    return np.mean((table.lower <= truth) & (truth <= table.upper))


def test_screening_seldom_finds_an_interaction_in_an_additive_function():
    alarms = np.zeros(4)
    for seed in range(100):
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=(6, 600))
        sample = Sample(x, x[0] + x[1] ** 2 + rng.normal(size=600), np.ones(600), None)
        alarms[list({len(subset) for subset in make_layout(sample, Settings()).interacting})] += 1
    assert 0 < alarms[2] <= 11
    assert 0 < alarms[3] <= 11


def test_a_triple_is_found_beside_a_category_with_many_levels():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-1, 1, (3000, 3))).add_prefix("x")
    truth = 8 * X.prod(axis=1)
    assert coverage(X.assign(kind=rng.choice(list("pqrstuvwxyz"), 3000)), truth, rng) > 0.9


def test_a_product_of_two_bends_is_found_among_many_columns():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (2000, 20))
    assert coverage(X, 2 * np.cos(np.pi * X[:, :2]).prod(axis=1), rng) > 0.85


@pytest.mark.parametrize("max_degree", ["auto", 3])
def test_a_triple_of_skewed_columns_is_covered(max_degree):
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(3000, 3))
    assert coverage(np.exp(2 * logs), logs.prod(axis=1), rng, max_degree=max_degree) > 0.9


def test_one_far_out_row_does_not_choose_between_the_fits():
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(21_000, 3))
    assert coverage(np.exp(2 * logs), logs.prod(axis=1), rng) > 0.9


def test_rows_of_almost_no_weight_leave_the_others_errors_alone():
    rng = np.random.default_rng(0)
    X, rows = rng.uniform(-1, 1, (3000, 3)), np.arange(3000)
    y, light = 3 * X.prod(axis=1) + X[:, 0] + rng.normal(size=3000), rows <= 20
    marked = np.column_stack([X, rows < 2, rows == 20])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CatehalWarning)
        model = HALRegressor(random_state=0).fit(marked, y, np.where(light, 1e-9, 1))
    without = HALRegressor(random_state=0).fit(X[~light], y[~light]).predict_interval(X[~light])
    errors = model.predict_interval(marked[~light]).std_error
    assert errors.median() == pytest.approx(without.std_error.median(), rel=0.25)


def test_interactions_that_find_no_room_are_named_and_the_remedy_works():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.choice([-1.0, 1.0], (3000, 5)), columns=list("abcde"))
    truth = sum(X[list(triple)].prod(axis=1) for triple in combinations(X, 3))
    with pytest.warns(CatehalWarning, match=r"room for, and it lacks '?\w × \w × \w"):
        assert coverage(X, truth, rng) < 0.8
    with warnings.catch_warnings():
        warnings.simplefilter("error", CatehalWarning)
        assert coverage(X, truth, rng, max_degree=3) > 0.85
