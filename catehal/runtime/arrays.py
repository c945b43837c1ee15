"""Names for the kinds of array that pass between layers, and a few common steps on them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
Split = tuple[Ints, Ints]  # training rows, held-out rows

CHUNK_CELLS = 2**18  # 2 MB of doubles: near the processor's cache, yet enough to feed BLAS


def chunks(n_rows: int, width: int, least: int = 256) -> Iterator[slice]:
    """Slices that cover `n_rows`, each small enough to hold `width` numbers for every row."""
    step = max(CHUNK_CELLS // max(width, 1), least)
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def gram_chunks(n_rows: int, width: int) -> Iterator[slice]:
    """Long enough that forming each one's Gram matrix outweighs adding it to the total."""
    return chunks(n_rows, width // 2, least=2 * width)


def inverse_root(gram: Floats, ridge: Floats) -> Floats:
    """Return the lower triangular R for which R'R is the inverse of gram + diag(ridge)."""
    penalised = gram.copy()
    penalised.flat[:: len(ridge) + 1] += ridge
    factor, failed = lapack.dpotrf(penalised.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The penalised Gram matrix is not positive definite.")
    return triangular_inverse(factor)


def triangular_inverse(lower: Floats) -> Floats:
    """Invert a lower triangle by halves, whose matrix products are quicker than LAPACK's routine.

    [A 0; C B]⁻¹ = [A⁻¹ 0; -B⁻¹ C A⁻¹  B⁻¹]
    """
    if len(lower) <= 64:
        return lapack.dtrtri(lower, lower=True)[0]
    half, inverse = len(lower) // 2, np.zeros(lower.shape, order="F")
    inverse[:half, :half] = first = triangular_inverse(lower[:half, :half])
    inverse[half:, half:] = second = triangular_inverse(lower[half:, half:])
    product = blas.dtrmm(1, first, lower[half:, :half], side=1, lower=True)
    inverse[half:, :half] = blas.dtrmm(-1, second, product, lower=True, overwrite_b=True)
    return inverse


def weighted_ranks(values: Floats, weights: Floats, shares: Floats) -> Ints:
    """Return, for each share, the row with the least value that has that much weight at or below
    it.
    """
    order = np.argsort(values, kind="stable")
    below = np.cumsum(weights[order])
    return order[np.searchsorted(below, np.asarray(shares) * below[-1])]


def effective_n(weights: Floats) -> float:
    """(Σ w)² / Σ w²: what rows with these weights are worth in rows of equal weight."""
    return float(weights.sum() ** 2 / (weights @ weights))
