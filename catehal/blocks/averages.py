"""Averages over all the rows, from those of the blocks.

With s a block's share of a group's weight,

    estimate   = Σ s estimate_b
    covariance = Σ s s' covariance_b
    allowance  = Σ s allowance_b

The estimate is exactly that of the blocks' scores taken together. The allowance is for the bias of
truncation, which more blocks do not shrink, so it is kept whole.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from catehal.blocks.groupings import Grouping, check_count, coded
from catehal.blocks.store import Block
from catehal.designs.arms import as_arms
from catehal.effects.means import Grouped, Means, means
from catehal.pseudo_outcome.scales import Link
from catehal.pseudo_outcome.support import support_of
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.tally import OneBlock


@dataclass(frozen=True)
class Average:
    """Which averages are wanted."""

    arms: tuple[int, ...]
    of_arms: bool = False  # each pair's two means, and not its difference
    target: str = "all"
    grouping: Grouping = Grouping()  # noqa: RUF009 - it is frozen


@dataclass(frozen=True)
class Tally:
    """One block's averages. Arrays are (series, groups); a series is a difference, or a mean."""

    keys: list[Any]
    spans: Floats | None
    rows: Ints  # (groups, all arms): those with an observed outcome
    sizes: Ints  # (groups,)
    weight: Floats
    estimate: Floats
    covariance: sparse.csr_array  # of the flattened estimates
    allowance: Floats  # NaN where the group is a single row or cluster
    floor: Floats
    dof: Floats
    least: Floats  # of the observed outcomes
    greatest: Floats


def tally(wanted: Average, block: Block, labels: Any = None) -> Tally:
    """`labels`, one for each row, take the place of the grouping."""
    analysis = block.analysis.of_arms(*wanted.arms)
    study = analysis.study
    group, keys = coded(study, wanted.grouping.keys(study) if labels is None else labels)
    parts, weights, floors, rows = [], [], [], np.zeros((len(keys), study.n_arms), dtype=np.int64)
    ranges, hidden = [], []
    for pair in analysis.pairs():
        for arms in [(arm,) for arm in pair.arms] if wanted.of_arms else [pair.arms]:
            slopes = {arms[0]: 1.0} if wanted.of_arms else {arms[0]: -1.0, arms[1]: 1.0}
            parts.append(as_arms(pair.design).combination(slopes, pair.arms, wanted.target))
            support = support_of(parts[-1], study.sampling, group, len(keys))
            hidden.append(support.hidden_variance)
            rows[:, arms] = support.rows
            floors.append(support.floor)
            known = study.counted & study.observed & np.isin(study.A, arms)
            ranges.append(_ranges(group[known], study.Y[known], len(keys)))
            weights.append(block.weight * np.bincount(group, study.weights * parts[-1].denominator))
    result = means(OneBlock(Grouped(parts, study.sampling, group, len(keys))))
    shape = len(parts), len(keys)
    return Tally(
        keys=keys,
        spans=wanted.grouping.spans(study, group),
        rows=rows,
        sizes=np.bincount(group[study.counted]),
        weight=np.array(weights),
        estimate=result.estimate.reshape(shape),
        covariance=result.sandwich,
        allowance=result.allowance.reshape(shape) + hidden,
        floor=np.array(floors),
        dof=result.dof.reshape(shape),
        least=np.array(ranges)[:, 0],
        greatest=np.array(ranges)[:, 1],
    )


def _ranges(group: Ints, values: Floats, n_groups: int) -> tuple[Floats, Floats]:
    least, greatest = np.full(n_groups, np.inf), np.full(n_groups, -np.inf)
    np.minimum.at(least, group, values)
    np.maximum.at(greatest, group, values)
    return least, greatest


@dataclass(frozen=True)
class Pooled:
    """Averages over all the blocks, series after series."""

    keys: list[Any]  # sorted, with any None last
    spans: Floats | None
    rows: Ints
    sizes: Ints
    means: Means
    floor: Floats  # on the standard errors, from the blocks in which a group is thin
    least: Floats
    greatest: Floats

    def has_events(self, link: Link) -> Bools:
        """Whether some outcome is off each end of the link's range."""
        return (self.greatest > link.low) & (self.least < link.high)

    def series(self, number: int, means: Means | None = None) -> Means:
        n_groups = len(self.keys)
        return (means or self.means).take(number * n_groups + np.arange(n_groups))


def pool(tallies: list[Tally]) -> Pooled:
    keys = sorted(
        {key for own in tallies for key in own.keys},
        key=lambda key: (key is None, isinstance(key, str), key),
    )
    check_count(len(keys))
    place = {key: k for k, key in enumerate(keys)}
    n_series, n_groups = len(tallies[0].estimate), len(keys)
    groups = [np.array([place[key] for key in own.keys]) for own in tallies]
    cells = [(n_groups * np.arange(n_series)[:, None] + where).ravel() for where in groups]

    def table(name: str, absent: float = 0.0) -> Floats:
        """(blocks, series × groups), with `absent` where a block lacks the group."""
        values = np.full((len(tallies), n_series * n_groups), absent)
        for row, own, where in zip(values, tallies, cells, strict=True):
            row[where] = getattr(own, name).ravel()
        return values

    weight, estimates, allowance = table("weight"), table("estimate"), table("allowance")
    shares, estimates = weight / weight.sum(axis=0), np.where(weight == 0, 0, estimates)
    estimate, is_lone = (shares * estimates).sum(axis=0), np.isnan(allowance)
    # A block with one unit in a group has no variance of its own: the unit's residual gives it.
    lone = is_lone * shares * (estimates - estimate) / np.sqrt(np.maximum(1 - shares, 1e-12))
    covariance = lone.T @ lone
    for own, share, where in zip(tallies, shares, cells, strict=True):
        scale = np.outer(share[where], share[where])
        covariance[np.ix_(where, where)] += scale * own.covariance.toarray()
    with np.errstate(divide="ignore", invalid="ignore"):
        units = np.where(is_lone, 1, table("dof") + 1)
        dof = np.maximum(1 / (shares**2 / units).sum(axis=0) - 1, 1)
    is_usable = ((shares != 0) * (2 - is_lone)).sum(axis=0) > 1
    whole = np.where(is_usable, (shares * np.nan_to_num(allowance)).sum(axis=0), np.nan)
    rows, sizes = np.zeros((n_groups, tallies[0].rows.shape[1]), int), np.zeros(n_groups, int)
    for own, where in zip(tallies, groups, strict=True):
        rows[where] += own.rows
        sizes[where] += own.sizes
    return Pooled(
        keys=keys,
        spans=_spans(tallies, groups, n_groups),
        rows=rows,
        sizes=sizes,
        means=Means(estimate, sparse.csr_array(covariance), whole, dof),
        floor=np.linalg.norm(shares * table("floor"), axis=0),
        least=table("least", np.inf).min(axis=0),
        greatest=table("greatest", -np.inf).max(axis=0),
    )


def _spans(tallies: list[Tally], groups: list[Ints], n_groups: int) -> Floats | None:
    spans = np.tile([np.inf, -np.inf], (n_groups, 1))
    for own, where in zip(tallies, groups, strict=True):
        if own.spans is None:
            return None
        spans[where, 0] = np.minimum(spans[where, 0], own.spans[:, 0])
        spans[where, 1] = np.maximum(spans[where, 1], own.spans[:, 1])
    return spans


def log_ratio(both: Means, link: Link) -> Means:
    """The ratio of the pooled means, by the delta method: a mean of ratios would be biased.

    It has no estimate where a mean is not clear of the end of the link's range.
    """
    k = len(both.estimate) // 2
    control, treated = both.take(np.arange(k)), both.take(k + np.arange(k))
    inside = np.ones(len(control.estimate), dtype=bool)
    for arm in control, treated:
        inside &= (link.low < arm.estimate) & (arm.estimate < link.high)
    middle = link.inverse(0.0)
    first, second = (np.where(inside, arm.estimate, middle) for arm in (control, treated))
    slopes = sparse.csr_array(np.hstack([np.diag(-link.slope(first)), np.diag(link.slope(second))]))
    return replace(
        treated,
        estimate=np.where(inside, link(second) - link(first), np.nan),
        sandwich=slopes @ both.sandwich @ slopes.T,
        allowance=np.where(inside, slopes**2 @ both.allowance, np.nan),
        dof=np.minimum(treated.dof, control.dof),
    )
