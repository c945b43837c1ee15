"""Which interactions to offer the lasso when there are too many to offer all.

Screening sees the outcome before cross-validation does. An interaction picked as the best of
thousands would look real to it, so one is let in on its own evidence only past a Bonferroni bar.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.special import ndtri

from catehal.hal.sample import Sample
from catehal.runtime.arrays import Floats, Ints, chunks

LEADERS = 6  # the covariates with the strongest main effects, whose pairs are all offered
_MOST = {"tested": 150, "pairs": 15, "in triples": 8, "triples": 4}
_FALSE_ALARMS = 0.05


def screen(sample: Sample, strongest: Ints) -> list[tuple[int, ...]]:
    """Subsets of two and three covariates, given their order from `by_strength`."""
    ranked = strongest[: _MOST["tested"]]
    residuals = _additive_residuals(sample, ranked)
    pairs: list[tuple[int, ...]] = list(combinations(ranked[:LEADERS], 2))
    strong = _strong_pairs(sample, ranked, residuals) if len(ranked) > LEADERS else []
    involved = list(dict.fromkeys([*(j for pair in strong for j in pair), *ranked]))
    triples = _strong_triples(sample, np.array(involved[: _MOST["in triples"]]), residuals)
    pairs += strong + [pair for triple in triples for pair in combinations(triple, 2)]
    subsets = {tuple(sorted(map(int, subset))) for subset in pairs + triples}
    return sorted(subsets, key=lambda subset: (len(subset), subset))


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


def _strong_pairs(sample: Sample, covariates: Ints, residuals: Floats) -> list[tuple[int, ...]]:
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


def _strong_triples(sample: Sample, covariates: Ints, residuals: Floats) -> list[tuple[int, ...]]:
    """Triples whose product of lines, or of a bend and two lines, explains the residuals."""
    triples = np.array(list(combinations(range(len(covariates)), 3)), dtype=np.int64).reshape(-1, 3)
    score, variance = np.zeros((2, 2, *(len(covariates),) * 3))
    for rows, trends in _trends(sample, covariates, 2):
        linear, squares = trends[0], trends[0] ** 2
        for at in np.ndindex(trends.shape[:2]):
            factor = trends[at] * residuals[rows]
            score[at] += (linear * factor) @ linear.T
            variance[at] += (squares * factor**2) @ squares.T
    by_first = _z(score, variance).max(axis=0)
    z = np.max([by_first[tuple(np.roll(triples, k, axis=1).T)] for k in range(3)], axis=0)
    return [tuple(covariates[triples[i]]) for i in _passing(z, 4 * len(z), _MOST["triples"])]
