"""A learner that works alone works here, and means the same: it is compared with itself, alone."""

import numpy as np
import pandas as pd
import pytest
import sklearn
import xgboost
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_selector
from sklearn.compose import make_column_transformer as by_column
from sklearn.ensemble import (
    AdaBoostRegressor,
    BaggingRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.feature_selection import RFE, RFECV
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import (
    LassoCV,
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    RidgeCV,
)
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, RandomizedSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline, make_union
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    OrdinalEncoder,
    StandardScaler,
    TargetEncoder,
)
from sklearn.tree import DecisionTreeRegressor

from catehal import (
    CATEEstimator,
    CatehalWarning,
    HALRegressor,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
)
from catehal.inputs.covariates import learn_covariates
from catehal.inputs.frames import as_table
from catehal.nuisance.composite import classifies
from catehal.nuisance.learner import Training, check_learner, fit_learner, seeded_copy
from catehal.nuisance.super_learner import unweighted_notices

N = 150
rng = np.random.default_rng(0)
NUMBERS = pd.DataFrame(rng.normal(size=(N, 2)), columns=["age", "dose"])
MIXED = pd.DataFrame(
    {
        "job": pd.Categorical(rng.choice(["sales, retail", "a b", "a_b", '{"x": [<1]}\n'], N)),
        "one": 1.0,
        "age": NUMBERS.age.mask(np.arange(N) % 9 == 0),
        "ward": rng.integers(4, size=N),
        "dose": NUMBERS.dose,
    }
)
Y = (NUMBERS.age - NUMBERS.dose + MIXED.ward % 2 + MIXED.job.cat.codes % 2).to_numpy()
Y = Y + rng.normal(size=N)
WEIGHTS = np.exp(Y / 2) / np.exp(Y / 2).mean()
GROUPS = np.arange(N) // 10
ALPHAS = {"alpha": [0.1, 30, 300]}


def covariates(W):
    return learn_covariates(as_table(W, "W"), np.ones(len(W), dtype=bool))


def here(learner, W, weights=None, groups=None, rows=slice(None)):
    X, weights = covariates(W), np.ones(N) if weights is None else weights
    check_learner(learner, "It", "predict_proba" if classifies(learner) else "predict")
    training = Training(X, target(learner), weights, groups).take(np.arange(N)[rows])
    fitted = fit_learner(learner, training, 0)
    return fitted.probabilities(X, 2) if classifies(learner) else fitted.mean(X)


def alone(learner, W, **arguments):
    model = clone(learner).fit(W, target(learner), **arguments)
    return model.predict_proba(W) if classifies(learner) else model.predict(W)


def target(learner):
    return (Y > 1).astype(int) if classifies(learner) else Y


def forest(**more):
    return RandomForestRegressor(3, max_depth=3, random_state=0, **more)


def boosting(**more):
    return HistGradientBoostingRegressor(max_iter=5, min_samples_leaf=5, **more)


def lightgbm(**more):
    return LGBMRegressor(n_estimators=5, min_child_samples=5, verbose=-1, n_jobs=1, **more)


def xgb(**more):
    return xgboost.XGBRegressor(n_estimators=5, n_jobs=1, **more)


def scaled(last):
    return Pipeline([("scale", StandardScaler()), ("last", last)])


def pair(first, second):
    return [("first", first), ("second", second)]


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    return lambda: sklearn.config_context(enable_metadata_routing=request.param)


@pytest.mark.parametrize(
    ("learner", "keyword"),
    [
        (GridSearchCV(forest(), {"max_depth": [1, 3]}, cv=2), ""),
        (RandomizedSearchCV(Ridge(), ALPHAS, n_iter=2, scoring="r2", random_state=0), ""),
        (GridSearchCV(scaled(Ridge()), {"last__alpha": [1, 99]}), "last__"),
        (
            GridSearchCV(scaled("passthrough"), {"last": [Ridge(), forest()]}, scoring="r2", cv=2),
            "last__",
        ),
        (scaled(scaled(Ridge())), "last__last__"),
        (scaled(AdaBoostRegressor(n_estimators=3, random_state=0)), "last__"),
        (
            TransformedTargetRegressor(scaled(Ridge()), func=np.arcsinh, inverse_func=np.sinh),
            "last__",
        ),
        (StackingRegressor(pair(Ridge(), forest()), cv=2), ""),
        (scaled(StackingClassifier([("only", LogisticRegression())], cv=2)), "last__"),
        (VotingRegressor(pair(Ridge(), xgb())), ""),
        (BaggingRegressor(Ridge(), 3, random_state=0), ""),
        (CalibratedClassifierCV(LogisticRegression(), cv=2), ""),
        (RFE(Ridge(), n_features_to_select=1), ""),
        (RidgeCV(), ""),
        (lightgbm(), ""),
    ],
    ids=lambda value: type(value).__name__,
)
def test_weights_mean_what_they_do_alone(learner, keyword, routing):
    expected = alone(learner, NUMBERS, **{f"{keyword}sample_weight": WEIGHTS})
    with routing():
        assert_allclose(here(learner, NUMBERS, WEIGHTS, GROUPS), expected, atol=1e-6)
        assert unweighted_notices(learner, True, "") == []


@pytest.mark.parametrize(
    ("wrap", "last"),
    [
        (lambda own: StackingRegressor(pair(own, forest()), cv=2), Ridge()),
        (lambda own: VotingRegressor(pair(own, forest())), Ridge()),
        (lambda own: CalibratedClassifierCV(own, cv=2), LogisticRegression()),
        (lambda own: BaggingRegressor(own, 3, random_state=0), Ridge()),
        (OneVsRestClassifier, LogisticRegression()),
    ],
)
def test_weights_reach_a_pipeline_inside_an_ensemble(wrap, last, routing):
    learner = wrap(make_pipeline(StandardScaler(with_mean=False, with_std=False), last))
    with routing():
        predicted = here(learner, NUMBERS, WEIGHTS)
        assert unweighted_notices(learner, True, "") == []
    bare = last if wrap is OneVsRestClassifier else wrap(last)
    assert_allclose(predicted, alone(bare, NUMBERS, sample_weight=WEIGHTS), atol=1e-6)


@pytest.mark.parametrize("asked", [True, "survey"])
def test_the_users_own_requests_stand(asked):
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=asked)
        ridge = Ridge(100).set_fit_request(sample_weight=asked)
        deaf = Ridge().set_fit_request(sample_weight=False)
        learner = VotingRegressor(pair(make_pipeline(scaler, ridge), deaf))
        expected = alone(learner, NUMBERS, **{"sample_weight" if asked is True else asked: WEIGHTS})
        assert_allclose(here(learner, NUMBERS, WEIGHTS), expected)


def test_a_member_that_takes_no_weights_is_named_and_the_others_keep_theirs(routing):
    learner = VotingRegressor(pair(Ridge(), KNeighborsRegressor()))
    both = alone(Ridge(), NUMBERS, sample_weight=WEIGHTS) + alone(KNeighborsRegressor(), NUMBERS)
    with routing():
        assert_allclose(here(learner, NUMBERS, WEIGHTS), both / 2)
        assert (
            "'KNeighborsRegressor in VotingRegressor'" in unweighted_notices(learner, True, "")[0]
        )


@pytest.mark.parametrize(
    "learner",
    [
        StackingRegressor([("only", Ridge())], KNeighborsRegressor()),
        GridSearchCV(scaled(Ridge()), {"last": [Ridge(), KNeighborsRegressor()]}),
    ],
)
def test_a_learner_that_cannot_be_weighted_is_named(learner, routing):
    with routing():
        assert_allclose(here(learner, NUMBERS, WEIGHTS), alone(learner, NUMBERS))
        assert type(learner).__name__ in unweighted_notices(learner, True, "")[0]


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["unweighted", "weighted"])
@pytest.mark.parametrize(
    "make",
    [
        lambda cv: GridSearchCV(Ridge(), ALPHAS, cv=cv),
        lambda cv: scaled(GridSearchCV(Ridge(), ALPHAS, cv=cv, scoring="neg_mean_squared_error")),
        lambda cv: TransformedTargetRegressor(GridSearchCV(Ridge(), ALPHAS, cv=cv)),
        lambda cv: VotingRegressor([("only", GridSearchCV(Ridge(), ALPHAS, cv=cv, scoring="r2"))]),
        lambda cv: CalibratedClassifierCV(LogisticRegression(), cv=cv),
        lambda cv: make_pipeline(RFECV(Ridge(), cv=cv), Ridge()),
        lambda cv: LassoCV(cv=cv),
    ],
)
def test_a_splitter_gets_the_clusters(make, weights, routing):
    expected = here(make(list(GroupKFold(3).split(Y, Y, GROUPS))), NUMBERS, weights)
    with routing():
        predicted = here(make(GroupKFold(3)), NUMBERS, weights, GROUPS)
    assert_allclose(predicted, expected, atol=1e-6)


IMPUTED = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
CONSTRAINTS = [0, 0, 1, 0, 1]


@pytest.mark.parametrize(
    "learner",
    [
        boosting(),
        boosting(categorical_features=[0, 3]),
        boosting(categorical_features=["job", "ward"]),
        boosting(monotonic_cst=CONSTRAINTS),
        boosting(interaction_cst=[[0, 2], [3, 4]]),
        GridSearchCV(boosting(categorical_features=None), {"categorical_features": [[0, 3]]}, cv=2),
        TransformedTargetRegressor(boosting(categorical_features=[0, 3])),
        lightgbm(),
        lightgbm(monotone_constraints=CONSTRAINTS),
        xgb(enable_categorical=True, monotone_constraints="(0,0,1,0,1)"),
        make_pipeline(by_column((OneHotEncoder(), [0, -2]), remainder=IMPUTED), Ridge()),
        make_pipeline(by_column((OrdinalEncoder(), ["job"]), remainder="passthrough"), boosting()),
        make_pipeline(by_column((IMPUTED, make_column_selector(dtype_include="number"))), Ridge()),
        make_pipeline(make_union(by_column((IMPUTED, slice("age", "dose")))), Ridge()),
        VotingRegressor(pair(make_pipeline(by_column((IMPUTED, [2])), Ridge()), boosting())),
    ],
    ids=lambda value: type(value).__name__,
)
def test_settings_point_at_the_users_own_columns(learner):
    assert_allclose(here(learner, MIXED), alone(learner, MIXED), atol=1e-6)


def test_positions_hold_in_an_array_with_a_constant_column():
    W, learner = np.column_stack([np.ones(N), NUMBERS]), forest(monotonic_cst=[0, 1, 1])
    assert_allclose(here(learner, W), alone(learner, W))


def test_positions_that_encoding_would_move_are_refused_and_names_are_not():
    W = MIXED.astype({"job": object})
    with pytest.raises(ValueError, match=r"by position, so .*move 'age'"):
        here(xgb(monotone_constraints=tuple(CONSTRAINTS)), W)
    assert np.std(here(xgb(monotone_constraints={"dose": -1}), W) - Y) < np.std(Y)


@pytest.mark.parametrize(
    ("learner", "plain"),
    [
        (make_pipeline(by_column(("passthrough", [0]), remainder="passthrough"), Ridge()), Ridge()),
        (xgb(monotone_constraints=(-1, 0, 0)), xgb(monotone_constraints={"dose": -1})),
        (xgb(enable_categorical=True), xgb()),
    ],
)
def test_text_that_a_learner_cannot_read_is_encoded_if_no_position_moves(learner, plain):
    W = MIXED.astype({"job": object})[["dose", "job", "age"]]
    assert_allclose(here(learner, W), here(plain, W))


def test_a_nullable_number_beside_text_is_encoded_for_an_imputer_that_cannot_read_it():
    W = MIXED[["job", "ward"]].assign(ward=MIXED.ward.astype("Int64").mask(MIXED.age.isna()))
    W = W.astype({"job": object})
    learner = make_pipeline(SimpleImputer(strategy="most_frequent"), OneHotEncoder(), Ridge())
    assert_allclose(here(learner, W), alone(learner, covariates(W).view("encoded")))


@pytest.mark.parametrize("learner", [lightgbm(), xgb(), scaled(lightgbm())], ids=["l", "x", "p"])
def test_odd_labels_and_names_change_nothing(learner):
    odd = MIXED.astype({"job": object}).rename(columns={"age": "age [years], at entry"})
    plain = MIXED.assign(job=MIXED.job.cat.codes.map("level{}".format))
    with sklearn.config_context(transform_output="pandas"):
        assert_allclose(here(learner, odd), here(learner, plain))


def test_only_the_missing_values_that_a_step_would_refuse_are_filled_in():
    W = MIXED.assign(dose=MIXED.dose.mask(np.arange(N) % 7 == 0))
    learner = make_pipeline(by_column((IMPUTED, ["age"]), (StandardScaler(), ["dose"])), Ridge())
    filled = W.fillna({"dose": W.dose.quantile(0.5, "lower")})
    assert_allclose(here(learner, W), alone(learner, filled))


@pytest.mark.parametrize("dtype", [object, "category", "string"])
@pytest.mark.parametrize("first", [[], [FunctionTransformer(lambda X: X)]], ids=["steps", "code"])
def test_what_the_training_rows_lacked_becomes_their_commonest_level(dtype, first):
    site = pd.Series(["rare", None] + ["a", "a", "a", "b"] * 37, dtype=dtype)
    learner = make_pipeline(*first, by_column((OneHotEncoder(), ["site"])), Ridge())
    predicted = here(learner, NUMBERS.assign(site=site), rows=slice(2, None))
    assert predicted[0] == predicted[1] == predicted[2] != predicted[5]
    assert np.isfinite(here(learner, NUMBERS.assign(site=site))).all()


class LeastSquares:
    def fit(self, X, y):
        self.model = LinearRegression().fit(X, y)

    def predict(self, X):
        return self.model.predict(X)


def test_code_that_declares_nothing_and_needs_numbers_gets_them():
    assert_allclose(here(LeastSquares(), MIXED), here(LinearRegression(), MIXED))


def test_a_learners_own_mistake_on_the_users_columns_is_the_one_raised():
    class Mistaken(BaseEstimator):
        predict = None

        def fit(self, X, y):
            raise ValueError("its own mistake" if X.equals(MIXED) else "on another table")

    with pytest.raises(ValueError, match="its own mistake"):
        here(Mistaken(), MIXED)


def test_a_number_that_the_training_rows_lacked_becomes_their_commonest_if_it_is_a_level():
    W = NUMBERS.assign(ward=[9, 2] + [1, 2, 2, 3] * 37)
    learner = make_pipeline(by_column((OneHotEncoder(), ["ward"])), Ridge())
    predicted = here(learner, W, rows=slice(2, None))
    assert predicted[0] == predicted[1] != predicted[2]


def test_digits_as_text_are_labels_to_a_plain_pipeline():
    W = NUMBERS.assign(ward=MIXED.ward.astype(str))
    assert_allclose(here(scaled(Ridge()), W), alone(scaled(Ridge()), covariates(W).view("encoded")))


ODD = {
    "floats": pd.Categorical(MIXED.ward % 2 + 0.5),
    "intervals": pd.cut(MIXED.ward % 2, 2),
    "booleans": pd.Categorical(MIXED.ward % 2 == 1),
    "with None": pd.Series(MIXED.ward % 2 == 1, dtype=object).mask(MIXED.age.isna(), None),
}


@pytest.mark.parametrize("odd", ODD)
@pytest.mark.parametrize(
    "learner",
    [lightgbm(), xgb(enable_categorical=True), lightgbm(monotone_constraints=[0, 0, 1])],
    ids=["lightgbm", "xgboost", "constrained"],
)
def test_boosters_read_categories_that_are_not_text(learner, odd):
    W = MIXED[["job", "ward", "dose"]].assign(ward=ODD[odd])
    plain = W.assign(ward=(MIXED.ward % 2).mask(W.ward.isna()))
    assert_allclose(here(learner, W), here(learner, plain), atol=1e-6)


@pytest.mark.parametrize("levels", [(True, False), (7, 2)])
def test_catboost_reads_objects_with_gaps_as_categories(levels):
    catboost = pytest.importorskip("catboost")
    options = {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
    learner = catboost.CatBoostRegressor(5, cat_features=["ward"], **options)
    filled = MIXED[["dose"]].assign(ward=np.where(np.arange(N) % 4, *levels))
    W = filled.assign(ward=filled.ward.astype(object).mask(np.arange(N) % 8 == 1, None))
    assert_allclose(here(learner, W), learner.copy().fit(filled, Y).predict(filled))


@pytest.mark.parametrize("columns", [["job", "ward"], [0, 3]])
def test_catboost_reads_its_categorical_features(columns):
    catboost = pytest.importorskip("catboost")
    options = {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
    learner = catboost.CatBoostRegressor(5, cat_features=columns, **options)
    expected = learner.copy().fit(MIXED, Y, sample_weight=WEIGHTS).predict(MIXED)
    assert_allclose(here(learner, MIXED, WEIGHTS), expected)
    assert unweighted_notices(learner, True, "") == []
    gaps = MIXED.assign(job=MIXED.job.mask(MIXED.age.isna()))
    model = CATEEstimator(
        outcome_learner=learner, hal=HALRegressor(n_knots=3, cv=3), cv=2, random_state=0
    )
    with pytest.warns(CatehalWarning, match="Missing values"):
        model.fit(gaps, np.arange(N) % 2, Y + np.arange(N) % 2 * 5, propensity=0.5)
    assert model.ate().estimate.iloc[0] == pytest.approx(5, abs=1)
    assert model.compare(0, 1).ate().estimate.iloc[0] == pytest.approx(-5, abs=1)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("cv", [3, GroupKFold(3)])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["unweighted", "weighted"])
def test_logistic_regression_cv_keeps_its_defaults(cv, weights, routing):
    splits = cv if cv == 3 else list(cv.split(Y, Y, GROUPS))
    expected = alone(LogisticRegressionCV(Cs=3, cv=splits), NUMBERS, sample_weight=weights)
    with routing():
        predicted = here(LogisticRegressionCV(Cs=3, cv=cv), NUMBERS, weights, GROUPS)
    assert_allclose(predicted, expected, atol=1e-6)


def test_a_target_encoder_is_seeded():
    learner = make_pipeline(by_column((TargetEncoder(), ["job", "ward"])), Ridge())
    assert_allclose(here(learner, MIXED), here(learner, MIXED), rtol=0)


def test_a_frozen_model_is_left_alone_and_reads_the_users_columns():
    W = NUMBERS.assign(one=1.0)[["one", "dose", "age"]]
    model = RandomForestRegressor(3, n_jobs=2).fit(W, -Y)
    assert_allclose(here(FrozenEstimator(model), W, WEIGHTS, GROUPS), model.predict(W))
    assert (model.random_state, model.n_jobs) == (None, 2)
    assert unweighted_notices(FrozenEstimator(model), True, "") == []


@pytest.mark.parametrize("labels", [(1, 0), ("placebo", "drug"), (2, 1), (True, False)])
@pytest.mark.parametrize("nested", [False, True])
def test_a_learner_that_names_classes_gets_the_users_labels(labels, nested):
    codes, X = (Y > 1).astype(int), covariates(NUMBERS)
    model = LogisticRegression(class_weight={labels[1]: 3}).fit(NUMBERS, np.array(labels)[codes])
    expected = model.predict_proba(NUMBERS)[:, list(model.classes_).index(labels[1])]
    for learner in (model, FrozenEstimator(model)):
        given = SuperLearnerClassifier([("own", learner)], cv=2) if nested else learner
        fitted = fit_learner(given, Training(X, codes, np.ones(N), None, labels), 0)
        assert_allclose(fitted.probabilities(X, 2)[:, 1], expected)


@pytest.mark.parametrize("n_jobs", [None, 1, -1])
def test_a_copy_has_one_thread_and_a_seed_throughout(n_jobs):
    grid = {"last": [LGBMRegressor(n_jobs=n_jobs, num_threads=4), DecisionTreeRegressor()]}
    search = GridSearchCV(scaled(xgboost.XGBRegressor(n_jobs=n_jobs)), grid, n_jobs=n_jobs)
    copy = seeded_copy(search, 0)
    light, tree = copy.param_grid["last"]
    assert light.n_jobs == light.get_params()["num_threads"] == copy.estimator[-1].n_jobs == 1
    assert copy.n_jobs is None
    assert tree.random_state is not None
    assert grid["last"][1].random_state is None


def test_a_seed_reaches_the_splitter_of_a_super_learner():
    learner = SuperLearnerRegressor(
        pair(Ridge(), DecisionTreeRegressor()), cv=KFold(2, shuffle=True)
    )
    assert_allclose(here(learner, NUMBERS), here(learner, NUMBERS), rtol=0)
    assert learner.cv.random_state is None


def test_a_fit_leaves_xgboosts_configuration_alone():
    with xgboost.config_context(verbosity=2):
        before = xgboost.get_config()
        SuperLearnerRegressor(cv=2).fit(NUMBERS, Y)
        assert xgboost.get_config() == before


def test_stacks_and_searches_serve_a_weighted_clustered_study():
    model = CATEEstimator(
        outcome_learner=GridSearchCV(Ridge(), ALPHAS, cv=GroupKFold(2)),
        propensity_learner=StackingClassifier([("only", LogisticRegression(C=0.01))], cv=2),
        hal=HALRegressor(n_knots=3, max_degree=1, cv=3),
        cv=2,
        random_state=0,
    )
    A = np.arange(N) % 2
    model.fit(NUMBERS, A, Y + 5 * A, sample_weight=1 + GROUPS % 2, groups=np.arange(N) // 3)
    assert model.ate().estimate.iloc[0] == pytest.approx(5, abs=0.6)


@pytest.mark.parametrize("nested", [False, True])
def test_a_frozen_propensity_follows_the_treated_label(nested):
    A = (NUMBERS.age + np.random.default_rng(1).logistic(scale=2, size=N) > 0).astype(int)
    learner = frozen = FrozenEstimator(LogisticRegression().fit(NUMBERS, A))
    if nested:
        learner = SuperLearnerClassifier([("frozen", frozen)], cv=2)
    light = HALRegressor(n_knots=3, max_degree=1, cv=3)
    model = CATEEstimator(outcome_learner=Ridge(), propensity_learner=learner, hal=light, cv=2)
    model.set_params(random_state=0).fit(NUMBERS, A, Y, treated=0)
    assert_allclose(model.propensity_, frozen.predict_proba(NUMBERS)[:, 0])
