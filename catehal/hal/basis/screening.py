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
_MOST = {"tested": 150, "pairs": 15, "in triples": 20, "triples": 4}
_FALSE_ALARMS, _FALSE_NOTICES = 0.05, 0.001


def screen(sample: Sample, strongest: Ints) -> tuple[Subsets, Subsets, Subsets]:
    """The pairs and triples to offer; those of them that passed; and those that found no room."""
    ranked = strongest[: _MOST["tested"]]
    pairs, triples = _tested(sample, ranked, _additive_residuals(sample, ranked), _FALSE_ALARMS)
    found = pairs[: _MOST["pairs"]] + triples[: _MOST["triples"]]
    groups = [tuple(ranked[:LEADERS]), *found]
    offered = _in_order([*found, *(pair for group in groups for pair in combinations(group, 2))])
    left_out = [subset for subset in _in_order(pairs + triples) if subset not in offered]
    return offered, _in_order(found), left_out


def still_there(sample: Sample, subsets: Subsets, residuals: Floats) -> Subsets:
    """Those of the `subsets` that plainly interact in a fit's residuals, the pairs first."""
    covariates = np.unique(np.concatenate(subsets))
    pairs, triples = _tested(sample, covariates, sample.weights * residuals, _FALSE_NOTICES)
    return [subset for subset in pairs + triples if subset in subsets]


def _tested(
    sample: Sample, ranked: Ints, residuals: Floats, level: float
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


def _passing(subsets: Ints, statistics: Floats, bar: float) -> Subsets:
    """The strongest first."""
    best = np.argsort(-statistics, kind="stable")[: np.count_nonzero(statistics > bar)]
    return [tuple(sorted(subset)) for subset in subsets[best].tolist()]


def _strong_pairs(sample: Sample, covariates: Ints, residuals: Floats, level: float) -> Subsets:
    """Pairs for which a product of linear or quadratic trends explains the residuals."""
    d = len(covariates)
    score, variance = np.zeros((2, 2 * d, 2 * d))
    for rows, trends in _trends(sample, covariates, 2):
        flat = trends.reshape(2 * d, -1)
        scaled = flat**2 * residuals[rows]
        score += flat * residuals[rows] @ flat.T
        variance += scaled @ scaled.T
    z = _z(score, variance).reshape(2, d, 2, d).max(axis=(0, 2))
    pairs = np.triu_indices(d, k=1)
    bar = -ndtri(level / 2 / max(4 * len(pairs[0]), 1))
    return _passing(covariates[np.transpose(pairs)], z[pairs], bar)


def _strong_triples(sample: Sample, covariates: Ints, residuals: Floats, level: float) -> Subsets:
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
    return _passing(covariates[triples], squares, chdtri(4, level / max(len(triples), 1)))
