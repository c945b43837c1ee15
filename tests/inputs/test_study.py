"""Treatments, outcomes, weights and clusters: what is accepted, refused and said aloud."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold

from catehal import CATEEstimator, CatehalWarning, HALRegressor
from catehal.inputs.options import user_splits

ROW = np.arange(240)
PLAIN = {"outcome_learner": DummyRegressor(), "propensity_learner": DummyClassifier()}


class NeverFitted(DummyRegressor):
    def fit(self, X, y, sample_weight=None):
        pytest.fail("The work began before the refusal.")


@pytest.fixture
def refuses(trial):
    def check(message, settings=None, **data):
        with pytest.raises((ValueError, TypeError), match=message):
            trial.fit(settings={"outcome_learner": NeverFitted()} | (settings or {}), **data)

    return check


@pytest.fixture
def says_once(trial):
    def check(message, **arguments):
        with pytest.warns(CatehalWarning, match=message) as caught:
            model = trial.fit(**arguments)
        assert len(caught) == 1
        return model

    return check


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        ([0, 1], float),
        ([0, 1], "Int64"),
        ([0, 1], "category"),
        (["0", "1"], "string"),
        ([False, True], bool),
        ([False, True], "boolean"),
        ([False, True], "bool[pyarrow]"),
        (["No", "Yes"], object),
        (["control", "treated"], "category"),
    ],
)
def test_an_obvious_treated_arm_is_found(trial, labels, dtype):
    model = trial.fit(A=trial.A.map(dict(enumerate(labels))).astype(dtype))
    assert_array_equal(model.pseudo_outcomes_, trial.model.pseudo_outcomes_)


@pytest.mark.parametrize("labels", [["placebo", "drug"], [1, 2], [-1, 1]])
def test_other_arms_are_asked_for_and_set_the_direction(trial, refuses, labels):
    A = trial.A.map(dict(enumerate(labels)))
    refuses(f"'arm' has the labels.*treated={labels[1]!r}", A=A)
    assert_frame_equal(trial.fit(A=A, treated=labels[1]).ate(), trial.model.ate())
    reverse = trial.fit(A=A, treated=labels[0]).ate().estimate.item()
    assert reverse == pytest.approx(-trial.model.ate().estimate.item(), abs=0.05)


@pytest.mark.parametrize("treated", ["drug", pd.NA, np.array([0, 1])])
def test_the_treated_label_must_be_an_arm(refuses, treated):
    refuses("is not a label of the treatment. Use one of 0, 1", treated=treated)


def test_a_treatment_needs_two_arms_and_no_gaps(trial, refuses):
    refuses("'arm' has only one arm: every row is 1", A=trial.A * 0 + 1)
    refuses(r"'arm' has 3 different values \(0, 1, 2\)", A=trial.A.mask(ROW < 9, 2))
    refuses("'arm' has 3 missing values.*row 0.*remove those rows", A=trial.A.mask(ROW < 3))
    refuses(r"A='arm' is a name.*data\['arm'\]", A="arm")


@pytest.mark.parametrize("dtype", [float, object, "Float64", "double[pyarrow]"])
def test_gaps_and_infinities_in_the_outcome_are_counted(trial, refuses, dtype):
    Y = trial.Y.mask(ROW < 2).mask(ROW == 9, np.inf).astype(dtype)
    message = "'score' has 2 missing values .* and 1 infinite value"
    refuses(message, Y=Y)
    with pytest.raises(ValueError, match=message):
        trial.hal().fit(trial.W, Y)


def test_too_few_rows_or_clusters_are_refused_with_a_remedy_that_works(trial, refuses):
    refuses(r"treated arm \(A = True\) has only 3 rows", A=ROW < 3)
    refuses("has only 3 clusters", A=ROW < 18, groups=ROW // 6)
    refuses("has only 0 rows of positive weight", sample_weight=trial.A)
    refuses(f"Use cv={trial.A.value_counts().min()},", settings={"cv": 200})


@pytest.mark.parametrize(
    ("role", "recode"),
    [
        ("treatment", lambda A, Y: A),
        ("treatment", lambda A, Y: A.map({0: "placebo", 1: "drug"})),
        ("treatment", lambda A, Y: A * (1 + ROW % 3)),
        ("treatment", lambda A, Y: pd.Series(ROW).where(A == 1)),
        ("outcome", lambda A, Y: 3 - 2 * Y),
        ("outcome", lambda A, Y: np.exp(Y)),
        ("outcome", lambda A, Y: Y.mask(ROW < 20)),
    ],
    ids=["copy", "labels", "finer arms", "only if treated", "units", "scale", "with gaps"],
)
def test_the_treatment_or_outcome_among_the_covariates_is_refused(trial, refuses, role, recode):
    refuses(f"covariate 'x' .* the {role}.*Remove it", W=trial.W.assign(x=recode(trial.A, trial.Y)))


def test_a_column_with_the_outcomes_name_is_refused_only_if_it_is_the_source(trial, refuses):
    W = trial.W.assign(score=trial.Y)
    refuses("'score' is the outcome itself, or what it was computed from", W=W, Y=trial.Y > 5)
    noise = np.random.default_rng(1).normal(scale=0.1, size=trial.n)
    model = trial.fit(W, Y=W.score + noise, propensity=0.5)
    assert model.ate().estimate.item() == pytest.approx(0, abs=0.05)


def test_hal_refuses_its_outcome_among_the_columns(trial):
    words = (trial.Y > 5).map({False: "no", True: "yes"})
    for name, column, y in [
        ("score", trial.Y.mask(ROW < 9), trial.Y),
        ("copy", trial.Y, trial.Y.to_numpy()),
        ("score", words, words),
    ]:
        with pytest.raises(ValueError, match=f"also a column of X, '{name}'"):
            trial.hal().fit(trial.W.assign(**{name: column}), y)


def test_bad_weights_propensities_and_clusters_are_refused(refuses):
    refuses("2 negative values, such as -2 in row 0", sample_weight=ROW - 2)
    refuses("zero in every row", sample_weight=ROW * 0)
    refuses("one value for each row, but is 2", sample_weight=2)
    refuses("between 0 and 1, but is 1 in row 0", propensity=1)
    refuses(r"but is 0 in row 5 \(1 such row\)", propensity=(ROW != 5) / 2)
    refuses("groups has 1 missing value", groups=[None, *ROW[1:]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"weighting": "non"}, "Did you mean 'none'.*'auto', 'none'"),
        ({"effect_modifiers": ["agee"]}, "'age', 'sex', 'site'.*Did you mean 'age'"),
        ({"propensity_bounds": 0.05}, r"'auto' or a pair \(low, high\)"),
        ({"cv": 1}, "cv=1 must be a whole number of at least 2"),
        ({"hal": HALRegressor(n_knots="al")}, "n_knots='al'.*'auto' or 'all'"),
        ({"outcome_learner": LogisticRegression()}, "'score' takes more than two values"),
    ],
)
def test_a_bad_option_is_refused_with_the_valid_ones(refuses, settings, message):
    refuses(message, settings)


def test_a_bad_question_is_refused_with_a_remedy(trial):
    with pytest.raises(ValueError, match="'auto', 'cv', 'global', 'local'"):
        trial.model.predict(trial.W, selector="globl")
    with pytest.raises(ValueError, match=r"by names 2 columns \('sex', 'site'\)"):
        trial.model.group_effects(["sex", "site"])


def test_splits_may_be_a_list_but_not_a_spent_generator():
    assert len(user_splits(list(KFold(3).split(ROW)), ROW, None)) == 3
    with pytest.raises(TypeError, match=r"list\(cv\)"):
        user_splits(KFold(3).split(ROW), ROW, None)


def test_a_huge_basis_is_refused_with_its_size(refuses):
    X = np.random.default_rng(0).uniform(size=(100_000, 6))
    hal = HALRegressor(n_knots="all", max_degree=5)
    message = r"about 3,0\d\d,\d{3} basis functions on 100,000 rows.*limit is 500,000"
    with pytest.raises(ValueError, match=message):
        hal.fit(X[:, :5], X[:, 5])
    refuses(message, {"hal": hal}, W=X[:, :5], A=np.arange(len(X)) % 2, Y=X[:, 5])


@pytest.mark.filterwarnings("ignore:The outcome 'event' is rare")
def test_a_binary_outcome_gives_a_risk_difference_within_its_limits(trial):
    event = trial.A.mask(ROW % 10 == 0, 1 - trial.A)
    settings = {"outcome_learner": None}
    model = trial.fit(Y=event.map({0: "no", 1: "yes"}).rename("event"), settings=settings)
    assert 0 < model.outcome_predictions_.min() < model.outcome_predictions_.max() < 1
    difference = event.groupby(trial.A).mean().diff()[1]
    assert model.ate().estimate.item() == pytest.approx(difference, abs=0.02)
    assert model.predict_interval(trial.W, level=0.99999).upper.max() == 1


def test_rows_of_zero_weight_are_as_good_as_absent(trial):
    keep, event = ROW % 8 > 0, (trial.Y > 5).astype(int)
    W = trial.W.assign(age=trial.W.age.mask(~keep))
    settings = {"outcome_learner": LogisticRegression(max_iter=1000)}
    model = trial.fit(W, Y=event.where(keep, -9), sample_weight=keep, settings=settings)
    without = trial.fit(W[keep], trial.A[keep], event[keep], settings=settings)
    for ask in (
        lambda own: own.ate(),
        lambda own: own.group_effects("site"),
        lambda own: own.linear_projection(),
        lambda own: own.predict_interval(W[keep]),
    ):
        assert_frame_equal(ask(model), ask(without))


def test_weights_choose_the_population_in_every_summary(trial):
    """Without weights, every figure would be near 6.8 and not 10.9."""
    rich = ROW % 2
    Y, weights = trial.Y + 10 * rich * trial.A, 1 + 8 * rich
    model = trial.fit(Y=Y, sample_weight=weights)
    wanted = np.average(trial.W.age / 25 + 10 * rich, weights=weights)
    assert model.ate().estimate.item() == pytest.approx(wanted, abs=0.5)
    assert_allclose(model.group_effects("sex").estimate, wanted, atol=0.8)
    assert model.predict(trial.W).mean() == pytest.approx(wanted, abs=0.5)
    assert np.diff(model.outcome_predictions_).mean() == pytest.approx(wanted, abs=0.8)


def test_repeating_rows_within_clusters_does_not_shrink_the_errors(trial):
    rows = np.repeat(ROW, 4)
    data = [own.iloc[rows] for own in (trial.W, trial.A, trial.Y)]
    model = trial.fit(*data, groups=pd.MultiIndex.from_arrays([rows // 9, rows % 9]))
    for ask in (
        lambda own: own.ate(),
        lambda own: own.group_effects("sex"),
        lambda own: own.linear_projection("age"),
        lambda own: own.predict_interval(trial.W),
    ):
        assert 0.8 < (ask(model).std_error / ask(trial.model).std_error).mean() < 1.3


def test_poor_overlap_is_said_once_with_its_rows(trial):
    A = trial.W.age + np.random.default_rng(0).normal(scale=5, size=trial.n) > 45
    with pytest.warns(CatehalWarning, match="Poor overlap.*restrict the study") as caught:
        model = trial.fit(A=A, settings={"propensity_learner": LogisticRegression(max_iter=1000)})
    bounded = np.isin(model.propensity_, [model.propensity_.min(), model.propensity_.max()]).sum()
    assert len(caught) == 1
    assert f"{bounded} rows of 240" in str(caught[0].message)


def test_thin_evidence_is_said_once_for_each_cause(trial, says_once):
    small = {name: getattr(trial, name)[:60] for name in "WAY"}
    says_once(r"very small: \d+ treated and \d+ control rows", settings=PLAIN, **small)
    says_once("only 10 clusters", groups=ROW // 24)
    says_once(r"treated arm .* has only 5 clusters", A=ROW < 30, groups=ROW // 6, settings=PLAIN)
    says_once("A few rows carry", sample_weight=np.where(ROW < 24, 1e3, 1), propensity=0.5)
    says_once("is rare.* only [0-4] row", Y=ROW % 40 == 0, settings=PLAIN)


def test_the_other_arms_propensity_is_noticed(trial, says_once):
    A = ROW % 4 > 0
    trial.fit(A=A, propensity=0.75)
    says_once("averages 0.25, but 75.0% of the rows", A=A, propensity=0.25)


def test_a_healthy_default_fit_says_nothing(trial):
    weights = np.random.default_rng(0).uniform(0.5, 2, trial.n)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = CATEEstimator(random_state=0)
        model.fit(trial.W, trial.A, trial.Y, sample_weight=weights, groups=ROW // 4)
        table = model.predict_interval(trial.W)
        model.group_effects("age"), model.linear_projection(), model.heterogeneity_test()
        HALRegressor(random_state=0).fit(trial.W, trial.Y).predict_interval(trial.W)
    assert np.abs(table.estimate - trial.W.age / 25).mean() < 0.3
