"""Held-out effects, the groups that they give, and the warning for groups that are not held out."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from catehal import CatehalWarning, DiDEstimator, DoseEstimator, HALRegressor, IVEstimator, plots
from catehal.effects.held_out import folds_of, held_out_predictions, training_rows
from tests.cheap import estimator

N = 800
CHEAP = {"hal": HALRegressor(n_knots=3, max_degree=1, cv=3), "cv": 2, "random_state": 0}
RNG = np.random.default_rng(0)
W = pd.DataFrame(RNG.normal(size=(N, 3)), columns=list("xyz"), index=np.arange(N) + 100).assign(
    region=RNG.choice(list("abc"), N), sex=RNG.integers(2, size=N), old=RNG.integers(2, size=N)
)
A, NOISE, CLUSTERS = RNG.integers(2, size=N), RNG.normal(size=N), np.arange(N) % 80


def fit(effect, **design):
    return estimator().fit(W, A, A * effect + NOISE, propensity=0.5, **design)


@pytest.fixture(scope="module")
def varying():
    return fit(W.x + W.y, groups=CLUSTERS, sample_weight=np.arange(N) % 7)


@pytest.mark.parametrize("scheme", ["circle", "sequence"])
@pytest.mark.parametrize("n_folds", [3, 4, 5])
def test_no_two_folds_learn_from_each_other(scheme, n_folds):
    folds = np.arange(n_folds)
    learns = [training_rows(folds, fold, scheme) for fold in folds]
    assert not any(learns[k][k] for k in folds)
    assert not any(learns[j][k] and learns[k][j] for j, k in combinations(folds, 2))


def test_a_clusters_scores_never_reach_its_own_predictions(varying):
    analysis, is_changed = varying._analysis, CLUSTERS == 3
    scores = replace(analysis.scores, stand_in=analysis.scores.stand_in + 50 * is_changed)
    changed = held_out_predictions(analysis.with_design(replace(analysis.design, scores=scores)))
    moved = np.abs(changed - held_out_predictions(analysis)) > 0
    assert not moved[is_changed].any()
    assert len(set(folds_of(analysis)[moved])) == 2


def test_every_row_that_counts_has_a_held_out_effect_near_its_true_one(varying):
    table = varying.held_out_effects()
    assert table.index.equals(W.index)
    assert (table.estimate.isna() == (np.arange(N) % 7 == 0)).all()
    assert table.estimate.corr(W.x + W.y) > 0.85


def test_sorted_effects_are_the_group_effects_of_the_held_out_quartiles(varying):
    table, percentile = varying.sorted_effects(), varying.held_out_effects().percentile
    plain = varying.group_effects((percentile // 25 + 1).fillna(1).astype(int).rename("group"))
    pd.testing.assert_frame_equal(table.drop(columns="predicted"), plain)
    assert list(table.index) == [1, 2, 3, 4]
    assert table.estimate.is_monotonic_increasing
    assert table.upper[1] < table.lower[4]


def test_equal_predictions_still_give_groups_of_equal_size():
    model = estimator(effect_modifiers=["sex"]).fit(W, A, 3 * A * W.sex + NOISE, propensity=0.5)
    assert list(model.sorted_effects().n) == [200] * 4


def test_the_plot_draws_the_table(varying):
    ax = plots.held_out_effects(varying, 3, ax=Figure().add_subplot())
    drawn = np.concatenate([line.get_xdata() for line in ax.lines])
    assert np.isin(varying.sorted_effects(3).estimate, drawn).all()


@pytest.mark.parametrize("n_groups", [1, 2.5, True, "4", 101])
def test_a_bad_number_of_groups_is_refused(varying, n_groups):
    with pytest.raises(ValueError, match=r"n_groups=.* whole number"):
        varying.sorted_effects(n_groups)


@pytest.mark.parametrize(
    "recode",
    [
        lambda f: f > np.median(f),
        lambda f: pd.qcut(f, 5, labels=list("edcba")),
        lambda f: np.where(f > 1, "high", np.where(f < -1, "low", "middle")),
        lambda f: np.round(f).clip(-2, 2),
    ],
)
def test_groups_cut_from_the_models_own_predictions_are_warned_of(varying, recode):
    with pytest.warns(CatehalWarning, match=r"sorted_effects\(\)"):
        varying.group_effects(recode(varying.predict(W)))


def test_groups_cut_from_a_confidence_limit_are_warned_of(varying):
    with pytest.warns(CatehalWarning, match="own group"):
        varying.group_effects(varying.predict_interval(W).lower > 0)


def test_any_monotone_recoding_is_warned_of_as_a_priority_or_a_rule(varying):
    predicted = pd.Series(varying.predict(W), W.index)
    for priority in (predicted.rank(), np.exp(-predicted), predicted.round(1)):
        with pytest.warns(CatehalWarning, match="helped to learn"):
            varying.ranking(priority)
    with pytest.warns(CatehalWarning, match="own arm"):
        varying.evaluate_rule(predicted > 0.3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "modifier", [W.x > 0, W.region == "a", W.sex * W.old, W.x + W.y > 0], ids=range(4)
)
def test_the_true_modifier_raises_no_alarm(modifier):
    model = fit(8 * modifier)
    assert model.group_effects(modifier.to_numpy()).p_equal.iloc[0] < 1e-6
    assert model.ranking(modifier.astype(float)).areas.lower.min() > 0
    assert model.evaluate_rule(modifier).gain.lower["random"] > 0


def _instrumented():
    taken = A * (np.arange(N) % 4 > 0)
    return IVEstimator(**CHEAP).fit(W, taken, taken * (W.x + W.y) + NOISE, instrument=A), W


def _panel():
    unit, time = np.divmod(np.arange(N), 2)
    long, treated = W.iloc[unit].reset_index(drop=True), A[unit] * time
    Y = treated * 2 * (long.x + long.y) + NOISE
    return DiDEstimator(**CHEAP).fit(long, treated, Y, unit=unit, time=time), long


def _dosed():
    dose = np.roll(NOISE, 1)
    return DoseEstimator(**CHEAP).fit(W, dose, dose * (W.x + W.y) + NOISE).slope(), W


@pytest.mark.parametrize("make", [_instrumented, _panel, _dosed])
def test_every_design_sorts_its_rows_and_notices_its_own_predictions(make):
    model, rows = make()
    table = model.sorted_effects(2)
    assert table.upper[1] < 0 < table.lower[2]
    with pytest.warns(CatehalWarning, match="own group"):
        model.group_effects(model.predict(rows) > 0)
