"""The method again, as plainly as possible: formed matrices and one point at a time."""

from itertools import combinations, product
from math import factorial

import numpy as np


def paper_basis(X, order, degree):
    """A function for each subset and row, on the unit cube."""
    x = (X - X.min(axis=0)) / np.ptp(X, axis=0)
    subsets = (s for k in range(1, degree + 1) for s in combinations(range(x.shape[1]), k))

    def spline(values, knots):
        if order == 0:
            return (values >= knots).astype(float)
        return np.maximum(values - knots, 0) ** order / factorial(order)

    columns = [spline(x[:, s], row[list(s)]).prod(axis=1) for s, row in product(subsets, x)]
    return np.column_stack(columns)


def influence(model, k, X, y, new, refit=False, weights=None, clusters=None):
    """Fit k's estimates at `new`, and D / n for each unit, (units, points)."""
    w = np.ones(len(y)) if weights is None else weights / weights.mean()
    coef = model.coef_path_[k]
    keep = coef != 0
    phi, at = (
        np.column_stack([np.ones(len(rows)), model.basis_.transform(rows)[:, keep]])
        for rows in (X, new)
    )
    beta = np.append(model.intercept_path_[k], coef[keep])
    solver = np.linalg.pinv(phi * np.sqrt(w)[:, None]) * np.sqrt(w)
    if refit:
        beta = solver @ y
    D = (at @ solver).T * (y - phi @ beta)[:, None]
    if clusters is not None:
        D = np.array([D[clusters == c].sum(axis=0) for c in np.unique(clusters)])
    return at @ beta, D


def nine(model, X, y, new, weights=None, clusters=None):
    """By (selector, method): each point's step, estimate, standard error, Pn D and D / n."""
    steps = range(model.cv_index_, len(model.lambdas_))
    data = (X, y, new)
    lasso = {k: influence(model, k, *data, False, weights, clusters) for k in steps}
    n_units = len(lasso[steps[0]][1])
    factor = 1.0 if clusters is None else np.sqrt(n_units / (n_units - 1))
    se_cv = factor * np.linalg.norm(lasso[steps[0]][1], axis=0)
    ratio = np.array([np.abs(lasso[k][1].sum(axis=0)) / se_cv for k in steps])
    passes = ratio <= 1 / np.log(len(y))
    chosen = {
        "cv": [0] * len(new),
        "global": [passes.sum(axis=1).argmax()] * len(new),
        "local": np.where(passes.any(axis=0), passes.argmax(axis=0), ratio.argmin(axis=0)),
    }
    found = {}
    for selector, method in product(chosen, ("regular", "targeted", "relaxed")):
        rows = []
        for i, k in enumerate(steps[j] for j in chosen[selector]):
            relaxed = method == "relaxed"
            estimate, D = (
                influence(model, k, *data, True, weights, clusters) if relaxed else lasso[k]
            )
            shift, own = D[:, i].sum(), factor * D[:, i]
            value = estimate[i] + (method == "targeted") * shift
            rows.append((k, value, np.linalg.norm(own), shift, own))
        found[selector, method] = [np.array(column) for column in zip(*rows, strict=True)]
    return found


def aipw(A, Y, q0, q1, g):
    return q1 - q0 + A * (Y - q1) / g - (1 - A) * (Y - q0) / (1 - g)
