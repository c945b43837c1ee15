"""Whether to trust an analysis: its checks as tidy tables, and how they are shown."""

import textwrap
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.diagnostics.path import path_table, steps_chosen
from catehal.effects.arms import stack
from catehal.results.markup import render
from catehal.results.tables import Columns, Format, Table, decimals, table_of, whole
from catehal.runtime.wording import printable, probability_decimals, rounded, significant

_INFLUENCE_ROWS = 5


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Checks on a fit. Rows of zero weight are left out of all of them.

    With several arms, `balance`, `path` and the influence tables have an outer index level `arm`,
    each arm against the control.

    Attributes
    ----------
    overlap : pandas.DataFrame
        By arm: rows `n`; `effective_n` after weighting to the target population; the `lowest`,
        `median` and `highest` propensity score; and `n_bounded`, the rows in which it was
        truncated. In a study of two arms, that is the chance of treatment among the arm's rows.
        With more, it is the chance of that arm among all the rows.
    balance : pandas.DataFrame
        By covariate, level or missing-value indicator: the standardised difference between the
        arms, `before` and `after` that weighting.
    learners : pandas.DataFrame
        By model and learner: its `weight` and `cv_risk`, as means over the folds.
    path : pandas.DataFrame
        By fit on the HAL path: `penalty`, `n_terms`, `cv_risk`, and `chosen_by`, its selectors.
    influential_rows : pandas.DataFrame
        The ten rows that move the target's average effect most, under W's index: `arm`, `outcome`,
        `propensity`, the average effect without the row (`ate_without`), and that change in
        standard errors (`shift_in_se`).
    influential_clusters : pandas.DataFrame or None
        Likewise for clusters, each under the index of its first row: `n`, `ate_without`,
        `shift_in_se`, and its own label, `cluster`.
    observation : pandas.DataFrame or None
        With drop-out or survival, by arm: `n`, `n_observed`, and `n_lost` or else `n_censored`,
        `n_events`, `median_follow_up` and any `n_competing`; and the `lowest` and `median` chance
        of being observed, before truncation.
    tables : dict of pandas.DataFrame
        The checks that are particular to the design, by name: `overlap`, `balance` and
        `observation` among them. Each of those three is None in a design that lacks it.
    notices : tuple of str
        The fit's warnings of poor overlap, and of tiny chances of being observed.
    """

    tables: dict[str, pd.DataFrame]
    learners: pd.DataFrame
    influential_rows: pd.DataFrame
    influential_clusters: pd.DataFrame | None
    notices: tuple[str, ...]
    _analysis: Analysis
    _shown: list[Table]  # `tables`, rounded and cut to a readable length

    @property
    def overlap(self) -> Any:
        return self.tables.get("overlap")

    @property
    def balance(self) -> Any:
        return self.tables.get("balance")

    @property
    def observation(self) -> Any:
        return self.tables.get("observation")

    @cached_property
    def path(self) -> pd.DataFrame:  # on demand, since the default fit has no need of it
        return stack(self._analysis, lambda pair: path_table(pair.hal))

    def _tables(self) -> list[Table]:
        """Cut to a readable length, each with a note on how to read it."""
        analysis = self._analysis
        tables = [
            *self._shown,
            *([shown_learners(self.learners)] if len(self.learners) else []),
            _shown_path(analysis, self.path),
            shown_rows(self.influential_rows, analysis.rows.noun),
        ]
        if self.influential_clusters is not None:
            tables.append(shown_clusters(analysis, self.influential_clusters))
        return tables

    def __repr__(self) -> str:
        warnings = [textwrap.fill(f"Warning: {notice}", 88) for notice in self.notices]
        return "\n\n".join([*warnings, *(table.as_text() for table in self._tables())])

    def _repr_html_(self) -> str:
        return render("diagnostics.html", notices=self.notices, tables=self._tables())


def shown_learners(frame: pd.DataFrame) -> Table:
    least = frame["cv_risk"].groupby(level=0).transform("min")
    columns = {"weight": ("Weight", decimals(2)), "relative": ("Relative error", decimals(2))}
    note = (
        "Means over the folds. The error is the held-out squared error or, for a classifier, the "
        "log loss, as a multiple of the least in that model."
    )
    shown = frame.assign(relative=frame["cv_risk"] / least.where(least > 0))
    return table_of(shown, "Model: learner", columns, "Nuisance learners", note)


def _shown_path(analysis: Analysis, frame: pd.DataFrame) -> Table:
    chosen = frame.iloc[np.concatenate([steps_chosen(frame, name) for name in ("cv", "global")])]
    labels = [name for name in ("cv", "global") for _ in analysis.pairs()]
    if len(analysis.arms) > 2:
        labels = [f"{arm}: {name}" for (arm, _), name in zip(chosen.index, labels, strict=True)]
    columns: Columns = {
        "n_terms": ("Terms", whole),
        "penalty": ("Penalty", partial(rounded, std_error=chosen["penalty"].min())),
        "cv_risk": ("Held-out risk", partial(rounded, std_error=chosen["cv_risk"].min() / 1000)),
    }
    note = (
        "Of the fits on the path, cv has the least held-out risk, and global is undersmoothed for "
        "the study's own rows. The default, auto, is not one fit on this path."
    )
    return table_of(chosen.set_axis(labels), "Selector", columns, "HAL path", note)


def _most_influential(frame: pd.DataFrame) -> tuple[pd.DataFrame, Columns]:
    """Return the units that move any arm's effect most, and the columns that say how far."""
    order = np.argsort(-frame["shift_in_se"].abs().to_numpy(), kind="stable")
    shown = frame.iloc[order[:_INFLUENCE_ROWS]]
    precision = shown["ate_without"].abs().max() / 30
    return shown, {
        "ate_without": ("Average without", partial(rounded, std_error=precision)),
        "shift_in_se": ("Shift in SEs", decimals(2)),
    }


def shown_rows(frame: pd.DataFrame, noun: str = "row") -> Table:
    shown, moves = _most_influential(frame)
    columns: dict[str, tuple[str, Format]] = {"start": ("Start", printable)}  # a panel's
    if "outcome" in shown:
        outcomes = shown["outcome"].dropna()
        is_whole = (outcomes % 1 == 0).all()
        show = significant if is_whole else partial(rounded, std_error=outcomes.abs().max() / 100)
        columns = {"outcome": ("Outcome", show)}
    if "arm" in shown:
        chance = decimals(probability_decimals(shown["propensity"]))
        columns = {"arm": ("Arm", str), **columns, "propensity": ("Propensity", chance)}
    note = (
        f"The average effect, as a difference, without each {noun}, and how many standard errors "
        f"(SEs) that moves it. Check such {noun}s for errors; do not drop them for being "
        "influential."
    )
    return table_of(
        shown, noun.capitalize(), {**columns, **moves}, f"Most influential {noun}s", note
    )


def shown_clusters(analysis: Analysis, frame: pd.DataFrame) -> Table:
    study, (shown, moves) = analysis.rows, _most_influential(frame)
    first = "First row"
    if study.cluster_labels:
        first = printable(study.label(study.cluster_name)) or "Cluster"
        arm = [shown.index.get_level_values(0)] if len(analysis.arms) > 2 else []
        shown = shown.set_index([*arm, "cluster"])
    note = "The average effect, as a difference, without each cluster."
    return table_of(
        shown,
        first,
        {"n": (f"{study.noun.capitalize()}s", whole), **moves},
        "Most influential clusters",
        note,
    )
