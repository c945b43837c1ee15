"""The populations that an average can be for.

A population weights each covariate profile by a tilt h of the propensity scores g. With t and c
the treated and the control arm, h is 1 for all, g_t for the treated (ATT), g_c for the controls,
and g_t g_c / (g_t + g_c) for the overlap population. Since g is estimated, the efficient influence
function has a further term u. Arm a's mean in the population is

    Σ w [h Γ_a + u Q_a] / Σ w [h + u]          u = Σ_k ∂h/∂g_k (1[A = k] - g_k)
"""

from typing import Any, Literal, get_args

import numpy as np

from catehal.pseudo_outcome.truncation import Truncation
from catehal.runtime.arrays import Floats, Ints

Target = Literal["all", "treated", "control", "overlap"]
TARGETS: tuple[str, ...] = get_args(Target)
_LEAST_PROPENSITY = 1e-8


def freed_propensity(truncation: Truncation, pair: tuple[int, ...], target: str) -> Floats:
    """The propensity scores, truncated only where this target divides by them.

    The ATT weights controls by g_t / g_c. Raising a tiny g_t would give weight to controls who are
    like none of the treated.
    """
    g = truncation.propensity
    if target == "all" or not truncation.n_truncated:
        return g
    raw, (low, high) = np.maximum(truncation.untruncated, _LEAST_PROPENSITY), truncation.bounds.T
    free = {"treated": pair[1:], "control": pair[:1]}.get(target, pair)
    is_free = np.isin(np.arange(g.shape[-1]), free)
    g = np.where(is_free & (g == low), np.minimum(raw, low), g)
    return np.where(g == high, np.maximum(raw, high), g)


def tilt(A: Ints, pair: tuple[int, ...], target: str, g: Floats) -> tuple[Floats, Any]:
    """h and u, for propensity scores g whose last axes are rows and arms."""
    if target == "all":
        return np.ones(g.shape[:-1]), 0.0
    c = g[..., pair[0]]
    surplus_c = (pair[0] == A) - c
    if target == "control":
        return c, surplus_c
    t = g[..., pair[1]]
    surplus_t = (pair[1] == A) - t
    if target == "treated":
        return t, surplus_t
    both = np.maximum(t + c, 1e-150)
    return t * c / both, (c**2 * surplus_t + t**2 * surplus_c) / both**2
