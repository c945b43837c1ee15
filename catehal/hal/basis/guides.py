"""Guides: what is known of each row besides y, turned into features that new points have too.

A guide is an increasing function of one index, a ridge regression of the rows' values on a line
and a hinge in every feature. The function maps the index's quantiles to those of the values, so a
risk stays on the scale of risk, and is flattened as far as the index fails to explain them.
"""

from dataclasses import dataclass

import numpy as np

from catehal.hal.basis.factors import quantiles
from catehal.hal.sample import Sample, margin_of
from catehal.runtime.arrays import Floats, chunks

IMPRECISE = 2.0  # targeting starts where a variance is this many times its median
_LEVELS = np.linspace(0, 1, 33).clip(0.002, 0.998)
_BELOW_TIES = 1e-10  # of an index's range: far more than rounding, and far less than matters


@dataclass(frozen=True)
class Guides:
    """The prognosis, from 0 to 1; then the hinges, which are zero where a variance is usual."""

    knots: Floats  # (features,)
    slopes: Floats  # (guides, 2 × features)
    quantiles: Floats  # (guides, levels): of each index
    values: Floats  # (guides, levels): each guide there

    @classmethod
    def none(cls, n_features: int) -> "Guides":
        table = np.zeros((0, len(_LEVELS)))
        return cls(np.zeros(n_features), np.zeros((0, 2 * n_features)), table, table)

    def indices(self, x: Floats) -> Floats:
        """Return each guide's index at each point, (guides, points).

        A matrix product would round a point's sum in a way that depends on the other points. Here
        equal points get equal digits, which matters wherever an index is compared with a quantile.
        """
        indices = np.zeros((len(self.slopes), x.shape[1]))
        for j, (feature, knot) in enumerate(zip(x, self.knots, strict=True)):
            indices += self.slopes[:, [j]] * feature
            indices += self.slopes[:, [len(x) + j]] * np.maximum(feature - knot, 0)
        return indices

    def imprecise_indices(self, x: Floats) -> Floats:
        """The indices of the variances that are unusual somewhere."""
        return self.indices(x)[1:][self.values[1:].any(axis=1)]

    def extend(self, x: Floats) -> Floats:
        """Return the features, and then the guides.

        A guide jumps where quantiles tie, so the jump is put just below the rows that tie there.
        """
        nodes = self.quantiles - _BELOW_TIES * np.ptp(self.quantiles, axis=1, keepdims=True)
        return np.vstack([x, *map(np.interp, self.indices(x), nodes, self.values)])


def _with_hinges(x: Floats, knots: Floats) -> Floats:
    return np.vstack([x, np.maximum(x - knots[:, None], 0)])


def learn_guides(sample: Sample, prognosis: Floats, log_variances: Floats) -> Guides:
    """`log_variances` is (parts, n), a row for each part of y's noise. Its guide is the hinge

        (log variance - its weighted median - log IMPRECISE)+

    which is positive on the rows that the weights let the others outvote.
    """
    targets, knots = np.vstack([prognosis, log_variances]), sample.x.mean(axis=1)
    targets -= targets[:, :1]  # a constant is now exactly zero
    targets -= targets.mean(axis=1, keepdims=True)
    if np.sum(targets[0] ** 3) < 0:  # the fit must not depend on the outcome's sign
        targets[0] *= -1
    slopes = _ridge(sample.x, knots, targets)
    blank = np.zeros((len(targets), len(_LEVELS)))
    guides = Guides(knots, slopes, blank, blank.copy())
    for k, (index, target) in enumerate(zip(guides.indices(sample.x), targets, strict=True)):
        nodes, values = np.quantile(index, _LEVELS), np.quantile(target, _LEVELS)
        matched = np.interp(index, nodes, values)
        if np.ptp(matched) == 0:
            continue
        if k == 0:
            values = (values - matched.min()) / np.ptp(matched)
        else:
            explained = max(matched @ target / (len(target) * matched.var()), 0)
            median = quantiles(margin_of(matched, sample.weights), np.array([0.5]))
            values = np.maximum(explained * (values - median) - np.log(IMPRECISE), 0)
        guides.quantiles[k], guides.values[k] = nodes, values
    return guides


def _ridge(x: Floats, knots: Floats, targets: Floats) -> Floats:
    """The slopes for centred targets. On standardised columns, the penalty is their number."""
    p, n = 2 * len(x), x.shape[1]
    if p > n:  # the dual form solves for one number a row
        columns = _with_hinges(x, knots)
        columns -= columns.mean(axis=1, keepdims=True)
        scaled = columns / ((columns**2).sum(axis=1, keepdims=True) * p / n + 1e-12)
        return (scaled @ np.linalg.solve(columns.T @ scaled + np.eye(n), targets.T)).T
    sums, gram, products = np.zeros(p), np.zeros((p, p)), np.zeros((p, len(targets)))
    for rows in chunks(n, p):
        columns = _with_hinges(x[:, rows], knots)
        sums += columns.sum(axis=1)
        gram += columns @ columns.T
        products += columns @ targets[:, rows].T
    gram -= np.outer(sums, sums) / n
    return np.linalg.solve(gram + np.diag(np.diag(gram) * p / n + 1e-12), products).T
