"""Effects that are a ratio of two weighted means, within groups of rows.

    estimate = Σ w numerator / Σ w denominator
    score    = Σ w (numerator - estimate * denominator), over a unit's rows
    variance = Σ score² / (1 - h) / (Σ w denominator)²

A unit is a cluster, or a row. Its leverage h is its share of Σ w denominator; with G equal units,
1 / (1 - h) is the familiar G / (G - 1).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from catehal.inputs.study import Study
from catehal.runtime.arrays import Floats, Ints

_NORMAL_FROM = 100  # independent rows; from here on t is within 1% of the normal


@dataclass(frozen=True)
class Ratios:
    estimate: Floats
    covariance: Floats  # NaN for a group that rests on a single unit
    dof: Floats

    @property
    def std_error(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))


def ratios(
    study: Study, numerator: Floats, denominator: Floats, reach: Floats, group: Ints | None = None
) -> Ratios:
    """`reach` is the size of the multiplier on each row's outcome within `numerator`."""
    group = np.zeros(study.n, dtype=np.int64) if group is None else group
    unit = np.arange(study.n) if study.clusters is None else study.clusters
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
            dof = np.minimum(dof, effective_units(by_cell(reach) ** 2))
    usable = np.bincount(of_cell, bottom > 0) > 1
    influence[~usable[of_cell]] = 0
    matrix = sparse.csr_array((influence, (of_cell, cells % n_units)), shape=(n_groups, n_units))
    covariance = np.where(np.outer(usable, usable), (matrix @ matrix.T).toarray(), np.nan)
    return Ratios(estimate, covariance, np.maximum(dof, 1))
