import numpy as np
import pandas as pd
import pytest
from panels import draw, fit

from catehal import DiDEstimator

DATA = draw(80)


def estimate(model):
    return model.ate()["estimate"].item()


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-01", periods=6, freq="MS"),
        pd.date_range("2020-01-01", periods=6).date,
        pd.period_range("2020Q1", periods=6, freq="Q"),
        pd.Index([f"2020-0{month}-01" for month in range(1, 7)]),
        pd.Index(["8", "9", "10", "11", "12", "13"]),
        pd.CategoricalIndex(list("fedcba"), list("fedcba"), ordered=True),
    ],
)
def test_any_ordered_times_give_the_same_answers(times):
    model = fit(DATA.assign(time=times[DATA.time]))
    pd.testing.assert_frame_equal(model.event_study(), fit(DATA).event_study())
    assert "uneven" not in model.told


def test_uneven_periods_are_counted_and_the_user_is_told():
    model = fit(DATA.assign(time=np.array([1990, 2000, 2001, 2002, 2004, 2005])[DATA.time]))
    assert "unevenly spaced: the longest step is from 1990 to 2000" in model.told
    assert model.cohort_effects().index[0] == (2001, 1990)


def test_units_treated_from_the_first_period_are_left_out():
    model = fit(DATA.assign(A=np.where(DATA.unit < 3, 1, DATA.A)))
    assert "3 units (0, 1, 2), already treated in the first period" in model.told
    assert estimate(model) == pytest.approx(estimate(fit(DATA[DATA.unit >= 3])))


def test_a_unit_whose_start_lies_in_a_gap_is_not_among_the_treated():
    unit = DATA.unit[DATA.start == 3].iloc[0]
    model = fit(DATA[(DATA.unit != unit) | (DATA.time != 2)], None, {"anticipation": 1})
    assert f"Left out of the treated: 1 unit ({unit})" in model.told
    assert model.cohort_effects().loc[(3, 3), "n"] == DATA.unit[DATA.start == 3].nunique() - 1


def test_a_missing_outcome_is_a_missing_row():
    gaps = (DATA.time == 4) & (DATA.unit < 7)
    model = fit(DATA.assign(Y=DATA.Y.mask(gaps)))
    assert "7 of 480 unit-periods missing" in model.told
    assert estimate(model) == pytest.approx(estimate(fit(DATA[~gaps])))


def test_periods_in_which_everyone_is_treated_are_left_out():
    data = DATA[DATA.start < np.inf]
    model = fit(data)
    assert f"Left out: {data.unit.nunique()} treated rows" in model.told
    assert estimate(model) == pytest.approx(estimate(fit(data[data.time < 5])))


def test_later_values_of_a_covariate_are_never_read():
    model = fit(DATA.assign(x=DATA.x + 5 * DATA.A), ["x"])
    assert "'x' changes over time" in model.told
    assert estimate(model) == estimate(fit(DATA, ["x"]))


def test_a_unit_of_zero_weight_is_as_if_absent():
    model = fit(DATA, sample_weight=(DATA.unit >= 9).astype(float))
    pd.testing.assert_frame_equal(model.ate(), fit(DATA[DATA.unit >= 9]).ate())


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DATA.assign(A=DATA.A * (DATA.time != 4)), {}, "switches off"),
        (pd.concat([DATA, DATA[7:8]]), {}, "unit 1 has more than one row in the period 1"),
        (DATA.assign(A=(DATA.start < 9).astype(int)), {}, "marks the treated group"),
        (DATA.assign(A=DATA.start.clip(0, 9)), {}, "period of the start"),
        (DATA.assign(A=(DATA.time > 2).astype(int)), {}, "all units start together"),
        (DATA.assign(time="wave " + DATA.time.astype(str)), {}, "order in time is unclear"),
        (DATA.assign(unit=range(480)), {}, "repeated cross-sections"),
        (DATA.assign(Y=DATA.level), {}, "constant within every unit"),
        (DATA, {"groups": DATA.time}, "groups changes over time"),
        (DATA, {"groups": DATA.start < 9}, "only 2 clusters"),
        (DATA, {"sample_weight": DATA.time + 1}, "sample_weight changes over time"),
        (DATA, {"columns": ["Y"]}, "is the outcome itself"),
        (DATA.assign(x=DATA.start.clip(0, 9)), {"columns": ["x"]}, "or a recoding of it"),
        (DATA, {"settings": {"anticipation": 5}}, "anticipation=5 leaves no cohort"),
        (DATA[DATA.start < 9], {"settings": {"comparison": "never"}}, "there are none"),
    ],
)
def test_a_table_that_is_no_such_panel_is_refused(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(data, **arguments)


def test_dask_rows_are_refused():
    data = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    with pytest.raises(TypeError, match="does not take Dask"):
        DiDEstimator().fit(None, data.A, data.Y, unit=data.unit, time=data.time)


def test_an_earlier_outcome_among_the_covariates_is_warned_of_and_a_later_one_refused():
    def with_outcome_of(time):
        return DATA.assign(x=DATA.Y[DATA.time == time].to_numpy()[DATA.unit])

    assert "regression to the mean" in fit(with_outcome_of(1), ["x"]).told
    with pytest.raises(ValueError, match="outcome in 4, when some units were treated"):
        fit(with_outcome_of(4), ["x"])
