"""Estimates that are a ratio of two weighted means, within groups of rows.

    estimate  = Σ w N / Σ w M
    influence = Σ w (N - estimate × M) / Σ w M,   the upper sum over one unit's rows

`Sampling` turns the influences into a covariance. One pass over the blocks of rows gives the
estimates, and a second the covariance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from catehal.inputs.sampling import Cells, Sampling, degrees_of_freedom
from catehal.pseudo_outcome.moment import Moment, Ratio
from catehal.pseudo_outcome.support import Support, SupportTally, finish_support, tally_support
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.tally import Blocks, OneBlock, Same

BORROWED_DOF = 3  # what a floor is worth, in `overlapping_means`

AnyRatio = TypeVar("AnyRatio", bound=Ratio, covariant=True)


@dataclass(frozen=True)
class Grouped(Generic[AnyRatio]):
    """One block's rows: some ratios, each of which is wanted in each group."""

    ratios: Sequence[AnyRatio]
    sampling: Sampling
    group: Ints
    n_groups: int

    @cached_property
    def cells(self) -> Cells:
        return self.sampling.cells(self.group)

    def by_cell(self, values: Floats) -> Floats:
        return np.bincount(self.cells.of_row, self.sampling.weights * values)


def of_everyone(ratios: Sequence[AnyRatio], sampling: Sampling) -> Grouped[AnyRatio]:
    """Return the ratios with all the rows in one group."""
    return Grouped(ratios, sampling, np.zeros(sampling.n, dtype=np.int64), 1)


@dataclass(frozen=True)
class Means:
    """Estimates with their joint covariance: the first ratio's groups, then the second's, ..."""

    estimate: Floats
    sandwich: sparse.csr_array  # the covariance that the influences give
    allowance: Floats  # further variance, apart for each; NaN where there is no standard error
    dof: Floats

    @property
    def covariance(self) -> Floats:
        return self.sandwich.toarray() + np.diag(self.allowance)

    @property
    def std_error(self) -> Floats:
        return np.sqrt(np.maximum(self.sandwich.diagonal(), 0) + self.allowance)

    def at_least(self, floor: Floats) -> "Means":
        """The same, with no standard error below its floor."""
        shortfall = np.nan_to_num(np.maximum(floor**2 - self.std_error**2, 0))
        return replace(self, allowance=self.allowance + shortfall)

    def take(self, chosen: Ints) -> "Means":
        sandwich = self.sandwich[chosen][:, chosen]
        return Means(self.estimate[chosen], sandwich, self.allowance[chosen], self.dof[chosen])


@dataclass(frozen=True)
class _Sums:
    """Each array is (ratios, groups). A unit's size is its Σ w |M|, and its load the square of its
    Σ w multiplier, to which its share of the variance is proportional."""

    numerator: Floats
    denominator: Floats
    n_units: Floats
    sizes: Floats
    squared_sizes: Floats
    loads: Floats
    squared_loads: Floats
    is_clustered: Same[bool]
    design_dof: Same[float]


def means(blocks: Blocks[Grouped[Ratio]]) -> Means:
    return _finished(blocks.total(_sums), blocks)


def _finished(sums: _Sums, blocks: Blocks[Grouped[Ratio]]) -> Means:
    sandwich = blocks.total(partial(_sandwich, sums))
    with np.errstate(invalid="ignore", divide="ignore"):
        estimate = sums.numerator / sums.denominator
        dof = degrees_of_freedom(
            n_units=sums.sizes**2 / sums.squared_sizes,
            n_carrying=sums.loads**2 / sums.squared_loads,
            is_clustered=sums.is_clustered.value,
            design_dof=sums.design_dof.value,
        )
    allowance = np.where(_has_variance(sums), 0.0, np.nan)
    return Means(estimate.ravel(), sparse.csr_array(sandwich), allowance.ravel(), dof.ravel())


def supported_means(blocks: Blocks[Grouped[Moment]]) -> tuple[Means, list[Support]]:
    """The means, allowing for thin groups and for truncation; and each moment's support."""
    sums, tallies = blocks.total(_sums_and_supports)
    plain, supports = _finished(sums, blocks), list(map(finish_support, tallies))
    hidden = np.concatenate([support.hidden_variance for support in supports])
    floor = np.concatenate([support.floor for support in supports])
    return replace(plain, allowance=plain.allowance + hidden).at_least(floor), supports


def overlapping_means(moments: Sequence[Moment], sampling: Sampling) -> tuple[Means, Support]:
    """The means of groups that share rows, such as their controls. Each is a moment of all rows.

    A thin group's floor rests on the noise of all the units in its moment. So it gives a standard
    error even to a single treated unit, and a few degrees of freedom to any.
    """
    with np.errstate(invalid="ignore", divide="ignore"):  # a group may be empty
        plain, supports = supported_means(OneBlock(of_everyone(moments, sampling)))
    support = Support(
        *(np.concatenate([getattr(each, f.name) for each in supports]) for f in fields(Support))
    )
    n_noisy = [len(np.unique(sampling.units[~np.isnan(m.observed.values)])) for m in moments]
    borrowed = np.minimum(np.subtract(n_noisy, 1), BORROWED_DOF) * (support.floor > 0)
    allowance = np.where(
        np.isnan(plain.allowance), support.floor**2 + support.hidden_variance, plain.allowance
    )
    has_variance = ~np.isnan(support.floor) & (plain.sandwich.diagonal() + allowance > 0)
    allowance = np.where(has_variance, allowance, np.nan)
    return replace(plain, allowance=allowance, dof=np.fmax(plain.dof, borrowed)), support


def overall_means(ratios: Sequence[Ratio], sampling: Sampling) -> Means:
    """The means of all the rows, where those are in memory."""
    return means(OneBlock(of_everyone(ratios, sampling)))


def influences(block: Grouped[Ratio]) -> sparse.csr_array:
    """(estimates, units), for `Sampling.covariance`, where all the rows are in this block."""
    return _influences(_sums(block), block)


def _sums_and_supports(block: Grouped[Moment]) -> tuple[_Sums, list[SupportTally]]:
    groups = block.sampling, block.group, block.n_groups
    return _sums(block), [tally_support(moment, *groups) for moment in block.ratios]


def _sums(block: Grouped[Ratio]) -> _Sums:
    by_ratio = []
    for ratio in block.ratios:
        size, load = block.by_cell(np.abs(ratio.denominator)), block.by_cell(ratio.multiplier) ** 2
        top, bottom = block.by_cell(ratio.numerator), block.by_cell(ratio.denominator)
        terms = top, bottom, size > 0, size, size**2, load, load**2
        by_ratio.append([np.bincount(block.cells.group, term, block.n_groups) for term in terms])
    top, bottom, n_units, size, squared_size, load, squared_load = np.stack(by_ratio, axis=1)
    design = Same(block.sampling.clusters is not None), Same(block.sampling.design_dof)
    return _Sums(top, bottom, n_units, size, squared_size, load, squared_load, *design)


def _has_variance(sums: _Sums) -> np.ndarray:
    return (sums.n_units > 1) & (sums.denominator != 0)


def _by_cell(sums: _Sums, block: Grouped[Ratio]) -> Iterator[Floats]:
    """Yield, for each ratio, the influence of each cell."""
    group = block.cells.group
    for k, ratio in enumerate(block.ratios):
        with np.errstate(invalid="ignore", divide="ignore"):
            estimate = (sums.numerator[k] / sums.denominator[k])[group]
            residual = block.by_cell(ratio.numerator) - estimate * block.by_cell(ratio.denominator)
            leverage = block.by_cell(np.abs(ratio.denominator)) / sums.sizes[k, group]
            influence = block.sampling.inflated(residual / sums.denominator[k, group], leverage)
        influence[~_has_variance(sums)[k, group]] = 0
        yield influence


def _influences(sums: _Sums, block: Grouped[Ratio]) -> sparse.csr_array:
    at, shape = (block.cells.group, block.cells.unit), (block.n_groups, block.sampling.n_units)
    by_ratio = [sparse.csr_array((values, at), shape=shape) for values in _by_cell(sums, block)]
    stacked = sparse.csr_array(sparse.vstack(by_ratio))
    stacked.eliminate_zeros()
    return stacked


def _sandwich(sums: _Sums, block: Grouped[Ratio]) -> sparse.csr_array:
    if block.n_groups > 1:
        return block.sampling.covariance(_influences(sums, block))
    # With one group nothing is zero, and a curve's many ratios would be slow as a sparse array.
    dense = np.zeros((len(block.ratios), block.sampling.n_units))
    for row, influence in zip(dense, _by_cell(sums, block), strict=True):
        row[block.cells.unit] = influence
    return sparse.csr_array(block.sampling.covariance(dense))


def equality_p_value(result: Means) -> float:
    """Wald's test that the estimates are equal, by Hotelling's T² in small samples."""
    result = result.take(np.flatnonzero(np.isfinite(result.std_error)))
    q, joint = len(result.estimate) - 1, result.covariance
    if q < 1:
        return np.nan
    contrasts = np.column_stack([-np.ones(q), np.eye(q)])
    differences, covariance = contrasts @ result.estimate, contrasts @ joint @ contrasts.T
    if np.linalg.matrix_rank(covariance, hermitian=True) < q:
        return np.nan  # more groups than the clusters can tell apart
    wald = differences @ np.linalg.solve(covariance, differences)
    if np.isinf(result.dof).all():
        return float(chdtrc(q, wald))
    dof = 1 / np.mean(1 / result.dof)
    # Groups that share no unit pool their degrees of freedom, as in Welch's analysis of variance.
    if np.count_nonzero(joint) == q + 1:
        welch = (q + 2) * (q + 1) * dof / (3 * q)
        return float(fdtrc(q, welch, wald / q / (1 + 2 * (q - 1) / (3 * welch))))
    left = max(dof - q + 1, 1.0)
    return float(fdtrc(q, left, wald / q * left / (left + q - 1)))
