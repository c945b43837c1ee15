"""Means of the arms' scores in a target population, each by its efficient influence function.

A population weights each covariate profile by a tilt h of the propensity scores g. With t and c
the treated and the control arm, h is 1 for all, g_t for the treated (ATT), g_c for the controls,
and g_t g_c / (g_t + g_c) for the overlap population. Arm a's mean there is

    Σ w [h Γ_a + u Q_a] / Σ w [h + u]          u = Σ_k ∂h/∂g_k (1[A = k] - g_k)
"""

from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from catehal.analysis import Analysis
from catehal.effects.means import Means, means
from catehal.runtime.arrays import Floats, Ints

Target = Literal["all", "treated", "control", "overlap"]
TARGETS: tuple[str, ...] = get_args(Target)
_LEAST_PROPENSITY = 1e-8


def target_propensity(analysis: Analysis, target: str) -> Floats:
    """The propensity scores, automatically truncated only where this target divides by them.

    The ATT weights controls by g_t / g_c. Raising a tiny g_t would give weight to controls who are
    like none of the treated.
    """
    truncation, g = analysis.scores.truncation, analysis.scores.propensity
    if (
        target == "all"
        or not truncation.n_truncated
        or analysis.record["propensity_bounds"] != "auto"
    ):
        return g
    raw, (low, high) = np.maximum(truncation.untruncated, _LEAST_PROPENSITY), truncation.bounds.T
    free = {"treated": analysis.arms[1:], "control": analysis.arms[:1]}.get(target, analysis.arms)
    is_free = np.isin(np.arange(analysis.study.n_arms), free)
    g = np.where(is_free & (g == low), np.minimum(raw, low), g)
    return np.where(g == high, np.maximum(raw, high), g)


def tilt(analysis: Analysis, target: str, g: Floats) -> tuple[Floats, Any]:
    """h and u, for propensity scores g whose last axes are rows and arms."""
    if target == "all":
        return np.ones(g.shape[:-1]), 0.0
    c, t = (g[..., arm] for arm in analysis.arms)
    surplus_c, surplus_t = ((arm == analysis.study.A) - g[..., arm] for arm in analysis.arms)
    if target == "treated":
        return t, surplus_t
    if target == "control":
        return c, surplus_c
    both = np.maximum(t + c, 1e-150)
    return t * c / both, (c**2 * surplus_t + t**2 * surplus_c) / both**2


def combination(
    analysis: Analysis, slopes: dict[int, Any], target: str, group: Ints | None = None
) -> Means:
    """Σ_a slope_a × arm a's mean. A slope is one number, or one for each group."""
    study, scores = analysis.study, analysis.scores
    group = np.zeros(study.n, dtype=np.int64) if group is None else group
    g = target_propensity(analysis, target)
    h, u = tilt(analysis, target, g)
    numerator, reach, allowance = 0.0, 0.0, 0.0
    for arm, slope in slopes.items():
        by_row = np.broadcast_to(slope, group.max() + 1)[group]
        outcome, inverse = scores.outcome[..., arm], (arm == study.A) * h / g[..., arm]
        terms = (h + u) * outcome + inverse * (scores.stand_in - outcome)
        numerator += by_row * terms.mean(axis=0)
        reach += np.abs(by_row) * inverse.mean(axis=0)
        allowance += slope**2 * _extrapolation_variance(
            analysis, arm, target, group, g.mean(axis=0)
        )
    result = means(study, np.asarray(numerator), np.mean(h + u, axis=0), np.asarray(reach), group)
    return replace(result, allowance=result.allowance + allowance)


def _extrapolation_variance(
    analysis: Analysis, arm: int, target: str, group: Ints, g: Floats
) -> Floats:
    """What truncation hides of the variance of an arm's mean: σ² π² / max(m, 1).

    Truncated weights leave a share π of the population unrepresented, so that its mean is the
    outcome model's word. The arm's rows there are worth m, and σ² is the arm's residual variance.
    With no such row, the model is trusted to within one row's noise.
    """
    study, scores = analysis.study, analysis.scores
    raw, used = scores.truncation.untruncated, scores.chance[:, arm] * g[:, arm]
    used /= scores.propensity[..., arm].mean(axis=0)
    chance = raw[:, arm] * (1 if scores.observation is None else scores.observation.by_arm[:, arm])
    wanted = tilt(analysis, target, raw)[0]
    reached = tilt(analysis, target, g)[0] * chance / used
    left = study.weights * np.maximum(wanted - reached, 0)
    total = np.maximum(np.bincount(group, study.weights * wanted), 1e-300)
    as_if_weighted = np.bincount(group, left**2 / np.maximum(chance, 1e-100))
    rows = study.observed & (arm == study.A)
    residuals = study.Y[rows] - scores.outcome[:, rows, arm].mean(axis=0)
    noise = np.average(residuals**2, weights=study.weights[rows])
    return noise * np.minimum(as_if_weighted, np.bincount(group, left) ** 2) / total / total
