import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Lasso, LassoLars
from sklearn.model_selection import KFold, ShuffleSplit

from catehal import CatehalWarning, HALRegressor
from catehal.hal.basis.candidates import Layout, make_candidates
from catehal.hal.sample import Sample
from catehal.hal.solver import active_set, path, working_set


def data(n=150, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.uniform(-2, 2, n), rng.gamma(2, size=n), rng.integers(2, size=n)])
    return X, np.sin(2 * X[:, 0]) + 0.3 * X[:, 1] * X[:, 2] + rng.normal(scale=0.4, size=n)


def violation(model, X, y, weights=None):
    """The worst breach of the lasso's optimality conditions on the formed basis, over λ."""
    w = np.ones(len(y)) if weights is None else weights / weights.mean()
    basis, coef = model.basis_.transform(X), model.coef_path_
    residuals = (y - coef @ basis.T - model.intercept_path_[:, None]) * w
    pull = residuals @ basis / len(y) / model.lambdas_[:, None]
    breach = np.where(coef != 0, np.abs(pull - np.sign(coef)), np.abs(pull) - 1)
    return max(breach.max(initial=0), np.abs(residuals.mean(axis=1) / model.lambdas_).max())


@pytest.mark.parametrize("n_knots", [(8, 4, 2), "all"])
@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_path_is_a_plain_lasso_on_the_formed_basis(order, n_knots):
    X, y = data()
    model = HALRegressor(smoothness=order, n_knots=n_knots, max_degree=3, random_state=0).fit(X, y)
    assert violation(model, X, y) < 1e-6
    basis = model.basis_.transform(X)
    for k in 3, 10, 18:
        lasso = LassoLars(alpha=model.lambdas_[k], max_iter=5000).fit(basis, y)
        ours = basis @ model.coef_path_[k] + model.intercept_path_[k]
        np.testing.assert_allclose(ours, lasso.predict(basis), atol=1e-4)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_all_knots_give_every_function_of_the_papers_basis(order):
    X = np.random.default_rng(1).normal(size=(40, 2))
    model = HALRegressor(smoothness=order, n_knots="all", max_degree=2, min_support=1, cv=2)
    ours = model.fit(X, X[:, 0]).basis_.transform(X)
    for column in plain.paper_basis(X, order, 2).T:
        if np.ptp(column) > 0:
            differences = [np.ptp(ours + sign * column[:, None], axis=0).min() for sign in (1, -1)]
            assert min(differences) < 1e-9


@pytest.mark.parametrize("cv", [KFold(4), KFold(2), ShuffleSplit(3, test_size=0.3, random_state=0)])
def test_cv_risk_is_that_of_refitting_each_fold(cv):
    X, y = data()
    model = HALRegressor(n_knots=(6, 3), cv=cv).fit(X, y)
    basis = model.basis_.transform(X)
    for k in 0, 12, model.cv_index_:
        lasso = Lasso(model.lambdas_[k], precompute=True, tol=1e-12, max_iter=1_000_000)
        errors = [y[b] - lasso.fit(basis[a], y[a]).predict(basis[b]) for a, b in cv.split(X)]
        assert model.cv_risk_[k] == pytest.approx(np.mean(np.concatenate(errors) ** 2), rel=1e-5)
    assert model.cv_index_ == model.cv_risk_.argmin()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.integers(12, 120), st.integers(0, 2), st.sampled_from([0, 1, 8]))
def test_every_step_is_optimal_with_weights_and_ties(seed, n, order, digits):
    X, y = data(n, seed)
    X, weights = X.round(digits), np.random.default_rng(seed).exponential(size=n)
    model = HALRegressor(smoothness=order, n_knots=(7, 3), cv=3, random_state=seed)
    assert violation(model.fit(X, y, weights), X, y, weights) < 1e-4


def test_running_out_of_room_for_gram_rows_changes_no_fit(monkeypatch):
    X, y = data(400)
    model = HALRegressor(n_knots=(10, 5), random_state=0)
    expected = model.fit(X, y).cv_risk_
    monkeypatch.setattr(working_set, "_MAX_KEPT", 11 * 20 * len(model.basis_))
    np.testing.assert_allclose(model.fit(X, y).cv_risk_, expected, rtol=1e-8)


def test_a_solver_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(path, "TOLERANCE", 1e6 * active_set.TOLERANCE)
    with pytest.warns(CatehalWarning, match="stopped short"):
        HALRegressor(n_knots=(20, 10), random_state=0).fit(*data(400))


def test_terms_in_the_covariates_own_units_give_the_fit():
    x = np.tile(np.arange(20.0, 71.0), 4)
    y = 0.5 * np.maximum(x - 40, 0) + np.random.default_rng(0).normal(scale=0.1, size=len(x))
    model = HALRegressor(n_knots="all", random_state=0).fit({"age": x}, y)
    terms = model.terms_.set_index("term").coefficient
    assert terms.index[1] == "(age - 40)+"
    knots = terms.index[1:].str.extract(r"- (\d+)", expand=False).astype(float).to_numpy()
    by_hand = terms.iloc[0] + np.maximum(x[:, None] - knots, 0) @ terms.iloc[1:].to_numpy()
    np.testing.assert_allclose(by_hand, model.predict({"age": x}, selector="cv"), atol=1e-8)


def test_screening_finds_an_interaction_with_no_main_effects():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, size=(800, 30))
    model = HALRegressor(random_state=0).fit(X, 2 * X[:, 11] * X[:, 23] + rng.normal(size=800))
    corners = np.zeros((4, 30))
    corners[:, [11, 23]] = [(0.7, 0.7), (-0.7, -0.7), (0.7, -0.7), (-0.7, 0.7)]
    np.testing.assert_allclose(model.predict(corners), [0.98, 0.98, -0.98, -0.98], atol=0.35)


def test_random_state_seeds_a_shuffling_splitter_and_a_generator_of_splits_is_read_once():
    X, y = data()

    def risk(cv):
        return HALRegressor(n_knots=4, cv=cv, random_state=0).fit(X, y).cv_risk_

    np.testing.assert_array_equal(risk(KFold(3, shuffle=True)), risk(KFold(3, shuffle=True)))
    np.testing.assert_array_equal(risk(KFold(3).split(X)), risk(KFold(3)))


def test_a_term_with_next_to_no_pull_does_not_bring_a_member_in_twice():
    x = np.array([[0.0, 0, 1, 1], [0, 1, 0, 1], [0, 1, 1, 0]])  # orthogonal, once centred
    sample = Sample(x, x.T @ [1, 0.5, 1e-12], np.ones(4))
    candidates = make_candidates(sample, Layout(1, [(0,), (1,), (2,)], (1,), 1), "rising")
    terms = working_set.WorkingSet(candidates, sample, [(np.arange(4), np.arange(4))])
    terms.add(np.array([0]))
    coef, _ = path._optimise(terms, 0.05, 4)
    assert terms.columns.tolist() == [0, 1, 2]
    np.testing.assert_allclose(coef[0, 1:], [0.8, 0.3, 0])
