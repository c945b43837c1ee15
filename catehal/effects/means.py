"""Estimates that are a ratio of two weighted means, within groups of rows.

    estimate = Σ w numerator / Σ w denominator
    score    = Σ w (numerator - estimate * denominator), over a unit's rows
    variance = Σ score² / (1 - h) / (Σ w denominator)²

A unit is a cluster, or a row. Its leverage h is its share of Σ w denominator; with G equal units,
1 / (1 - h) is the familiar G / (G - 1).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from catehal.inputs.study import Study
from catehal.runtime.arrays import Floats, Ints

_NORMAL_FROM = 100  # independent rows; from here on t is within 1% of the normal


@dataclass(frozen=True)
class Means:
    estimate: Floats
    influence: sparse.csr_array  # (estimates, units)
    allowance: Floats  # further variance, apart for each; NaN where there is no standard error
    dof: Floats

    @property
    def covariance(self) -> Floats:
        return (self.influence @ self.influence.T).toarray() + np.diag(self.allowance)

    @property
    def std_error(self) -> Floats:
        return np.sqrt(self.influence.multiply(self.influence).sum(axis=1) + self.allowance)

    def scaled(self, factor: Floats) -> "Means":
        """With each standard error multiplied by its factor."""
        influence = sparse.csr_array(self.influence.multiply(factor[:, None]))
        return replace(self, influence=influence, allowance=self.allowance * factor**2)

    def at_least(self, floor: Floats) -> "Means":
        """With no standard error below its floor."""
        shortfall = np.nan_to_num(np.maximum(floor**2 - self.std_error**2, 0))
        return replace(self, allowance=self.allowance + shortfall)

    def take(self, rows: Ints) -> "Means":
        influence = self.influence[rows]
        return Means(self.estimate[rows], influence, self.allowance[rows], self.dof[rows])


def joined(parts: Sequence[Means]) -> Means:
    """Estimates from the same rows, one after another, with their joint covariance."""
    return Means(
        np.concatenate([part.estimate for part in parts]),
        sparse.csr_array(sparse.vstack([part.influence for part in parts])),
        np.concatenate([part.allowance for part in parts]),
        np.concatenate([part.dof for part in parts]),
    )


def means(
    study: Study, numerator: Floats, denominator: Floats, reach: Floats, group: Ints | None = None
) -> Means:
    """`reach` is the size of the multiplier on each row's outcome within `numerator`."""
    group = np.zeros(study.n, dtype=np.int64) if group is None else group
    unit = study.units
    n_groups, n_units = group.max() + 1, unit.max() + 1
    cells, cell = np.unique(group * n_units + unit, return_inverse=True)
    of_cell = cells // n_units

    def by_cell(values: Floats) -> Floats:
        return np.bincount(cell, study.weights * values)

    def effective_units(sizes: Floats) -> Floats:
        return np.bincount(of_cell, sizes) ** 2 / np.bincount(of_cell, sizes**2)

    top, bottom = by_cell(numerator), by_cell(denominator)
    with np.errstate(invalid="ignore", divide="ignore"):
        totals = np.bincount(of_cell, bottom)
        estimate = np.bincount(of_cell, top) / totals
        leverage = bottom / totals[of_cell]
        influence = (top - estimate[of_cell] * bottom) / totals[of_cell] / np.sqrt(1 - leverage)
        dof = effective_units(bottom) - 1
        if study.clusters is None:
            dof[dof >= _NORMAL_FROM] = np.inf
        else:  # Satterthwaite: a few treated clusters can carry most of the variance
            dof = np.fmin(dof, effective_units(by_cell(reach) ** 2))
    usable = np.bincount(of_cell, bottom > 0) > 1
    influence[~usable[of_cell]] = 0
    matrix = sparse.csr_array((influence, (of_cell, cells % n_units)), shape=(n_groups, n_units))
    return Means(estimate, matrix, np.where(usable, 0.0, np.nan), np.maximum(dof, 1))


def equality_p_value(result: Means) -> float:
    """Wald's test that the estimates are equal, by Hotelling's T² in small samples."""
    result = result.take(np.flatnonzero(np.isfinite(result.std_error)))
    q, joint = len(result.estimate) - 1, result.covariance
    if q < 1:
        return np.nan
    contrasts = np.column_stack([-np.ones(q), np.eye(q)])
    differences, covariance = contrasts @ result.estimate, contrasts @ joint @ contrasts.T
    if np.linalg.matrix_rank(covariance, hermitian=True) < q:
        return np.nan  # more groups than the clusters can tell apart
    wald = differences @ np.linalg.solve(covariance, differences)
    if np.isinf(result.dof).all():
        return float(chdtrc(q, wald))
    dof = 1 / np.mean(1 / result.dof)
    # Groups that share no unit pool their degrees of freedom, as in Welch's analysis of variance.
    if np.count_nonzero(joint) == q + 1:
        welch = (q + 2) * (q + 1) * dof / (3 * q)
        return float(fdtrc(q, welch, wald / q / (1 + 2 * (q - 1) / (3 * welch))))
    left = max(dof - q + 1, 1.0)
    return float(fdtrc(q, left, wald / q * left / (left + q - 1)))
