"""Two things that a sandwich variance misses: thin subgroups, and what truncation hides.

A sandwich variance is built from the residuals that happen to be there. With a handful of rows or
clusters on one side of the comparison, or no events, they can be near zero by chance. Such a *thin*
subgroup's variance is therefore at least what its own rows would give with the whole study's noise:

    Σ_sides k² σ² (ρ / clusters + (1 - ρ) / rows)

Counts are effective ones, and at least one; ρ is the residuals' correlation within clusters; and
k, the side's mean weight over the mean denominator, is one for a difference between arms. For a
two-valued outcome, σ² is p(1 - p) for the side's share of events, with one of each value added.

Truncated weights leave a share π of the population unrepresented on a side, so that its mean is
the outcome model's word. That adds σ² π² / max(m, 1) to the variance, where the side's rows in that
part are worth m. With no such row, the model is trusted to within one row's noise.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from catehal.inputs.sampling import Sampling
from catehal.pseudo_outcome.moment import Moment
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.tally import Same

FEW_ROWS = 10  # on one side
FEW_CLUSTERS = 4
FEW_EVENTS = 5


@dataclass(frozen=True)
class Support:
    """What data each group has."""

    rows: Ints  # (groups, sides): those with an observed outcome
    size: Floats  # (groups, sides): what they are worth in independent rows of equal weight
    floor: Floats  # on the standard error; zero unless the group is thin
    chance: Floats  # that a side would be empty if treatment ignored the group; 1 if none is
    hidden_variance: Floats  # what truncation hides


@dataclass(frozen=True)
class SupportTally:
    """The sums behind a `Support`. Those without a comment are (groups, sides)."""

    rows: Ints
    units: Ints
    weight: Floats
    squared_row_weights: Floats
    squared_unit_weights: Floats
    at_top: Ints  # rows whose outcome is the greatest that is possible
    at_bottom: Ints  # and the least
    stuck: Ints  # see `Observed.is_stuck`
    side_weight: Floats
    denominator: Floats  # (groups,)
    squared_residuals: Floats  # (sides + 1,), weighted: on each side, and of all observed rows
    observed_weight: float
    products: Floats  # see `correlation_tally`
    unreached: Floats  # (3, groups, sides): Σ w share, Σ (w share)² / chance, and Σ w population
    is_clustered: Same[bool]
    is_binary: Same[bool]
    ends: Same[tuple[float, float]]


def support_of(moment: Moment, sampling: Sampling, group: Ints, n_groups: int) -> Support:
    """The support in rows that are all in memory."""
    return finish_support(tally_support(moment, sampling, group, n_groups))


def tally_support(moment: Moment, sampling: Sampling, group: Ints, n_groups: int) -> SupportTally:
    return tally_supports(moment, sampling, [(group, n_groups)])[0]


def tally_supports(
    moment: Moment, sampling: Sampling, groupings: list[tuple[Ints, int]]
) -> list[SupportTally]:
    """A tally for each grouping, which is every row's group and the number of groups.

    The groups are numbered on from one grouping to the next, so that one count serves them all.
    """
    observed, weights, clusters = moment.observed, sampling.weights, sampling.clusters
    known = sampling.counted & ~np.isnan(observed.values)
    squares = weights * np.where(known, observed.residuals, 0) ** 2
    starts = np.cumsum([0, *(n_groups for _, n_groups in groupings)])
    cells = [sampling.cells(group) for group, _ in groupings]
    of_cell = np.concatenate([each.group + starts[k] for k, each in enumerate(cells)])
    counts, sums, unreached, side_squares = [], [], [], []

    def total(values: Floats) -> Floats:
        if not values.any():
            return np.zeros(starts[-1])
        return np.concatenate([np.bincount(group, values, n) for group, n in groupings])

    def over_cells(values: Floats) -> Floats:
        return np.bincount(of_cell, values, starts[-1])

    for side in moment.sides:
        rows = side.rows & sampling.counted
        row_weights = weights * rows
        unit_weights = np.concatenate([np.bincount(each.of_row, row_weights) for each in cells])
        at_ends = [total(rows & (observed.values == end)) for end in observed.ends]
        stuck = total(rows & (False if observed.is_stuck is None else observed.is_stuck))
        counts.append([total(rows), over_cells(unit_weights > 0), *at_ends, stuck])
        sums.append(
            [
                total(row_weights),
                total(row_weights**2),
                over_cells(unit_weights**2),
                total(weights * side.weight),
            ]
        )
        side_squares.append(squares[rows].sum())
        if (part := side.unreached) is None:
            unreached.append(np.zeros((3, starts[-1])))
        else:
            share = weights * part.share
            squared = share**2 / np.maximum(part.chance, 1e-100)
            unreached.append(np.array([*map(total, (share, squared, weights * part.population))]))
    n_rows, n_units, n_at_bottom, n_at_top, n_stuck = np.stack(counts, axis=-1).astype(np.int64)
    weight, squared_row_weights, squared_unit_weights, side_weight = np.stack(sums, axis=-1)
    denominator, unreached_sums = total(weights * moment.denominator), np.stack(unreached, axis=-1)
    with_shared_sums = partial(
        SupportTally,
        squared_residuals=np.array([*side_squares, squares.sum()]),
        observed_weight=float(weights[known].sum()),
        products=correlation_tally(observed.residuals[known], sampling, known),
        is_clustered=Same(clusters is not None),
        is_binary=Same(observed.is_binary),
        ends=Same(observed.ends),
    )
    return [
        with_shared_sums(
            rows=n_rows[groups],
            units=n_units[groups],
            weight=weight[groups],
            squared_row_weights=squared_row_weights[groups],
            squared_unit_weights=squared_unit_weights[groups],
            at_top=n_at_top[groups],
            at_bottom=n_at_bottom[groups],
            stuck=n_stuck[groups],
            side_weight=side_weight[groups],
            denominator=denominator[groups],
            unreached=unreached_sums[:, groups],
        )
        for groups in map(slice, starts[:-1], starts[1:])
    ]


def finish_support(tally: SupportTally) -> Support:
    def effective(squared_weights: Floats) -> Floats:
        return np.maximum(tally.weight**2 / np.maximum(squared_weights, 1e-300), 1)

    rows, units, (low, high) = tally.rows, tally.units, tally.ends.value
    n_rows, n_units = effective(tally.squared_row_weights), effective(tally.squared_unit_weights)
    thin = (n_rows < FEW_ROWS - 1e-9) | (rows - tally.stuck < FEW_EVENTS)
    if tally.is_clustered.value:
        thin |= units < FEW_CLUSTERS
    if np.isfinite(high):
        thin |= rows - np.maximum(tally.at_top, tally.at_bottom) < FEW_EVENTS
    noise = tally.squared_residuals[-1] / tally.observed_weight
    if tally.is_binary.value:
        share = (tally.at_top + 1) / (rows + 2)
        noise = share * (1 - share) * (high - low) ** 2
    correlation = cluster_correlation(tally.products)
    size = 1 / (correlation / n_units + (1 - correlation) / n_rows)
    # A group with no denominator, such as a level that no row has, takes the whole study's k.
    is_empty = tally.denominator == 0
    side_weight = np.where(is_empty[:, None], tally.side_weight.sum(axis=0), tally.side_weight)
    denominator = np.where(is_empty, tally.denominator.sum(), tally.denominator)
    k = side_weight / np.maximum(np.abs(denominator), 1e-100)[:, None]
    floor = np.sqrt((k**2 * noise / size).sum(axis=1)) * thin.any(axis=1)
    if_ignored = ((units.sum(axis=0) / units.sum()) ** units).prod(axis=1)
    chance = np.where(units.all(axis=1), 1, if_ignored)
    return Support(rows, size, floor, chance, _hidden_variance(tally))


def unreached_variance(tally: SupportTally) -> Floats:
    """(groups, sides): what truncation adds to the variance, in units of σ²."""
    share, as_if_weighted, population = tally.unreached
    return np.minimum(as_if_weighted, share**2) / np.maximum(np.abs(population), 1e-100) ** 2


def _hidden_variance(tally: SupportTally) -> Floats:
    noise = tally.squared_residuals[:-1] / np.maximum(tally.weight.sum(axis=0), 1e-300)
    return (noise * unreached_variance(tally)).sum(axis=1)


def correlation_tally(residuals: Floats, sampling: Sampling, rows: np.ndarray) -> Floats:
    """Return, for the residuals of `rows`, the sum and the number of their products within
    clusters, and the sum and the number of their squares.

    What a survey's stratum shares adds no variance. So each product loses the mean product of two
    rows in different clusters of one stratum.
    """
    if sampling.clusters is None:
        return np.zeros(4)

    def within(level: Ints) -> tuple[float, float]:
        sizes, sums = np.bincount(level[rows]), np.bincount(level[rows], residuals)
        return sums @ sums - residuals @ residuals, float(sizes @ (sizes - 1))

    products, n_products = within(sampling.clusters)
    if sampling.strata is not None:
        in_strata, n_in_strata = within(sampling.strata)
        products -= n_products * (in_strata - products) / max(n_in_strata - n_products, 1)
    return np.array([products, n_products, residuals @ residuals, len(residuals)])


def cluster_correlation(tally: Floats) -> float:
    """The mean product of two residuals in one cluster, over the mean square, within [0, 1]."""
    products, n_products, squares, n_squares = tally
    if squares == 0:
        return 0.0
    return float(np.clip(products / max(n_products, 1) / (squares / n_squares), 0, 1))
