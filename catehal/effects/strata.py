"""Each covariate cut into levels or stretches, to find where an arm has little or no data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from catehal.effects.support import Support, support_of
from catehal.inputs.columns import Column
from catehal.inputs.study import Study
from catehal.pseudo_outcome.scores import Scores
from catehal.runtime.arrays import Bools, Floats, Ints

MAX_LEVELS = 5  # a number with no more values than this is treated as a set of groups
_BINS, _BIN_ROWS = 10, 50
_FALSE_ALARMS = 0.001
LITTLE_INFORMATION = 5  # independent rows in an arm

Stretches = tuple[Floats, Support]


def has_levels(column: Column, values: Floats) -> bool:
    """Whether each of a column's values is a group of its own."""
    return column.kind == "category" or len(np.unique(values[~np.isnan(values)])) <= MAX_LEVELS


@dataclass(frozen=True)
class Strata:
    """A column's levels, or stretches of its range; and last, its gaps."""

    column: Column
    starts: Floats
    is_level: bool
    support: Support

    def locate(self, values: Floats) -> Ints:
        return _locate(self.column, self.starts, values)

    @property
    def floor(self) -> Floats:
        """Along a range the fit may borrow from both sides, unless an arm is plainly absent."""
        own = np.append(np.full(len(self.starts), self.is_level), True) | self.is_one_armed
        return self.support.floor * own

    @property
    def is_one_armed(self) -> Bools:
        return self.support.chance < _FALSE_ALARMS

    def name(self, k: int) -> str:
        name, text = repr(self.column.name), self.column.text
        if k == len(self.starts):
            return f"{name} missing"
        if self.is_level:
            return f"{name} = {text(self.starts[k])}"
        return (
            f"{name} from {text(self.starts[k])} to {text([*self.starts, self.column.high][k + 1])}"
        )


def _starts(ordered: Floats) -> Floats:
    n_bins = int(np.clip(len(ordered) // _BIN_ROWS, 1, _BINS))
    return np.unique(ordered[np.arange(n_bins) * len(ordered) // n_bins])


def _stretch(starts: Floats, values: Floats) -> Ints:
    return np.maximum(np.searchsorted(starts, values, side="right") - 1, 0)


def _locate(column: Column, starts: Floats, values: Floats) -> Ints:
    found = _stretch(starts, column.filled(values))
    return np.where(np.isnan(values) & column.has_gaps, len(starts), found)


def stratify(study: Study, scores: Scores, arms: tuple[int, ...]) -> list[Strata]:
    covariates, found = study.covariates, []
    for column, values in zip(covariates.encoder.columns, covariates.values, strict=True):
        known = np.sort(column.filled(values)[study.counted])
        is_level = has_levels(column, known)
        starts = np.unique(known) if is_level else _starts(known)
        if column.kind == "category":  # a level may have been seen only at zero weight
            starts = np.arange(max(len(column.levels), 1), dtype=float)
        support = support_of(study, scores, arms, _locate(column, starts, values), len(starts) + 1)
        found.append(Strata(column, starts, is_level, support))
    return found


def floor_at(strata: list[Strata], values: Floats) -> Floats:
    """For new rows, the largest floor of the strata that they lie in."""
    floor = np.zeros(values.shape[1])
    for own, column in zip(strata, values, strict=True):
        if own.floor[: len(own.starts) + own.column.has_gaps].any():
            floor = np.maximum(floor, own.floor[own.locate(column)])
    return floor


def stretches_of(study: Study, scores: Scores, arms: tuple[int, ...], index: Floats) -> Stretches:
    """Strata of an index that combines the covariates, as their starts and their support."""
    starts = _starts(np.sort(index[study.counted]))
    return starts, support_of(study, scores, arms, _stretch(starts, index), len(starts))


def _supports_at(
    strata: list[Strata], values: Floats, stretches: list[Stretches], indices: Floats
) -> Iterator[tuple[Support, Ints]]:
    for each, column in zip(strata, values, strict=True):
        yield each.support, each.locate(column)
    for (starts, support), index in zip(stretches, indices, strict=True):
        yield support, _stretch(starts, index)


def information_at(
    strata: list[Strata], values: Floats, stretches: list[Stretches], indices: Floats
) -> Floats:
    """For new rows, what the data near each are worth in independent rows of the scarcer arm.

    It is the least among the strata that the row lies in, of each covariate and of each index.
    """
    supports = _supports_at(strata, values, stretches, indices)
    return reduce(np.minimum, (support.size.min(axis=1)[at] for support, at in supports))


def scarcity_floor_at(
    strata: list[Strata], values: Floats, stretches: list[Stretches], indices: Floats
) -> Floats:
    """A thin stratum's own standard error, over the root of its information; the largest of those.

    Where an arm is all but absent, the pseudo-outcomes repeat the outcome model and look precise.
    With one row, the fit is trusted no further than that row; with more, the floor soon fades.
    """
    supports = _supports_at(strata, values, stretches, indices)
    return reduce(np.maximum, ((s.floor / np.sqrt(s.size.min(axis=1)))[at] for s, at in supports))


def floor_between(strata: list[Strata], first: Floats, second: Floats) -> Floats:
    """The same for a difference, to which only the strata that change add."""
    floor = np.zeros(first.shape[1])
    for own, a, b in zip(strata, first, second, strict=True):
        here, there = own.locate(a), own.locate(b)
        floor = np.maximum(floor, np.hypot(own.floor[here], own.floor[there]) * (here != there))
    return floor


def one_armed(study: Study, arms: tuple[int, ...], strata: list[Strata]) -> list[str]:
    """The strata that lack one of a pair by more than chance, allowing for their number."""
    n_strata = sum(len(own.starts) for own in strata)
    row = "row" if study.is_complete else "row with an observed outcome"

    def lacking(rows: Ints) -> str:
        if study.n_arms == 2:
            return f"{'control' if rows[1] else 'treated'} {row} (of {rows.sum():,})"
        return f"{row} in the {study.arms.title(arms[rows.argmin()])}"

    return [
        f"{own.name(k)} has no {lacking(rows)}"
        for own in strata
        for k, rows in enumerate(own.support.rows)
        if own.support.chance[k] < min(_FALSE_ALARMS, 0.01 / n_strata)
    ]
