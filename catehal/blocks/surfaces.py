"""Regressions without their training rows, alone or pooled.

More blocks shrink the noise of a conditional effect but not its bias, since every block smooths in
much the same way. So the blocks' targeted fits are pooled, which have the least shrinkage, and an
allowance for bias stays however many they are. With s a block's share of the weight, and v the
variance of its targeted fit,

    estimate = Σ s targeted
    noise    = Σ s² max(v, the variance between the blocks' targeted fits)
    variance = noise  +  BIAS_SHARE Σ s (1 - s) v  +  (Σ s (targeted - regular))²

The second part stands for what every block is too small to find, and the third for the shrinkage
that targeting may have left, or overdone. What no block's basis can form is not allowed for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.average import averages, exponentiated, within_range
from catehal.effects.conditional import warn_at_limit
from catehal.hal.inference.average import Average, Covariance, Estimator
from catehal.hal.inference.confidence import critical_value, interval_table, simultaneous_level
from catehal.hal.inference.intervals import Request
from catehal.inputs.encoder import Encoder
from catehal.inputs.study import Study
from catehal.pseudo_outcome.scales import link_of
from catehal.pseudo_outcome.strata import (
    LITTLE_INFORMATION,
    Strata,
    Stretches,
    floor_at,
    floor_between,
    information_at,
    scarcity_floor_at,
    stretches_of,
)
from catehal.runtime.arrays import Bools, Floats, chunks
from catehal.runtime.notices import Notice, Option, as_notice
from catehal.runtime.parallel import one_thread

BIAS_SHARE = 0.25  # a bias of half a block's standard error


@dataclass(frozen=True)
class Surface:
    """What one fit's default intervals need."""

    encoder: Encoder
    average: Average  # without its estimators, which hold the rows
    estimator: Estimator
    strata: list[Strata]
    stretches: list[Stretches] | None  # an earlier release's fit has none
    floor_scale: float
    dof: float
    n: int
    seed: int
    notices: list[Notice]

    def at(self, values: Floats) -> Floats:
        """The estimates, their standard errors, their shifts, and whether the data is thin."""
        found = np.empty((4, values.shape[1]))
        for rows, terms in self._terms(values):
            found[:3, rows] = self.estimator.at(terms)
        floor, (scarce, least) = floor_at(self.strata, values), self._scarcity(values)
        found[1] = np.maximum(found[1], self.floor_scale * np.maximum(floor, least))
        found[3] = scarce | (floor > 0)
        return found

    def between(self, first: Floats, second: Floats) -> Floats:
        """The same for differences."""
        found = np.empty((4, first.shape[1]))
        for (rows, here), (_, there) in zip(self._terms(first), self._terms(second), strict=True):
            found[:3, rows] = self.estimator.at(here - there)
        floor = floor_between(self.strata, first, second)
        (scarce_a, least_a), (scarce_b, least_b) = self._scarcity(first), self._scarcity(second)
        found[1] = np.maximum(found[1], np.maximum(floor, np.abs(least_a - least_b)))
        found[3] = scarce_a | scarce_b | (floor > 0)
        return found

    def band_level(self, values: Floats, level: float) -> float:
        loadings = (self.estimator.covariance.root @ terms for _, terms in self._terms(values))
        return simultaneous_level(loadings, level, self.seed)

    def _terms(self, values: Floats) -> Iterator[tuple[slice, Floats]]:
        x = self.encoder.to_unit_cube(values)
        for rows in chunks(x.shape[1], len(self.average.terms)):
            yield rows, self.average.terms_at(x[:, rows])

    def _scarcity(self, values: Floats) -> tuple[Bools, Floats]:
        """Whether an arm has little information near each row, and the least error there."""
        if self.stretches is None:
            return np.zeros(values.shape[1], dtype=bool), np.zeros(values.shape[1])
        indices = self.average.guides.imprecise_indices(self.encoder.to_unit_cube(values))
        nearby = self.strata, values, self.stretches, indices
        return information_at(*nearby) < LITTLE_INFORMATION, scarcity_floor_at(*nearby)


def surface_of(
    analysis: Analysis,
    scale: str = "difference",
    positions: Sequence[int] | None = None,
    method: str | None = None,
) -> Surface:
    """A pair's effect or one arm's mean, given the modifiers or the covariates at `positions`.

    With no `method` it is for pooling: the targeted fit, whose shift is from the regular one.
    """
    study, floor_scale = analysis.study, 1.0
    if scale != "difference":
        if np.isinf(averages(analysis, scale=scale).means.std_error[0]):
            raise ValueError(
                Notice(
                    "no_ratio_in_block",
                    "An arm has no events (or, for odds, nothing but events) in the rows of one "
                    "fit, so nothing can be said of how a ratio varies. Use {difference}.",
                    difference=Option("scale", "difference"),
                )
            )
        overall = np.average(analysis.scores.by_arm[:, analysis.arms], 0, study.weights)
        floor_scale = link_of(study, scale).slope(overall).max()
    fit, columns = analysis.fit(scale, positions), list(positions or analysis.positions)
    average, stretches = fit.average, None
    estimator = average.estimators[method or "targeted"]
    shift = estimator.shift if method else estimator.coef - average.estimators["regular"].coef
    with one_thread():
        covariance = Covariance(partial(np.asarray, estimator.covariance.root))
        if len(average.guides.slopes):
            x = fit.encoder.to_unit_cube(study.covariates.values[columns])
            indices = average.guides.imprecise_indices(x)
            stretches = [stretches_of(study, analysis.moment(), i) for i in indices]
    return Surface(
        encoder=fit.encoder,
        average=replace(average, estimators={}),
        estimator=Estimator(estimator.coef, shift, covariance),
        strata=[analysis.strata[j] for j in columns],
        stretches=stretches,
        floor_scale=floor_scale,
        dof=fit.dof,
        n=fit.sample.n,
        seed=fit.seed,
        notices=list(map(as_notice, fit.notices)),
    )


@dataclass(frozen=True)
class Regression:
    """An ordinary fit's one surface, or the blocks' surfaces with their shares."""

    surfaces: list[Surface]
    shares: Floats
    scale: str
    limit: float  # of a difference between arms
    bounds: tuple[float, float] | None  # of an arm's mean

    @classmethod
    def of(
        cls, surfaces: list[Surface], shares: Floats, study: Study, n_arms: int, scale: str
    ) -> "Regression":
        limit = study.effect_limit if scale == "difference" and n_arms == 2 else np.inf
        return cls(surfaces, shares, scale, limit, study.outcome_range if n_arms == 1 else None)

    def intervals(self, values: Floats, request: Request, index: Any) -> pd.DataFrame:
        first, level = self.surfaces[0], request.level
        estimate, std_error, shift, thin = self._pool(lambda own, k: own.at(values[:, k]), index)
        if request.conservative:
            std_error = np.hypot(std_error, np.maximum(np.abs(shift), std_error / np.log(first.n)))
        if request.simultaneous and len(index) > 1:
            with one_thread():
                level = first.band_level(values, level)  # the blocks' correlations are alike
        warn_at_limit(estimate, self.limit)
        flags = {"extrapolated": first.encoder.extrapolated(values), "thin_data": thin > 0}
        critical = critical_value(level, self._dof)
        table = interval_table(estimate, std_error, critical, index, self.limit, **flags)
        if self.scale != "difference":
            return exponentiated(table)
        return table if self.bounds is None else within_range(table, *self.bounds)

    def differences(self, first: Floats, second: Floats, level: float, index: Any) -> pd.DataFrame:
        found = self._pool(lambda own, k: own.between(first[:, k], second[:, k]), index)
        outside = self.surfaces[0].encoder.extrapolated(np.hstack([first, second]))
        flags = {"extrapolated": outside.reshape(2, -1).any(axis=0), "thin_data": found[3] > 0}
        critical = critical_value(level, self._dof)
        return interval_table(found[0], found[1], critical, index, 2 * self.limit, **flags)

    @property
    def _dof(self) -> float:
        """A block's, since the allowance for bias is no better known than a block's variance."""
        return float(np.median([surface.dof for surface in self.surfaces]))

    def _pool(self, answer: Callable[[Surface, slice], Floats], index: Any) -> Floats:
        """As `Surface.at`, for all the surfaces together."""
        pooled = np.empty((4, len(index)))
        with one_thread():
            for rows in chunks(len(index), len(self.surfaces)):
                found = np.array([answer(surface, rows) for surface in self.surfaces])
                pooled[:, rows] = _pooled(self.shares, *found.transpose(1, 0, 2))
        return pooled


def _pooled(
    shares: Floats, estimate: Floats, std_error: Floats, shift: Floats, thin: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The arrays after `shares` are (blocks, points)."""
    if len(shares) == 1:
        return estimate[0], std_error[0], shift[0], thin[0]
    noise = shares**2 @ np.maximum(std_error**2, estimate.var(axis=0, ddof=1))
    variance = noise + BIAS_SHARE * (shares * (1 - shares)) @ std_error**2 + (shares @ shift) ** 2
    return shares @ estimate, np.sqrt(variance), shares @ shift, thin.max(axis=0)
