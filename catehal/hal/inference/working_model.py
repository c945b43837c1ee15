"""A fit's working model: least squares on the basis functions φ that the lasso kept.

With weights w and G = Pn w φφ', the estimate at x has the influence function

    D_i = φ(x)' G^-1 φ(X_i) w_i (Y_i - φ(X_i)' coef)

Each model is reduced once to `shift`, for which Pn D = φ(x)' shift, and to a covariance matrix,
for which se² = Pn D² / n = φ(x)' covariance φ(x). No point then needs the rows again.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from operator import call

import numpy as np
from scipy.linalg import lapack, qr

from catehal.hal.basis.functions import Basis
from catehal.hal.basis.hats import Hats
from catehal.hal.sample import Sample
from catehal.inputs.sampling import CovarianceSum
from catehal.runtime.arrays import Floats, Ints, gram_chunks, triangular_inverse
from catehal.runtime.parallel import checkpoint, in_order

_RANK_TOLERANCE = 1e-13
_MANY_ROWS, _MILD, _BAND = 20_000, 1e4, 96  # see `_whitening`
_TERMS_PER_CORNER = 5  # with more than this, sums over `hats` are quicker than a matrix product
_MAX_LEVERAGE = 0.9  # a row that is fitted exactly must not divide by zero


@dataclass(frozen=True)
class WorkingModel:
    columns: Ints  # among the terms; the constant is first
    coef: Floats
    shift: Floats  # least squares, less `coef`
    whitener: Floats  # (rank, columns): whitener' whitener inverts G


def moments(sample: Sample, terms: Basis, coefs: Floats) -> tuple[Floats, Floats, Floats]:
    """An origin; and with φ about it, Pn w φφ', and Pn w φ (Y - φ' coef) for each `coefs`."""
    origin = sample.blocks.first(partial(_origin, terms))
    return origin, *sample.blocks.total(partial(_moments, terms, coefs, origin, sample.n))


def _origin(terms: Basis, block: Sample) -> Floats:
    """Sums about a point near the mean lose fewer digits."""
    origin = terms.evaluate(block.x[:, :: max(block.n // 500, 1)].copy()).mean(axis=1)
    origin[0] = 0
    return origin


def _moments(
    terms: Basis, coefs: Floats, origin: Floats, n: int, block: Sample
) -> tuple[Floats, Floats]:
    if hats := _hats(terms, block):
        return _moments_by_hats(hats, coefs, origin, n, block)

    def of_chunk(rows: slice) -> tuple[Floats, Floats]:
        values, roots = terms.evaluate(block.x[:, rows]), np.sqrt(block.weights[rows] / n)
        residuals = block.y[rows] - coefs @ values
        values -= origin[:, None]
        values *= roots
        return values @ values.T, (residuals * roots) @ values.T

    gram, scores = np.zeros((len(terms),) * 2), np.zeros(coefs.shape)
    for chunk_gram, chunk_scores in in_order(of_chunk, gram_chunks(block.n, len(terms))):
        checkpoint()
        gram += chunk_gram
        scores += chunk_scores
    return gram, scores


def _hats(terms: Basis, block: Sample) -> Hats | None:
    return Hats.of(terms, block.n, most_corners=len(terms) / _TERMS_PER_CORNER)


def _moments_by_hats(
    hats: Hats, coefs: Floats, origin: Floats, n: int, block: Sample
) -> tuple[Floats, Floats]:
    gram, scores = np.zeros((len(origin),) * 2), np.zeros(coefs.shape)
    for rows, values in hats.less(origin).within(block.x):
        weights = block.weights[rows] / n
        gram += values.gram(weights)
        for coef, score in zip(coefs, scores, strict=True):
            residuals = block.y[rows] - values.combine(coef) - coef @ origin
            score += values.correlate(weights * residuals)
    return gram, scores


def working_models(
    sample: Sample, terms: Basis, coefs: Floats, always: Ints | int = 0
) -> list[WorkingModel]:
    """A model for each row of `coefs`, on its non-zero terms and those that are `always` in."""
    origin, gram, scores = moments(sample, terms, coefs)
    models = []
    for coef, score in zip(coefs, scores, strict=True):
        columns = np.union1d(np.flatnonzero(coef), always)
        whitener = whitener_of(gram[np.ix_(columns, columns)])
        whitened_score = whitener @ score[columns]
        whitener[:, 0] -= whitener @ origin[columns]
        models.append(WorkingModel(columns, coef[columns], whitened_score @ whitener, whitener))
    return models


def whitener_of(gram: Floats) -> Floats:
    """Return a matrix R with R G R' = I for the Gram matrix G.

    It comes from a pivoted Cholesky factor, which leaves out terms that the others span.
    """
    lengths = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    factor, pivots, rank, _ = lapack.dpstrf(
        gram / np.outer(lengths, lengths), tol=_RANK_TOLERANCE, lower=True
    )
    whitener = np.zeros((rank, len(gram)))
    whitener[:, pivots[:rank] - 1] = triangular_inverse(np.tril(factor[:rank, :rank]))
    return whitener / lengths


def unit_scores(
    sample: Sample,
    terms: Basis,
    models: list[WorkingModel],
    refit: bool,
    leverage: bool,
    n: int = 0,
    unit: float = 1.0,
) -> Iterator[Iterator[Floats]]:
    """Yield, by chunk and model, what each row or cluster adds to the estimate, (rank, units).

    A unit's D / n at x is (whitener @ φ(x))' times its column. With `refit`, residuals are those
    of least squares. With `leverage`, a unit's score is divided by √(1 - h), where h is the
    share of the information along that score which the unit itself supplies: HC2, for one row.
    Without it, clusters get the usual factor √(G / (G - 1)), unless their strata give one.
    If the sample is one block of several, `n` counts the rows of them all. The scores are given
    as multiples of `unit`.
    """
    whitenings = [_whitening(model.whitener, sample.n) for model in models]

    def tasks() -> Iterator[Callable[[], Floats]]:
        for rows, starts in whole_clusters(sample, len(terms)):
            checkpoint()
            values = terms.evaluate(sample.x[:, rows])
            yield from (partial(scores, k, rows, values, starts) for k in range(len(models)))

    def scores(k: int, rows: slice, values: Floats, starts: Ints | None) -> Floats:
        model, weights = models[k], sample.weights[rows] / (n or sample.n)
        used = values if len(model.columns) == len(values) else values[model.columns]
        residuals = (sample.y[rows] - (model.coef + refit * model.shift) @ used) / unit
        whitened = whitenings[k](used)
        if starts is None:
            h = weights * np.einsum("ij,ij->j", whitened, whitened) if leverage else 0.0
            factors = weights * residuals / np.sqrt(1 - np.minimum(h, _MAX_LEVERAGE))
            whitened *= factors.astype(whitened.dtype)
            return whitened
        sums = np.add.reduceat(whitened * (weights * residuals), starts, axis=1)
        if not leverage:
            return sums / np.sqrt(1 - 1 / sample.n_units) if sample.survey is None else sums
        spread = np.repeat(sums, np.diff(starts, append=len(weights)), axis=1)
        along = np.add.reduceat(weights * np.einsum("ij,ij->j", whitened, spread) ** 2, starts)
        h = along / np.maximum((sums**2).sum(axis=0), 1e-300)
        return sums / np.sqrt(1 - np.minimum(h, _MAX_LEVERAGE))

    every = in_order(call, tasks())
    for first in every:  # the caller reads each chunk to its end
        yield chain([first], islice(every, len(models) - 1))


def _whitening(whitener: Floats, n: int) -> Callable[[Floats], Floats]:
    """Return the product with `whitener`, which skips the leading zeros of each band of its rows.

    With many rows the result is in single precision, which halves the time. That keeps three digits
    or more in the whitener's mild rows; the others are worked out in double precision first.
    """
    kind = np.float32 if n >= _MANY_ROWS else np.float64
    is_mild = np.abs(whitener).sum(axis=1) <= _MILD
    bands: list[tuple[Ints, int, Floats]] = []
    for rows, precision in (np.flatnonzero(is_mild), kind), (np.flatnonzero(~is_mild), np.float64):
        for start in range(0, len(rows), _BAND):
            band = rows[start : start + _BAND]
            first = int(whitener[band].any(axis=0).argmax())
            bands.append((band, first, whitener[band, first:].astype(precision)))

    def times(values: Floats) -> Floats:
        short = values.astype(kind, copy=False)
        product = np.empty((len(whitener), values.shape[1]), kind)
        for band, first, part in bands:
            product[band] = part @ (short if part.dtype == kind else values)[first:]
        return product

    return times


def whole_clusters(sample: Sample, width: int) -> Iterator[tuple[slice, Ints | None]]:
    """Chunks of rows that cut no cluster, each with the positions at which its clusters start."""
    clusters, start = sample.clusters, 0
    for rows in gram_chunks(sample.n, width):
        if clusters is None:
            yield rows, None
        elif rows.stop > start:
            stop = int(np.searchsorted(clusters, clusters[rows.stop - 1], side="right"))
            yield slice(start, stop), np.flatnonzero(np.diff(clusters[start:stop], prepend=-1))
            start = stop


def covariance_roots(
    sample: Sample, terms: Basis, models: list[WorkingModel], refit: bool, leverage: bool
) -> list[Floats]:
    """Return, for each model, R with R' R its sandwich covariance, so that se = |R φ(x)|."""
    meats = sample.blocks.total(partial(_meats, terms, models, refit, leverage, sample.n))
    return [root_of(meat) @ model.whitener for meat, model in zip(meats, models, strict=True)]


def sandwiches(
    sample: Sample, terms: Basis, models: list[WorkingModel], refit: bool, leverage: bool
) -> list[Floats]:
    """Return, for each model, its sandwich covariance itself, which costs much less than a root."""
    if sample.n >= _MANY_ROWS:  # any rotation of a whitener is one too, and a triangle is quickest
        models = [replace(each, whitener=qr(each.whitener, mode="r")[0]) for each in models]
    meats = sample.blocks.total(partial(_meats, terms, models, refit, leverage, sample.n))
    return [
        each.whitener.T @ meat @ each.whitener for meat, each in zip(meats, models, strict=True)
    ]


def _meats(
    terms: Basis, models: list[WorkingModel], refit: bool, leverage: bool, n: int, block: Sample
) -> list[Floats]:
    is_by_row = block.clusters is None and block.survey is None
    by_hats = [_hats(terms.take(each.columns), block) if is_by_row else None for each in models]
    others = [model for model, hats in zip(models, by_hats, strict=True) if hats is None]
    sums = [CovarianceSum(block.survey) for _ in others]
    unit = (np.ptp(block.y) or 1.0) / n  # keeps the squares within single precision's range
    for chunk in unit_scores(block, terms, others, refit, leverage, n, unit) if others else []:
        for total, scores in zip(sums, chunk, strict=True):
            total.add(scores)
    meats = (total.covariance * unit**2 for total in sums)
    return [
        next(meats) if hats is None else _meat_by_hats(hats, model, refit, leverage, n, block)
        for model, hats in zip(models, by_hats, strict=True)
    ]


def _meat_by_hats(
    hats: Hats, model: WorkingModel, refit: bool, leverage: bool, n: int, block: Sample
) -> Floats:
    """The sum of squares of `unit_scores`, where each row is a unit."""
    inverse, meat = model.whitener.T @ model.whitener, np.zeros((len(model.columns),) * 2)
    for rows, values in hats.within(block.x):
        weights = block.weights[rows] / n
        residuals = block.y[rows] - values.combine(model.coef + refit * model.shift)
        h = weights * values.quadratic(inverse) if leverage else 0.0
        meat += values.gram((weights * residuals) ** 2 / (1 - np.minimum(h, _MAX_LEVERAGE)))
    return model.whitener @ meat @ model.whitener.T


def root_of(covariance: Floats) -> Floats:
    """R with R' R = covariance. Unlike eigenvectors, it moves little when the matrix does."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def scaled_root_of(covariance: Floats) -> Floats:
    """An R with R' R = covariance, which is as precise for a small variance as for a large one."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(scale > 0, scale, 1)
    correlation = covariance / np.outer(unit, unit)
    factor, failed = lapack.dpotrf(correlation + _RANK_TOLERANCE * np.eye(len(unit)))
    return (root_of(correlation) if failed else factor) * scale
