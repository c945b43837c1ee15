"""The user's `by`, read as subgroups."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.frames import UserTable, as_vector
from catehal.inputs.rows import Rows
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import listed
from catehal.runtime.tally import Blocks, Least, OneBlock

MAX_VALUES = 20  # a numeric column with more values is cut at its quartiles
MAX_GROUPS = 1_000


@dataclass(frozen=True)
class Grouping:
    labels: pd.Index
    codes: Callable[[Rows], Ints]  # for a block of rows, each one's position in `labels`
    key: tuple[Any, ...] | None = None  # plain values that name it, if its tables are remembered
    is_from_labels: bool = False  # the user gave one for each row, so it may follow anything

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True)
class ByColumn:
    """Codes from a covariate, for any rows. A row of zero weight joins some group that counts."""

    position: int
    tops: Floats  # each group's greatest value
    of_missing: int

    def __call__(self, rows: Rows) -> Ints:
        values = rows.covariates.values[self.position]
        return np.where(np.isnan(values), self.of_missing, np.searchsorted(self.tops[:-1], values))


def everyone(population: str = "all") -> Grouping:
    return Grouping(pd.Index([population], name="population"), _zeros)


def given_groups(codes: Ints, labels: pd.Index) -> Grouping:
    """The grouping of rows that are all in memory, from their codes."""
    return Grouping(labels, partial(_given, codes))


def _zeros(rows: Rows) -> Ints:
    return np.zeros(rows.n, dtype=np.int64)


def _given(codes: Ints, rows: Rows) -> Ints:
    return codes


def names_column(by: Any) -> bool:
    return np.isscalar(by) or (isinstance(by, list | tuple) and len(by) == 1)


def read_groups(rows: Rows, by: Any, blocks: Blocks[Rows] | None = None) -> Grouping:
    """Missing values form a group of their own. Rows of zero weight shape no group.

    With `blocks`, the `rows` are their pilot, and `by` names a column.
    """
    names = rows.covariates.encoder.names
    if isinstance(by, tuple) and str(by) in names:  # a column of a MultiIndex
        by = [by]
    if isinstance(by, list | tuple) and 1 < len(by) < rows.n and {*map(str, by)} <= {*names}:
        raise ValueError(
            f"by names {len(by)} columns ({listed(by)}), but takes only one. To cross them, pass "
            "one label for each row that joins their values."
        )
    if names_column(by):
        grouping = column_groups(
            rows, rows.covariates.encoder.positions(by, "by")[0], blocks=blocks
        )
    else:
        table = UserTable(pd.DataFrame(index=rows.given_index), True, rows.indexed)
        vector = as_vector(by, "by", table, "W")
        codes, present = _factorize(vector, rows.given_counted)
        labels = pd.Index(list(present), name=vector.name or "group", tupleize_cols=False)
        grouping = replace(_with_missing(codes, labels), is_from_labels=True)
    if len(grouping) > MAX_GROUPS:
        raise ValueError(
            f"by has {len(grouping):,} different labels, and the limit is {MAX_GROUPS:,}. "
            "Cut it into fewer groups, for example with pandas.qcut."
        )
    return grouping


def column_groups(
    rows: Rows, position: int, most_values: int = MAX_VALUES, blocks: Blocks[Rows] | None = None
) -> Grouping:
    """Group the rows by one covariate's values; or by its quartiles, for a number with over
    `most_values`.
    """
    column, values = rows.covariates.encoder.columns[position], rows.covariates.values[position]
    values = values[rows.counted]
    known = values[~np.isnan(values)]
    tops = np.unique(known)
    if column.kind == "category" or len(tops) <= most_values:
        labels = column.show(tops)
    else:
        tops = np.unique(np.quantile(column.filled(known), [0.25, 0.5, 0.75, 1], method="lower"))
        bottoms = (blocks or OneBlock(rows)).total(partial(_bottoms, position, tops)).value
        spans = zip(map(column.text, bottoms), map(column.text, tops), strict=True)
        labels = pd.Index([" to ".join(dict.fromkeys(span)) for span in spans], name=column.name)
    if len(known) < len(values):
        labels = pd.Index([*labels, "(missing)"], name=labels.name, tupleize_cols=False)
    return Grouping(labels, ByColumn(position, tops, len(labels) - 1))


def _bottoms(position: int, tops: Floats, rows: Rows) -> Least:
    """Return each group's least value."""
    values = rows.covariates.values[position, rows.counted]
    known = rows.covariates.encoder.columns[position].filled(values[~np.isnan(values)])
    return Least([known.min(initial=np.inf, where=known > cut) for cut in [-np.inf, *tops[:-1]]])


def merged(grouping: Grouping, is_kept: Bools) -> Grouping:
    """The groups that are kept, and one more for all the others."""
    n_kept, n_others = is_kept.sum(), (~is_kept).sum()
    if n_others < 2:
        return grouping
    labels = [*grouping.labels[is_kept], f"({n_others:,} others)"]
    renumbering = np.where(is_kept, np.cumsum(is_kept) - 1, n_kept)
    index = pd.Index(labels, name=grouping.labels.name, tupleize_cols=False)
    return Grouping(index, partial(_renumbered, renumbering, grouping))


def _renumbered(renumbering: Ints, grouping: Grouping, rows: Rows) -> Ints:
    return renumbering[grouping.codes(rows)]


def _with_missing(codes: Ints, labels: pd.Index) -> Grouping:
    if (codes < 0).any():
        codes = np.where(codes < 0, len(labels), codes)
        labels = pd.Index([*labels, "(missing)"], name=labels.name, tupleize_cols=False)
    return given_groups(codes, labels)


def _factorize(values: Any, counted: Bools) -> tuple[Ints, Any]:
    """Sorted codes, -1 for a missing value. A row of zero weight joins some group that counts."""
    of_counted, distinct = pd.factorize(values[counted], sort=True)
    codes = np.full(len(counted), of_counted[0])
    codes[counted] = of_counted
    return codes, distinct
