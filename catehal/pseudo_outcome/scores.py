"""Layer 2: doubly robust pseudo-outcomes, whose mean given the covariates is the effect."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from catehal.inputs.covariates import Covariates
from catehal.inputs.study import Study
from catehal.nuisance.penalised import PenalisedGLM
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import count, listed

_POOR_OVERLAP = 0.01  # the share of bounded rows from which a warning is due


@dataclass(frozen=True)
class Scores:
    """The cross-fitted quantities from which every effect is computed."""

    outcome: Floats  # (repeats, n, 2): control, treated
    propensity: Floats  # (repeats, n), within the bounds
    pseudo_outcome: Floats  # (n,), the mean over the repeats
    bounds: tuple[float, float]
    n_bounded: int  # rows whose propensity was moved to a bound, in any repeat

    def residuals(self, study: Study) -> Floats:
        """Y - Q(A, W)."""
        return study.Y - self.outcome[:, np.arange(study.n), study.A].mean(axis=0)


def aipw(A: Ints, Y: Floats, outcome: Floats, propensity: Floats) -> Floats:
    """(2A - 1) / g(A | W) * (Y - Q(A, W)) + Q(1, W) - Q(0, W), with Q `outcome`."""
    control, treated = outcome[..., 0], outcome[..., 1]
    correction = np.where(A, (Y - treated) / propensity, (control - Y) / (1 - propensity))
    return correction + treated - control


def resolve_bounds(bounds: Any, study: Study) -> tuple[float, float]:
    """By default [b, 1 - b] with b = 5 / (√n log n), and none for a known propensity."""
    if isinstance(bounds, str) and bounds == "auto":
        if study.known_propensity is not None:
            return 0.0, 1.0
        n = int(study.counted.sum())
        bound = 5 / (np.sqrt(n) * np.log(n))
        # The bound must not reach the share treated itself, as it would with a small arm.
        share = np.average(study.A, weights=study.weights)
        return float(min(bound, share / 2)), float(1 - min(bound, (1 - share) / 2))
    try:
        low, high = (float(bound) for bound in bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high <= 1:
        raise ValueError(
            f"propensity_bounds={bounds!r} must be 'auto' or a pair (low, high) with "
            "0 <= low < high <= 1, such as (0.02, 0.98)."
        )
    return low, high


def make_scores(
    study: Study, outcome: Floats, propensity: Floats, bounds: tuple[float, float]
) -> Scores:
    bounded = np.clip(propensity, *bounds)
    certain = ((bounded <= 0) | (bounded >= 1)).any(axis=0)
    if certain.any():
        raise ValueError(
            f"The estimated propensity is 0 or 1 in {count(certain.sum(), 'row')}, and "
            f"propensity_bounds={bounds} allows it. Use 'auto', or bounds inside (0, 1)."
        )
    n_bounded = int((bounded != propensity).any(axis=0)[study.counted].sum())
    pseudo_outcome = aipw(study.A, study.Y, outcome, bounded).mean(axis=0)
    return Scores(outcome, bounded, pseudo_outcome, bounds, n_bounded)


def overlap_notices(study: Study, scores: Scores, one_armed: list[str]) -> list[str]:
    """`one_armed` describes the subgroups in which an arm is absent."""
    low, high = scores.bounds
    propensity = scores.propensity.mean(axis=0)[study.counted]
    n = len(propensity)
    share = np.average(study.A, weights=study.weights)
    odds_ratio = propensity / (1 - propensity) * (1 - share) / share
    n_extreme = int(((odds_ratio < 1 / 50) | (odds_ratio > 50)).sum())
    if scores.n_bounded:
        found = (
            f"the propensity of {count(scores.n_bounded, 'row')} of {n:,} "
            f"({scores.n_bounded / n:.1%}) was bounded to [{low:.3g}, {high:.3g}]"
        )
    else:
        found = f"{count(n_extreme, 'row')} of {n:,} had almost no chance of one arm"
    findings = [found] * (max(scores.n_bounded, n_extreme) >= _POOR_OVERLAP * n) + one_armed
    if not findings:
        return []
    return [
        f"Poor overlap: {listed(findings, most=4, quote=False)}. "
        "Effects for such people lean on the outcome model and may be "
        "biased. Look at the overlap in the diagnostics; restrict the study to people who could "
        "get either arm, or report the average effect in the overlap population."
    ]


def precision_weights(study: Study, scores: Scores, modifiers: Covariates, seed: int) -> Floats:
    """1 / E[1 / (g (1 - g)) | modifiers], the pseudo-outcome's precision up to a constant.

    Weights that depended on more than the modifiers would change what is estimated. So unless g
    is a function of the modifiers, its log variance factor is smoothed on them.
    """
    propensity = scores.propensity.mean(axis=0)
    precision = propensity * (1 - propensity)
    all_columns = len(modifiers.values) == len(study.covariates.values)
    if np.ptp(precision) == 0 or (all_columns and study.known_propensity is None):
        return precision
    X, rows = modifiers.view("matrix"), study.counted
    smoother = PenalisedGLM("splines", random_state=seed)
    smoother.fit(X[rows], np.log(precision[rows]), study.weights[rows])
    return np.clip(np.exp(smoother.predict(X)), precision.min(), precision.max())
