"""Whether to trust an analysis: its checks as tidy tables, and how they are shown."""

import textwrap
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arm_words import POPULATIONS
from catehal.diagnostics.influence import influential_clusters, influential_rows
from catehal.diagnostics.participants import observation_table, shown_observation
from catehal.diagnostics.path import path_table, steps_chosen
from catehal.diagnostics.weighting import BALANCED, balance_table, least_balanced, overlap_table
from catehal.effects.arms import stack
from catehal.report.cautions import POOR_OVERLAP, SITES_LEFT_OUT, TINY_CHANCES
from catehal.results.markup import render
from catehal.results.tables import Columns, Table, decimals, table_of, whole
from catehal.runtime.wording import printable, probability_decimals, rounded, significant

_BALANCE_ROWS = 10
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
        With drop-out or survival, by arm: `n`, `n_observed`, and `n_lost` or else `n_censored` and
        `n_events`; and the `lowest` and `median` chance of being observed, before truncation.
    notices : tuple of str
        The fit's warnings of poor overlap, and of tiny chances of being observed.
    """

    overlap: pd.DataFrame
    balance: pd.DataFrame
    learners: pd.DataFrame
    influential_rows: pd.DataFrame
    influential_clusters: pd.DataFrame | None
    observation: pd.DataFrame | None
    notices: tuple[str, ...]
    _analysis: Analysis
    _target: str

    @cached_property
    def path(self) -> pd.DataFrame:  # on demand, since the default fit has no need of it
        return stack(self._analysis, lambda pair: path_table(pair.hal))

    def _tables(self) -> list[Table]:
        """Cut to a readable length, each with a note on how to read it."""
        analysis = self._analysis
        tables = [shown_overlap(analysis, self.overlap, self._target)]
        if self.observation is not None:
            tables.append(shown_observation(self.observation))
        tables += [
            shown_balance(self.balance, self._target),
            shown_learners(self.learners),
            _shown_path(analysis, self.path),
            shown_rows(self.influential_rows),
        ]
        if self.influential_clusters is not None:
            tables.append(shown_clusters(analysis, self.influential_clusters))
        return tables

    def __repr__(self) -> str:
        warnings = [textwrap.fill(f"Warning: {notice}", 88) for notice in self.notices]
        return "\n\n".join([*warnings, *(table.as_text() for table in self._tables())])

    def _repr_html_(self) -> str:
        return render("diagnostics.html", notices=self.notices, tables=self._tables())


def diagnose(analysis: Analysis, target: str = "all") -> Diagnostics:
    kinds = POOR_OVERLAP, SITES_LEFT_OUT, TINY_CHANCES
    of_weights = [str(notice) for notice in analysis.notices if notice.kind in kinds]
    clusters = None
    if analysis.study.clusters is not None:
        clusters = stack(analysis, partial(influential_clusters, target=target))
    return Diagnostics(
        overlap=overlap_table(analysis, target),
        balance=balance_table(analysis, target),
        learners=analysis.learners.copy(),
        influential_rows=stack(analysis, partial(influential_rows, target=target)),
        influential_clusters=clusters,
        observation=observation_table(analysis),
        notices=tuple(map(printable, of_weights)),
        _analysis=analysis,
        _target=target,
    )


def shown_overlap(analysis: Analysis, frame: pd.DataFrame, target: str) -> Table:
    spread = ["lowest", "median", "highest"]
    show = decimals(probability_decimals(frame[spread].to_numpy().ravel()))
    columns: Columns = {
        "n": ("Rows", whole),
        "effective_n": ("Effective", whole),
        **{name: (name.capitalize(), show) for name in spread},
        "n_bounded": ("Truncated", whole),
    }
    chance = "treatment" if analysis.study.n_arms == 2 else "that arm, in all the rows"
    note = (
        f"Lowest, median and highest are of the propensity score: the probability of {chance}. The "
        f"effective sample size is what is left after weighting to {POPULATIONS[target]}; it does "
        "not allow for clusters."
    )
    return table_of(frame, "Arm", columns, "Overlap (positivity)", note)


def shown_balance(frame: pd.DataFrame, target: str) -> Table:
    columns = {name: (name.capitalize(), decimals(2)) for name in ("before", "after")}
    n_beyond = (frame["after"].abs() > BALANCED).sum()
    note = (
        "Standardised mean differences, treated minus control, before and after weighting to "
        f"{POPULATIONS[target]}. Beyond the customary limit of {BALANCED} after it: {n_beyond:,} "
        f"of {len(frame):,}."
    )
    if n_beyond:
        note += " A small excess can be chance; a large one leaves the work to the outcome model."
    if len(frame) > _BALANCE_ROWS:
        note += f" The {_BALANCE_ROWS} least balanced are listed."
    return table_of(least_balanced(frame, _BALANCE_ROWS), "Covariate", columns, "Balance", note)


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
    """Those of any arm that move its effect most, and the columns that say how far."""
    order = np.argsort(-frame["shift_in_se"].abs().to_numpy(), kind="stable")
    shown = frame.iloc[order[:_INFLUENCE_ROWS]]
    precision = shown["ate_without"].abs().max() / 30
    return shown, {
        "ate_without": ("Average without", partial(rounded, std_error=precision)),
        "shift_in_se": ("Shift in SEs", decimals(2)),
    }


def shown_rows(frame: pd.DataFrame) -> Table:
    shown, moves = _most_influential(frame)
    outcomes = shown["outcome"].dropna()
    is_whole = (outcomes % 1 == 0).all()
    show = significant if is_whole else partial(rounded, std_error=outcomes.abs().max() / 100)
    columns: Columns = {
        "arm": ("Arm", str),
        "outcome": ("Outcome", show),
        "propensity": ("Propensity", decimals(probability_decimals(shown["propensity"]))),
    }
    note = (
        "The average effect, as a difference, without each row, and how many standard errors (SEs) "
        "that moves it. Check such rows for errors; do not drop them for being influential."
    )
    return table_of(shown, "Row", {**columns, **moves}, "Most influential rows", note)


def shown_clusters(analysis: Analysis, frame: pd.DataFrame) -> Table:
    study, (shown, moves) = analysis.study, _most_influential(frame)
    first = "First row"
    if study.cluster_labels:
        first = printable(study.cluster_name) or "Cluster"
        arm = [shown.index.get_level_values(0)] if len(analysis.arms) > 2 else []
        shown = shown.set_index([*arm, "cluster"])
    note = "The average effect, as a difference, without each cluster."
    return table_of(
        shown, first, {"n": ("Rows", whole), **moves}, "Most influential clusters", note
    )
