"""How the rows were sampled, and so how their influences on an estimate make its variance.

A *unit* is a cluster, or else a row. With z_u the sum of a unit's weighted influences, and h_u its
leverage, which for a mean is its share of the weight,

    covariance = Σ_u z_u z_u' / (1 - h_u)

With G equal units, 1 / (1 - h) is the familiar G / (G - 1). In a survey with strata, of n_s units
each, it is instead

    covariance = Σ_s n_s / (n_s - 1) Σ_{u in s} (z_u - z̄_s) (z_u - z̄_s)'

A stratum of one unit has no spread of its own. That unit is centred on the whole sample's mean,
which is zero, and this errs on the wide side. A unit stays in its stratum even where it has no
weight, or no row in the subgroup at hand.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from catehal.runtime.arrays import Bools, Floats, Ints

NORMAL_FROM = 100  # independent rows; from here on Student's t is within 1% of the normal


@dataclass(frozen=True)
class Cells:
    """A cell holds the rows that one unit has in one group."""

    of_row: Ints
    group: Ints
    unit: Ints


@dataclass(frozen=True)
class Sampling:
    weights: Floats  # mean one
    clusters: Ints | None = None  # codes from 0
    strata: Ints | None = None  # codes from 0; each cluster lies within one stratum

    @property
    def n(self) -> int:
        return len(self.weights)

    @cached_property
    def counted(self) -> Bools:
        return self.weights > 0

    @cached_property
    def units(self) -> Ints:
        """Each row's independent unit: its cluster, or else itself."""
        return np.arange(self.n) if self.clusters is None else self.clusters

    @cached_property
    def n_units(self) -> int:
        return int(self.units.max()) + 1

    @property
    def unit_noun(self) -> str:
        return "row" if self.clusters is None else "cluster"

    @cached_property
    def stratum_of_unit(self) -> Ints:
        stratum = np.zeros(self.n_units, dtype=np.int64)
        stratum[self.units] = 0 if self.strata is None else self.strata
        return stratum

    @property
    def design_dof(self) -> float:
        """A survey's degrees of freedom, its units less its strata. Other samples set no limit."""
        if self.strata is None:
            return np.inf
        return float(max(self.n_units - len(np.unique(self.strata)), 1))

    def cells(self, group: Ints) -> Cells:
        if self.clusters is None:
            return Cells(self.units, group, self.units)
        codes, of_row = np.unique(group * self.n_units + self.clusters, return_inverse=True)
        return Cells(of_row, codes // self.n_units, codes % self.n_units)

    def inflated(self, influence: Floats, leverage: Floats) -> Floats:
        """Influences with their small-sample correction, which with strata `covariance` makes."""
        return influence / np.sqrt(1 - leverage) if self.strata is None else influence

    def covariance(self, influence: Any) -> Any:
        """Of estimates with these influences, (estimates, units). It is sparse if they are."""
        if self.strata is None:
            return influence @ influence.T
        stratum = self.stratum_of_unit
        sizes = np.bincount(stratum)
        factor = np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), 1.0)
        totals = influence @ sparse.csr_array(
            (np.ones(len(stratum)), (np.arange(len(stratum)), stratum))
        )
        centring = (sizes > 1) / np.maximum(sizes - 1, 1)
        return (influence * factor[stratum]) @ influence.T - (totals * centring) @ totals.T


def degrees_of_freedom(
    n_units: Floats, n_carrying: Floats, is_clustered: bool, design_dof: float
) -> Floats:
    """Those of an estimate with effectively `n_units` units behind it.

    A few treated clusters can carry most of the variance, so with clusters Satterthwaite's count
    of the units that carry it, `n_carrying`, is a limit too.
    """
    dof = n_units - 1
    dof = np.fmin(dof, n_carrying) if is_clustered else np.where(dof >= NORMAL_FROM, np.inf, dof)
    return np.maximum(np.minimum(dof, design_dof), 1)
