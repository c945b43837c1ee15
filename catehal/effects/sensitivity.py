"""Bounds on an average effect under an unmeasured confounder of stated strength.

They are those of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short". With h and
u as in `populations`, and t and c the treated and the control arm,

    α  = h (1[A = t] / g_t - 1[A = c] / g_c) / mean(h + u)
    ν² = mean[2 (h + u) h (1 / g_t + 1 / g_c) / mean(h + u)² - α²]
    σ² = mean[1[A is t or c] (Y* - Q(A, W))²]

    |bias| ≤ σ ν √(outcome_r2 × treatment_r2 / (1 - treatment_r2))

`outcome_r2` is the share of σ² that the confounder would explain. `treatment_r2` is its share of
the variance that α would have if the confounder were in the propensity score.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from catehal.analysis import Analysis
from catehal.designs.arms import as_arms
from catehal.effects.average import averages
from catehal.effects.means import overall_means
from catehal.hal.inference.confidence import critical_value
from catehal.inputs.options import bad_option
from catehal.inputs.study import Study
from catehal.pseudo_outcome.moment import Ratio
from catehal.pseudo_outcome.populations import tilt
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import Notice, Option


def why_not(study: Study) -> Notice | None:
    """Why the bounds do not apply to this design, if they do not."""
    if study.known_propensity is None:
        return None
    return Notice(
        "nothing_to_bound",
        "The propensity score was given as known, as in a randomised trial, so no unmeasured "
        "confounder can have affected treatment and there is nothing to bound. If it was in "
        "fact estimated, refit without {propensity}.",
        propensity=Option("propensity"),
    )


def check_r2(name: str, value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 <= float(value) < 1:
        raise bad_option(
            name,
            value,
            "must be a share of variance: at least 0 and below 1, such as 0.03 for 3%.",
        )
    return float(value)


def strength_of(outcome_r2: Any, treatment_r2: Any) -> Any:
    """The largest bias, in units of σ ν."""
    return np.sqrt(outcome_r2 * treatment_r2 / (1 - treatment_r2))


@dataclass(frozen=True)
class Variances:
    outcome: float  # σ²
    representer: float  # ν²
    influence: Floats  # on log(σ² ν²), by row


def squared_residuals(pair: Analysis) -> Floats:
    """Return each row's part in σ², which is zero outside the pair's arms."""
    study, scores = pair.study, pair.scores
    residuals = scores.stand_in - scores.outcome[:, np.arange(study.n), study.A]
    return np.where(np.isin(study.A, pair.arms), np.mean(residuals**2, axis=0), 0)


def variances(pair: Analysis, target: str) -> Variances:
    study, g = pair.study, as_arms(pair.design).propensity_for(pair.arms, target)
    (h, u), shares = tilt(study.A, pair.arms, target, g), study.weights / study.weights.sum()
    in_arm = [arm == study.A for arm in pair.arms]
    inverse = [1 / g[..., arm] for arm in pair.arms]
    alpha = h * (in_arm[1] * inverse[1] - in_arm[0] * inverse[0])
    debiased = np.mean(2 * (h + u) * h * (inverse[0] + inverse[1]) - alpha**2, axis=0)
    squares, size = squared_residuals(pair), np.mean(h + u, axis=0)
    outcome, unscaled, total = shares @ squares, shares @ debiased, shares @ size
    if unscaled <= 0:
        raise ValueError(
            Notice(
                "negative_variance",
                "The sensitivity bounds cannot be estimated: some rows got an arm that their "
                "propensity score made so unlikely that the estimated variance of the inverse "
                "probability weights is negative. Check the overlap and the propensity learner in "
                "the diagnostics, or use {target}.",
                target=Option("target", "overlap"),
            )
        )
    influence = squares / (outcome or 1.0) + debiased / unscaled - 2 * size / total
    return Variances(float(outcome), float(unscaled / total**2), influence)


@dataclass(frozen=True)
class Bounds:
    """A pair's average effect, and how far a confounder of any strength could move it."""

    estimate: float
    scale: float  # σ ν
    covariance: Floats  # of the two
    critical: float  # one-sided
    limit: float  # the largest possible effect

    def bound(self, strength: Any, side: int) -> Any:
        """The lower bound if `side` is -1, and the upper if it is 1."""
        return self.estimate + side * strength * self.scale

    def confidence_limit(self, strength: Any, side: int) -> Any:
        (of_estimate, both), (_, of_scale) = self.covariance
        variance = of_estimate + 2 * side * strength * both + strength**2 * of_scale
        return self.bound(strength, side) + side * self.critical * np.sqrt(variance)

    @property
    def towards_zero(self) -> int:
        return -1 if self.estimate > 0 else 1

    def table(self, outcome_r2: Floats, treatment_r2: Floats, index: pd.Index) -> pd.DataFrame:
        """A confounder that explains all the variation in treatment leaves the effect unbounded."""
        finite = treatment_r2 < 1
        strength = strength_of(outcome_r2, np.where(finite, treatment_r2, 0))
        columns = {
            "estimate": np.full(len(index), self.estimate),
            "lower_bound": np.where(finite, self.bound(strength, -1), -np.inf),
            "upper_bound": np.where(finite, self.bound(strength, 1), np.inf),
            "lower": np.where(finite, self.confidence_limit(strength, -1), -np.inf),
            "upper": np.where(finite, self.confidence_limit(strength, 1), np.inf),
        }
        return pd.DataFrame(columns, index=index).clip(-self.limit, self.limit)

    @property
    def robustness_value(self) -> float:
        """The value of both R² at which a bound reaches zero."""
        return _equal_r2(abs(self.estimate) / self.scale) if self.scale else 1.0

    @property
    def robustness_value_of_interval(self) -> float:
        """The value of both R² at which a bound's confidence limit reaches zero."""
        side = self.towards_zero

        def passed(strength: float) -> float:
            return side * self.confidence_limit(strength, side)

        if not passed(0) < 0:
            return 0.0
        if self.scale == 0 or self.critical <= 0:
            return self.robustness_value
        return _equal_r2(brentq(passed, 0, abs(self.estimate) / self.scale))


def _equal_r2(strength: float) -> float:
    """The root of r² / (1 - r) = f², which is (√(f⁴ + 4f²) - f²) / 2, without its cancellation."""
    return float(2 * strength / (np.hypot(strength, 2) + strength))


def estimate_bounds(pair: Analysis, target: str, level: float) -> Bounds:
    study, effect, parts = pair.study, averages(pair, target).means, variances(pair, target)
    scale, ones = np.sqrt(parts.outcome * parts.representer), np.ones(study.n)
    of_scale = Ratio(scale / 2 * parts.influence, ones, ones)
    both = overall_means([pair.moment(target), of_scale], study.sampling).covariance
    both[0, 0] = effect.covariance[0, 0]  # with its allowances
    critical = critical_value(2 * level - 1, effect.dof[0])  # one-sided
    estimate = float(effect.estimate[0])
    return Bounds(estimate, float(scale), both, float(critical), study.effect_limit)
