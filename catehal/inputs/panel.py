"""A panel, with one row for each unit, and who is compared with whom in it.

A *cohort* is the units whose treatment starts in the same period. Its *base* is the last period
before that start and any anticipation of it. Periods are counted by their positions in time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from catehal.inputs.columns import plain_label
from catehal.inputs.rows import Rows
from catehal.runtime.arrays import Bools, Floats, Ints

ComparisonGroup = Literal["not_yet", "never"]


@dataclass(frozen=True)
class Comparison:
    """A cohort and those it is compared with. The arrays are (units, periods).

    They mark the units seen both in that period and in the base, where both sides have some.
    """

    start: int
    base: int
    treated: Bools
    control: Bools


@dataclass(frozen=True, kw_only=True)
class Panel(Rows):
    """A checked panel, whose rows are the units that enter some comparison.

    `clusters` are never None.
    """

    Y: Floats  # (units, periods); NaN where the unit was not seen
    start: Ints  # the first period in which it was seen treated; the number of periods if none
    last_untreated: Ints  # before `start`; it is earlier than start - 1 after a gap
    periods: pd.Index
    row_of: Ints  # (units, periods): positions in the user's table, or -1
    table_index: pd.Index  # that table's
    comparison: ComparisonGroup
    anticipation: int
    has_groups: bool  # whether the clusters are the user's, or else the units themselves
    treatment_name: str
    outcome_name: str

    noun: ClassVar[str] = "unit"

    @property
    def is_clustered(self) -> bool:
        return self.has_groups

    @property
    def n_periods(self) -> int:
        return len(self.periods)

    @cached_property
    def seen(self) -> Bools:
        return ~np.isnan(self.Y)

    @cached_property
    def last_comparable(self) -> Ints:
        """The last period in which each unit can be a comparison unit, or a negative number."""
        return self.comparable_until(self.start, self.last_untreated)

    def comparable_until(self, start: Ints, last_untreated: Ints) -> Ints:
        of_treated = last_untreated - self.anticipation if self.comparison == "not_yet" else -1
        return np.where(start == self.n_periods, self.n_periods - 1, of_treated)

    def comparisons(self) -> Iterator[Comparison]:
        """One for each cohort that has a base."""
        periods = np.arange(self.n_periods)
        for start in map(int, np.unique(self.start)):
            base = start - 1 - self.anticipation
            if base < 0 or start == self.n_periods:
                continue
            both = self.seen & self.seen[:, [base]] & (periods != base)
            treated = both & ((self.start == start) & (self.last_untreated == start - 1))[:, None]
            is_comparable = self.last_comparable[:, None] >= np.maximum(periods, base)
            control = both & is_comparable & (self.start != start)[:, None]
            usable = treated.any(axis=0) & control.any(axis=0)
            if usable.any():
                yield Comparison(start, base, treated & usable, control & usable)

    @cached_property
    def averaged(self) -> Bools:
        """(units, periods): the treated unit-periods that have an estimate."""
        averaged = np.zeros_like(self.seen)
        for each in self.comparisons():
            averaged[:, each.start :] |= each.treated[:, each.start :]
        return averaged

    def period_name(self, period: int | np.integer) -> str:
        return period_text(self.periods, int(period))

    @property
    def given_index(self) -> pd.Index:
        return self.table_index

    @property
    def given_counted(self) -> Bools:
        return np.isin(np.arange(len(self.table_index)), self.row_of)

    @property
    def earliest_rows(self) -> Ints:
        """The position in the user's table of the row that each unit's covariates come from."""
        return earliest_of(self.row_of)

    def by_period(self, codes: Ints) -> Ints:
        """(units, periods), from a code for each unit or for each row of the user's table."""
        by_period = codes[:, None] if len(codes) == self.n else codes[self.row_of]
        return np.where(self.seen, by_period, -1)

    def of_given(self, codes: Ints) -> Ints:
        """Each unit's code in the first period in which it was seen."""
        return self.by_period(codes)[np.arange(self.n), self.seen.argmax(axis=1)]

    def group_sizes(self, codes: Ints, n_groups: int) -> Ints:
        """The number of units that have a row in each group."""
        unit, period = np.nonzero(self.seen)
        pairs = np.unique(unit * n_groups + self.by_period(codes)[unit, period])
        return np.bincount(pairs % n_groups, minlength=n_groups)


def earliest_of(row_of: Ints) -> Ints:
    return row_of[np.arange(len(row_of)), (row_of >= 0).argmax(axis=1)]


def period_text(periods: pd.Index, period: int) -> str:
    return str(plain_label(periods[period])).removesuffix(" 00:00:00")
