"""How a study is written down does not change its answers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import ExtraTreesClassifier, RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

from catehal import CATEEstimator, SuperLearnerRegressor

quick = settings(derandomize=True, database=None, deadline=None, max_examples=6)
scales = st.floats(-6, 6).map(lambda power: 10**power)
words = st.text("abcXYZ é_-", min_size=1, max_size=6)
ROW = np.arange(240)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 240)


def answers(model, new, by="sex"):
    """Estimates and standard errors from every layer."""
    tables = model.predict_interval(new), model.ate(), model.ate("treated"), model.group_effects(by)
    return np.vstack([table[["estimate", "std_error"]] for table in tables])


@pytest.fixture(scope="module")
def usual(trial):
    return answers(trial.model, trial.W)


@quick
@given(scale=scales, shift=st.floats(-1e3, 1e3), sign=st.sampled_from([1, -1]))
def test_effects_follow_the_outcomes_units(trial, usual, scale, shift, sign):
    model = trial.fit(Y=sign * scale * (trial.Y + shift))
    assert_allclose(answers(model, trial.W) / [sign * scale, scale], usual, rtol=1e-5)


@quick
@given(scale=st.floats(1e-2, 1e2), shift=st.floats(-1e4, 1e4))
def test_a_covariates_units_do_not_matter(trial, usual, scale, shift):
    W = trial.W.assign(age=scale * (trial.W.age + shift))
    assert_allclose(answers(trial.fit(W), W), usual, rtol=1e-5)


@quick
@given(scale=scales, shift=st.floats(-1e3, 1e3), other=scales)
def test_hal_alone_follows_the_units(trial, scale, shift, other):
    X = trial.W.assign(age=other * (trial.W.age + shift))
    found = trial.hal().fit(X, scale * trial.Y, other * WEIGHTS).predict_interval(X)
    wanted = trial.hal().fit(trial.W, trial.Y, WEIGHTS).predict_interval(trial.W)
    assert_allclose(found.iloc[:, :4] / scale, wanted.iloc[:, :4], rtol=1e-5)


@quick
@given(scale=scales)
def test_only_the_ratios_of_weights_matter(trial, scale):
    found, wanted = (trial.fit(sample_weight=own) for own in (scale * WEIGHTS, WEIGHTS))
    assert_allclose(answers(found, trial.W), answers(wanted, trial.W), rtol=1e-6)


def test_the_default_learners_ignore_all_units_at_once(trial):
    W = trial.W.assign(age=trial.W.age * 1e-5 + 3)
    found = CATEEstimator(random_state=0, n_jobs=2, cv=3)
    found.fit(W, trial.A, trial.Y * 1e6 + 1e9, sample_weight=WEIGHTS * 1e4)
    wanted = CATEEstimator(random_state=0, cv=3)
    wanted.fit(trial.W, trial.A, trial.Y, sample_weight=WEIGHTS)
    assert_allclose(answers(found, W) / 1e6, answers(wanted, trial.W), rtol=1e-4)


@quick
@given(seed=st.integers(0, 99), n_labels=st.sampled_from([3, 10**9]))
def test_the_index_does_not_matter(trial, usual, seed, n_labels):
    index = np.random.default_rng(seed).integers(n_labels, size=trial.n)
    W, A, Y = (data.set_axis(index) for data in (trial.W, trial.A, trial.Y))
    assert_array_equal(answers(trial.fit(W, A, Y), W), usual)


@quick
@given(order=st.permutations(["age", "sex", "site"]))
def test_the_order_of_columns_does_not_matter(trial, usual, order):
    assert_allclose(answers(trial.fit(trial.W[order]), trial.W), usual, rtol=1e-5)


@quick
@given(names=st.lists(words, min_size=3, max_size=3, unique=True))
def test_names_of_columns_levels_arms_and_clusters_do_not_matter(trial, names):
    W = trial.W.assign(site=trial.W.site.map(dict(zip("abc", names, strict=True))))
    W, A = W.set_axis(names, axis=1), trial.A.map(dict(enumerate(names)))
    found = trial.fit(W, A, treated=names[1], groups=[f"{names[2]}{-row // 4}" for row in ROW + 1])
    wanted = trial.fit(groups=ROW // 4)
    assert_allclose(answers(found, W, names[1]), answers(wanted, trial.W), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Poor overlap|The propensity learner")
@settings(quick, max_examples=3)
@given(seed=st.integers(0, 2**32))
def test_a_seed_fixes_the_table_whatever_the_jobs_and_learners(trial, seed):
    members = [("forest", RandomForestRegressor(3, n_jobs=2)), ("ridge", Ridge())]
    learners = {
        "outcome_learner": SuperLearnerRegressor(members, cv=KFold(2, shuffle=True)),
        "propensity_learner": ExtraTreesClassifier(3, min_samples_leaf=20),
        "random_state": seed,
    }
    one, two = (trial.fit(settings=learners | {"n_jobs": n_jobs}) for n_jobs in (1, 2))
    assert_array_equal(answers(one, trial.W), answers(two, trial.W))
