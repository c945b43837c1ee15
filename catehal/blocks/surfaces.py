"""Regressions without their training rows, alone or pooled.

More blocks shrink the noise of a conditional effect but not its bias, since every block smooths in
much the same way. So each block's estimate is targeted first, which undoes its shrinkage, and a
part of its variance v is kept whole, for the terms that all the blocks are too small to find.
With s a block's share of the weight,

    estimate = Σ s (estimate_b + shift_b)
    noise    = Σ s² max(v_b, the variance between the blocks' targeted estimates)
    variance = noise + BIAS_SHARE Σ s v_b + (Σ s shift_b)²
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.average import averages, exponentiated, within_range
from catehal.effects.strata import Strata, floor_at, floor_between
from catehal.hal.inference.confidence import critical_value, interval_table, simultaneous_level
from catehal.hal.inference.intervals import Request
from catehal.inputs.encoder import Encoder
from catehal.inputs.study import Study
from catehal.pseudo_outcome.scales import link_of
from catehal.runtime.arrays import Floats, chunks
from catehal.runtime.parallel import one_thread

BIAS_SHARE = 0.25


@dataclass(frozen=True)
class Surface:
    """What one fit's default intervals need."""

    encoder: Encoder
    average: Any
    wide: Any  # the same, for contrasts
    strata: list[Strata]
    floor_scale: float
    dof: float
    n: int
    seed: int
    notices: list[str]

    def at(self, values: Floats) -> Floats:
        """The estimates, what targeting would add to them, their variances, and their floors."""
        x, found = self.encoder.to_unit_cube(values), np.empty((4, values.shape[1]))
        for rows in chunks(x.shape[1], self.average.width):
            found[0, rows], found[1, rows], root = self.average.at(x[:, rows])
            found[2, rows] = np.einsum("ij,ij->j", root, root)
        found[3] = self.floor_scale * floor_at(self.strata, values)
        return found

    def between(self, first: Floats, second: Floats) -> Floats:
        """The same for differences."""
        a, b = self.encoder.to_unit_cube(first), self.encoder.to_unit_cube(second)
        found = np.empty((4, a.shape[1]))
        for rows in chunks(a.shape[1], 2 * self.wide.width):
            here, there = self.wide.at(a[:, rows]), self.wide.at(b[:, rows])
            found[0, rows], found[1, rows], root = (u - v for u, v in zip(here, there, strict=True))
            found[2, rows] = np.einsum("ij,ij->j", root, root)
        found[3] = floor_between(self.strata, first, second)
        return found

    def band_level(self, values: Floats, level: float) -> float:
        x = self.encoder.to_unit_cube(values)
        parts = chunks(x.shape[1], self.average.width)
        return simultaneous_level((self.average.at(x[:, k])[2] for k in parts), level, self.seed)


def surface_of(
    analysis: Analysis,
    scale: str = "difference",
    positions: Sequence[int] | None = None,
    method: str = "regular",
) -> Surface:
    """A pair's effect or one arm's mean, given the modifiers or the covariates at `positions`."""
    study, floor_scale = analysis.study, 1.0
    if scale != "difference":
        if np.isinf(averages(analysis, scale=scale).means.std_error[0]):
            raise ValueError(
                "An arm has no events (or, for odds, nothing but events) in the rows of one fit, "
                "so nothing can be said of how a ratio varies. Use scale='difference'."
            )
        overall = np.average(analysis.scores.by_arm[:, analysis.arms], 0, study.weights)
        floor_scale = link_of(study, scale).slope(overall).max()
    fit = analysis.fit(scale, positions)
    with one_thread():
        average, wide = fit.average(method), fit.average(method, wide=True)
    return Surface(
        encoder=fit.encoder,
        average=average,
        wide=wide,
        strata=[analysis.strata[j] for j in positions or analysis.positions],
        floor_scale=floor_scale,
        dof=fit.dof,
        n=fit.sample.n,
        seed=fit.seed,
        notices=fit.notices,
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
        estimate, shift, std_error, thin = self._pool(lambda own, k: own.at(values[:, k]), index)
        if request.conservative:
            std_error = np.hypot(std_error, np.maximum(np.abs(shift), std_error / np.log(first.n)))
        if request.simultaneous and len(index) > 1:
            with one_thread():
                level = first.band_level(values, level)  # the blocks' correlations are alike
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
        return interval_table(found[0], found[2], critical, index, 2 * self.limit, **flags)

    @property
    def _dof(self) -> float:
        """A block's, since the allowance for bias is no better known than a block's variance."""
        return float(np.median([surface.dof for surface in self.surfaces]))

    def _pool(self, answer: Callable[[Surface, slice], Floats], index: Any) -> Floats:
        """The estimates, the shifts, the standard errors, and the largest floors."""
        pooled = np.empty((4, len(index)))
        with one_thread():
            for rows in chunks(len(index), len(self.surfaces)):
                found = np.array([answer(surface, rows) for surface in self.surfaces])
                pooled[:, rows] = _pooled(self.shares, *found.transpose(1, 0, 2))
        return pooled


def _pooled(
    shares: Floats, estimate: Floats, shift: Floats, variance: Floats, floor: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each array is (blocks, points)."""
    variance = np.maximum(variance, floor**2)
    if len(shares) == 1:
        return estimate[0], shift[0], np.sqrt(variance[0]), floor[0]
    targeted = estimate + shift
    noise = shares**2 @ np.maximum(variance, targeted.var(axis=0, ddof=1))
    total = noise + BIAS_SHARE * (shares @ variance) + (shares @ shift) ** 2
    return shares @ targeted, shares @ shift, np.sqrt(total), floor.max(axis=0)
