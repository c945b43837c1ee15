"""An effect as a ratio of two means, of everyone or given the modifiers V:

    θ = E[N] / E[M]          θ(V) = E[N | V] / E[M | V]

For an average effect N is the difference of two arms' scores, and M is one. A design supplies N
and M for each row, and says where the noise in N comes from. No table or regression needs more.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from catehal.runtime.arrays import Bools, Floats


@dataclass(frozen=True)
class Ratio:
    """The least that a mean and its standard error need. Every array has a value for each row."""

    numerator: Floats
    denominator: Floats
    multiplier: Floats  # the size of the multiplier on the row's own outcome within the numerator


@dataclass(frozen=True)
class Unreached:
    """The part of the population for which a side's truncated weights do not stand in."""

    share: Floats  # of each row, in the numerator's units
    chance: Floats  # of being on the side, before truncation
    population: Floats  # the row's weight in the population, before truncation


@dataclass(frozen=True)
class Side:
    """One side of a comparison, such as the treated arm.

    The outcomes of its rows enter N with the multiplier `weight / chance`, and so add
    σ² weight² / chance to the variance of N given the covariates.
    """

    name: str  # for a message, as in "age > 80 has no treated row"
    rows: Bools  # those on this side whose outcome was observed
    weight: Floats
    chance: Floats  # of being among `rows`, given the covariates
    variance: Floats | None = None  # σ², where a model gives it, as it does for a risk
    unreached: Unreached | None = None


@dataclass(frozen=True)
class Observed:
    """The outcomes whose noise is in N."""

    values: Floats  # NaN where the outcome is unknown
    predicted: Floats  # by the cross-fitted model, for what the row was really given
    stand_in: Floats  # the values; where some are unknown, their stand-ins Y*
    ends: tuple[float, float] = (-np.inf, np.inf)  # no mean can lie outside these
    is_binary: bool = False
    is_stuck: Bools | None = None  # rows that show no noise, as a change of exactly zero does

    @cached_property
    def residuals(self) -> Floats:
        return self.values - self.predicted


@dataclass(frozen=True)
class Moment(Ratio):
    sides: tuple[Side, ...]
    observed: Observed
    prognosis: Floats  # the outcome that the covariates predict, which often modifies an effect
    is_trusted: Bools  # False where truncation leaves N leaning on the outcome model
    expected_denominator: Floats | None = None  # a model's E[M | W], only where M is a square
    risk: Floats | None = None  # where the effect is a difference of risks: their mean, in 0 to 1

    @property
    def is_mean(self) -> bool:
        """Whether M is one in every row."""
        return bool(np.all(self.denominator == 1))

    @property
    def noise_factors(self) -> Floats:
        """(n, sides): what each side adds to the variance of N, in units of σ²."""
        return np.column_stack([side.weight**2 / side.chance for side in self.sides])
