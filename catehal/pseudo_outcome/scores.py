"""One doubly robust (AIPW) score for each arm, whose mean given the covariates is E[Y(a) | W]:

    Γ_a = Q(a, W) + 1[A = a] (Y* - Q(a, W)) / g_a(W)

Y* is the outcome, or its stand-in where outcomes are missing or censored.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from catehal.inputs.study import Study
from catehal.nuisance.hazards import Timeline
from catehal.pseudo_outcome.truncation import Truncation
from catehal.runtime.arrays import Floats, Ints


def aipw(predicted: Floats, inverse_chance: Floats, outcome: Floats) -> Floats:
    """The score, from Q, the weight 1[A = a] / g_a, and Y*."""
    return predicted + inverse_chance * (outcome - predicted)


@dataclass(frozen=True)
class Observation:
    """The chance that an outcome is seen, where some are not."""

    own: Floats  # (n,): in the row's own arm, before truncation; for survival, up to the horizon
    by_arm: Floats  # (n, arms): given W alone, as far as it bears on a score's variance
    floor: Floats  # (arms,): the least that the propensity score times this chance is taken to be


@dataclass(frozen=True)
class SurvivalCurves:
    """What a model of format version 3 has in place of a timeline."""

    times: Floats
    estimate: Floats  # (arms, times)
    covariance: Floats  # (arms, times, times)


@dataclass(frozen=True)
class Scores:
    """The cross-fitted quantities from which every effect is computed."""

    A: Ints
    outcome: Floats  # Q, (repeats, n, arms); site effects can take a risk outside 0 to 1
    truncation: Truncation
    stand_in: Floats  # Y*, (repeats, n)
    observation: Observation | None = None
    timeline: Timeline | None = None
    curves: SurvivalCurves | None = None

    @property
    def propensity(self) -> Floats:
        """g after truncation, (repeats, n, arms)."""
        return self.truncation.propensity

    @cached_property
    def by_arm(self) -> Floats:
        """Γ, (n, arms): the mean over the repeats."""
        in_arm = self.A[:, None] == np.arange(self.outcome.shape[2])
        return aipw(self.outcome, in_arm / self.propensity, self.stand_in[..., None]).mean(axis=0)

    @cached_property
    def chance(self) -> Floats:
        """(n, arms): the truncated chance, given W, of being in each arm and being observed."""
        propensity = self.propensity.mean(axis=0)
        if self.observation is None:
            return propensity
        floor = np.minimum(self.observation.floor, propensity)
        return np.maximum(propensity * self.observation.by_arm, floor)

    def outline(self) -> "Scores":
        """Return scores with the same arms and bounds, but no rows."""
        by_arm = np.zeros((1, 0, self.outcome.shape[2]))
        truncation = replace(self.truncation, propensity=by_arm, untruncated=by_arm[0])
        return Scores(np.zeros(0, dtype=np.int64), by_arm, truncation, np.zeros((1, 0)))

    def residuals(self, study: Study) -> Floats:
        """Return Y* - Q(A, W), averaged over the repeats."""
        return np.mean(self.stand_in - self.outcome[:, np.arange(study.n), study.A], axis=0)
