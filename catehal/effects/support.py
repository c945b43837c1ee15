"""Subgroups with too little data of their own for a robust standard error.

A sandwich variance is built from the residuals that happen to be there. With a handful of rows or
clusters in an arm, or no events, they can be near zero by chance. Such a *thin* subgroup's variance
is therefore at least what its own rows would give with the whole study's noise:

    Σ_arms σ² (ρ / clusters + (1 - ρ) / rows)

Counts are effective ones, and at least one; ρ is the residuals' correlation within clusters. For a
two-valued outcome, σ² is p(1 - p) for the arm's share of events, with one of each value added.
"""

from dataclasses import dataclass

import numpy as np

from catehal.inputs.columns import Column
from catehal.inputs.covariates import Covariates
from catehal.inputs.study import Study
from catehal.pseudo_outcome.scores import Scores
from catehal.runtime.arrays import Bools, Floats, Ints

FEW_ROWS = 10  # in one arm
FEW_CLUSTERS = 4
FEW_EVENTS = 5
MAX_LEVELS = 5  # a number with no more values than this is treated as a set of groups
_BINS, _BIN_ROWS = 10, 50
_FALSE_ALARMS = 0.001


@dataclass(frozen=True)
class Support:
    """For each group."""

    rows: Ints  # (groups, 2): by arm
    floor: Floats  # on the standard error; zero unless the group is thin
    chance: Floats  # that an arm would be absent if treatment ignored the group; 1 if none is


def cluster_correlation(residuals: Floats, clusters: Ints | None) -> float:
    """The mean product of two residuals in one cluster, over the mean square, within [0, 1]."""
    if clusters is None or not residuals.any():
        return 0.0
    sizes, sums, squares = np.bincount(clusters), np.bincount(clusters, residuals), residuals**2
    products = (sums @ sums - squares.sum()) / max(float(sizes @ (sizes - 1)), 1.0)
    return float(np.clip(products / squares.mean(), 0, 1))


def support_of(study: Study, scores: Scores, group: Ints, n_groups: int) -> Support:
    keep = study.counted
    cell, weights = (2 * group + study.A)[keep], study.weights[keep]
    residuals = scores.residuals(study)[keep]

    def total(values: Floats | None, cells: Ints = cell) -> Floats:
        return np.bincount(cells, values, 2 * n_groups).reshape(-1, 2)

    def effective(sizes: Floats, cells: Ints) -> Floats:
        return np.maximum(total(sizes, cells) ** 2 / np.maximum(total(sizes**2, cells), 1e-300), 1)

    rows, n_rows = total(None), effective(weights, cell)
    units, n_units, correlation, thin = rows, n_rows, 0.0, n_rows < FEW_ROWS - 1e-9
    if study.clusters is not None:
        pairs, pair = np.unique(study.clusters[keep] * 2 * n_groups + cell, return_inverse=True)
        of_pair = pairs % (2 * n_groups)
        units, n_units = total(None, of_pair), effective(np.bincount(pair, weights), of_pair)
        correlation = cluster_correlation(residuals, study.clusters[keep])
        thin |= units < FEW_CLUSTERS
    noise: Floats = np.average(residuals**2, weights=weights)
    if study.is_binary:
        events = total((study.Y.max() == study.Y)[keep])
        thin |= np.minimum(events, rows - events) < FEW_EVENTS
        share = (events + 1) / (rows + 2)
        noise = share * (1 - share) * study.effect_limit**2
    variance = (noise * (correlation / n_units + (1 - correlation) / n_rows)).sum(axis=1)
    chance = np.where(
        units.all(axis=1), 1, ((units.sum(axis=0) / units.sum()) ** units).prod(axis=1)
    )
    return Support(rows, np.sqrt(variance) * thin.any(axis=1), chance)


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


def _locate(column: Column, starts: Floats, values: Floats) -> Ints:
    found = np.maximum(np.searchsorted(starts, column.filled(values), side="right") - 1, 0)
    return np.where(np.isnan(values) & column.has_gaps, len(starts), found)


def stratify(study: Study, scores: Scores, covariates: Covariates) -> list[Strata]:
    found = []
    for column, values in zip(covariates.encoder.columns, covariates.values, strict=True):
        known = np.sort(column.filled(values)[study.counted])
        is_level, n_bins = (
            has_levels(column, known),
            int(np.clip(len(known) // _BIN_ROWS, 1, _BINS)),
        )
        starts = np.unique(known if is_level else known[np.arange(n_bins) * len(known) // n_bins])
        if column.kind == "category":  # a level may have been seen only at zero weight
            starts = np.arange(max(len(column.levels), 1), dtype=float)
        support = support_of(study, scores, _locate(column, starts, values), len(starts) + 1)
        found.append(Strata(column, starts, is_level, support))
    return found


def floor_at(strata: list[Strata], values: Floats) -> Floats:
    """For new rows, the largest floor of the strata that they lie in."""
    floor = np.zeros(values.shape[1])
    for own, column in zip(strata, values, strict=True):
        if own.floor[: len(own.starts) + own.column.has_gaps].any():
            floor = np.maximum(floor, own.floor[own.locate(column)])
    return floor


def floor_between(strata: list[Strata], first: Floats, second: Floats) -> Floats:
    """The same for a difference, to which only the strata that change add."""
    floor = np.zeros(first.shape[1])
    for own, a, b in zip(strata, first, second, strict=True):
        here, there = own.locate(a), own.locate(b)
        floor = np.maximum(floor, np.hypot(own.floor[here], own.floor[there]) * (here != there))
    return floor


def one_armed(strata: list[Strata]) -> list[str]:
    """The strata that lack an arm by more than chance, allowing for how many were looked at."""
    n_strata = sum(len(own.starts) for own in strata)
    return [
        f"{own.name(k)} has no {'control' if rows[1] else 'treated'} row among its {rows.sum():,}"
        for own in strata
        for k, rows in enumerate(own.support.rows)
        if own.support.chance[k] < min(_FALSE_ALARMS, 0.01 / n_strata)
    ]
