"""Site effects for an outcome model that never saw the sites.

First the predictions lose what the sites confounded: their residuals are regressed, within sites,
on the arm, the prediction and the covariates that differ between sites. Then each row gains the
mean of what is left in the other rows of its site; or, if it holds several clusters, in the others.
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
    unit = _units_within(study, level)
    counts = level_totals(level, np.eye(study.n_arms)[study.A] * (weights > 0)[:, None])
    # With each site's shares of the arms held fixed, the other rows' arms say something of this
    # row's. A mean from one arm alone cannot carry the effect that way.
    is_fixed = study.known_propensity is None
    reference = weights * (counts.argmax(axis=1)[level] == study.A) if is_fixed else weights

    def of_others(values: Floats) -> Floats:
        return np.bincount(level, values)[level] - np.bincount(unit, values)[unit]

    alone = of_others(reference > 0) == 0
    effect = np.where(alone, 0, of_others(reference * residuals))
    effect /= np.where(alone, 1, of_others(reference))
    effect_kept = effect * np.clip(
        weights @ (effect * residuals) / (weights @ effect**2 or 1), 0, 1
    )
    if is_fixed:  # in a site whose reference is one unit, such as a pair, that unit serves itself
        totals = np.bincount(level, reference * residuals)
        whole = totals / np.maximum(np.bincount(level, reference), 1e-300)
        effect_kept = np.where(np.bincount(level, alone)[level] > 0, whole[level], effect_kept)
    return predicted + shift + effect_kept[:, None]


def _units_within(study: Study, level: Ints) -> Ints:
    """Each row's cluster within its site; or the row itself, where the site is one cluster."""
    cells, cell = np.unique(study.units * (level.max() + 1) + level, return_inverse=True)
    is_one = np.bincount(cells % (level.max() + 1))[level] == 1
    return np.where(is_one, len(cells) + np.arange(study.n), cell)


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
