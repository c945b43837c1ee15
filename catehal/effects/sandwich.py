"""The linear summary of a ratio, with a variance that stays honest with few or unequal units.

The coefficients solve Σ w x (N - M x'β) = 0, which is least squares where M is one. With
B = Σ w M x x', a unit's influence is B⁻¹ Σ w x (N - M x'β), corrected for its leverage. For rows
that is HC3. For clusters it is CR2: with Z an orthonormal basis of √(w |M|) x, a cluster's score in
that basis is multiplied by (I - Z_g' Z_g)^-½. The degrees of freedom are then the effective number
of clusters behind each variance, less one, if a cluster's residuals are all equally correlated.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from catehal.inputs.sampling import Sampling
from catehal.pseudo_outcome.moment import Ratio
from catehal.pseudo_outcome.support import cluster_correlation, correlation_tally
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.tally import Blocks, Same

_MANY_CLUSTERS = 2_000  # from here on, leverage is too small to matter


@dataclass(frozen=True)
class Linear:
    """One block's part of the linear problem: its terms, its N and M, and its sampling."""

    X: Floats  # (n, terms)
    ratio: Ratio
    sampling: Sampling


@dataclass(frozen=True)
class _Solution:
    coef: Floats
    root: Floats  # R, with R'R = Σ w |M| x x'
    directions: Floats  # (terms, contrasts): from a score in the basis Z to its influences
    n_units: int


def linear_contrasts(blocks: Blocks[Linear], contrasts: Floats) -> tuple[Floats, Floats, Floats]:
    """The estimates `contrasts @ β`, their variances, and their degrees of freedom."""
    bread, gram, moments, n_units, design_dof = blocks.total(_normal_equations)
    coef, root = np.linalg.solve(bread, moments), np.linalg.cholesky(gram).T
    solution = _Solution(coef, root, root @ np.linalg.solve(bread, contrasts.T), n_units)
    variance, loads = blocks.total(partial(_sandwich, solution))
    dof = np.full(len(contrasts), design_dof.value)
    if loads is not None:
        products, sums, cross_sums = loads
        correlation = cluster_correlation(products)
        mix = np.array([correlation, 1 - correlation])
        dof = np.minimum(dof, (mix @ sums) ** 2 / np.einsum("i,ijk,j", mix, cross_sums, mix) - 1)
    return contrasts @ coef, variance, np.maximum(dof, 1)


def _normal_equations(block: Linear) -> tuple[Floats, Floats, Floats, int, Same[float]]:
    X, ratio, sampling = block.X, block.ratio, block.sampling
    weighted = X.T * sampling.weights
    return (
        (weighted * ratio.denominator) @ X,
        (weighted * np.abs(ratio.denominator)) @ X,
        weighted @ ratio.numerator,
        len(np.unique(sampling.units[sampling.counted])),
        Same(sampling.design_dof),
    )


def _sandwich(solution: _Solution, block: Linear) -> tuple[Floats, tuple[Floats, ...] | None]:
    """The variances; and with clusters, the sums behind the degrees of freedom."""
    ratio, sampling, clusters = block.ratio, block.sampling, block.sampling.clusters
    basis = np.linalg.solve(solution.root.T, block.X.T).T
    residuals = ratio.numerator - ratio.denominator * (block.X @ solution.coef)
    scores = _by_unit(basis * (sampling.weights * residuals)[:, None], sampling.units)
    if sampling.strata is None:
        Z = basis * np.sqrt(sampling.weights * np.abs(ratio.denominator))[:, None]
        if clusters is None:
            scores /= np.maximum(1 - (Z**2).sum(axis=1), 1e-6)[:, None]
        elif solution.n_units < _MANY_CLUSTERS:
            _correct_clusters(scores, Z, clusters)
    influence = (scores @ solution.directions).T
    variance = np.diag(sampling.covariance(influence))
    if clusters is None:
        return variance, None
    multiplier = (
        basis @ solution.directions * (sampling.weights * (ratio.denominator != 0))[:, None]
    )
    # A cluster's share of the variance if its residuals were all equal, and if independent.
    loads = np.array([_by_unit(multiplier, clusters) ** 2, _by_unit(multiplier**2, clusters)])
    products = correlation_tally(residuals[sampling.counted], sampling, sampling.counted)
    return variance, (products, loads.sum(axis=1), np.einsum("iuk,juk->ijk", loads, loads))


def _by_unit(values: Floats, units: Ints) -> Floats:
    return np.column_stack([np.bincount(units, column) for column in values.T])


def _correct_clusters(scores: Floats, Z: Floats, clusters: Ints) -> None:
    """Multiply each cluster's score by (I - Z_g' Z_g)^-½, in place."""
    order, ends = np.argsort(clusters, kind="stable"), np.cumsum(np.bincount(clusters))
    for score, Z_g in zip(scores, np.split(Z[order], ends[:-1]), strict=True):
        leverage, axes = np.linalg.eigh(Z_g.T @ Z_g)
        score[:] = axes @ (score @ axes / np.sqrt(np.maximum(1 - leverage, 0.01)))
