"""Effects within subgroups, kept to a number that can be read, with their rows and events."""

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.diagnostics.participants import events
from catehal.effects.average import averages
from catehal.effects.grouping import MAX_GROUPS, given_groups, read_groups
from catehal.effects.means import equality_p_value
from catehal.inputs.columns import Column
from catehal.inputs.study import Study
from catehal.pseudo_outcome.strata import MAX_LEVELS
from catehal.runtime.arrays import Bools, Floats, Ints

Groups = tuple[Ints, pd.Index]

FEWEST = 5  # observed outcomes in each arm of a group that the report estimates
MOST = 12  # groups of one modifier in the report


def column_groups(study: Study, position: int) -> Groups:
    """As `group_effects` has them, but with no limit on a category's levels."""
    column = study.covariates.encoder.columns[position]
    if len(column.levels) <= MAX_GROUPS:
        grouping = read_groups(study, column.name)
        return grouping.codes(study), grouping.labels
    codes = np.nan_to_num(study.covariates.values[position], nan=len(column.levels))
    return codes.astype(np.int64), pd.Index([*column.levels, "(missing)"], name=column.name)


def _by_arm(analysis: Analysis, groups: Groups, rows: Bools | bool = True) -> Ints:
    """How many of these rows there are, (groups, arms)."""
    study, (codes, labels) = analysis.study, groups
    cells = (study.n_arms * codes + study.A)[study.counted & rows]
    counts = np.bincount(cells, minlength=study.n_arms * len(labels))
    return counts.reshape(-1, study.n_arms)[:, list(analysis.arms)]


def pooled(analysis: Analysis, groups: Groups, most: int, fewest: int = 0) -> Groups:
    """At most `most` groups: the largest with `fewest` rows in each arm, and one for the rest."""
    (codes, labels), sizes = groups, _by_arm(analysis, groups, analysis.study.observed)
    kept: Bools = sizes.min(axis=1) >= fewest
    if kept.sum() + (~kept).any() > most:
        order = np.argsort(-sizes.sum(axis=1) * kept, kind="stable")
        kept[order[most - 1 :]] = False
    if (~kept).sum() < 2:
        return groups
    renumbered = np.where(kept, np.cumsum(kept) - 1, kept.sum())
    names = [*labels[kept], f"({(~kept).sum():,} others)"]
    return renumbered[codes], pd.Index(names, name=labels.name, tupleize_cols=False)


def group_effects(pair: Analysis, groups: Groups, level: float, scale: str) -> pd.DataFrame:
    """The estimator's `group_effects`, fit to be shown unasked, with each arm's rows and events.

    A handful of rows can agree by chance, and give a narrow interval and a tiny p-value. So such a
    group gets no estimate, and is left out of the test of interaction.
    """
    study, (codes, labels) = pair.study, groups
    effects = averages(pair, "all", given_groups(codes, labels), scale)
    (support,) = effects.supports
    is_shown = (support.rows.min(axis=1) >= FEWEST) & ~np.isnan(effects.means.std_error)
    table = effects.table(level).drop(columns="p_value")
    table.loc[~is_shown] = np.nan
    table[["n_control", "n_treated"]] = _by_arm(pair, groups)
    if (had_event := events(study)) is not None:
        table[["events_control", "events_treated"]] = _by_arm(pair, groups, had_event)
    if not study.is_complete and study.follow_up is None:
        table[["observed_control", "observed_treated"]] = support.rows
    return table.assign(
        p_interaction=equality_p_value(effects.means.take(np.flatnonzero(is_shown)))
    )


def modifier_groups(pair: Analysis, position: int, level: float, scale: str) -> pd.DataFrame:
    """`group_effects` by one covariate: by its common levels, or its quartiles."""
    study, groups = pair.study, column_groups(pair.study, position)
    column, values = study.covariates.encoder.columns[position], study.covariates.values[position]
    if column.kind == "category":
        groups = pooled(pair, groups, MOST, FEWEST)
    elif len(groups[1]) > MAX_LEVELS + column.has_gaps:
        groups = _quartiles(column, values, study.counted)
    table = group_effects(pair, groups, level, scale)
    return table[table["n_control"] + table["n_treated"] > 0]


def _quartiles(column: Column, values: Floats, counted: Bools) -> Groups:
    """For a number with too many values for a row each, and too few for the estimator to cut."""
    known, filled = counted & ~np.isnan(values), column.filled(values)
    tops = np.unique(np.quantile(filled[known], [0.25, 0.5, 0.75, 1], method="lower"))
    codes = np.where(known, np.searchsorted(tops, filled), len(tops) * column.has_gaps)
    ends = [(filled[known & (codes == k)].min(), top) for k, top in enumerate(tops)]
    labels = [" to ".join(dict.fromkeys(map(column.text, own))) for own in ends]
    return codes, pd.Index([*labels, "(missing)"] if column.has_gaps else labels, name=column.name)


def whole_study(pair: Analysis, level: float, scale: str) -> pd.DataFrame:
    everyone = np.zeros(pair.study.n, dtype=np.int64), pd.Index(["All"], name="")
    return group_effects(pair, everyone, level, scale)
