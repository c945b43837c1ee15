"""Which interactions to offer the lasso when there are too many to offer all.

Screening sees the outcome before cross-validation does. An interaction picked as the best of
thousands would look real to it, so one is let in on its own evidence only past a Bonferroni bar.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.special import chdtri, ndtri

from catehal.hal.sample import Sample
from catehal.runtime.arrays import Floats, Ints, chunks

Subsets = list[tuple[int, ...]]

LEADERS = 6  # the covariates with the strongest main effects, whose pairs are all offered
_MOST = {"tested": 150, "pairs": 15, "in triples": 8, "triples": 4}
_FALSE_ALARMS = 0.05


def screen(sample: Sample, strongest: Ints) -> tuple[Subsets, Subsets]:
    """The pairs and triples to offer, and those that passed a test. See `by_strength`."""
    ranked = strongest[: _MOST["tested"]]
    residuals = _additive_residuals(sample, ranked)
    pairs = _strong_pairs(sample, ranked, residuals)
    involved = list(dict.fromkeys([*(j for pair in pairs for j in pair), *ranked]))
    triples = _strong_triples(sample, np.array(involved[: _MOST["in triples"]]), residuals)
    groups = [tuple(ranked[:LEADERS]), *triples]
    others = [pair for group in groups for pair in combinations(group, 2)]
    return _in_order([*pairs, *triples, *others]), _in_order(pairs + triples)


def _in_order(subsets: Subsets) -> Subsets:
    distinct = {tuple(sorted(map(int, subset))) for subset in subsets}
    return sorted(distinct, key=lambda subset: (len(subset), subset))


def _trends(sample: Sample, covariates: Ints, order: int) -> Iterator[tuple[slice, Floats]]:
    """For chunks of rows, (order, covariates, rows): centred Legendre polynomials of the ranks."""
    tables = []
    for j in covariates:
        values, shares = sample.margins[j]
        keep = np.unique(np.linspace(0, len(values) - 1, 65).astype(np.int64))
        ranks = 2 * np.cumsum(shares) - shares - 1
        centre = shares @ np.polynomial.legendre.legvander(ranks, order)[:, 1:]
        tables.append((values[keep], ranks[keep], centre, len(values)))
    for rows in chunks(sample.n, order * len(covariates)):
        trends = np.zeros((order, len(covariates), rows.stop - rows.start))
        for i, (values, ranks, centre, n_values) in enumerate(tables):
            rank = np.interp(sample.x[covariates[i], rows], values, ranks)
            own = np.polynomial.legendre.legvander(rank, order)[:, 1:] - centre
            trends[: n_values - 1, i] = own.T[: n_values - 1]
        yield rows, trends


def _z(score: Floats, variance: Floats) -> Floats:
    return np.abs(score) / np.sqrt(np.maximum(variance, 1e-300))


def by_strength(sample: Sample) -> Ints:
    """The covariates, ranked by a chi-square for a cubic trend less what noise would give."""
    weighted = sample.weights * (sample.y - sample.mean)
    score, variance = np.zeros((2, 3, len(sample.x)))
    for rows, trends in _trends(sample, np.arange(len(sample.x)), 3):
        score += trends @ weighted[rows]
        variance += trends**2 @ weighted[rows] ** 2
    strength = np.where(variance > 0, _z(score, variance) ** 2 - 1, 0).sum(axis=0)
    return np.argsort(-strength, kind="stable")


def _additive_residuals(sample: Sample, ranked: Ints) -> Floats:
    """Weighted residuals from cubic trends in the leading covariates."""
    leading = ranked[: min(max(sample.n // 60, 1), 30)]
    centred = sample.y - sample.mean
    gram, target = 0.1 * np.eye(3 * len(leading)), np.zeros(3 * len(leading))
    for rows, trends in _trends(sample, leading, 3):
        flat = trends.reshape(len(gram), -1)
        gram += (flat * sample.weights[rows]) @ flat.T
        target += flat @ (sample.weights[rows] * centred[rows])
    coef = np.linalg.solve(gram, target)
    for rows, trends in _trends(sample, leading, 3):
        centred[rows] -= coef @ trends.reshape(len(gram), -1)
    return sample.weights * centred


def _passing(z: Floats, n_tests: int, most: int) -> Ints:
    best = np.argsort(-z, kind="stable")[:most]
    return best[z[best] > -ndtri(_FALSE_ALARMS / 2 / max(n_tests, 1))]


def _strong_pairs(sample: Sample, covariates: Ints, residuals: Floats) -> Subsets:
    """Pairs whose product of linear or quadratic trends explains the residuals."""
    d = len(covariates)
    score, variance = np.zeros((2, 2, d, d))
    for rows, trends in _trends(sample, covariates, 2):
        linear = trends[0] * residuals[rows]
        score += trends @ linear.T
        variance += trends**2 @ (linear**2).T
    z = _z(score, variance).max(axis=0)
    first, second = np.triu_indices(d, k=1)
    found = _passing(np.maximum(z, z.T)[first, second], 3 * len(first), _MOST["pairs"])
    return [(covariates[first[i]], covariates[second[i]]) for i in found]


def _strong_triples(sample: Sample, covariates: Ints, residuals: Floats) -> Subsets:
    """Triples whose four products, of lines or of a bend and two lines, explain the residuals."""
    triples = np.array(list(combinations(range(len(covariates)), 3)), dtype=np.int64).reshape(-1, 3)
    score, variance = np.zeros((2, 2, *(len(covariates),) * 3))
    for rows, trends in _trends(sample, covariates, 2):
        linear, squares = trends[0], trends[0] ** 2
        for at in np.ndindex(trends.shape[:2]):
            factor = trends[at] * residuals[rows]
            score[at] += (linear * factor) @ linear.T
            variance[at] += (squares * factor**2) @ squares.T
    lines, bends = _z(score, variance) ** 2
    turns = [tuple(np.roll(triples, k, axis=1).T) for k in range(3)]
    squares = lines[turns[0]] + sum(bends[turn] for turn in turns)
    best = np.argsort(-squares, kind="stable")[: _MOST["triples"]]
    bar = chdtri(4, _FALSE_ALARMS / max(len(triples), 1))
    return [tuple(covariates[triples[i]]) for i in best if squares[i] > bar]
