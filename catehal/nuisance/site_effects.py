"""Site effects for an outcome model that never saw the sites.

First the predictions lose what the sites confounded: their residuals are regressed, within sites,
on the arm, the prediction and the covariates that differ between sites. Then each row gains the
mean of what is left in the other rows of its site.
"""

import numpy as np
from scipy.special import fdtrc

from catehal.inputs.study import Study
from catehal.nuisance.calibration import level_totals
from catehal.runtime.arrays import Floats, Ints

_FALSE_ALARMS = 0.01
_ROWS_PER_TERM = 20


def add_site_effects(study: Study, predicted: Floats, y: Floats, level: Ints) -> Floats:
    """`predicted` is (n, arms), and `y` is NaN where it is unknown."""
    weights, own = study.weights * ~np.isnan(y), (np.arange(study.n), study.A)
    residuals = np.nan_to_num(y - predicted[own])
    shift = _within_fit(study, predicted, residuals, weights, level)
    shift += np.average(residuals - shift[own], weights=weights)
    residuals = residuals - shift[own]
    counts = level_totals(level, np.eye(study.n_arms)[study.A] * (weights > 0)[:, None])
    # With each site's shares of the arms held fixed, the other rows' arms say something of this
    # row's. A mean from one arm alone cannot carry the effect that way.
    is_fixed = study.known_propensity is None
    reference = weights * (counts.argmax(axis=1)[level] == study.A) if is_fixed else weights
    others = np.bincount(level, reference)[level] - reference
    alone = np.bincount(level, reference > 0)[level] == (reference > 0)
    total = np.bincount(level, reference * residuals)[level] - reference * residuals
    effect = np.where(alone, 0, total / np.where(alone, 1, others))
    spread = weights @ effect**2
    kept = np.full(study.n, np.clip(weights @ (effect * residuals) / (spread or 1), 0, 1))
    if is_fixed:  # where no comparison cancels a site's level, none of it may stay
        effect = np.where(alone, residuals, effect)
        kept[((counts == 0).any(axis=1) | (counts.max(axis=1) == 1))[level]] = 1
    return predicted + shift + (kept * effect)[:, None]


def _within(values: Floats, weights: Floats, level: Ints) -> Floats:
    sizes = np.maximum(np.bincount(level, weights), 1e-300)[:, None]
    return values - (level_totals(level, values * weights[:, None]) / sizes)[level]


def _within_fit(
    study: Study, predicted: Floats, residuals: Floats, weights: Floats, level: Ints
) -> Floats:
    """(n, arms): the fixed-effects regression's fit under each arm, without the sites' levels."""
    terms = np.column_stack([predicted.mean(axis=1), _site_related(study, weights, level)])
    terms -= terms.mean(axis=0)
    terms /= np.maximum(terms.std(axis=0), 1e-9 * residuals.std() + 1e-300)
    arms = np.eye(study.n_arms)[study.A, 1:]
    within = _within(np.column_stack([residuals, arms, terms]), weights, level)
    gram = (within.T * weights) @ within
    # A unit ridge holds back a term that hardly varies within sites.
    ridge = np.diag([1e-9] * arms.shape[1] + [1.0] * terms.shape[1])
    coef = np.linalg.solve(gram[1:, 1:] + ridge, gram[1:, 0])
    return np.append(0, coef[: arms.shape[1]]) + (terms @ coef[arms.shape[1] :])[:, None]


def _site_related(study: Study, weights: Floats, level: Ints) -> Floats:
    """(n, features): those whose means differ between sites by more than chance, by an F test."""
    features = study.covariates.encoder.to_unit_cube(study.covariates.values).T
    n, n_sites = np.count_nonzero(weights), np.count_nonzero(np.bincount(level, weights))
    within = weights @ _within(features, weights, level) ** 2
    between = weights @ _within(features, weights, np.zeros_like(level)) ** 2 - within
    ratio = np.maximum(between, 0) / np.maximum(within, 1e-9) * (n - n_sites) / (n_sites - 1)
    related = np.flatnonzero(
        (fdtrc(n_sites - 1, n - n_sites, ratio) < _FALSE_ALARMS) & (within > 1e-9)
    )
    return features[:, related[np.argsort(-ratio[related])][: n // _ROWS_PER_TERM]]
