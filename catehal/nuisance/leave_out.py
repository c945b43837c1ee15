"""How far a cluster moves its own predictions in a penalised regression, without a refit."""

import numpy as np

from catehal.runtime.arrays import Floats, Ints

_LEAST_OUTSIDE = 1e-9  # keeps the result finite for a cluster that alone decides a coefficient


def cluster_influence(
    whitened: Floats, scores: Floats, curvature: Floats, clusters: Ints | None
) -> Floats:
    """Each row's linear predictor, less what it would be if its cluster were left out.

    `whitened` is the model matrix, (terms, n), in the basis in which the penalised Hessian is the
    identity. `scores` and `curvature` are each row's first and second derivatives of its weighted
    loss, the first with its sign changed. With Z, s and the diagonal V those of one cluster, one
    Newton step from the full fit gives

        influence = Z' (I - Z V Z')⁻¹ Z s = (I - Z'Z V)⁻¹ Z'Z s

    of which the smaller system is solved.
    """
    one = 1 + _LEAST_OUTSIDE
    if clusters is None:
        lengths = np.einsum("ij,ij->j", whitened, whitened)
        return lengths * scores / np.maximum(one - lengths * curvature, _LEAST_OUTSIDE)
    size_of_row = np.bincount(clusters)[clusters]
    order, influence = np.argsort(clusters, kind="stable"), np.empty(len(scores))
    for size in np.unique(size_of_row):
        rows = order[size_of_row[order] == size].reshape(-1, size)  # a cluster in each line
        Zt, s, V = whitened.T[rows], scores[rows, None], curvature[rows][:, None]
        Z = Zt.transpose(0, 2, 1)
        if size < len(whitened):
            products = Zt @ Z
            moves = np.linalg.solve(one * np.eye(size) - products * V, products @ s)
        else:
            moves = Zt @ np.linalg.solve(one * np.eye(len(whitened)) - (Z * V) @ Zt, Z @ s)
        influence[rows] = moves[:, :, 0]
    return influence
