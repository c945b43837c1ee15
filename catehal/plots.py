"""Plots of a fitted model. Each draws on the `ax` that it is given, or a new one, and returns it.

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

from typing import Any

from matplotlib.axes import Axes

from catehal.analysis import Analysis
from catehal.effects.curve import is_grouped
from catehal.effects.groups import group_table, read_groups
from catehal.estimator import CATEEstimator
from catehal.hal.inference.intervals import Request
from catehal.hal.regressor import HALRegressor
from catehal.inputs import options
from catehal.report import subgroups
from catehal.report.figures.balance import MOST, draw_balance
from catehal.report.figures.curve import draw_curve
from catehal.report.figures.forest import draw_forest
from catehal.report.figures.heat_map import draw_heat_map
from catehal.report.figures.overlap import draw_overlap
from catehal.report.figures.path import draw_path
from catehal.report.figures.ranking import draw_ranking
from catehal.report.path import path_table
from catehal.report.persons import effect_percentiles
from catehal.report.surface import FEWEST, effect_surface
from catehal.report.weighting import balance_table

__all__ = [
    "balance",
    "effect_curve",
    "effect_map",
    "group_effects",
    "hal_path",
    "overlap",
    "sorted_effects",
]

_MOST_GROUPS = 30


def effect_curve(
    model: CATEEstimator,
    column: Any,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    simultaneous: bool = True,
) -> Axes:
    """The mean effect given one column of W, with its band and a rug of where the rows lie.

    It averages over the other covariates; it does not hold them fixed. A category, or a number
    with at most five values, is drawn as by `group_effects`.

    Parameters
    ----------
    model : CATEEstimator
    column : name or position in W
    ax : matplotlib.axes.Axes, optional
    level : float, default 0.95
    simultaneous : bool, default True
        Whether the band holds along the whole curve, or at each point alone.

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis = _analysis(model, level, simultaneous)
    position = analysis.study.covariates.encoder.position(column, "column")
    if is_grouped(analysis, position):
        groups = subgroups.column_groups(analysis.study, position)
        return _forest(analysis, groups, ax, level, simultaneous)
    return draw_curve(_axes(ax), analysis, position, level, simultaneous)


def effect_map(
    model: CATEEstimator,
    x: Any,
    y: Any,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    simultaneous: bool = True,
) -> Axes:
    """The mean effect given two columns of W, with a dot where its interval excludes zero.

    It is HAL on the two columns alone, so it averages over the other covariates and does not hold
    them fixed. A cell with fewer than five rows, or without both arms, gets no estimate.

    Parameters
    ----------
    model : CATEEstimator
    x, y : names or positions in W
    ax : matplotlib.axes.Axes, optional
        The colour bar takes its room from these.
    level : float, default 0.95
    simultaneous : bool, default True
        Whether the dots allow for all the cells at once.

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis = _analysis(model, level, simultaneous)
    encoder = analysis.study.covariates.encoder
    positions = [encoder.position(x, "x"), encoder.position(y, "y")]
    if positions[0] == positions[1]:
        raise ValueError(
            f"x and y are both the column {encoder.names[positions[0]]!r}. Name two columns, or "
            "use effect_curve for one."
        )
    surface = effect_surface(analysis, positions, level, simultaneous)
    if surface.cells.empty:
        raise ValueError(
            f"No cell of {x!r} by {y!r} has {FEWEST} rows and both arms. Merge levels, or use "
            "effect_curve for each column."
        )
    return draw_heat_map(_axes(ax, 4.6), analysis, surface, level, simultaneous)


def group_effects(
    model: CATEEstimator,
    by: Any,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
) -> Axes:
    """A forest plot of `model.group_effects(by)`. Past 30 groups, the smallest are pooled.

    Parameters
    ----------
    model : CATEEstimator
    by : a column of W, or one label for each training row
    ax : matplotlib.axes.Axes, optional
    level : float, default 0.95
    simultaneous : bool, default False
        Whether the intervals hold for all the groups together.

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis = _analysis(model, level, simultaneous)
    return _forest(analysis, read_groups(analysis.study, by), ax, level, simultaneous)


def sorted_effects(
    model: CATEEstimator,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    selector: str = "auto",
    method: str = "regular",
) -> Axes:
    """The training rows' estimated effects in order, by weighted percentile, with their intervals.

    An interval is for the mean effect among people like that row, not for one person's own
    effect. The spread of the estimates is no test of variation: use `heterogeneity_test`.

    Parameters
    ----------
    model : CATEEstimator
    ax : matplotlib.axes.Axes, optional
    level, selector, method
        As in `CATEEstimator.predict_interval`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis = _analysis(model)
    table = effect_percentiles(analysis, Request(level, selector, method))
    return draw_ranking(_axes(ax), analysis, table, level)


def overlap(model: CATEEstimator, *, ax: Axes | None = None) -> Axes:
    """Histograms of the propensity: the treated above the line, and the controls below.

    Parameters
    ----------
    model : CATEEstimator
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    analysis = _analysis(model)
    return draw_overlap(_axes(ax), analysis)


def balance(model: CATEEstimator, *, ax: Axes | None = None) -> Axes:
    """Standardised differences before and after weighting, for the 20 least balanced covariates.

    Parameters
    ----------
    model : CATEEstimator
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = balance_table(_analysis(model))
    return draw_balance(_axes(ax, _height(min(len(table), MOST))), table)


def hal_path(model: CATEEstimator | HALRegressor, *, ax: Axes | None = None) -> Axes:
    """The cross-validated risk along the lasso path, with the selectors' fits marked.

    Parameters
    ----------
    model : CATEEstimator or HALRegressor
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    fit = model._fitted() if isinstance(model, HALRegressor) else _analysis(model).hal
    return draw_path(_axes(ax), path_table(fit))


def _analysis(model: Any, level: float = 0.95, simultaneous: bool = False) -> Analysis:
    if not isinstance(model, CATEEstimator):
        raise TypeError(f"model must be a fitted CATEEstimator, but is a {type(model).__name__}.")
    options.check_flag("simultaneous", simultaneous)
    return model._fitted(level)


def _forest(
    analysis: Analysis, groups: subgroups.Groups, ax: Axes | None, level: float, simultaneous: bool
) -> Axes:
    study = analysis.study
    groups = subgroups.pooled(study, groups, _MOST_GROUPS)
    table = group_table(analysis, groups, level, simultaneous)
    return draw_forest(_axes(ax, _height(len(table))), analysis, table, level, simultaneous)


def _height(n_rows: int) -> float:
    return max(1.3 + 0.24 * n_rows, 2.4)


def _axes(ax: Axes | None, height: float = 3.8) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # it picks a backend, which a user's own Axes do not need

        return pyplot.subplots(figsize=(5.8, height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, but is a {type(ax).__name__}.")
    return ax
