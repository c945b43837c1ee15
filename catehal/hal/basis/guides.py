"""Guides: what is known of each row besides y, turned into features that new points have too.

Each rests on an index, a ridge regression of the rows' values on a line and a hinge in every
feature. The first guide is the index of the prognosis, scaled from 0 to 1. Each other is for a part
of y's noise. With v the index of that part's log variance, it is

    (v - the weighted median of v - log IMPRECISE)+

which is positive on the rows that precision weights let the others outvote. Every guide levels off
where the training rows end.

The effect's own guide is the linear index that is nearest to a first fit of y. A curve in it bends
along a sum of features, as no curve or surface in a few of them can.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from catehal.hal.basis.factors import quantiles
from catehal.hal.basis.functions import Basis
from catehal.hal.sample import Sample, margin_of
from catehal.runtime.arrays import Bools, Floats, Ints, chunks
from catehal.runtime.tally import Least

IMPRECISE = 2.0  # targeting starts where a variance is this many times its median
_BELOW_TIES = 1e-10  # of an index's range: far more than rounding, and far less than matters


@dataclass(frozen=True)
class Guides:
    """Each guide is a broken line in an index of the features."""

    knots: Floats  # (features,)
    slopes: Floats  # (guides, 2 × features)
    quantiles: Floats  # (guides, corners): the index at each corner of the broken line
    values: Floats  # (guides, corners): the guide there

    @classmethod
    def none(cls, n_features: int) -> "Guides":
        table = np.zeros((0, 2))
        return cls(np.zeros(n_features), np.zeros((0, 2 * n_features)), table, table)

    @classmethod
    def joined(cls, every: list["Guides"]) -> "Guides":
        """Return all their guides in turn. They are of one sample, and so have the same knots."""
        corners = np.arange(max(guides.values.shape[1] for guides in every))

        def stacked(tables: list[Floats]) -> Floats:
            return np.vstack([table.take(corners, axis=1, mode="clip") for table in tables])

        return cls(
            knots=every[0].knots,
            slopes=np.vstack([guides.slopes for guides in every]),
            quantiles=stacked([guides.quantiles for guides in every]),
            values=stacked([guides.values for guides in every]),
        )

    @property
    def is_multiplier(self) -> Bools:
        """Which guides multiply every term (see `hal.multiplier`). All others reach zero."""
        return (self.values > 0).all(axis=1) & (np.arange(len(self.values)) > 0)

    @property
    def is_effect(self) -> Bools:
        """Which guides are an effect's own. Only these fall from one to zero."""
        return (self.values[:, 0] == 1) & ~self.values[:, 1:].any(axis=1)

    def indices(self, x: Floats) -> Floats:
        """Return each guide's index at each point, (guides, points).

        A matrix product would round a point's sum in a way that depends on the other points. Here
        equal points get equal digits, which matters wherever an index is compared with a quantile.
        """
        indices = np.zeros((len(self.slopes), x.shape[1]))
        lines, hinges = np.split(self.slopes.T[:, :, None], 2)
        for some in chunks(len(x), 8 * indices.size, least=1):
            bent = np.maximum(x[some] - self.knots[some, None], 0)
            products = lines[some] * x[some, None], hinges[some] * bent[:, None]
            for line, hinge in zip(*products, strict=True):
                indices += line
                indices += hinge
        return indices

    def imprecise_indices(self, x: Floats) -> Floats:
        """Return the indices of the variances that are unusual somewhere."""
        is_hinge = self.values.any(axis=1) & ~self.is_multiplier & ~self.is_effect
        return self.indices(x)[1:][is_hinge[1:]]

    def extend(self, x: Floats) -> Floats:
        """Return the features, and then the guides.

        In format version 3 corners can tie. The jump is then put just below the rows that tie.
        """
        nodes = self.quantiles - _BELOW_TIES * np.ptp(self.quantiles, axis=1, keepdims=True)
        return np.vstack([x, *map(np.interp, self.indices(x), nodes, self.values)])


def learn_guides(sample: Sample, prognosis: Floats, log_variances: Floats) -> Guides:
    """`prognosis` is (n,), and `log_variances` is (parts of the noise, n)."""
    targets, knots = np.vstack([prognosis, log_variances]), sample.x.mean(axis=1)
    targets -= targets[:, :1]  # a constant is now exactly zero
    targets -= targets.mean(axis=1, keepdims=True)
    if np.sum(targets[0] ** 3) < 0:  # the fit must not depend on the outcome's sign
        targets[0] *= -1
    guides = replace(
        Guides.none(len(knots)), knots=knots, slopes=ridge_slopes(sample.x, knots, targets)
    )
    indices, half = guides.indices(sample.x), np.array([0.5])
    medians = np.concatenate([quantiles(margin_of(v, sample.weights), half) for v in indices[1:]])
    starts = np.append(indices[0].min(), medians + np.log(IMPRECISE))
    corners = np.column_stack([starts, np.maximum(indices.max(axis=1), starts)])
    values = corners - starts[:, None]
    values[0] = values[0] > 0
    return replace(guides, quantiles=corners, values=values)


def effect_guide(terms: Basis, coef: Floats, sample: Sample) -> Guides:
    """Return the guide of the fit `coef @ terms`; or none, if it has under two features."""
    guide, features = Guides.none(len(sample.x)), np.setdiff1d(terms.covariates()[coef != 0], -1)
    if len(features) < 2:
        return guide
    sums, products = sample.blocks.total(partial(_line_sums, terms, coef, features))
    products -= np.outer(sums, sums / sample.n)
    gram, slopes = products[:-1, :-1], np.zeros((1, 2 * len(sample.x)))
    # As in `ridge_slopes`, the penalty is the number of standardised columns.
    gram[np.diag_indices(len(gram))] += np.diag(gram) * len(gram) / sample.n + 1e-12
    lines = np.linalg.solve(gram, products[:-1, -1])
    slopes[0, features] = lines * np.sign(lines[np.argmax(np.abs(lines))])  # the same for -y
    guide = replace(guide, slopes=slopes)
    low, high = sample.blocks.total(partial(_extremes, guide)).value * [1, -1]
    start = low + 2 * _BELOW_TIES * (high - low)  # so that the lowest rows get exactly one
    return replace(guide, quantiles=np.array([[start, high]]), values=np.array([[1.0, 0.0]]))


def _line_sums(terms: Basis, coef: Floats, features: Ints, block: Sample) -> tuple[Floats, Floats]:
    """Return the sums of the features and, last, of the fit; and the sums of their products."""
    sums, products = np.zeros(len(features) + 1), np.zeros((len(features) + 1,) * 2)
    for rows in chunks(block.n, len(features), least=1024):
        columns = np.vstack([block.x[features, rows], terms.combine(coef, block.x[:, rows])])
        sums += columns.sum(axis=1)
        products += columns @ columns.T
    return sums, products


def _extremes(guide: Guides, block: Sample) -> Least:
    """Return the least of the guide's index, and the least of its negative."""
    (index,) = guide.indices(block.x)
    return Least(np.array([index.min(), -index.max()]))


def ridge_slopes(x: Floats, knots: Floats, targets: Floats) -> Floats:
    """The slopes for centred targets. On standardised columns, the penalty is their number.

    An indicator's hinge is a multiple of its line. So the line is fitted alone, at half the
    penalty, and the two then share its slope.
    """
    (d, n), is_indicator = x.shape, np.array([((row == 0) | (row == 1)).all() for row in x], bool)
    bent = np.flatnonzero(~is_indicator)
    penalties = np.append(np.where(is_indicator, d, 2 * d), np.full(len(bent), 2 * d)) / n

    def columns_at(rows: slice) -> Floats:
        return np.vstack([x[:, rows], np.maximum(x[bent, rows] - knots[bent, None], 0)])

    solved = (_dual_ridge if len(penalties) > n else _primal_ridge)(columns_at, penalties, targets)
    lines = solved[:, :d] / (1 + is_indicator)
    hinges = lines / np.where(knots < 1, 1 - knots, np.inf)
    hinges[:, bent] = solved[:, d:]
    return np.hstack([lines, hinges])


def _dual_ridge(
    columns_at: Callable[[slice], Floats], penalties: Floats, targets: Floats
) -> Floats:
    """Solve for one number a row. Each of the `penalties` multiplies a column's sum of squares."""
    columns = columns_at(slice(None))
    columns -= columns.mean(axis=1, keepdims=True)
    scales = np.sqrt(np.einsum("ij,ij->i", columns, columns) * penalties + 1e-12)
    columns /= scales[:, None]
    kernel = columns.T @ columns + np.eye(columns.shape[1])
    return (columns @ np.linalg.solve(kernel, targets.T)).T / scales


def _primal_ridge(
    columns_at: Callable[[slice], Floats], penalties: Floats, targets: Floats
) -> Floats:
    """Solve the same problem for one number a column."""
    p, n = len(penalties), targets.shape[1]
    sums, gram, products = np.zeros(p), np.zeros((p, p)), np.zeros((p, len(targets)))
    for rows in chunks(n, p, least=1024):
        columns = columns_at(rows)
        sums += columns.sum(axis=1)
        gram += columns @ columns.T
        products += columns @ targets[:, rows].T
    gram -= np.outer(sums, sums / n)
    gram[np.diag_indices(p)] += np.diag(gram) * penalties + 1e-12
    return np.linalg.solve(gram, products).T
