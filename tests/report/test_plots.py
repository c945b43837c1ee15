import io
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection, PolyCollection, QuadMesh
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from statsmodels.stats.weightstats import DescrStatsW

from catehal import CATEEstimator, CatehalWarning, plots


def line(ax, label):
    return next(own for own in ax.lines if own.get_label() == label)


def drawn(ax, kind):
    return next(own for own in ax.collections if isinstance(own, kind))


def cells(ax):
    """A heat map's cells, with their edges, their colour's value, and whether they have a dot."""
    mesh = drawn(ax, QuadMesh)
    corners, dots = np.asarray(mesh.get_coordinates()), ax.lines[0].get_xydata()
    low, high = corners[:-1, :-1].reshape(-1, 2), corners[1:, 1:].reshape(-1, 2)
    table = pd.DataFrame(np.hstack([low, high]), columns=["left", "bottom", "right", "top"])
    table[["x", "y"]] = (low + high) / 2
    dotted = [np.isclose(dots, centre).all(axis=1).any() for centre in (low + high) / 2]
    return table.assign(effect=mesh.get_array().filled(np.nan).ravel(), dotted=dotted)


def test_the_curve_and_its_band_are_the_estimators(survey, ax):
    assert plots.effect_curve(survey.model, "age", ax=ax, level=0.9) is ax
    table = survey.model.effect_curve("age", level=0.9)
    assert_allclose(line(ax, "Mean effect").get_xydata().T, [table.index, table["estimate"]])
    outline = pd.DataFrame(drawn(ax, PolyCollection).get_paths()[0].vertices).groupby(0)[1]
    assert_allclose(outline.agg(["min", "max"]), table[["lower", "upper"]])
    assert_allclose(line(ax, "Average effect").get_ydata(), survey.model.ate().estimate.item())
    assert ax.get_xlabel() == "age"
    assert ax.get_ylabel() == "Effect on pain\n(arm: drug minus placebo)"


def test_a_second_curve_on_a_shared_axis_is_not_cut_off(survey):
    first, second = Figure().subplots(1, 2, sharey=True)
    plots.effect_curve(survey.model, "score", ax=first)
    plots.effect_curve(survey.model, "age", ax=second)
    table = survey.model.effect_curve("age")
    assert second.get_ylim()[0] < table["lower"].min() < table["upper"].max() < second.get_ylim()[1]


@pytest.mark.parametrize(
    ("plot", "simultaneous"), [(plots.group_effects, False), (plots.effect_curve, True)]
)
def test_the_forest_shows_the_group_effects_from_the_top(survey, ax, plot, simultaneous):
    plot(survey.model, "region", ax=ax)
    table = survey.model.group_effects("region", simultaneous=simultaneous)
    segments = np.array(drawn(ax, LineCollection).get_segments())
    assert_allclose(segments[..., 0], table[["lower", "upper"]])
    assert [label.get_text().split()[0] for label in ax.get_yticklabels()] == list(table.index)
    assert ax.yaxis_inverted()


def test_past_thirty_groups_the_smallest_are_pooled(survey, ax):
    labels = np.minimum(np.arange(900) // 27, 28) + (np.arange(900) >= 783) * (np.arange(900) % 9)
    plots.group_effects(survey.model, labels, ax=ax)
    assert len(ax.get_yticklabels()) == 30
    assert ax.get_yticklabels()[-1].get_text().startswith("(8 others)")


def test_the_map_leaves_blank_the_cells_without_data(survey, ax):
    table = cells(plots.effect_map(survey.model, "age", "tenure", ax=ax))
    rows = survey.W.assign(arm=survey.A)[survey.sample_weight > 0]
    for cell in table.itertuples():
        inside = rows["age"].between(cell.left, cell.right)
        inside &= rows["tenure"].between(cell.bottom, cell.top)
        enough = inside.sum() >= 5 and rows["arm"][inside].nunique() == 2
        assert np.isfinite(cell.effect) == enough
    blank = table[table["effect"].isna()]
    assert len(blank) > 20
    assert not blank["dotted"].any()
    assert "averaged over, not held fixed" in ax.texts[-1].get_text()
    assert (table["effect"] - (table["x"] - 35) / 8).abs().mean() < 0.35


def test_a_map_of_the_models_two_modifiers_is_the_model_itself(fit, survey, ax):
    keep = survey.sample_weight > 0
    model = fit(
        survey.W[keep], survey.A[keep], survey.Y[keep], ["age", "score"], treated="drug"
    ).model
    table = cells(plots.effect_map(model, "score", "age", ax=ax)).dropna()
    expected = model.predict_interval({"score": table["x"], "age": table["y"]}, simultaneous=True)
    assert_allclose(table["effect"], expected["estimate"])
    assert list(table["dotted"]) == list((expected["lower"] > 0) | (expected["upper"] < 0))
    assert 0 < table["dotted"].mean() < 1


@pytest.mark.parametrize("selector", ["auto", "global"])
def test_sorted_effects_are_weighted_percentiles_of_the_rows_estimates(survey, ax, selector):
    plots.sorted_effects(survey.model, ax=ax, selector=selector)
    keep = survey.sample_weight > 0
    table = survey.model.predict_interval(survey.W[keep], selector=selector)
    percentile, estimate = line(ax, "Estimate").get_data()
    plain = DescrStatsW(table["estimate"], survey.sample_weight[keep]).quantile(percentile / 100)
    assert_allclose(estimate, plain)
    own = table.iloc[[np.abs(table["estimate"] - value).argmin() for value in estimate]]
    segments = np.array(drawn(ax, LineCollection).get_segments())
    assert_allclose(segments[..., 1], own[["lower", "upper"]])


def test_overlap_shows_each_arms_weighted_share(survey, ax):
    plots.overlap(survey.model, ax=ax)
    for patch, arm, sign in zip(ax.patches, ("drug", "placebo"), (1, -1), strict=True):
        heights, edges, _ = patch.get_data()
        weights = survey.sample_weight * (arm == survey.A)
        below = np.average(survey.model.propensity_ < edges[20], weights=weights)
        assert arm in patch.get_label()
        assert heights[:20].sum() == pytest.approx(sign * 100 * below)


def test_balance_puts_each_difference_beside_its_name(survey, ax):
    plots.balance(survey.model, ax=ax)
    names = [label.get_text() for label in ax.get_yticklabels()]
    table = survey.model.diagnostics().balance.loc[names]
    assert names[0] == "score"
    assert_allclose(line(ax, "Before weighting").get_xdata(), table["before"])
    assert_allclose(line(ax, "After weighting").get_xdata(), table["after"])


def test_the_path_plot_takes_a_regressor_and_makes_its_own_axes(survey):
    hal = survey.model.hal_
    ax = plots.hal_path(hal)
    pyplot.close(ax.figure)
    assert_allclose(ax.lines[0].get_ydata(), hal.cv_risk_)
    n_terms = np.count_nonzero(hal.coef_path_[hal.cv_index_])
    assert line(ax, f"cv: {n_terms} terms").get_xdata()[0] == hal.lambdas_[hal.cv_index_]


@pytest.mark.parametrize(
    ("plot", "columns", "name"),
    [
        (plots.effect_curve, [1], "_$\\frac{$ возраст 年齢"),
        (plots.effect_curve, [2], "day\\x1b[31m"),
        (plots.effect_map, [0, 2], "$a$"),
        (plots.group_effects, [0], "_b  (n"),
        (plots.sorted_effects, [], "</title>$y^$"),
        (plots.overlap, [], "Control (<b>arm = _old)"),
        (plots.balance, [], "$"),
    ],
)
def test_names_stay_text_and_raise_no_warning(awkward, ax, plot, columns, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # Before 3.11, matplotlib brings no font of last resort for a machine without Chinese ones.
        if matplotlib.__version_info__ < (3, 11):
            warnings.filterwarnings("ignore", "Glyph .*CJK")
        plot(awkward.model, *columns, ax=ax).figure.savefig(io.BytesIO(), dpi=30)
    texts = ax.figure.findobj(Text)
    assert any(name in text.get_text() for text in texts)
    assert not any(text.get_parse_math() for text in texts if "$" in text.get_text())


def test_mistakes_are_named_before_any_figure_is_opened(survey):
    before = pyplot.get_fignums()
    with pytest.raises(ValueError, match="Did you mean 'age'"):
        plots.effect_curve(survey.model, "agee")
    with pytest.raises(ValueError, match="both the column 'age'"):
        plots.effect_map(survey.model, "age", 0)
    with pytest.raises(ValueError, match="level=95"):
        plots.sorted_effects(survey.model, level=95)
    with pytest.raises(TypeError, match="is a HALRegressor"):
        plots.overlap(survey.model.hal_)
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        plots.overlap(survey.model, ax=Figure().subplots(2))
    with pytest.raises(NotFittedError):
        plots.balance(CATEEstimator())
    assert pyplot.get_fignums() == before


def test_each_arm_has_its_own_curve_on_a_log_axis(arms, ax):
    plots.effect_curve(arms.model, "x", ax=ax, scale="ratio")
    table = arms.model.effect_curve("x", scale="ratio")
    for arm in ("low", "high"):
        assert_allclose(line(ax, arm).get_ydata(), table.loc[arm, "estimate"])
    assert ax.get_yscale() == "log"
    assert ax.get_ylabel() == "Risk ratio for relapse\n(dose: each arm over none)"


@pytest.mark.parametrize(
    ("plot", "columns"),
    [
        (plots.effect_map, ["x", "sex"]),
        (plots.group_effects, ["sex"]),
        (plots.sorted_effects, []),
        (plots.overlap, []),
        (plots.balance, []),
        (plots.hal_path, []),
        (plots.treatment_rule, []),
        (plots.ranking, []),
    ],
)
def test_every_plot_names_each_of_several_arms(arms, ax, plot, columns):
    words = " ".join(text.get_text() for text in plot(arms.model, *columns, ax=ax).findobj(Text))
    assert "low" in words.replace("lower", "")
    assert "high" in words.replace("higher", "").replace("highest", "")


def test_an_unbounded_limit_is_an_arrow_at_the_edge(trial, ax):
    by = np.where((np.arange(400) < 150) & ((trial.A == 1) | (trial.Y == 0)), "a", "b")
    with pytest.warns(CatehalWarning, match="no events"):
        plots.group_effects(trial.model, by, ax=ax, scale="ratio")
    (arrows,) = (own for own in ax.lines if own.get_marker() == ">")
    assert_allclose(arrows.get_xydata(), [[ax.get_xlim()[1], 0]])
    assert np.isfinite(ax.get_xlim()).all()


def test_a_small_map_shows_its_numbers(arms, ax):
    pair = arms.model.compare("high", "none")
    table = cells(plots.effect_map(pair, "sex", "x", ax=ax)).dropna()
    shown = sorted(float(text.get_text()) for text in ax.texts[:-1])
    assert_allclose(shown, sorted(table["effect"]), atol=0.0051)


def test_survival_curves_start_at_one_and_are_the_estimators(follow_up, ax):
    plots.survival_curves(follow_up.model, ax=ax)
    table = follow_up.model.survival_curves().loc[1]
    assert_allclose(line(ax, "A = 1").get_xydata().T, [[0, *table.index], [1, *table["estimate"]]])
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert np.isin(table[["lower", "upper"]], band).all()
