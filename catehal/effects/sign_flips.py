"""A score test that the effect is constant, calibrated by flipping the signs of whole clusters.

Under a constant effect θ, the residuals N - θ M are uncorrelated with every function φ of the
modifiers. Each φ of a fixed basis (lines and bends in the modifiers' ranks, and products of pairs)
gets the score Σ w (φ - its mean) (N - θ M), with w the sampling weight times the precision. Scores
form blocks. With z a block's k whitened scores, the evidence for it is the Bayes factor of an
alternative that adds v = SIGNAL / k to their variance:

    (1 + v)^(-k/2) exp(|z|² v / (2 (1 + v)))

The statistic is a weighted mean of these factors. Its null distribution comes from giving each
unit's scores a random sign, so the priors bear on the power alone, and not on the size. A survey's
units are flipped whole, with what their stratum shares, which errs towards large p-values. Flipping
contrasts within strata instead would reject too often where the strata differ in variance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, logsumexp

from catehal.analysis import Analysis
from catehal.inputs.covariates import Covariates
from catehal.inputs.encoder import Encoder
from catehal.inputs.options import child_seed
from catehal.nuisance.penalised import PenalisedGLM
from catehal.pseudo_outcome.moment import Moment
from catehal.runtime.arrays import Bools, Floats, Ints

SIGNAL = 9.0  # the squared z that a real pattern is expected to have
PRIOR = {"line": 0.3, "curve": 0.25, "all lines": 0.25, "product": 0.2}  # shared within each kind
N_FLIPS = 3_999
MAX_UNITS = 1_000  # more are pooled at random, which keeps them independent
MAX_PAIRED = 25  # features whose products are tested: those with the most evenly spread values
MAX_SKEWNESS = 0.25  # of a score; flips make it symmetric, so a more skewed one is left out
_DEGREE = 4


@dataclass(frozen=True)
class Evidence:
    """The first row is that of the data, and each other that of one flip of the signs."""

    overall: Floats  # the log of the mean Bayes factor
    by_modifier: Floats  # (1 + flips, modifiers): that of the modifier's line and curve
    tail: float  # a normal-theory bound on the p-value, for results beyond every flip
    tail_by_modifier: Floats


def p_value(observed: float, flipped: Floats, tail: float) -> float:
    """The share of flips that reach the observed statistic; or if none does, at most `tail`."""
    n_beyond = int(np.sum(flipped >= observed - 1e-9))
    return (1 + n_beyond) / (1 + len(flipped)) if n_beyond else min(1 / (1 + len(flipped)), tail)


def evidence(pair: Analysis) -> Evidence:
    """Every pair of one analysis gets the same flips, so their evidence can be combined."""
    sampling, moment = pair.rows.sampling, pair.moment()
    rows, weights = sampling.counted, _weights(pair, moment)
    N, M = moment.numerator[rows], moment.denominator[rows]
    population = weights * M / (weights @ M)
    residuals = weights * (N - M * (weights @ N) / (weights @ M))
    pool, signs = _flips(sampling.units[rows], child_seed(pair.seed, 5))
    to_pools = sparse.csr_array((residuals, (pool, np.arange(len(pool)))))
    skewness = _skewness(residuals[:, None])[0] * np.sqrt(len(residuals))  # of one row

    def scores(functions: Floats) -> Floats:
        centred = functions - population @ functions
        is_symmetric = np.abs(skewness * _skewness(centred)) <= MAX_SKEWNESS
        return to_pools @ (centred * is_symmetric)

    values = _merge_small_levels(pair.modifiers, rows, fewest=(skewness / MAX_SKEWNESS) ** 2)
    return _combine(_blocks(pair.modifiers.encoder, values, weights, scores), signs, len(values))


def _weights(pair: Analysis, moment: Moment) -> Floats:
    """The counted rows' sampling weights over a smooth of N's variance, summing to one.

    Any function of the modifiers would be valid. Without one, a few noisy outcomes or large inverse
    weights would drown the signal. A risk's own variance is not used: it would favour the rows with
    the fewest events, whose scores are too skewed to flip.
    """
    sampling, observed = pair.rows.sampling, moment.observed
    rows = sampling.counted
    log_variance = np.log(moment.noise_factors[rows].sum(axis=1))
    squares = (observed.stand_in - observed.predicted)[rows] ** 2
    if not observed.is_binary and np.median(squares) > 0:
        log_variance += np.log(0.1 + squares / np.median(squares))
    X, smoother = pair.modifiers.view("matrix")[rows], PenalisedGLM("splines", random_state=0)
    fitted = smoother.fit(X, log_variance, sampling.weights[rows]).predict(X)
    weights = sampling.weights[rows] * np.clip(np.exp(np.median(fitted) - fitted), 0.03, 10)
    # Where a propensity score was truncated, N leans on the outcome model, and so is no evidence.
    is_trusted = moment.is_trusted[rows]
    if is_trusted.any():
        weights = weights * is_trusted
    return weights / weights.sum()


def _flips(units: Ints, seed: int) -> tuple[Ints, Floats]:
    """Each row's pool of units, and the pools' signs: first the data's, and then random ones."""
    rng, unit = np.random.default_rng(seed), np.unique(units, return_inverse=True)[1]
    pool = rng.permutation(unit.max() + 1)[unit] % MAX_UNITS
    n_pools = pool.max() + 1
    signs = np.vstack([np.ones(n_pools), rng.choice([-1, 1], (N_FLIPS, n_pools))])
    return pool, signs.astype(np.float32)


def _combine(
    blocks: Iterator[tuple[str, int | None, Floats]], signs: Floats, n_modifiers: int
) -> Evidence:
    """Each block's Bayes factor under each row of signs, and their weighted means."""
    by_kind: dict[str, list[Floats]] = {kind: [] for kind in PRIOR}
    by_modifier = np.full((len(signs), n_modifiers), -np.inf)
    tails, tail_by_modifier = [], np.ones(n_modifiers)
    for kind, modifier, block in blocks:
        axes, lengths, _ = np.linalg.svd(block, full_matrices=False)
        k = int(np.sum(lengths > 1e-7 * lengths.max()))
        if k == 0 or k == len(axes):  # with a dimension for each unit, no flip changes anything
            continue
        squared_z, v = ((signs @ axes[:, :k].astype(np.float32)) ** 2).sum(axis=1), SIGNAL / k
        # Rounding keeps ties between flips, which single precision would break.
        log_factor = np.round(squared_z, 3).astype(float) * v / (2 + 2 * v) - k / 2 * np.log1p(v)
        by_kind[kind].append(log_factor)
        tails.append(chdtrc(k, float(squared_z[0])))
        if modifier is not None:
            by_modifier[:, modifier] = np.logaddexp(by_modifier[:, modifier], log_factor)
            tail_by_modifier[modifier] = min(tail_by_modifier[modifier], 2 * tails[-1])
    kinds = [
        logsumexp(log_factors, axis=0, b=PRIOR[kind] / len(log_factors))
        for kind, log_factors in by_kind.items()
        if log_factors
    ]
    overall = logsumexp(kinds, axis=0) if kinds else np.zeros(len(signs))
    tail = min(tails, default=1) * max(len(tails), 1)  # Bonferroni's
    return Evidence(overall, by_modifier, tail, tail_by_modifier)


def _skewness(terms: Floats) -> Floats:
    """The skewness of each column's sum, if its terms were independent with these sizes."""
    squares = terms**2
    return np.einsum("ij,ij->j", squares, terms) / np.maximum(squares.sum(axis=0) ** 1.5, 1e-300)


def _merge_small_levels(modifiers: Covariates, rows: Bools, fewest: float) -> Floats:
    """The modifiers' values, with levels of too few rows joined to the commonest.

    A small level with no events has residuals that agree, which would pass for a sure difference.
    """
    values = modifiers.values[:, rows]
    for column, codes in zip(modifiers.encoder.columns, values, strict=True):
        if column.kind == "category":
            level = np.nan_to_num(codes, nan=len(column.levels)).astype(np.int64)
            codes[np.bincount(level)[level] < fewest] = column.fill
    return values


def _blocks(
    encoder: Encoder, values: Floats, weights: Floats, scores: Callable[[Floats], Floats]
) -> Iterator[tuple[str, int | None, Floats]]:
    """Each block's kind, its modifier if it has just one, and its scores, (pools, functions)."""
    x = encoder.encode(values)
    modifier_of = np.array([feature.column for feature in encoder.features], dtype=np.int64)
    if len(x) == 0:
        return
    n_values = []
    for row in x:  # each feature becomes its centred rank, from -1 to 1
        position = np.unique(row, return_inverse=True)[1]
        shares = np.bincount(position, weights)
        row[:] = (2 * np.cumsum(shares) - shares - 1)[position]
        n_values.append(len(shares))
    lines = np.hstack([scores(row[:, None]) for row in x])
    for modifier in np.unique(modifier_of):
        features = np.flatnonzero(modifier_of == modifier)
        bends = [
            scores(np.polynomial.legendre.legvander(x[j], min(_DEGREE, n_values[j] - 1))[:, 2:])
            for j in features
            if n_values[j] > 2
        ]
        yield "line", modifier, lines[:, features]
        yield "curve", modifier, np.hstack([lines[:, features], *bends])
    yield "all lines", None, lines
    # The choice must not look at the outcomes, which the flips would not repeat.
    paired = np.sort(np.argsort(-(x**2 @ weights), kind="stable")[:MAX_PAIRED])
    for j, k in combinations(paired, 2):
        if modifier_of[j] != modifier_of[k]:
            yield "product", None, scores((x[j] * x[k])[:, None])
