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

from dataclasses import dataclass, replace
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
class SurveyStrata:
    """The strata of some of a survey's units. The influence of every other unit is zero."""

    of_unit: Ints
    sizes: Ints  # each stratum's number of units, with those others
    dof: float  # the units less the strata, in the strata that have any weight

    def take(self, units: Ints | slice) -> "SurveyStrata":
        return replace(self, of_unit=self.of_unit[units])

    def sums(self, influence: Any) -> tuple[Any, Any]:
        """Σ n_s / (n_s - 1) z_u z_u', and each stratum's Σ z_u. Both add over sets of units."""
        n_units, sizes = len(self.of_unit), self.sizes[self.of_unit]
        membership = sparse.csr_array(
            (np.ones(n_units), (np.arange(n_units), self.of_unit)), (n_units, len(self.sizes))
        )
        factor = sizes / np.maximum(sizes - 1, 1)
        return (influence * factor) @ influence.T, influence @ membership

    def covariance(self, products: Any, totals: Any) -> Any:
        """The stratified covariance, from the `sums` of all the units."""
        centring = (self.sizes > 1) / np.maximum(self.sizes - 1, 1)
        return products - (totals * centring) @ totals.T


class CovarianceSum:
    """A covariance that is added up from the influences of one run of units after another."""

    def __init__(self, strata: SurveyStrata | None) -> None:
        self._strata, self._n_added = strata, 0
        self._products: Any = 0.0
        self._totals: Any = 0.0

    def add(self, influence: Floats) -> None:
        """Add the next units' influences, (estimates, units), to the sums."""
        if self._strata is None:
            self._products += (influence @ influence.T).astype(float, copy=False)
            return
        units = slice(self._n_added, self._n_added + influence.shape[1])
        products, totals = self._strata.take(units).sums(influence)
        self._products += products
        self._totals += totals
        self._n_added = units.stop

    @property
    def covariance(self) -> Floats:
        if self._strata is None:
            return self._products
        return self._strata.covariance(self._products, self._totals)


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

    @property
    def is_weighted(self) -> bool:
        return bool(np.ptp(self.weights[self.counted]))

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
    def survey(self) -> SurveyStrata | None:
        """The strata of all the units, if there are strata."""
        if self.strata is None:
            return None
        of_unit = np.zeros(self.n_units, dtype=np.int64)
        of_unit[self.units] = self.strata
        sizes, has_weight = np.bincount(of_unit), np.bincount(self.strata, self.weights) > 0
        return SurveyStrata(of_unit, sizes, max(float(np.sum(sizes[has_weight] - 1)), 1.0))

    @property
    def design_dof(self) -> float:
        """A survey's degrees of freedom, its units less its strata. Other samples set no limit."""
        return np.inf if self.survey is None else self.survey.dof

    def cells(self, group: Ints) -> Cells:
        if self.clusters is None:
            return Cells(self.units, group, self.units)
        codes, of_row = np.unique(group * self.n_units + self.clusters, return_inverse=True)
        return Cells(of_row, codes // self.n_units, codes % self.n_units)

    def inflated(self, influence: Floats, leverage: Floats) -> Floats:
        """Influences with their small-sample correction, which with strata `covariance` makes."""
        return influence / np.sqrt(1 - leverage) if self.strata is None else influence

    def covariance(self, influence: Any) -> Any:
        """Return the covariance of estimates with these influences, (estimates, units).

        It is sparse if they are.
        """
        if self.survey is None:
            return influence @ influence.T
        return self.survey.covariance(*self.survey.sums(influence))


def degrees_of_freedom(
    n_units: Floats, n_carrying: Floats, is_clustered: bool, design_dof: float
) -> Floats:
    """Return the degrees of freedom of an estimate with effectively `n_units` units behind it.

    A few treated clusters can carry most of the variance, so with clusters Satterthwaite's count
    of the units that carry it, `n_carrying`, is a limit too.
    """
    dof = n_units - 1
    dof = np.fmin(dof, n_carrying) if is_clustered else np.where(dof >= NORMAL_FROM, np.inf, dof)
    return np.maximum(np.minimum(dof, design_dof), 1)
