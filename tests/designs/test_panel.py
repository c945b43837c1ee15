import numpy as np
import pandas as pd
import pytest
from panels import draw, fit, plain_cells, plain_mean
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor

import catehal
from catehal import CatehalWarning, DiDEstimator


@pytest.fixture(scope="module")
def data():
    return draw(900, confounding=1.0, noise=0.5)


@pytest.fixture(scope="module")
def adjusted(data):
    return fit(data, ["x", "z"])


def covers(table, truth):
    return bool(np.all(np.abs(table["estimate"] - truth) < 3 * table["std_error"]))


@pytest.mark.parametrize(
    ("comparison", "anticipation", "is_ragged"),
    [("not_yet", 0, False), ("never", 0, True), ("not_yet", 1, False), ("not_yet", 0, True)],
)
def test_without_covariates_it_is_the_plain_estimator(comparison, anticipation, is_ragged):
    data, weights = draw(500), None
    if is_ragged:
        data["weight"] = np.random.default_rng(1).uniform(1, 3, 500)[data.unit]
        # A gap just before a unit's start would hide that start.
        data = data[(np.random.default_rng(2).random(3000) < 0.85) | (data.start - data.time < 2)]
        data = data[(data.time < 5) | (data.start != 3) | (data.unit % 3 > 0)]
        data = data.sample(frac=1, random_state=0)
        weights = data.weight
    settings = {"comparison": comparison, "anticipation": anticipation}
    model = fit(data, None, settings, sample_weight=weights)
    cells = plain_cells(data, **settings)

    def check(row, chosen):
        estimate, std_error = plain_mean(cells, chosen)
        assert row["estimate"] == pytest.approx(estimate, abs=1e-10)
        assert row["std_error"] == pytest.approx(std_error, rel=0.02)

    check(model.ate().loc["treated"], lambda cohort, time: time >= cohort)
    for since, row in model.event_study().drop(-1 - anticipation).iterrows():
        check(row, lambda cohort, time, since=since: time - cohort == since)
    table = model.cohort_effects()
    assert list(table.index) == list(cells)
    for key, row in table.iterrows():
        check(row, lambda *cell, key=key: cell == key)


def test_the_variance_holds_the_term_for_the_cohorts_shares():
    data = draw(400, noise=0.01)
    data["Y"] += data.A * (10 * (data.start == 2) - data.z)
    expected = plain_mean(plain_cells(data), lambda cohort, time: time >= cohort)[1]
    assert expected > 0.2  # nearly all of it is that term
    assert fit(data).ate()["std_error"].item() == pytest.approx(expected, rel=0.01)


def test_covariates_remove_a_trend_that_differs_with_them(data, adjusted):
    truth = data.effect[data.A == 1].mean()
    assert covers(adjusted.ate(), truth)
    assert adjusted.pretrend_test().p_value > 0.05
    crude = fit(data)
    assert not covers(crude.ate(), truth)
    assert crude.pretrend_test().p_value < 0.001
    assert "not parallel" in crude.told


@pytest.mark.parametrize(
    "wrong", [{"outcome_learner": DummyRegressor()}, {"propensity_learner": DummyClassifier()}]
)
def test_either_nuisance_is_enough(data, wrong):
    assert covers(fit(data, ["x"], wrong).ate(), data.effect[data.A == 1].mean())


def test_many_cohorts_and_periods_need_only_a_few_models():
    data = draw(400, 24, (*range(3, 23), np.inf, np.inf), confounding=1.0, noise=0.3)
    data["Y"] += 5 * data.x * (data.time == 14)  # a shock within one of the spans
    model = fit(data, ["x"], {"propensity_learner": DummyClassifier()})
    record = model._analysis.record
    assert record["n_spans"] == 4
    assert record["n_classes"] <= 7
    treated = data[data.A == 1]
    with pytest.warns(CatehalWarning, match="No interval"):
        by_time = model.group_effects(data.time)
    assert covers(by_time.loc[[14]], treated.effect[treated.time == 14].mean())
    assert covers(model.ate(), treated.effect.mean())


def test_conditional_effects_are_of_the_treated_periods(data, adjusted):
    treated = data[data.A == 1]
    slope, intercept = np.polyfit(treated.z, treated.effect, 1)
    assert covers(adjusted.linear_projection("z"), [intercept, slope])
    at = np.array([-0.6, 0, 0.6])
    assert covers(adjusted.effect_curve("z", at=at), intercept + slope * at)
    new = pd.DataFrame({"x": 0.0, "z": at})
    assert covers(adjusted.predict_interval(new), 1 + at + (3 + 1.5 + 0) / (4 + 3 + 1))
    assert covers(adjusted.contrast(new[2:], new[:1]), 1.2)
    assert adjusted.heterogeneity_test().by_modifier.loc["z", "p_value"] < 0.001


def test_a_group_is_compared_with_its_own_untreated_units(data):
    """The halves differ in their trends and in their shares of treated units."""
    table = fit(data).group_effects(data.x > 0)
    for label, half in data.groupby(data.x > 0):
        alone = fit(half).ate().iloc[0]
        assert table.loc[label, "estimate"] == pytest.approx(alone["estimate"])
        assert table.loc[label, "std_error"] == pytest.approx(alone["std_error"])
        assert table.loc[label, "n"] == half.unit.nunique()


def test_a_column_and_its_labels_give_the_same_groups(data):
    data = data.assign(kind=np.where(data.z > 0, "high", "low"))
    model = fit(data, ["x", "kind"])
    pd.testing.assert_frame_equal(model.group_effects("kind"), model.group_effects(data.kind))


def test_labels_may_be_periods_or_cohorts():
    data = draw()
    model, cells = fit(data), plain_cells(data)
    with pytest.warns(CatehalWarning, match="No interval"):
        by_time, by_cohort = model.group_effects(data.time), model.group_effects(data.start)
    expected = plain_mean(cells, lambda cohort, time: cohort <= time == 4)
    assert tuple(by_time.loc[4, ["estimate", "std_error"]]) == pytest.approx(expected, rel=0.02)
    expected = plain_mean(cells, lambda cohort, time: time >= cohort == 3)
    assert tuple(by_cohort.loc[3, ["estimate", "std_error"]]) == pytest.approx(expected, rel=0.02)


def test_a_group_with_no_untreated_units_is_warned_of():
    data = draw()
    label = np.where((data.start == 2) & (data.z > 0), "keen", "other")
    with pytest.warns(CatehalWarning, match="'keen' has no comparison units of its own"):
        fit(data).group_effects(label)


def test_without_covariates_every_answer_is_the_average():
    data = draw(60)
    model, columns = fit(data), ["estimate", "std_error", "lower", "upper"]
    average = model.ate()[columns].to_numpy()
    assert model.predict(data[:3]) == pytest.approx(average[0, 0])
    for table in model.predict_interval(data[:1]), model.linear_projection():
        assert table[columns].to_numpy() == pytest.approx(average, rel=0.03)
    with pytest.warns(CatehalWarning, match="no covariates"):
        assert np.isnan(model.heterogeneity_test().p_value)
    with pytest.raises(ValueError, match="no covariates"):
        model.contrast(data[:1], data[1:2])


def with_starts(data, starts):
    start = data.unit.map(starts).fillna(np.inf)
    return data.assign(start=start, A=(data.time >= start).astype(int), Y=data.Y - data.effect)


def test_a_cohort_of_one_unit_borrows_the_noise_of_the_others():
    model = fit(with_starts(draw(200), {0: 2} | dict.fromkeys(range(1, 60), 4)))
    with pytest.warns(CatehalWarning, match=r"one unit has no variance of its own \(2\)"):
        table = model.cohort_effects()
    assert table.loc[2, "std_error"].to_numpy() == pytest.approx(np.sqrt(2), rel=0.2)
    assert model.event_study().loc[3, "std_error"] == pytest.approx(np.sqrt(2), rel=0.2)


def test_a_single_comparison_unit_adds_its_noise():
    data = with_starts(draw(200, 2), dict.fromkeys(range(1, 200), 1))
    model = fit(data)
    assert model.ate()["std_error"].item() == pytest.approx(np.sqrt(2), rel=0.2)
    assert "only 1 comparison unit" in model.told


def test_one_treated_cluster_has_the_noise_of_a_cluster():
    data = with_starts(draw(800, 2, noise=0.3), dict.fromkeys(range(10), 1))
    data["Y"] += np.random.default_rng(0).normal(size=(80, 2))[data.unit // 10, data.time]
    model = fit(data, groups=data.unit // 10)
    assert model.ate()["std_error"].item() == pytest.approx(np.sqrt(2), rel=0.2)
    assert model.predict_interval(data[:1])["std_error"].item() > 1
    assert "only 1 treated cluster" in model.told


def test_copies_of_units_within_their_cluster_add_nothing():
    data = draw(100)
    copies = pd.concat([data.assign(unit=data.unit + 100 * k) for k in range(3)], ignore_index=True)
    pd.testing.assert_frame_equal(fit(copies, groups=copies.unit % 100).ate(), fit(data).ate())


def test_the_band_is_wider_than_each_interval_and_the_base_is_zero(adjusted):
    band, pointwise = adjusted.event_study(), adjusted.event_study(simultaneous=False)
    assert (band.loc[-1, ["estimate", "lower", "upper"]] == 0).all()
    assert (band["upper"] > pointwise["upper"]).drop(-1).all()


def test_two_periods_have_no_trend_to_test():
    with pytest.raises(ValueError, match="cannot be tested"):
        fit(draw(100, 2, (1, np.inf))).pretrend_test()


def test_the_default_learners_find_a_curved_trend():
    data = draw(500, 3, (2, np.inf), confounding=1.0, noise=0.3)
    data["Y"] += 2 * np.maximum(data.x, 0) * data.time
    model = DiDEstimator(cv=2, random_state=0)
    model.fit(data[["x"]], data.A, data.Y, unit=data.unit, time=data.time)
    assert covers(model.ate(), data.effect[data.A == 1].mean())


@pytest.mark.parametrize("columns", [None, ["x", "z"]])
def test_a_saved_model_answers_as_before(tmp_path, columns):
    data = draw(200)
    data["time"] = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * data.time, "D")
    model = fit(data, columns, {"comparison": "never", "anticipation": 1})
    model.save(tmp_path / "model")
    loaded = catehal.load(tmp_path / "model")
    assert (clone(loaded).comparison, loaded.anticipation) == ("never", 1)
    for ask in (
        lambda m: m.ate(),
        lambda m: m.event_study(),
        lambda m: m.cohort_effects(),
        lambda m: m.group_effects(data.z > 0),
        lambda m: m.predict_interval(data[:9]),
        lambda m: m.predict_interval(data[:9], selector="cv"),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(model))


def test_other_scales_and_populations_are_refused(adjusted):
    with pytest.raises(ValueError, match="scale='ratio'"):
        adjusted.ate(scale="ratio")
    with pytest.raises(ValueError, match="target='control'"):
        adjusted.ate("control")


def test_an_effect_is_not_drawn_to_the_average_where_few_are_treated():
    data = draw(1500, 2, (1, np.inf), confounding=2.0, noise=0.2)
    data["Y"] += data.A * (3 * data.x - data.z)
    table = fit(data, ["x"]).predict_interval({"x": [-0.6, 0, 0.6]})
    assert table["estimate"].tolist() == pytest.approx([-0.8, 1, 2.8], abs=0.2)


def test_treated_units_whose_rare_outcome_never_changed_are_not_taken_for_exact():
    data = with_starts(draw(2000, 2), dict.fromkeys(range(30), 1))
    is_event = (np.random.default_rng(0).random(4000) < 0.03) & (data.unit >= 30)
    std_error = fit(data.assign(Y=is_event)).ate()["std_error"].item()
    assert std_error == pytest.approx(np.sqrt(2 * 0.03 * 0.97 / 30), rel=0.15)


def test_covariates_that_one_side_lacks_are_warned_of():
    data = draw(400, 2, (1, np.inf))
    kind = np.where(data.z < 0.4, "both", np.where(data.start == 1, "keen", "idle"))
    model = fit(data.assign(kind=kind), ["kind"])
    assert "'kind' = keen has no comparison unit" in model.told
    assert "were not treated: 'kind' = idle" in model.told
    assert model.predict_interval({"kind": ["keen", "idle"]})["thin_data"].all()


def test_a_covariate_missing_in_the_first_row_is_read_from_another_before_treatment(data, adjusted):
    is_gap = (data.time == data.time.min()) & (data.unit % 2 == 0)
    pd.testing.assert_frame_equal(
        fit(data.assign(x=data.x.mask(is_gap)), ["x", "z"]).ate(), adjusted.ate()
    )
    too_late = data.assign(x=data.x.mask((data.time < 2) & (data.unit % 2 == 0)))
    assert "Missing values in 'x' (450 units)" in fit(too_late, ["x", "z"]).told


def by_state():
    """The effect is 1. A state's level raises both the trend and the chance of treatment."""
    rng, state = np.random.default_rng(0), np.arange(1200) // 60
    level = rng.uniform(-1, 1, 20)[state]
    units = pd.DataFrame(
        {"state": state, "level": level, "D": rng.uniform(-1.5, 1.5, 1200) < level}
    )
    data = units.reset_index(names="unit").merge(pd.DataFrame({"time": [0, 1]}), how="cross")
    data["A"] = data.D * data.time
    return data.assign(Y=data.A + 3 * data.level * data.time + rng.normal(0, 0.1, 2400))


def test_states_that_are_both_a_covariate_and_the_clusters_are_adjusted_for():
    data = by_state().astype({"state": "category"})
    row = fit(data, ["state"], groups=data.state).ate().iloc[0]
    assert row.estimate == pytest.approx(1, abs=0.05)


def test_states_that_confound_but_are_coded_as_numbers_are_warned_of():
    assert "Confounding may remain in 'state'" in fit(by_state(), ["state"]).told


def test_pooling_an_event_study_does_not_take_its_band_for_few_degrees_of_freedom(adjusted):
    pooled = catehal.pool([adjusted.event_study()] * 2)
    assert pooled.upper.to_numpy() == pytest.approx(
        adjusted.event_study(simultaneous=False).upper, abs=0.005
    )
