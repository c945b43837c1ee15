"""A panel's effects by cohort and period, by time since the start, and before the start."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.panel import DifferenceInDifferences
from catehal.effects.average import Effects
from catehal.effects.means import overlapping_means
from catehal.inputs.panel import Comparison
from catehal.pseudo_outcome.moment import Moment
from catehal.runtime.arrays import Ints
from catehal.runtime.notices import Notice, Option, listed, warn

_ROUNDING = 1e-10  # of the outcome's spread: a smaller standard error is no noise
_ALARM = 0.01  # the p-value below which a fit warns of the trends before treatment


@dataclass(frozen=True, eq=False)
class PretrendTest:
    """A test that the treated and the comparison units changed alike before treatment.

    It rejects at 5% just when a 95% band for the periods before the base leaves out zero in some
    period. A large p-value does not show that trends are parallel: see how wide that band is.

    Attributes
    ----------
    p_value : float
        Of the hypothesis that the event study is zero in all those periods.
    estimates : pandas.DataFrame
        The event study in those periods, with that band.
    """

    p_value: float
    estimates: pd.DataFrame

    def __repr__(self) -> str:
        return f"PretrendTest(p_value={self.p_value:.3g}, n_periods={len(self.estimates)})"


def as_panel(analysis: Analysis) -> DifferenceInDifferences:
    """Return the analysis's design if it is a panel, and refuse any other."""
    if not isinstance(analysis.design, DifferenceInDifferences):
        raise TypeError("This needs a panel: a fitted DiDEstimator.")
    return analysis.design


def _effects(analysis: Analysis, moments: list[Moment], index: pd.Index) -> Effects:
    means, support = overlapping_means(moments, analysis.rows.sampling)
    return Effects(means, [support], support.rows[:, 0], index, analysis.seed)


def _table(effects: Effects, level: float, simultaneous: bool = False) -> pd.DataFrame:
    return effects.table(level, simultaneous, n=effects.sizes)


def _same(codes: Ints, comparison: Comparison) -> Ints:
    """The labelling that gives each period its code, in any comparison."""
    return codes


def cohort_effects(analysis: Analysis, level: float) -> pd.DataFrame:
    """Each cohort's effect in each period but its base. `n` counts the cohort's units."""
    design = as_panel(analysis)
    periods, tables = design.panel.periods, []
    for each in design.panel.comparisons():
        used = np.flatnonzero(each.treated.any(axis=0))
        index = pd.MultiIndex.from_product([periods[[each.start]], periods[used]])
        codes = pd.Index(used).get_indexer(np.arange(len(periods)))
        moments = design.moments(partial(_same, codes), len(used), [each])
        tables.append(_table(_effects(analysis, moments, index), level))
    table = pd.concat(tables).rename_axis(["cohort", "time"])
    alone = [
        design.panel.period_name(each.start)
        for each in design.panel.comparisons()
        if len(np.unique(design.panel.units[each.treated.any(axis=1)])) == 1
    ]
    if alone:
        warn(
            f"A cohort of one {'cluster' if design.panel.has_groups else 'unit'} has no variance "
            f"of its own ({listed(alone, quote=False)}). Its limits assume that it is no noisier "
            "than the comparison units."
        )
    return table


def _by_event_time(analysis: Analysis) -> Effects:
    """The mean effect among the units seen so many periods after their start, but for the base."""
    if "event study" not in analysis.cache:
        design = as_panel(analysis)
        panel = design.panel
        seen = [
            np.flatnonzero(each.treated.any(axis=0)) - each.start for each in panel.comparisons()
        ]
        index = pd.Index(np.unique(np.concatenate(seen)), name="event_time")

        def labelling(comparison: Comparison) -> Ints:
            return index.get_indexer(np.arange(panel.n_periods) - comparison.start)

        moments = design.moments(labelling, len(index))
        analysis.cache["event study"] = _effects(analysis, moments, index)
    return analysis.cache["event study"]


def base_time(analysis: Analysis) -> int:
    """The event time from which changes are measured."""
    return -1 - as_panel(analysis).panel.anticipation


def event_study(analysis: Analysis, level: float, simultaneous: bool) -> pd.DataFrame:
    """The base has a row too, in which the effect is zero by definition."""
    table = _table(_by_event_time(analysis), level, simultaneous)
    n_treated = as_panel(analysis).panel.averaged.any(axis=1).sum()
    base = dict.fromkeys(table, 0.0) | {"n": max(n_treated, table["n"].max()), "p_value": np.nan}
    index = pd.Index([base_time(analysis)], name=table.index.name)
    with_base = pd.concat([table, pd.DataFrame(base, index)]).sort_index()
    with_base.attrs = table.attrs
    return with_base


def has_pretrend(analysis: Analysis) -> bool:
    """Whether any period before the base has an estimate with a standard error."""
    return len(_before_base(analysis)) > 0


def _before_base(analysis: Analysis) -> Ints:
    effects = _by_event_time(analysis)
    is_noisy = effects.means.std_error > _ROUNDING * np.nanstd(as_panel(analysis).panel.Y)
    return np.flatnonzero((effects.index < base_time(analysis)) & is_noisy)


def pretrend_test(analysis: Analysis) -> PretrendTest:
    """The p-value is the least of the periods', each adjusted for the others."""
    effects, chosen = _by_event_time(analysis), _before_base(analysis)
    if len(chosen) == 0:
        raise ValueError(
            "The trends before treatment cannot be tested. That needs a cohort that is seen in two "
            "periods before its treatment and any anticipation of it, with noise in the outcome."
        )
    means, sizes, index = effects.means.take(chosen), effects.sizes[chosen], effects.index[chosen]
    table = _table(Effects(means, [], sizes, index, analysis.seed), 0.95, simultaneous=True)
    return PretrendTest(float(table["p_value"].min()), table)


def pretrend_notices(analysis: Analysis) -> list[Notice]:
    """A warning if the trends before treatment plainly differ."""
    if not has_pretrend(analysis) or (p_value := pretrend_test(analysis).p_value) >= _ALARM:
        return []
    return [
        Notice(
            "pretrend",
            "The trends before treatment are not parallel (p {p_value}): the treated units' "
            "outcomes were already changing differently from the comparison units'. The estimates "
            "may show that difference and not an effect. Look at the event study, and adjust for "
            "what drives the trends, or allow for anticipation. If whole groups of units were "
            "treated together, name those in {groups}.",
            groups=Option("groups"),
            p_value="< 0.001" if p_value < 0.001 else f"= {p_value:.3f}",
        )
    ]
