"""The door for a study whose treatment is an amount."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.adequacy import FEW_EVENTS, SMALL_SAMPLE, outlier_notices
from catehal.inputs.columns import describe
from catehal.inputs.covariates import covariate_notices
from catehal.inputs.frames import as_table, as_vector, check_indexes
from catehal.inputs.leaks import refuse_among_covariates
from catehal.inputs.outcomes import OutcomeFacts, facts_of, read_study_outcome
from catehal.inputs.rows import Rows, read_rows
from catehal.inputs.sites import Sites, read_sites
from catehal.inputs.vectors import (
    cluster_notices,
    name_of,
    read_numbers,
    refuse_missing,
    title_of,
)
from catehal.runtime.arrays import Bools, Floats, Ints, effective_n
from catehal.runtime.notices import Notice, Option, count, listed

FEW_DOSES = 5  # distinct values; so few are arms
HEAP = 0.1  # the share of rows from which the commonest dose is modelled apart
_PILE_ROWS, _PILE = 10, 0.01  # at the lowest or highest dose: the least number and share of rows
_NEAR = 0.05  # of the central 95% of the doses' range


@dataclass(frozen=True, kw_only=True)
class DoseStudy(Rows):
    """Rows that each have a dose and an outcome."""

    A: Floats
    Y: Floats
    dose_name: str
    outcome_name: str
    outcome_facts: OutcomeFacts
    sites: Sites = field(default_factory=Sites)  # needed only until the nuisances are fitted

    @property
    def later_columns(self) -> tuple[str, ...]:
        return (self.outcome_name,)

    @cached_property
    def heap(self) -> float | None:
        """The commonest dose, such as zero, if a tenth of the rows have it."""
        doses, sizes = np.unique(self.A[self.counted], return_counts=True)
        return float(doses[sizes.argmax()]) if sizes.max() >= HEAP * sizes.sum() else None

    @cached_property
    def jumps(self) -> Floats:
        """Return the doses at which the outcome may jump: the heap, and a floor or ceiling that
        many have.
        """
        doses = self.A[self.counted]
        least = max(_PILE_ROWS, _PILE * len(doses))
        piles = [end for end in self.dose_range if np.sum(doses == end) >= least]
        return np.unique(piles if self.heap is None else [*piles, self.heap])

    @cached_property
    def is_off_heap(self) -> Bools:
        return np.full(self.n, True) if self.heap is None else np.asarray(self.heap != self.A)

    @property
    def fold_strata(self) -> Ints:
        return self.is_off_heap.astype(np.int64)

    @cached_property
    def dose_range(self) -> tuple[float, float]:
        return float(self.A[self.counted].min()), float(self.A[self.counted].max())

    @cached_property
    def ordinary_doses(self) -> Floats:
        """The doses off the heap, in order, with any wild ones drawn in to the others' range."""
        column, _ = describe(self.dose_name, pd.Series(self.A), self.counted & self.is_off_heap)
        return np.sort(self.A[self.counted & self.is_off_heap]).clip(column.low, column.high)

    def total_near(self, doses: Floats, values: Floats) -> Floats:
        """Return, for each of `doses`, the sum of `values` over the rows whose dose is near it.

        A dose at which the outcome may jump is near no other.
        """
        radius = _NEAR * np.ptp(np.quantile(self.ordinary_doses, [0.025, 0.975])) * (1 + 1e-9)
        order = np.argsort(self.A, kind="stable")
        order = order[~np.isin(self.A[order], self.jumps)]
        ordered, totals = self.A[order], np.append(0, np.cumsum(values[order]))
        first = np.searchsorted(ordered, doses - radius)
        near = totals[np.searchsorted(ordered, doses + radius, side="right")] - totals[first]
        for jump in self.jumps:
            near[np.abs(doses - jump) <= 1e-9 * radius] = values[jump == self.A].sum()
        return near


def read_dose_study(
    W: Any, A: Any, Y: Any, labels: Any = None, sites: Any = None, **sampling: Any
) -> DoseStudy:
    """`sampling` holds the keywords of `read_rows`."""
    table = as_table(W, "W", allow_vector=True)
    if len(table.frame) == 0:
        raise ValueError("W has no rows. Check how the data was filtered.")
    check_indexes({"W": W, "A": A, "Y": Y, "sites": sites} | sampling)
    dose, outcome = as_vector(A, "A", table, "W"), as_vector(Y, "Y", table, "W")
    rows, title = read_rows(table, labels=labels, **sampling), title_of("The dose", dose)
    refuse_missing(dose, title)
    _refuse_arms(dose[rows.counted], title)
    refuse_missing(outcome, title_of("The outcome", outcome))
    values = read_study_outcome(outcome, False, rows.counted)
    study = DoseStudy(
        **rows.as_keywords(),
        A=read_numbers(dose, title),
        Y=values,
        dose_name=name_of(dose, "A"),
        outcome_name=name_of(outcome, "Y"),
        outcome_facts=facts_of(values, rows.counted),
        sites=read_sites(sites, table) or Sites(),
    )
    if np.ptp(values[rows.counted]) == 0:
        raise ValueError(
            f"The outcome {study.outcome_name!r} is constant: {study.outcome_facts.least:g} in "
            "every row. There is no effect to estimate; check that it is the right column."
        )
    for target, role, vector in (study.A, "dose", dose), (values, "outcome", outcome):
        name = name_of(vector, "")
        refuse_among_covariates(rows.covariates, target, role, name, rows.sampling.n_units)
    return study


def _refuse_arms(dose: pd.Series, title: str) -> None:
    if len(values := dose.unique()) <= FEW_DOSES:
        raise ValueError(
            Notice(
                "few_doses",
                "{title} has only {n} ({values}), too few for a curve. Compare them as arms: "
                "{remedy}, and name the reference arm as {control}.",
                remedy=Notice("as_arms", "use CATEEstimator"),
                title=title,
                n=count(len(values), "value"),
                values=listed(sorted(values, key=str)),
                control=Option("control"),
            )
        )


def check_enough_doses(study: DoseStudy, n_folds: int) -> None:
    """Every fold must hold doses that vary."""
    n_units = len(np.unique(study.units[study.counted & study.is_off_heap]))
    needed = max(n_folds, 4) if study.clusters is not None else max(2 * n_folds, 20)
    if n_units < needed:
        raise ValueError(
            Notice(
                "few_dosed",
                "There are only {units}{which}, and cross-fitting a dose with {cv} needs at least "
                "{needed}. Use fewer folds, or gather more data.",
                units=count(n_units, study.sampling.unit_noun),
                which="" if study.heap is None else f" with a dose other than {study.heap:g}",
                cv=Option("cv", n_folds),
                needed=needed,
            )
        )


def dose_study_notices(study: DoseStudy) -> list[Notice | str]:
    # A heap may be a code for "unknown"; but beside one that most rows have, all others look wild.
    is_most = study.is_off_heap[study.counted].mean() < 0.5
    doses = study.A[study.counted & study.is_off_heap if is_most else study.counted]
    return [
        *covariate_notices(study.covariates),
        *outlier_notices(study.dose_name, doses, "dose"),
        *outlier_notices(study.outcome_name, study.Y[study.counted]),
        *cluster_notices(study.clusters, study.weights),
        *_size_notices(study),
    ]


def _size_notices(study: DoseStudy) -> list[str]:
    weights = study.weights * study.is_off_heap
    if (effective := effective_n(weights)) < SMALL_SAMPLE - 1e-9:
        which = "" if study.heap is None else f" with a dose other than {study.heap:g}"
        return [
            f"The sample is very small: its rows{which} are worth {effective:.0f} of equal weight. "
            "Intervals rest on large-sample approximations, so treat them as rough, and prefer "
            "the average slope to the curve and to conditional effects."
        ]
    rarest = np.unique(study.Y[study.counted], return_counts=True)[1].min()
    if study.outcome_facts.is_binary and rarest < 2 * FEW_EVENTS:
        return [
            f"The outcome {study.outcome_name!r} is rare: one of its two values occurs in only "
            f"{count(rarest, 'row')}. Intervals may be too narrow."
        ]
    return []
