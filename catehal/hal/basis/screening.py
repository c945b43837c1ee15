"""Which interactions to offer the lasso when there are too many to offer all.

Screening sees the outcome before cross-validation does. An interaction picked as the best of
thousands would look real to it, so one is let in on its own evidence only past a Bonferroni bar.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import combinations

import numpy as np
from scipy.special import chdtri, ndtri

from catehal.hal.sample import Sample
from catehal.runtime.arrays import Floats, Ints, chunks

Subsets = list[tuple[int, ...]]

LEADERS = 6  # the covariates with the strongest main effects, whose pairs are all offered
MOST_COVARIATES = 1_000  # of the strongest, which are all that an automatic basis holds
_MOST = {"tested": 150, "pairs": 15, "in triples": 20, "triples": 4}
_FALSE_ALARMS, _FALSE_NOTICES = 0.05, 0.001


@dataclass(frozen=True)
class _Trends:
    """Centred Legendre polynomials of some covariates' ranks, up to an order."""

    covariates: Ints
    order: int
    tables: list[tuple[Floats, Floats, Floats, int]]

    @classmethod
    def of(cls, sample: Sample, covariates: Ints, order: int) -> "_Trends":
        tables = []
        for j in covariates:
            values, shares = sample.margins[j]
            keep = _spread_out(len(values))
            ranks = 2 * np.cumsum(shares) - shares - 1
            trends = np.empty((order, len(ranks)))
            trends[0] = ranks
            _fill_legendre(trends)
            tables.append((values[keep], ranks[keep], trends @ shares, len(values)))
        return cls(covariates, order, tables)

    def within(self, block: Sample, width: int = 0) -> Iterator[tuple[slice, Floats]]:
        """Yield chunks of the block's rows, with their trends, (order, covariates, rows)."""
        order, covariates = self.order, self.covariates
        centres = np.reshape([centre for _, _, centre, _ in self.tables], (-1, order)).T[..., None]
        # With k values, a covariate has only k - 1 trends.
        is_spanned = np.arange(1, order + 1)[:, None] >= [n_values for *_, n_values in self.tables]
        for rows in chunks(block.n, max(width, order * len(covariates))):
            trends = np.zeros((order, len(covariates), rows.stop - rows.start))
            for i, (values, ranks, _, _) in enumerate(self.tables):
                trends[0, i] = np.interp(block.x[covariates[i], rows], values, ranks)
            _fill_legendre(trends)
            trends -= centres
            trends[is_spanned] = 0
            yield rows, trends


@lru_cache(maxsize=128)
def _spread_out(n: int) -> Ints:
    """Up to 65 evenly spaced positions among n."""
    return np.unique(np.linspace(0, n - 1, 65).astype(np.int64))


def _fill_legendre(table: Floats) -> None:
    """Fill table[k - 1] with the Legendre polynomial of order k, at the points in table[0]."""
    for k in range(2, len(table) + 1):
        before = table[k - 3] if k > 2 else 1.0
        table[k - 1] = (table[k - 2] * table[0] * (2 * k - 1) - before * (k - 1)) / k


def screen(sample: Sample, strongest: Ints) -> tuple[Subsets, Subsets, Subsets]:
    """The pairs and triples to offer; those of them that passed; and those that found no room."""
    ranked = strongest[: _MOST["tested"]]
    pairs, triples = _tested(sample, ranked, _additive_residuals(sample, ranked), _FALSE_ALARMS)
    passed = pairs[: _MOST["pairs"]] + triples[: _MOST["triples"]]
    groups = [tuple(ranked[:LEADERS]), *passed]
    offered = _in_order([*passed, *(pair for group in groups for pair in combinations(group, 2))])
    left_out = [subset for subset in _in_order(pairs + triples) if subset not in offered]
    return offered, _in_order(passed), left_out


def still_there(sample: Sample, subsets: Subsets, residuals: Sample) -> Subsets:
    """Return the `subsets` that plainly interact in a fit's residuals, the pairs first."""
    covariates = np.unique(np.concatenate(subsets))
    pairs, triples = _tested(sample, covariates, residuals, _FALSE_NOTICES)
    return [subset for subset in pairs + triples if subset in subsets]


def _tested(
    sample: Sample, ranked: Ints, residuals: Sample, level: float
) -> tuple[Subsets, Subsets]:
    pairs = _strong_pairs(sample, ranked, residuals, level)
    involved = list(dict.fromkeys([*(j for pair in pairs for j in pair), *ranked]))
    triples = _strong_triples(sample, np.array(involved[: _MOST["in triples"]]), residuals, level)
    # Two levels of one category never occur together, so their triple is a pair in disguise.
    return pairs, [
        triple
        for triple in triples
        if all(len(set(triple) & set(levels)) < 2 for levels in sample.categories)
    ]


def _in_order(subsets: Subsets) -> Subsets:
    distinct = {tuple(sorted(map(int, subset))) for subset in subsets}
    return sorted(distinct, key=lambda subset: (len(subset), subset))


def _z(score: Floats, variance: Floats) -> Floats:
    return np.abs(score) / np.sqrt(np.maximum(variance, 1e-300))


def by_strength(sample: Sample) -> Ints:
    """The covariates, ranked by a chi-square for a cubic trend less what noise would give."""
    trends = _Trends.of(sample, np.arange(len(sample.x)), 3)
    score, variance = sample.blocks.total(partial(_trend_sums, trends, sample.mean))
    strength = np.where(variance > 0, _z(score, variance) ** 2 - 1, 0).sum(axis=0)
    return np.argsort(-strength, kind="stable")


def _trend_sums(of_rows: _Trends, mean: float, block: Sample) -> Floats:
    """Return one block's sums for the trends' scores, and for their variances."""
    weighted, sums = block.weights * (block.y - mean), np.zeros((2, 3, len(block.x)))
    for rows, trends in of_rows.within(block):
        sums[0] += trends @ weighted[rows]
        sums[1] += trends**2 @ weighted[rows] ** 2
    return sums


def _additive_residuals(sample: Sample, ranked: Ints) -> Sample:
    """The sample with, as its y, the residuals from cubic trends in the leading covariates."""
    trends = _Trends.of(sample, ranked[: min(max(sample.n // 60, 1), 30)], 3)
    gram, target = sample.blocks.total(partial(_normal_equations, trends, sample.mean))
    coef = np.linalg.solve(gram + 0.1 * np.eye(len(gram)), target)
    return sample.mapped(partial(_detrended, trends, sample.mean, coef))


def _normal_equations(of_rows: _Trends, mean: float, block: Sample) -> tuple[Floats, Floats]:
    size, weighted = 3 * len(of_rows.covariates), block.weights * (block.y - mean)
    gram, target = np.zeros((size, size)), np.zeros(size)
    for rows, trends in of_rows.within(block):
        flat = trends.reshape(size, -1)
        gram += (flat * block.weights[rows]) @ flat.T
        target += flat @ weighted[rows]
    return gram, target


def _detrended(of_rows: _Trends, mean: float, coef: Floats, block: Sample) -> Sample:
    residuals = block.y - mean
    for rows, trends in of_rows.within(block):
        residuals[rows] -= coef @ trends.reshape(len(coef), -1)
    return replace(block, y=residuals)


def _passing(subsets: Ints, statistics: Floats, bar: float) -> Subsets:
    """Return the subsets whose statistic is above the bar, the strongest first."""
    best = np.argsort(-statistics, kind="stable")[: np.count_nonzero(statistics > bar)]
    return [tuple(sorted(subset)) for subset in subsets[best].tolist()]


def _strong_pairs(sample: Sample, covariates: Ints, residuals: Sample, level: float) -> Subsets:
    """Pairs for which a product of linear or quadratic trends explains the residuals."""
    d = len(covariates)
    score, variance = residuals.blocks.total(partial(_pair_sums, _Trends.of(sample, covariates, 2)))
    z = _z(score, variance).reshape(2, d, 2, d).max(axis=(0, 2))
    pairs = np.triu_indices(d, k=1)
    bar = -ndtri(level / 2 / max(4 * len(pairs[0]), 1))
    return _passing(covariates[np.transpose(pairs)], z[pairs], bar)


def _strong_triples(sample: Sample, covariates: Ints, residuals: Sample, level: float) -> Subsets:
    """Triples whose four products, of lines or of a bend and two lines, explain the residuals."""
    triples = np.array(list(combinations(range(len(covariates)), 3)), dtype=np.int64).reshape(-1, 3)
    trends = _Trends.of(sample, covariates, 2)
    score, variance = residuals.blocks.total(partial(_triple_sums, trends))
    lines, bends = _z(score, variance) ** 2
    turns = [tuple(np.roll(triples, k, axis=1).T) for k in range(3)]
    squares = lines[turns[0]] + sum(bends[turn] for turn in turns)
    return _passing(covariates[triples], squares, chdtri(4, level / max(len(triples), 1)))


def _pair_sums(of_rows: _Trends, block: Sample) -> tuple[Floats, Floats]:
    size, residuals = 2 * len(of_rows.covariates), block.weights * block.y
    score, variance = np.zeros((2, size, size))
    for rows, trends in of_rows.within(block):
        flat = trends.reshape(size, -1)
        scaled = flat**2 * residuals[rows]
        score += flat * residuals[rows] @ flat.T
        variance += scaled @ scaled.T
    return score, variance


def _triple_sums(of_rows: _Trends, block: Sample) -> Floats:
    """The scores and then their variances, by a trend's order and covariate, and two lines."""
    d, residuals = len(of_rows.covariates), block.weights * block.y
    first, second = np.triu_indices(d, k=1)
    by_pair = np.zeros((2, 2 * d, len(first)))
    for rows, trends in of_rows.within(block, len(first)):
        lines = trends[0, first] * trends[0, second]
        factors = trends.reshape(2 * d, -1) * residuals[rows]
        by_pair[0] += factors @ lines.T
        by_pair[1] += factors**2 @ np.square(lines, out=lines).T
    sums = np.zeros((2, 2, d, d, d))
    sums[..., first, second] = sums[..., second, first] = by_pair.reshape(2, 2, d, len(first))
    return sums
