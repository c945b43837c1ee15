"""Each covariate cut into levels or stretches, to find where an arm has little or no data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from catehal.inputs.columns import Column
from catehal.inputs.rows import Rows
from catehal.pseudo_outcome.moment import Moment
from catehal.pseudo_outcome.support import (
    Support,
    SupportTally,
    finish_support,
    tally_support,
    tally_supports,
)
from catehal.runtime.arrays import Bools, Floats, Ints, chunks
from catehal.runtime.tally import Blocks, OneBlock, Same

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
    side_names: tuple[str, ...]

    def locate(self, values: Floats) -> Ints:
        return _locate(self.column, self.starts, values)

    @property
    def floor(self) -> Floats:
        """Along a range the fit may borrow from both sides, unless an arm is plainly absent."""
        stands_alone = np.append(np.full(len(self.starts), self.is_level), True) | self.is_one_armed
        return self.support.floor * stands_alone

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
    stretch = _stretch(starts, column.filled(values))
    return np.where(np.isnan(values) & column.has_gaps, len(starts), stretch)


def stratify(rows: Rows, moment: Moment) -> list[Strata]:
    """Return each covariate's strata, for rows that are all in memory."""
    return strata_of(rows, OneBlock((rows, moment)))


def strata_of(pilot: Rows, blocks: Blocks[tuple[Rows, Moment]]) -> list[Strata]:
    """The `pilot` rows decide the cuts, and all the blocks' rows are counted between them."""
    cuts = []
    for column, values in zip(
        pilot.covariates.encoder.columns, pilot.covariates.values, strict=True
    ):
        known = np.sort(column.filled(values)[pilot.counted])
        is_level = has_levels(column, known)
        starts = np.unique(known) if is_level else _starts(known)
        if column.kind == "category":  # a level may have been seen only at zero weight
            starts = np.arange(max(len(column.levels), 1), dtype=float)
        cuts.append((column, starts, is_level))
    tallies, side_names = blocks.total(partial(_tally_strata, cuts))
    return [
        Strata(*cut, finish_support(tally), side_names.value)
        for cut, tally in zip(cuts, tallies, strict=True)
    ]


def _tally_strata(
    cuts: list[tuple[Column, Floats, bool]], block: tuple[Rows, Moment]
) -> tuple[list[SupportTally], Same[tuple[str, ...]]]:
    rows, moment = block
    tallies = []
    for some in chunks(len(cuts), rows.n, least=1):
        groupings = [
            (_locate(column, starts, values), len(starts) + 1)
            for (column, starts, _), values in zip(
                cuts[some], rows.covariates.values[some], strict=True
            )
        ]
        tallies += tally_supports(moment, rows.sampling, groupings)
    return tallies, Same(tuple(side.name for side in moment.sides))


def floor_at(strata: list[Strata], values: Floats) -> Floats:
    """Return, for new rows, the largest floor of the strata that they lie in."""
    floor = np.zeros(values.shape[1])
    for column_strata, column in zip(strata, values, strict=True):
        if column_strata.floor[: len(column_strata.starts) + column_strata.column.has_gaps].any():
            floor = np.maximum(floor, column_strata.floor[column_strata.locate(column)])
    return floor


def stretches_of(
    pilot: Rows, blocks: Blocks[tuple[Rows, Moment]], indices: Callable[[Rows], Floats]
) -> list[Stretches]:
    """The strata of each index that combines the covariates, as their starts and their support."""
    cuts = [_starts(np.sort(index[pilot.counted])) for index in indices(pilot)]
    tallies = blocks.total(partial(_tally_stretches, cuts, indices)) if cuts else []
    return list(zip(cuts, map(finish_support, tallies), strict=True))


def _tally_stretches(
    cuts: list[Floats], indices: Callable[[Rows], Floats], block: tuple[Rows, Moment]
) -> list[SupportTally]:
    rows, moment = block
    return [
        tally_support(moment, rows.sampling, _stretch(starts, index), len(starts))
        for starts, index in zip(cuts, indices(rows), strict=True)
    ]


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
    """Return, for new rows, what the data near each are worth in independent rows of the scarcer
    arm.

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
    for column_strata, a, b in zip(strata, first, second, strict=True):
        here, there = column_strata.locate(a), column_strata.locate(b)
        floor = np.maximum(
            floor, np.hypot(column_strata.floor[here], column_strata.floor[there]) * (here != there)
        )
    return floor


def lacks_side(strata: list[Strata], side: int) -> bool:
    """Whether some stratum has no row on this side, by more than chance."""
    return any((each.is_one_armed & (each.support.rows[:, side] == 0)).any() for each in strata)


def one_armed(strata: list[Strata]) -> list[str]:
    """The strata that lack a side by more than chance, allowing for their number."""
    n_strata = sum(len(each.starts) for each in strata)
    return [
        f"{each.name(k)} has no {each.side_names[rows.argmin()]} (of {rows.sum():,})"
        for each in strata
        for k, rows in enumerate(each.support.rows)
        if each.support.chance[k] < min(_FALSE_ALARMS, 0.01 / n_strata)
    ]
