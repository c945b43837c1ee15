"""Whether to trust an analysis: its checks as tidy tables, and how they are shown."""

from dataclasses import dataclass
from functools import partial

import pandas as pd

from catehal.analysis import Analysis
from catehal.report.influence import influential_clusters, influential_rows
from catehal.report.markup import render
from catehal.report.path import path_table
from catehal.report.tables import Format, Table, table_of, whole
from catehal.report.weighting import BALANCED, balance_table, least_balanced, overlap_table
from catehal.report.wording import probability, significant
from catehal.runtime.notices import count

_BALANCE_ROWS = 10
_INFLUENCE_ROWS = 5


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Checks on a fit. Rows of zero weight are left out of all of them.

    Attributes
    ----------
    overlap : pandas.DataFrame
        By arm: rows `n`; `effective_n` after weighting by the inverse propensity; the `lowest`,
        `median` and `highest` propensity; and `n_bounded`, the rows held at a bound.
    balance : pandas.DataFrame
        By covariate, level or gap indicator: the standardised difference between the arms,
        `before` and `after` that weighting.
    learners : pandas.DataFrame
        By model and learner: its `weight` and `cv_risk`, as means over the folds.
    path : pandas.DataFrame
        By fit on the HAL path: `penalty`, `n_terms`, `cv_risk`, and `chosen_by`, its selectors.
    influential_rows : pandas.DataFrame
        The ten rows that move the average effect most, under W's index: `arm`, `outcome`,
        `propensity`, the average effect without the row (`ate_without`), and that change in
        standard errors (`shift_in_se`).
    influential_clusters : pandas.DataFrame or None
        Likewise for clusters, each under the index of its first row: `n`, `ate_without` and
        `shift_in_se`.
    """

    overlap: pd.DataFrame
    balance: pd.DataFrame
    learners: pd.DataFrame
    path: pd.DataFrame
    influential_rows: pd.DataFrame
    influential_clusters: pd.DataFrame | None

    def __repr__(self) -> str:
        return "\n\n".join(table.as_text() for table in shown_tables(self).values())

    def _repr_html_(self) -> str:
        return render("diagnostics.html", tables=shown_tables(self).values())


def diagnose(analysis: Analysis, target: str = "all") -> Diagnostics:
    return Diagnostics(
        overlap_table(analysis),
        balance_table(analysis),
        analysis.learners.copy(),
        path_table(analysis.hal),
        influential_rows(analysis),
        influential_clusters(analysis),
    )


def shown_tables(found: Diagnostics) -> dict[str, Table]:
    """The tables cut to a readable length, each with a note on how to read it."""
    tables = {
        "overlap": _overlap(found.overlap),
        "balance": _balance(found.balance),
        "learners": _learners(found.learners),
        "path": _path(found.path),
        "rows": _rows(found.influential_rows),
    }
    if found.influential_clusters is not None:
        tables["clusters"] = _clusters(found.influential_clusters)
    return tables


def _two_decimals(value: float) -> str:
    return f"{value:z.2f}"


def _risk(value: float) -> str:
    return significant(value, 5, padded=True)


_MOVES: dict[str, tuple[str, Format]] = {
    "ate_without": ("Average without", partial(significant, padded=True)),
    "shift_in_se": ("Shift in SEs", _two_decimals),
}


def _overlap(frame: pd.DataFrame) -> Table:
    columns: dict[str, tuple[str, Format]] = {
        "n": ("Rows", whole),
        "effective_n": ("Effective", whole),
        **{name: (name.capitalize(), probability) for name in ("lowest", "median", "highest")},
        "n_bounded": ("Bounded", whole),
    }
    note = (
        "Lowest, median and highest are of the propensity, the probability of treatment. The "
        "effective size is what weighting by its inverse leaves of each arm; it does not allow "
        "for clusters."
    )
    return table_of(frame, "Arm", columns, "Overlap", note)


def _balance(frame: pd.DataFrame) -> Table:
    columns = {name: (name.capitalize(), _two_decimals) for name in ("before", "after")}
    n_beyond = (frame["after"].abs() > BALANCED).sum()
    note = (
        "Standardised differences, treated minus control, before and after weighting. Beyond the "
        f"customary limit of {BALANCED} after it: {n_beyond:,} of {len(frame):,}."
    )
    if n_beyond:
        note += " A small excess can be chance; a large one leaves the work to the outcome model."
    if len(frame) > _BALANCE_ROWS:
        note += f" The {_BALANCE_ROWS} least balanced are listed."
    return table_of(least_balanced(frame, _BALANCE_ROWS), "Covariate", columns, "Balance", note)


def _learners(frame: pd.DataFrame) -> Table:
    columns: dict[str, tuple[str, Format]] = {
        "weight": ("Weight", _two_decimals),
        "cv_risk": ("Held-out risk", _risk),
    }
    note = (
        "Means over the folds. The risk is the squared error or, for a classifier, the log loss; "
        "lower is better."
    )
    flat = frame.set_axis([f"{model}: {learner}" for model, learner in frame.index])
    return table_of(flat, "Learner", columns, "Nuisance learners", note)


def _path(frame: pd.DataFrame) -> Table:
    steps = {name: frame["chosen_by"].str.contains(name).idxmax() for name in ("cv", "global")}
    columns: dict[str, tuple[str, Format]] = {
        "n_terms": ("Terms", whole),
        "penalty": ("Penalty", significant),
        "cv_risk": ("Held-out risk", _risk),
    }
    note = (
        f"Of {count(len(frame), 'fit')} on the path, cv has the least held-out risk, and global is "
        "undersmoothed for the study's own rows. The default, auto, averages fits around the "
        "least risk, on this basis or others."
    )
    chosen = frame.loc[list(steps.values())].set_axis(list(steps))
    return table_of(chosen, "Selector", columns, "HAL path", note)


def _rows(frame: pd.DataFrame) -> Table:
    columns: dict[str, tuple[str, Format]] = {
        "arm": ("Arm", str),
        "outcome": ("Outcome", significant),
        "propensity": ("Propensity", probability),
    }
    note = (
        "The average effect without each row, and how many standard errors (SEs) that moves it. "
        "Check such rows for errors; do not drop them for being influential."
    )
    shown = frame.head(_INFLUENCE_ROWS)
    return table_of(shown, "Row", columns | _MOVES, "Most influential rows", note)


def _clusters(frame: pd.DataFrame) -> Table:
    shown, columns = frame.head(_INFLUENCE_ROWS), {"n": ("Rows", whole), **_MOVES}
    note = "Each cluster goes by the label of its first row."
    return table_of(shown, "First row", columns, "Most influential clusters", note)
