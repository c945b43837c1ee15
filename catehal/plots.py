"""Plots of a fitted model. Each draws on the `ax` that it is given, or a new one, and returns it.

With several arms, each is drawn against the control. Ratios are drawn on a log scale, where an
arrow marks a limit that is unbounded or off the frame.

Examples
--------
>>> import numpy as np
>>> from matplotlib.figure import Figure
>>> from catehal import CATEEstimator, plots
>>> rng = np.random.default_rng(0)
>>> age, A = rng.uniform(20, 70, 300), rng.binomial(1, 0.5, 300)
>>> Y = A * age / 25 + rng.normal(size=300)
>>> model = CATEEstimator(random_state=0).fit({"age": age}, A, Y, propensity=0.5)
>>> plots.effect_curve(model, "age", ax=Figure().add_subplot()).get_xlabel()
'age'
"""

from typing import Any, TypeVar

from matplotlib.axes import Axes

from catehal.analysis import Analysis
from catehal.diagnostics.path import path_table
from catehal.effects import curve, survival
from catehal.effects.arms import level_for_each, stack
from catehal.effects.grouping import Grouping, column_groups, read_groups
from catehal.effects.groups import group_table, largest_groups
from catehal.effects.held_out import sorted_table
from catehal.effects.own_predictions import warn_of_own_groups
from catehal.effects.percentiles import effect_percentiles, is_unbounded
from catehal.effects.surface import FEWEST, effect_surface
from catehal.estimator import CATEEstimator
from catehal.estimators.dose import DoseEstimator
from catehal.estimators.questions import Questions
from catehal.hal.inference.intervals import Request
from catehal.hal.regressor import HALRegressor
from catehal.inputs import options
from catehal.pseudo_outcome.populations import Target
from catehal.pseudo_outcome.scales import Scale
from catehal.report.figures.balance import draw_balance
from catehal.report.figures.contour import draw_contour
from catehal.report.figures.curve import draw_curve
from catehal.report.figures.dose import draw_dose_response
from catehal.report.figures.forest import draw_forest, draw_sorted, group_labels
from catehal.report.figures.heat_map import draw_heat_map, panel_grid
from catehal.report.figures.look import pair_looks
from catehal.report.figures.overlap import draw_overlap
from catehal.report.figures.path import draw_path, draw_paths
from catehal.report.figures.percentiles import draw_percentiles
from catehal.report.figures.rule import draw_rule
from catehal.report.figures.sizes import balance_labels, rows_height
from catehal.report.figures.survival import draw_survival
from catehal.report.figures.toc import draw_toc
from catehal.report.panel import event_band
from catehal.results.naming import LONGEST_NAME, labelled
from catehal.results.ranking import Ranking
from catehal.results.sensitivity import Sensitivity
from catehal.results.treatment_rule import RuleValue

__all__ = [
    "balance",
    "dose_response",
    "effect_curve",
    "effect_map",
    "event_study",
    "group_effects",
    "hal_path",
    "held_out_effects",
    "overlap",
    "ranking",
    "sensitivity",
    "sorted_effects",
    "survival_curves",
    "treatment_rule",
]

_MOST_GROUPS = 30
_Result = TypeVar("_Result")


def effect_curve(
    model: Questions,
    column: Any,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    simultaneous: bool = True,
    scale: Scale = "difference",
) -> Axes:
    """The mean effect given one column of W, with its band and a rug of where the rows lie.

    It averages over the other covariates; it does not hold them fixed. A category, or a number
    with at most five values, is drawn as by `group_effects`.

    Parameters
    ----------
    model : a fitted estimator of any design
    column : name or position in W
    ax : matplotlib.axes.Axes, optional
    level : float, default 0.95
    simultaneous : bool, default True
        Whether the band holds along the whole curve, or at each point alone.
    scale : "difference", "ratio" or "odds_ratio"

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis = _analysis(model, level, simultaneous, scale)
    position = analysis.rows.covariates.encoder.position(column, "column")
    if curve.is_grouped(analysis, position):
        groups = column_groups(analysis.rows, position)
        return _forest(analysis, groups, ax, level, simultaneous, scale)
    _refuse_unbounded(analysis, scale)
    table = curve.effect_curve(analysis, position, None, level, simultaneous, scale)
    return draw_curve(_axes(ax), analysis, position, table, level, simultaneous, scale)


def dose_response(
    model: DoseEstimator,
    at: Any = None,
    *,
    reference: float | None = None,
    ax: Axes | None = None,
    level: float = 0.95,
    simultaneous: bool = True,
) -> Axes:
    """The mean outcome had everyone received each dose, above a histogram of the doses received.

    A cross marks each dose at which the data are thin.

    Parameters
    ----------
    model : DoseEstimator
    at, reference, level, simultaneous
        As for `DoseEstimator.dose_response`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(model, DoseEstimator):
        raise TypeError(f"model must be a fitted DoseEstimator, but is a {type(model).__name__}.")
    table = model.dose_response(at, reference=reference, level=level, simultaneous=simultaneous)
    return draw_dose_response(_axes(ax), model._fitted(), table, reference, level, simultaneous)


def effect_map(
    model: Questions,
    x: Any,
    y: Any,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    simultaneous: bool = True,
    scale: Scale = "difference",
) -> Axes:
    """The mean effect given two columns of W, with a dot where its interval excludes no effect.

    It is HAL on the two columns alone, so it averages over the other covariates and does not hold
    them fixed. A cell with fewer than five rows, or without both arms, gets no estimate. A small
    map shows its numbers. Several arms get a panel each, within `ax`.

    Parameters
    ----------
    model : a fitted estimator of any design
    x, y : names or positions in W
    ax : matplotlib.axes.Axes, optional
        The colour bar takes its room from these.
    level : float, default 0.95
    simultaneous : bool, default True
        Whether the dots allow for all the cells at once.
    scale : "difference", "ratio" or "odds_ratio"

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis = _analysis(model, level, simultaneous, scale)
    encoder = analysis.rows.covariates.encoder
    positions = [encoder.position(x, "x"), encoder.position(y, "y")]
    if positions[0] == positions[1]:
        raise ValueError(
            f"x and y are both the column {encoder.names[positions[0]]!r}. Name two columns, or "
            "use effect_curve for one."
        )
    _refuse_unbounded(analysis, scale)
    each = level_for_each(analysis, level, simultaneous)
    surfaces = [
        effect_surface(analysis, p, positions, each, simultaneous, scale) for p in analysis.pairs()
    ]
    if all(surface.cells.empty for surface in surfaces):
        raise ValueError(
            f"No cell of {x!r} by {y!r} has {FEWEST} rows and both arms. Merge levels, or use "
            "effect_curve for each column."
        )
    n_rows, n_columns = panel_grid(len(surfaces))
    ax = _axes(ax, 1.2 + 3.4 * n_rows, 1.8 + 4 * n_columns)
    return draw_heat_map(ax, analysis, surfaces, level, simultaneous, scale)


def group_effects(
    model: Questions,
    by: Any,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    scale: Scale = "difference",
) -> Axes:
    """A forest plot of `model.group_effects(by)`. Past 30 groups, the smallest are pooled.

    Parameters
    ----------
    model : a fitted estimator of any design
    by : a column of W, or one label for each training row
    ax : matplotlib.axes.Axes, optional
    level : float, default 0.95
    simultaneous : bool, default False
        Whether the intervals hold for all the groups together.
    scale : "difference", "ratio" or "odds_ratio"

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis = _analysis(model, level, simultaneous, scale)
    grouping = read_groups(analysis.rows, by)
    warn_of_own_groups(analysis, grouping)
    return _forest(analysis, grouping, ax, level, simultaneous, scale)


def sorted_effects(
    model: Questions,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    selector: str = "auto",
    method: str = "regular",
    scale: Scale = "difference",
) -> Axes:
    """The training rows' estimated effects in order, by weighted percentile, with their intervals.

    An interval is for the mean effect at that row's covariate profile, not for an individual
    effect. The spread of the estimates is no test of variation: use `heterogeneity_test`.

    Parameters
    ----------
    model : a fitted estimator of any design
    ax : matplotlib.axes.Axes, optional
    level, selector, method, scale
        As in `CATEEstimator.predict_interval`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis, request = _analysis(model, level, scale=scale), Request(level, selector, method)
    _refuse_unbounded(analysis, scale)
    table = stack(analysis, lambda pair: effect_percentiles(pair, request, scale))
    return draw_percentiles(_axes(ax), analysis, table, level, scale)


def held_out_effects(
    model: Questions, n_groups: int = 4, *, ax: Axes | None = None, level: float = 0.95
) -> Axes:
    """A forest plot of `model.sorted_effects(n_groups)`: groups ranked by held-out predictions.

    Parameters
    ----------
    model : a fitted estimator of any design
    n_groups : int, default 4
    ax : matplotlib.axes.Axes, optional
    level : float, default 0.95

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis = _analysis(model, level)
    table = sorted_table(analysis, n_groups, level)
    height = _height(group_labels(analysis, table), len(analysis.arms) - 1)
    return draw_sorted(_axes(ax, height), analysis, table, level)


def survival_curves(
    model: CATEEstimator,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    simultaneous: bool = True,
    target: Target = "all",
) -> Axes:
    """Each arm's adjusted survival or cumulative incidence, its band, and the numbers at risk.

    Parameters
    ----------
    model : CATEEstimator
    ax : matplotlib.axes.Axes, optional
    level, simultaneous, target
        As in `CATEEstimator.survival_curves`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis = _analysis(model, level, simultaneous)
    table = survival.survival_curves(analysis, level, simultaneous, target)
    return draw_survival(_axes(ax), analysis, table, level, simultaneous)


def event_study(
    model: Questions, *, ax: Axes | None = None, level: float = 0.95, simultaneous: bool = True
) -> Axes:
    """A panel's effect by the number of periods since treatment began, with its limits.

    Parameters
    ----------
    model : DiDEstimator
    ax : matplotlib.axes.Axes, optional
    level, simultaneous
        As in `DiDEstimator.event_study`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    band = event_band(_analysis(model, level, simultaneous), level, simultaneous)
    return band(_axes(ax))


def treatment_rule(rule: RuleValue | CATEEstimator, *, ax: Axes | None = None) -> Axes:
    """What a rule gains over giving everyone each arm, and over a lottery, with intervals.

    Parameters
    ----------
    rule : the result of `treatment_rule` or `evaluate_rule`, or a model for its default rule
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    shown = _result(rule, RuleValue, "treatment_rule")
    return draw_rule(_axes(ax, _height(shown.gain.index)), shown)


def ranking(result: Ranking | CATEEstimator, *, ax: Axes | None = None) -> Axes:
    """The targeting curve (TOC), with its simultaneous band.

    Parameters
    ----------
    result : that of `CATEEstimator.ranking`, or a model to rank by its own predictions
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    shown = _result(result, Ranking, "ranking")
    return draw_toc(_axes(ax), shown)


def sensitivity(result: Sensitivity | CATEEstimator, *, ax: Axes | None = None) -> Axes:
    """Contours of the bound nearer to zero over a confounder's strength, with any benchmarks.

    Parameters
    ----------
    result : that of `CATEEstimator.sensitivity` for two arms, or a model for its defaults
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    shown = _result(result, Sensitivity, "sensitivity")
    if len(shown.bounds) > 1:
        raise ValueError(
            "A contour plot is of two arms. Choose them with model.compare(treated, control)."
        )
    return draw_contour(_axes(ax, 4.6), shown)


def overlap(model: CATEEstimator, *, ax: Axes | None = None) -> Axes:
    """Histograms of the propensity score: the treated above the line, and the controls below.

    With several arms, it shows the range and quartiles of each arm's probability.

    Parameters
    ----------
    model : CATEEstimator
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis = _analysis(model)
    return draw_overlap(_axes(ax, max(3.8, _height(analysis.labels, 3))), analysis)


def balance(model: Questions, *, ax: Axes | None = None, target: Target = "all") -> Axes:
    """Standardised differences before and after weighting, for the 20 least balanced covariates.

    Parameters
    ----------
    model : CATEEstimator
    ax : matplotlib.axes.Axes, optional
    target : "all", "treated", "control" or "overlap"
        The population that the arms are weighted to.

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis = _analysis(model, target=target)
    if (differences := model.diagnostics(target=target).balance) is None:
        raise TypeError("This needs a study that compares arms, or a panel: it has no balance.")
    table = labelled(analysis.rows, differences, LONGEST_NAME)
    return draw_balance(_axes(ax, _height(balance_labels(table))), table)


def hal_path(model: Questions | HALRegressor, *, ax: Axes | None = None) -> Axes:
    """The cross-validated risk along the lasso path, with the selectors' fits marked.

    Parameters
    ----------
    model : a fitted estimator of any design, or HALRegressor
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(model, HALRegressor):
        paths = [path_table(model._fitted())]
    else:
        paths = [path_table(pair.hal) for pair in _analysis(model).pairs()]
    if len(paths) == 1:
        return draw_path(_axes(ax), paths[0])
    return draw_paths(_axes(ax), paths, pair_looks(_analysis(model), ""))


def _analysis(
    model: Any,
    level: float = 0.95,
    simultaneous: bool = False,
    scale: str = "difference",
    target: str = "all",
) -> Analysis:
    if isinstance(model, DoseEstimator):
        raise TypeError("A DoseEstimator has several effects. Pass its slope() or its shift(by).")
    if not isinstance(model, Questions):
        raise TypeError(
            "model must be a fitted CATEEstimator, or the estimator of another design, but is a "
            f"{type(model).__name__}."
        )
    options.check_flag("simultaneous", simultaneous)
    return model._fitted(level, scale, target)


def _result(given: Any, kind: type[_Result], method: str) -> _Result:
    if isinstance(given, CATEEstimator):
        return getattr(given, method)()
    if not isinstance(given, kind):
        raise TypeError(
            f"Pass a fitted CATEEstimator or its {method}(), not a {type(given).__name__}."
        )
    return given


def _refuse_unbounded(analysis: Analysis, scale: str) -> None:
    if is_unbounded(analysis, scale):
        raise ValueError(
            "An arm has no events (or, for odds, nothing but events), so the ratio is unbounded "
            "everywhere and there is nothing to draw. Use scale='difference'."
        )


def _forest(
    analysis: Analysis,
    grouping: Grouping,
    ax: Axes | None,
    level: float,
    simultaneous: bool,
    scale: str,
) -> Axes:
    grouping = largest_groups(analysis, grouping, _MOST_GROUPS)
    table = group_table(analysis, grouping, level, simultaneous, scale)
    height = _height(group_labels(analysis, table), len(analysis.arms) - 1)
    return draw_forest(_axes(ax, height), analysis, table, level, simultaneous, scale)


def _height(labels: Any, n_series: int = 1) -> float:
    """Return the height in inches of a plot with a row for each label."""
    return max(1 + rows_height(labels, n_series) / 60, 2.4)


def _axes(ax: Axes | None, height: float = 3.8, width: float = 5.8) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # it picks a backend, which a user's own Axes do not need

        return pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, but is a {type(ax).__name__}.")
    return ax
