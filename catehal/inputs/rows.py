"""What every design knows of its rows, whatever its treatment and outcome are."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from catehal.inputs.columns import Label
from catehal.inputs.covariates import Covariates, learn_covariates
from catehal.inputs.frames import UserTable
from catehal.inputs.sampling import Sampling
from catehal.inputs.vectors import Factor, read_factor, read_weights
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import Notice, Option, listed


@dataclass(frozen=True, kw_only=True)
class Rows:
    covariates: Covariates
    index: pd.Index
    indexed: bool  # the index is the user's own
    weights: Floats  # mean one
    clusters: Ints | None
    cluster_labels: tuple[Label, ...] = ()  # by code; the oldest saved models have none
    cluster_name: str = ""
    strata: Ints | None = None  # a survey's
    stratum_labels: tuple[Label, ...] = ()  # by code
    column_labels: tuple[tuple[str, str], ...] = ()  # pairs of a name and the user's words for it

    noun: ClassVar[str] = "row"  # what a reader is to call one

    def label(self, name: object) -> str:
        """What a reader is to see in place of a column's name."""
        return dict(self.column_labels).get(str(name), str(name))

    @property
    def later_columns(self) -> tuple[str, ...]:
        """The names of columns that were measured after treatment, such as the outcome."""
        return ()

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling(self.weights, self.clusters, self.strata)

    @property
    def n(self) -> int:
        return len(self.weights)

    @property
    def counted(self) -> Bools:
        return self.sampling.counted

    @property
    def units(self) -> Ints:
        return self.sampling.units

    @property
    def fold_strata(self) -> Ints | None:
        """Kinds of row that are to be spread evenly over the folds, if the design has any."""
        return None

    @property
    def is_clustered(self) -> bool:
        """Whether the user gave clusters of these rows."""
        return self.clusters is not None

    @property
    def given_index(self) -> pd.Index:
        """Return the index of the user's table, which in a panel has several rows for each of
        these.
        """
        return self.index

    @property
    def given_counted(self) -> Bools:
        """Which rows of the user's table count."""
        return self.counted

    def of_given(self, codes: Ints) -> Ints:
        """A code for each of these rows, from codes for them or for those of the user's table."""
        return codes

    def group_sizes(self, codes: Ints, n_groups: int) -> Ints:
        """The number of rows that count in each group."""
        return np.bincount(codes[self.counted], minlength=n_groups)

    def as_keywords(self) -> dict[str, Any]:
        """The fields above, from which a design builds its subclass."""
        return {field.name: getattr(self, field.name) for field in fields(Rows)}


def read_rows(
    table: UserTable,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    strata: Any = None,
    labels: Any = None,
) -> Rows:
    """The covariates in `table`, which is the user's W, and how its rows were sampled."""
    weights = read_weights(sample_weight, table, "W")
    clusters = read_factor(groups, "groups", "The cluster", table, "W")
    survey_strata = read_factor(strata, "strata", "The stratum", table, "W")
    if clusters is not None and survey_strata is not None:
        clusters = _within_strata(clusters, survey_strata)
    rows = Rows(
        covariates=learn_covariates(table, weights > 0, has_sites=True),
        index=table.frame.index.copy(),
        indexed=table.indexed,
        weights=weights,
        clusters=None if clusters is None else clusters.codes,
        cluster_labels=() if clusters is None else clusters.labels,
        cluster_name="" if clusters is None else clusters.name,
        strata=None if survey_strata is None else survey_strata.codes,
        stratum_labels=() if survey_strata is None else survey_strata.labels,
        column_labels=_read_labels(labels),
    )
    _check_strata(rows)
    return rows


def _read_labels(labels: Any) -> tuple[tuple[str, str], ...]:
    """Return the columns' labels as pairs of a name and its words.

    They may cover a whole data file, so a name that the study lacks is no mistake.
    """
    if labels is None:
        return ()
    if not isinstance(labels, Mapping | pd.Series):
        raise TypeError(
            f"labels={labels!r:.60} must map each column's name to its words, such as "
            "{'wt82_71': 'Weight gain (kg)'}."
        )
    named: dict[str, str] = {}
    for name, words in labels.items():
        if not isinstance(words, str) or not words.strip():
            raise ValueError(
                f"The label of {name!r} is {words!r:.60}. Give it some words, or leave it out."
            )
        named[str(name)] = words.strip()
    # Two columns under one label could not be told apart in a table.
    uses = Counter(named.values())
    return tuple(
        (name, words if uses[words] == 1 else f"{words} ({name})") for name, words in named.items()
    )


def _within_strata(clusters: Factor, strata: Factor) -> Factor:
    """Surveys often number their units afresh in each stratum, so a unit is a pair of labels."""
    n_labels = len(clusters.labels)
    codes, pairs = pd.factorize(strata.codes * n_labels + clusters.codes)
    if len(pairs) == n_labels:
        return clusters
    labels = tuple(
        f"{clusters.labels[pair % n_labels]} in stratum {strata.labels[pair // n_labels]}"
        for pair in pairs
    )
    return Factor(codes.astype(np.int64), labels, clusters.name)


def _lone_strata(rows: Rows) -> Ints:
    """The strata that have some weight, and only one unit."""
    if (survey := rows.sampling.survey) is None:
        return np.zeros(0, dtype=np.int64)
    has_weight = np.bincount(survey.of_unit[rows.units], rows.weights) > 0
    return np.flatnonzero((survey.sizes == 1) & has_weight)


def _check_strata(rows: Rows) -> None:
    if rows.strata is None or len(_lone_strata(rows)) < len(np.unique(rows.strata[rows.counted])):
        return
    raise ValueError(
        Notice(
            "only_lone_strata",
            "Every stratum holds a single {unit}, so none has a variance. {strata} takes a "
            "survey's strata, and {groups} the primary units that were drawn within each.",
            unit=rows.sampling.unit_noun,
            strata=Option("strata"),
            groups=Option("groups"),
        )
    )


def survey_notices(rows: Rows) -> list[Notice]:
    """The warning for strata of one unit, if there are any."""
    lone = _lone_strata(rows)
    if len(lone) == 0:
        return []
    return [
        Notice(
            "lone_strata",
            "Strata with a single {unit} have no variance of their own: {labels}. Each "
            "was compared with the mean of the whole sample, which errs towards wide intervals. "
            "Merge each with a similar stratum. If you took a subgroup of the survey, keep the "
            "other rows and give them zero weight.",
            unit=rows.sampling.unit_noun,
            labels=listed(rows.stratum_labels[code] for code in lone),
        )
    ]
