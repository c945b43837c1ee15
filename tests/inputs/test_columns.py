"""Covariates of every kind become the right numbers."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from catehal import CATEEstimator, CatehalWarning, load
from catehal.inputs.covariates import covariate_notices, learn_covariates
from catehal.inputs.frames import as_table

NAN = np.nan
DAYS = pd.to_datetime(["1970-01-03", None, "1970-01-01"])
NUMBERS, FLAGS, LABELS = [2, None, 0], [True, None, False], ["c", None, "a"]
DATES = [dt.date(1970, 1, 3), None, dt.date(1970, 1, 1)]
SPANS = [dt.timedelta(2), None, dt.timedelta(0)]
DECIMALS = [Decimal(2), None, Decimal(0)]


def arrow(values):
    return pd.Series(pd.arrays.ArrowExtensionArray(values))


def learn(column):
    frame = column.to_frame("x") if isinstance(column, pl.Series) else pd.DataFrame({"x": column})
    return learn_covariates(as_table(frame, "W"), np.ones(len(frame), dtype=bool))


KINDS = {
    "number": [
        pd.Series(NUMBERS, dtype="Int64"),
        pd.Series(NUMBERS, dtype="Float32"),
        pd.Series([2, pd.NA, 0], dtype=object),
        pd.Series(DECIMALS),
        pd.Series([2, NAN, 0], dtype="Sparse[float]"),
        arrow(pa.array(NUMBERS)),
        arrow(pa.array(DECIMALS)),
        arrow(pa.array([2, NAN, 0], from_pandas=False)),
        pl.Series(NUMBERS),
        pl.Series(DECIMALS),
    ],
    "boolean": [pd.Series(FLAGS), pd.array(FLAGS), arrow(pa.array(FLAGS)), pl.Series(FLAGS)],
    "category": [
        pd.Series(LABELS),
        pd.Series(LABELS, dtype="string"),
        pd.Categorical(LABELS, ["a", "b", "c"]),
        pd.cut([2, NAN, 0], 2),
        arrow(pa.array(LABELS)),
        arrow(pa.array(LABELS).dictionary_encode()),
        pl.Series(LABELS),
        pl.Series(LABELS, dtype=pl.Categorical),
    ],
    "date": [
        DAYS,
        DAYS.as_unit("s"),
        DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        DAYS.to_period("D"),
        pd.Series(DATES),
        arrow(pa.array(DATES)),
        arrow(pa.array(DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"))),
        pl.Series(DATES),
        pl.Series(DATES).cast(pl.Datetime).dt.convert_time_zone("Asia/Tokyo"),
    ],
    "duration": [pd.Series(SPANS), arrow(pa.array(SPANS)), pl.Series(SPANS)],
}


@pytest.mark.parametrize(("kind", "column"), [(k, c) for k, own in KINDS.items() for c in own])
def test_every_dtype_is_read_with_its_gaps(kind, column):
    covariates = learn(column)
    assert covariates.encoder.columns[0].kind == kind
    assert_array_equal(covariates.values[0], [1 if kind in ("boolean", "category") else 2, NAN, 0])
    filled = covariates.users_table(covariates.encoder.columns[0].filled(covariates.values)).x
    assert filled.iloc[1] == filled.iloc[2]


@pytest.mark.parametrize(
    "column",
    [
        pd.Categorical(["high", "low", "mid"], ["low", "mid", "high"], ordered=True),
        pl.Series(["high", "low", "mid"], dtype=pl.Enum(["low", "mid", "high"])),
    ],
)
def test_categories_keep_their_order(column):
    assert learn(column).encoder.columns[0].levels == ("low", "mid", "high")


def test_dates_left_as_text_are_dates():
    covariates = learn([f"1970-01-{day:02}" for day in range(1, 31)])
    assert covariates.encoder.columns[0].kind == "date"
    assert_array_equal(covariates.values[0], range(30))


ORDINARY = np.linspace(20, 70, 100)


@pytest.mark.parametrize(
    ("ordinary", "wild"),
    [
        (ORDINARY, [99999]),
        (ORDINARY, [123456.7, -4000]),
        (ORDINARY, [99998] * 10 + [99999] * 10),
        (ORDINARY, [999] * 70),
        (ORDINARY, [-9999] * 15 + [9999] * 15),
        (ORDINARY, [5000] * 20),
        (ORDINARY[::8], [99999]),
        ([0, 1] * 50, [99]),
        ([0] * 197 + [1] * 3, [99999]),
    ],
)
def test_wild_values_are_left_out_of_the_range(ordinary, wild):
    covariates = learn([*ordinary, *wild])
    column = covariates.encoder.columns[0]
    assert (column.low, column.high) == (min(ordinary), max(ordinary))
    assert f"({len(wild)} such row" in str(covariate_notices(covariates)[0])


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).lognormal(10, 1, 400),
        np.random.default_rng(0).standard_t(3, 400),
        [0] * 100 + [1] * 60 + [20] * 40,
        [0] * 40 + [*np.linspace(1000, 1010, 160)],
        [0] * 196 + [5, 80, 2000, 9000],
        [0] * 199 + [99],
        range(100),
    ],
    ids=["incomes", "tails", "doses", "heap at zero", "mostly zero", "two values", "up to 99"],
)
def test_skew_and_heaps_are_not_called_wild(values):
    assert covariate_notices(learn(values)) == []


def test_a_wild_value_is_named_and_does_not_flatten_its_column(trial):
    oldest = trial.W.age == trial.W.age.max()
    second = trial.W.age.nlargest(2).iloc[1]
    with pytest.warns(CatehalWarning, match=r"'age' has 99999 \(1 such row\)") as caught:
        model = trial.fit(trial.W.assign(age=trial.W.age.mask(oldest, 99999)))
    tame = trial.fit(trial.W.assign(age=trial.W.age.mask(oldest, second)))
    assert len(caught) == 1
    assert_allclose(model.predict(trial.W), tame.predict(trial.W))


def test_a_date_that_stands_for_never_is_wild():
    days = np.append(np.arange(18000, 18050), 2932896).astype("datetime64[D]")
    assert "has 9999-12-31" in str(covariate_notices(learn(days.astype("datetime64[s]")))[0])


def test_gaps_get_an_indicator_that_carries_their_effect(trial):
    gap = trial.W.index % 4 == 0
    W = trial.W.assign(age=trial.W.age.mask(gap))
    with pytest.warns(CatehalWarning, match=r"'age' \(60 rows\).*No row was dropped") as caught:
        model = trial.fit(W, Y=trial.Y + 10 * gap * trial.A)
    assert len(caught) == 1
    assert len(model.pseudo_outcomes_) == trial.n
    table = model.predict_interval({"age": [NAN, 45], "sex": "f", "site": "a"})
    crude = 10 + trial.Y[gap].groupby(trial.A).mean().diff().iloc[-1]
    assert_allclose(table.estimate, [crude, 1.8], atol=0.4)
    assert not table.extrapolated.any()


@pytest.mark.parametrize("nothing", [NAN, None, pd.NaT])
def test_a_column_with_no_values_is_reported_and_ignored(trial, nothing):
    with pytest.warns(CatehalWarning, match="'x' is missing in every row") as caught:
        model = trial.fit(trial.W.assign(x=nothing))
    assert len(caught) == 1
    for later in (5.0, "text"):
        assert_frame_equal(model.predict_interval(trial.W.assign(x=later)), trial.table)


def test_constant_and_repeated_columns_change_nothing(trial):
    W = trial.W.assign(one=1, place="here", months=12 * trial.W.age, again=trial.W.site)
    W = pd.concat([W, W.sex], axis=1)
    assert_frame_equal(trial.fit(W).predict_interval(W), trial.table)


def test_a_contrast_in_a_repeated_column_alone_is_refused(trial):
    model = trial.fit(trial.W.assign(months=12 * trial.W.age))
    young = {"age": 30, "months": 360, "sex": "f", "site": "a"}
    with pytest.raises(ValueError, match="differ only in 'months'"):
        model.contrast(young | {"months": 720}, young)
    old = young | {"age": 60, "months": 720}
    assert_frame_equal(model.contrast(old, young), trial.model.contrast(old, young))
    assert model.contrast(young, young).estimate.item() == 0


def test_with_nothing_that_varies_the_effect_is_the_difference_in_means(trial):
    W = pd.DataFrame({"one": np.ones(trial.n), "place": "here"})
    model = CATEEstimator(random_state=0).fit(W, trial.A, trial.Y)
    difference = trial.Y.groupby(trial.A).mean().diff()[1]
    assert model.predict(W[:1])[0] == pytest.approx(difference, abs=0.03)
    assert model.heterogeneity_test().p_value == 1
    assert trial.hal().fit(W, trial.Y).predict(W[:1])[0] == pytest.approx(trial.Y.mean())


def test_a_level_of_zero_weight_is_flagged_and_changes_nothing(trial):
    idle = trial.W.index % 6 == 0
    W = trial.W.assign(sex=trial.W.sex.mask(idle, "d"))
    model = trial.hal().fit(W, trial.Y, sample_weight=~idle)
    without = trial.hal().fit(W[~idle], trial.Y[~idle])
    assert_frame_equal(model.predict_interval(W[~idle]), without.predict_interval(W[~idle]))
    assert model.predict_interval(W[idle]).extrapolated.all()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([f"p{i}" for i in range(50)], "'x' looks like an identifier.*50 different.*Leave it out"),
        (pd.Categorical(range(50)), "'x' looks like an identifier"),
        ([*range(30), "n/a"], "'x' should hold numbers.*'n/a' in row 30.*NaN.*categorical"),
        ([1, 2, np.inf], "'x' has 1 infinite value.*row 2.*NaN"),
    ],
)
def test_a_column_that_is_no_covariate_is_refused(column, message):
    with pytest.raises(ValueError, match=message):
        learn(column)


def test_grades_are_accepted_once_they_are_categorical():
    grades = pd.Categorical(["K", *map(str, range(1, 13))] * 5)
    assert len(learn(grades).encoder.features) == 13


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_every_summary_works_on_mixed_columns_and_after_loading(trial, tmp_path, library):
    step = np.random.default_rng(1).integers(0, 40, trial.n)
    W = trial.W.assign(
        seen=pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.to_timedelta(step, unit="D"),
        grade=pd.Categorical.from_codes(step % 3, ["low", "mid", "high"], ordered=True),
        smokes=pd.Series(step % 2 == 0, dtype="boolean").mask(trial.W.index % 5 == 0),
    )
    if library == "polars":
        grades = pl.Enum(["low", "mid", "high"])
        W = pl.from_pandas(W).with_columns(pl.col("grade").cast(pl.String).cast(grades))
    with pytest.warns(CatehalWarning, match="'smokes'"):
        model = trial.fit(W)
    model.save(tmp_path / "model")
    answers = [
        [
            own.predict_interval(W),
            own.group_effects("grade"),
            own.group_effects("smokes"),
            own.linear_projection(),
            own.effect_curve("seen"),
            own.contrast(W[1:4], W[:1]),
            own.heterogeneity_test().calibration,
        ]
        for own in (model, load(tmp_path / "model"))
    ]
    for before, after in zip(*answers, strict=True):
        assert_frame_equal(before, after)
        assert (before.std_error > 0).all()
    _, grade, smokes, slopes, curve, *_ = answers[0]
    assert list(grade.index) == ["low", "mid", "high"]
    assert list(smokes.index) == [False, True, "(missing)"]
    assert slopes.estimate["age"] == pytest.approx(1 / 25, abs=3 * slopes.std_error["age"])
    assert curve.index.year.isin([2019, 2020]).all()


@pytest.mark.parametrize("level", ["A", "z"], ids=["reference", "other"])
@pytest.mark.parametrize("unit", ["row", "cluster"])
def test_a_level_of_one_unit_fits_but_gets_no_standard_error(trial, level, unit):
    groups = trial.W.index // (6 if unit == "cluster" else 1)
    W = trial.W.assign(site=trial.W.site.mask(groups == 0, level))
    model = trial.fit(W, groups=groups if unit == "cluster" else None)
    assert model.ate().estimate.item() == pytest.approx(1.8, abs=0.2)
    with pytest.raises(ValueError, match=f"'site = {level}' rests on a single {unit}"):
        model.linear_projection()
    with pytest.warns(CatehalWarning, match=f"No interval can be given for the group '{level}'"):
        assert np.isnan(model.group_effects("site").std_error[level])
