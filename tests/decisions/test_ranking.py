"""The targeting curve of a fitted model."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor

from catehal import CatehalWarning


def test_areas_on_a_given_score_match_a_plain_implementation(model, trial):
    scores = model.pseudo_outcomes_[np.argsort(-trial[0].age.to_numpy())]
    q = np.arange(1, 1001) / 1000
    toc = np.cumsum(scores) / np.arange(1, 1001) - scores.mean()
    ranking = model.ranking("age")
    assert ranking.areas.estimate.to_dict() == pytest.approx(
        {"autoc": toc.mean(), "qini": q @ toc / 1000}
    )
    assert ranking.curve.estimate.to_numpy() == pytest.approx(toc[49::50], abs=1e-12)
    pd.testing.assert_frame_equal(model.ranking(np.log(trial[0].age)).areas, ranking.areas)


@pytest.mark.parametrize("priority", ["age", None])
def test_intervals_and_band_cover_the_true_curve(model, priority):
    ranking = model.ranking(priority)
    curve, truth = ranking.curve, 2 * (1 - ranking.curve.index.to_numpy())
    assert ((curve.lower <= truth) & (truth <= curve.upper)).all()
    assert ((ranking.areas.lower < [1, 1 / 3]) & (ranking.areas.upper > [1, 1 / 3])).all()
    assert ((curve.upper - curve.estimate) / curve.std_error).iloc[:-1].between(2.4, 3.3).all()
    assert "benefit more than the average" in " ".join(str(ranking).split())


@pytest.mark.parametrize("priority", ["age", None])
def test_if_lower_is_better_a_benefit_is_a_fall(model, mirrored, priority):
    lower = mirrored.ranking(priority, higher_is_better=False)
    pd.testing.assert_frame_equal(lower.areas, model.ranking(priority).areas)
    assert "Lower pain is taken as better" in " ".join(str(lower).split())


def test_the_default_order_is_that_of_the_held_out_effects(model):
    given = model.ranking(model.held_out_effects().percentile)
    pd.testing.assert_frame_equal(given.areas, model.ranking().areas)


def test_areas_have_the_p_values_of_their_limits(model):
    p_value = model.ranking("score").areas.p_value["qini"]
    limits = model.ranking("score", level=1 - p_value).areas.loc["qini", ["lower", "upper"]]
    assert limits.abs().min() == pytest.approx(0, abs=1e-9)


def test_the_curve_allows_for_truncation_as_the_average_does(fit):
    """No one in the top 30% is treated. They weigh as much in TOC(1/2) as in the ATE."""
    rng, x = np.random.default_rng(0), np.arange(1000) / 1000
    A = rng.binomial(1, 0.5, 1000) * (x < 0.7)
    with pytest.warns(CatehalWarning):
        model = fit({"x": x}, A, rng.normal(size=1000))
    of_average = model.ate().std_error.iloc[0]
    assert of_average > 2 * np.sqrt(4 / 1000)  # twice that of a trial
    assert model.ranking("x").curve.std_error[0.5] == pytest.approx(of_average, rel=0.1)


def test_a_top_share_with_no_events_is_not_taken_for_certain(fit):
    rng, x = np.random.default_rng(0), np.arange(1000) / 1000
    A = np.arange(1000) % 2
    Y = rng.binomial(1, 0.02 + 0.08 * A) * (x < 0.95)
    model = fit({"x": x}, A, Y, {"outcome_learner": DummyRegressor()}, propensity=0.5)
    top = model.group_effects(x >= 0.95).std_error[True]
    assert model.ranking("x").curve.std_error[0.05] >= 0.95 * top - 1e-9


def test_ranking_by_the_rows_own_scores_is_warned_of(model):
    with pytest.warns(CatehalWarning, match="helped to learn"):
        model.ranking(model.pseudo_outcomes_)


def test_a_priority_that_ties_everyone_has_no_area(model):
    ranking = model.ranking(np.ones(1000))
    assert (ranking.areas == [0, 0, 0, 0, 1]).all(axis=None)
    assert not ranking.curve.to_numpy().any()


def test_each_arm_is_ranked_against_the_control(three_arms):
    ranking = three_arms.ranking("x")
    assert ranking.areas.loc["a"].lower.min() > 0 > ranking.areas.loc["b"].upper.max()
    assert ranking.curve.index.names == ["arm", "share"]
    assert three_arms.ranking().areas.lower.min() > 0
    pd.testing.assert_frame_equal(
        ranking.areas.loc["b"], three_arms.compare("b", "none").ranking("x").areas
    )


def test_copying_rows_within_clusters_adds_no_precision(fit, trial):
    W, A, Y = (part.iloc[:200] for part in trial)
    options, rows = (
        {"outcome_learner": DummyRegressor(strategy="constant", constant=0)},
        np.arange(600) // 3,
    )
    once = fit(W, A, Y, options, propensity=0.5).ranking("age").areas
    copies = (part.iloc[rows].reset_index(drop=True) for part in (W, A, Y))
    thrice = fit(*copies, options, propensity=0.5, groups=rows).ranking("age").areas
    assert thrice.std_error.to_numpy() == pytest.approx(once.std_error.to_numpy(), rel=0.03)


def test_ranking_by_the_models_own_fitted_values_is_warned_of(model, trial):
    with pytest.warns(CatehalWarning, match="helped to learn"):
        model.ranking(model.predict(trial[0]))


@pytest.mark.parametrize(
    ("priority", "message"),
    [
        ("agee", "Did you mean 'age'"),
        ([1, 2, 3], "priority has 3 rows"),
        (np.r_[np.nan, np.ones(999)], "priority has 1 missing value"),
        (np.r_[np.inf, np.ones(999)], "1 infinite value"),
        (["high"] * 1000, "must hold numbers"),
        (np.ones((1000, 2)), "one value for each row"),
        (pd.Series(np.arange(1000), index=np.arange(1000)[::-1]), "index of priority differs"),
    ],
)
def test_a_bad_priority_is_refused(model, priority, message):
    with pytest.raises(ValueError, match=message):
        model.ranking(priority)


def test_a_column_that_gives_no_order_is_refused(fit, trial):
    W = trial[0].assign(sex=["f", "m"] * 500, score=trial[0].score.where(trial[0].index > 0))
    with pytest.warns(CatehalWarning, match="score"):
        model = fit(W, *trial[1:], {"outcome_learner": DummyRegressor()}, propensity=0.5)
    with pytest.raises(ValueError, match="'sex' is a category"):
        model.ranking("sex")
    with pytest.raises(ValueError, match="'score' has 1 missing value, first in row 0"):
        model.ranking("score")
