"""Hazards of each cause and of censoring, given the arm and the covariates.

The clock is cut into a few periods, and the Super Learner predicts who fails in each, from a row
for every person and period. That gives each person a relative hazard θ for each period. Then

    hazard(t | a, W) = θ(period of t | a, W) × baseline(t | a)

where the baseline makes each arm's expected failures at each step equal to those seen (Breslow).
With θ constant, this is Kaplan-Meier in each arm.
"""

from dataclasses import dataclass

import numpy as np

from catehal.inputs.covariates import Covariates
from catehal.inputs.study import Study
from catehal.nuisance.clock import Clock, Process
from catehal.nuisance.cross_fit import Fold
from catehal.nuisance.learner import Training
from catehal.nuisance.models import ArmModel, with_columns
from catehal.runtime.arrays import Floats, Ints

MAX_PERIODS = 4
PERIOD_FAILURES = 40  # the fewest that a period of its own is worth
FEWEST_FAILURES = 10  # with fewer, no covariate's effect can be learned
MAX_PEOPLE = 25_000  # that the learner sees; the baseline uses everyone


@dataclass(frozen=True)
class Hazard:
    relative: Floats  # (periods, arms, n)
    baseline: Floats  # (steps, arms)
    period: Ints  # of each step

    def at(self, step: int) -> Floats:
        """(arms, n): the chance of failing at this step, for those at risk."""
        return np.minimum(self.relative[self.period[step]] * self.baseline[step, :, None], 1)


@dataclass(frozen=True)
class Hazards:
    """All the hazards from one repeat of the cross-fitting."""

    causes: tuple[Hazard, ...]  # the event of interest first
    censoring: Hazard
    # With their sites' effects, if they have any. These saw the row's own outcome, so they serve
    # for its stand-in and never for Q.
    causes_in_sites: tuple[Hazard, ...] = ()

    def reordered(self, order: list[int]) -> "Hazards":
        """The same hazards, with the causes in this order."""
        in_sites = tuple(self.causes_in_sites[k] for k in order) if self.causes_in_sites else ()
        return Hazards(tuple(self.causes[k] for k in order), self.censoring, in_sites)


def first_and_any(causes: tuple[Hazard, ...], step: int) -> tuple[Floats, Floats]:
    """The hazards of the first cause and of any cause, scaled so that neither passes one."""
    first, *others = (hazard.at(step) for hazard in causes)
    if not others:
        return first, first
    of_any = sum(others, first)
    return first / np.maximum(of_any, 1), np.minimum(of_any, 1)


@dataclass(frozen=True)
class Timeline:
    """All that was fitted to the times, from which a score for any time and cause follows."""

    clock: Clock
    hazards: tuple[Hazards, ...]  # by repeat
    floor: Floats  # by arm: the least that the propensity times the chance of no censoring is


@dataclass(frozen=True)
class HazardModel:
    """The nuisance model of one process, to be cross-fitted."""

    role: str
    process: Process
    failures: Ints  # at each step
    period: Ints  # of each step

    @classmethod
    def of(cls, role: str, process: Process, n_steps: int, study: Study) -> "HazardModel":
        """The model, with periods that hold about equal numbers of failures."""
        failures = np.bincount(process.last[process.occurred & study.counted], minlength=n_steps)
        total = max(failures.sum(), 1)
        n_periods = int(np.clip(total // PERIOD_FAILURES, 1, MAX_PERIODS))
        before = np.minimum(np.cumsum(failures) - failures, total - 1)
        starts = np.where(failures > 0, before * n_periods // total, 0)
        period = np.unique(np.maximum.accumulate(starts), return_inverse=True)[1]
        return cls(role, process, failures, period)

    @property
    def n_periods(self) -> int:
        return int(self.period[-1]) + 1

    def __call__(self, fold: Fold) -> dict[str, Floats]:
        """The chance of failing within each period, (rows, arms, periods)."""
        study, people = fold.study, fold.train
        if self.failures.sum() < FEWEST_FAILURES:
            return {self.role: np.full((len(fold.test), study.n_arms, 1), 0.5)}
        if len(people) > MAX_PEOPLE:
            people = np.sort(np.random.default_rng(fold.seed).permutation(people)[:MAX_PEOPLE])
        exposure, failed = self._exposure(people)
        person, period = np.nonzero(exposure)
        rows, W = people[person], study.covariates.without_raw()
        weights = study.weights[rows] * exposure[person, period]
        X, y = self._in_period(W.take(rows), period), failed[person, period]
        training = Training(X, y, weights / weights.mean(), study.units[rows])
        model = ArmModel(fold, self.role, training, study.A[rows], binary=True)
        new = W.take(fold.test)
        chances = [model.by_arm(self._in_period(new, p)) for p in range(self.n_periods)]
        return {self.role: np.stack(chances, axis=2)}

    def _in_period(self, W: Covariates, period: Ints | int) -> Covariates:
        return with_columns(W, [np.equal(period, p) for p in range(1, self.n_periods)])

    def _exposure(self, rows: Ints) -> tuple[Floats, Ints]:
        """(rows, periods): the share of each period's risk that a row ran, and if it failed."""
        in_period = self.period[:, None] == np.arange(self.n_periods)
        passed = np.cumsum(in_period * self.failures[:, None], axis=0)
        shares = np.vstack([np.zeros(self.n_periods), passed / passed[-1]])
        last = self.process.last[rows]
        failed = in_period[last] & self.process.occurred[rows, None]
        return np.where(failed, 1.0, shares[last + 1]), failed.astype(np.int64)

    def hazard(self, study: Study, chances: Floats) -> Hazard:
        """The hazard at each step, from every row's cross-fitted `chances` in each period."""
        n_steps, process = len(self.period), self.process
        n_active = np.maximum(np.bincount(self.period, self.failures > 0), 1)
        chances = np.clip(chances, 1e-6, 1 - 1e-6)
        relative = np.ascontiguousarray(-np.expm1(np.log1p(-chances) / n_active).T)
        weighted = relative[:, study.A, np.arange(study.n)] * study.weights
        cell, shape = (process.last + 1) * study.n_arms + study.A, (n_steps + 1, study.n_arms)

        def by_step(values: Floats) -> Floats:
            return np.bincount(cell, values, shape[0] * shape[1]).reshape(shape)[1:]

        at_risk = np.array([np.cumsum(by_step(values)[::-1], axis=0)[::-1] for values in weighted])
        expected = at_risk[self.period, np.arange(n_steps)]
        baseline = by_step(study.weights * process.occurred) / np.maximum(expected, 1e-300)
        return Hazard(relative, baseline, self.period)
