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

from catehal.inputs.study import Study
from catehal.pseudo_outcome.scores import Scores
from catehal.runtime.arrays import Floats, Ints

FEW_ROWS = 10  # in one arm
FEW_CLUSTERS = 4
FEW_EVENTS = 5


@dataclass(frozen=True)
class Support:
    """For each group."""

    rows: Ints  # (groups, arms): those with an observed outcome
    size: Floats  # (groups, arms): what they are worth in independent rows of equal weight
    floor: Floats  # on the standard error; zero unless the group is thin
    chance: Floats  # that an arm would be absent if treatment ignored the group; 1 if none is


def cluster_correlation(residuals: Floats, clusters: Ints | None) -> float:
    """The mean product of two residuals in one cluster, over the mean square, within [0, 1]."""
    if clusters is None or not residuals.any():
        return 0.0
    sizes, sums, squares = np.bincount(clusters), np.bincount(clusters, residuals), residuals**2
    products = (sums @ sums - squares.sum()) / max(float(sizes @ (sizes - 1)), 1.0)
    return float(np.clip(products / squares.mean(), 0, 1))


def support_of(
    study: Study, scores: Scores, arms: tuple[int, ...], group: Ints, n_groups: int
) -> Support:
    keep, n_arms = study.counted & study.observed, study.n_arms
    cell, weights = (n_arms * group + study.A)[keep], study.weights[keep]
    predicted = scores.outcome[:, np.arange(study.n), study.A].mean(axis=0)
    residuals, n_cells = (study.Y - predicted)[keep], n_arms * n_groups

    def total(values: Floats | None, cells: Ints = cell) -> Floats:
        return np.bincount(cells, values, n_cells).reshape(-1, n_arms)[:, arms]

    def effective(sizes: Floats, cells: Ints) -> Floats:
        return np.maximum(total(sizes, cells) ** 2 / np.maximum(total(sizes**2, cells), 1e-300), 1)

    rows, n_rows = total(None), effective(weights, cell)
    units, n_units, correlation, thin = rows, n_rows, 0.0, n_rows < FEW_ROWS - 1e-9
    if study.clusters is not None:
        pairs, pair = np.unique(study.clusters[keep] * n_cells + cell, return_inverse=True)
        of_pair = pairs % n_cells
        units, n_units = total(None, of_pair), effective(np.bincount(pair, weights), of_pair)
        correlation = cluster_correlation(residuals, study.clusters[keep])
        thin |= units < FEW_CLUSTERS
    noise: Floats = np.average(residuals**2, weights=weights)
    if study.is_binary or study.follow_up is not None:
        at_top = total(study.Y[keep] == study.outcome_range[1])
        thin |= rows - at_top < FEW_EVENTS
    if study.is_binary:
        thin |= at_top < FEW_EVENTS
        share = (at_top + 1) / (rows + 2)
        noise = share * (1 - share) * study.effect_limit**2
    size = 1 / (correlation / n_units + (1 - correlation) / n_rows)
    chance = np.where(
        units.all(axis=1), 1, ((units.sum(axis=0) / units.sum()) ** units).prod(axis=1)
    )
    return Support(rows, size, np.sqrt((noise / size).sum(axis=1)) * thin.any(axis=1), chance)
