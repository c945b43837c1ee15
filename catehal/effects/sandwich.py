"""A cluster-robust covariance for least squares that stays honest with few or unequal clusters."""

import numpy as np

from catehal.effects.support import cluster_correlation
from catehal.runtime.arrays import Floats, Ints

_MANY_CLUSTERS = 2_000  # from here on, leverage is too small to matter


def clustered(
    X: Floats, residuals: Floats, weights: Floats, clusters: Ints, contrasts: Floats
) -> tuple[Floats, Floats]:
    """The CR2 variance of each of `contrasts` @ coef, and its degrees of freedom.

    With Z an orthonormal basis of √w X, a cluster's score is (I - Z_g' Z_g)^-½ Z_g' √w residuals.
    The degrees of freedom are the effective number of clusters behind each variance, less one,
    if residuals within a cluster are all equally correlated.
    """
    order = np.argsort(clusters, kind="stable")
    starts = np.flatnonzero(np.diff(clusters[order], prepend=-1))
    root = np.sqrt(weights[order])[:, None]
    Z, R = np.linalg.qr(X[order] * root)
    directions = np.linalg.solve(R.T, contrasts.T)
    scores = np.add.reduceat(Z * root * residuals[order, None], starts)
    if len(starts) < _MANY_CLUSTERS:
        for score, own in zip(scores, np.split(Z, starts[1:]), strict=True):
            leverage, axes = np.linalg.eigh(own.T @ own)
            score[:] = axes @ (score @ axes / np.sqrt(np.maximum(1 - leverage, 0.01)))
    reach, correlation = (Z * root) @ directions, cluster_correlation(residuals, clusters)
    shares = correlation * np.add.reduceat(reach, starts) ** 2
    shares += (1 - correlation) * np.add.reduceat(reach**2, starts)
    dof = shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0) - 1
    return ((scores @ directions) ** 2).sum(axis=0), np.maximum(dof, 1)
