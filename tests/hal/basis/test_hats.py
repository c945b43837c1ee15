import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import ShuffleSplit

from catehal import HALRegressor
from catehal.hal.basis import hats
from catehal.hal.basis.functions import Basis
from catehal.hal.basis.hats import FEWEST_ROWS, Hats
from catehal.hal.inference import working_model


def random_basis(rng, power=1):
    """The constant, and products of up to three ramps, hinges and lines in four covariates."""
    low = rng.choice([-np.inf, 0, 0.2, 0.5], 24)
    high = rng.choice([0.6, 0.61, 1, np.inf], 24)
    fields = np.arange(24) % 4, np.full(24, power), low, high, *rng.normal(size=(2, 24))
    terms = np.full((40, 3), -1)
    for term in terms:
        covariates = rng.permutation(4)[: rng.integers(1, 4)]
        term[: len(covariates)] = covariates + 4 * rng.integers(6, size=len(covariates))
    return Basis(np.column_stack(fields), terms).with_constant()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 1200))
def test_sums_are_those_of_the_formed_basis(seed, n):
    rng = np.random.default_rng(seed)
    basis, x, w = random_basis(rng), rng.uniform(size=(4, n)), rng.exponential(size=n)
    x[0] = x[0].round(1)  # on the nodes, and at both ends
    coef, root = rng.normal(size=41), rng.normal(size=(41, 41))
    values, on_grids = basis.evaluate(x), Hats.of(basis, FEWEST_ROWS)
    ((_, located),) = on_grids.within(x)
    gram, close = values * w @ values.T, {"rtol": 1e-9, "atol": 1e-9}
    np.testing.assert_allclose(located.gram(w), gram, **close)
    np.testing.assert_allclose(located.combine(coef), coef @ values, **close)
    np.testing.assert_allclose(located.correlate(w), values @ w, **close)
    lengths = ((root @ values) ** 2).sum(axis=0)
    np.testing.assert_allclose(located.quadratic(root.T @ root), lengths, **close)
    wanted = rng.permutation(41)[:7]
    rows = on_grids.gram_rows(on_grids.products([(x, w), (x, 2 * w)]), wanted)
    np.testing.assert_allclose(rows, np.stack([gram[wanted], 2 * gram[wanted]], axis=1), **close)


@pytest.mark.parametrize("power", [0, 2])
def test_other_splines_have_no_hats(power):
    assert Hats.of(random_basis(np.random.default_rng(0), power), FEWEST_ROWS) is None


@pytest.mark.parametrize(
    ("cv", "n_clusters"), [(3, None), (3, 100), (ShuffleSplit(2, random_state=0), None)]
)
def test_a_fit_is_the_same_with_hats_as_without(monkeypatch, cv, n_clusters):
    rng, n = np.random.default_rng(0), 900
    X = pd.DataFrame({"x": rng.normal(size=n), "cost": rng.lognormal(size=n)})
    X["rare"] = rng.random(n) < 0.02
    y = np.sin(2 * X.x) + X.x * np.log(X.cost) + X.rare + rng.normal(size=n) * (1 + (X.x > 0))
    groups = n_clusters and rng.integers(n_clusters, size=n)
    weights = rng.uniform(0.5, 2, n)

    def answers():
        model = HALRegressor(cv=cv, random_state=0).fit(X, y, weights, groups)
        asked = {}, {"method": "relaxed"}, {"selector": "cv", "method": "relaxed"}
        tables = [model.predict_interval(X[:50], **how)[["lower", "upper"]] for how in asked]
        return np.concatenate([np.ravel(tables), model.cv_risk_])

    plain, calls, scatter = answers(), [], hats._scatter
    monkeypatch.setattr(hats, "FEWEST_ROWS", 0)
    monkeypatch.setattr(hats, "chunks", lambda n, *_, **__: [slice(0, 50), slice(50, n)])
    monkeypatch.setattr(hats, "_scatter", lambda *given: calls.append(scatter(*given)))
    monkeypatch.setattr(working_model, "_TERMS_PER_CORNER", 1e-9)
    np.testing.assert_allclose(answers(), plain, rtol=1e-6, atol=1e-6)
    assert calls


def test_grids_with_too_many_nodes_are_refused_before_their_tables_are_made(monkeypatch):
    basis = random_basis(np.random.default_rng(0))
    n_nodes = sum(grid.table.shape[1] for grid in Hats.of(basis, FEWEST_ROWS).grids)
    assert Hats.of(basis, FEWEST_ROWS, most_nodes=n_nodes) is not None
    monkeypatch.delattr(Basis, "evaluate")
    assert Hats.of(basis, FEWEST_ROWS, most_nodes=n_nodes - 1) is None
