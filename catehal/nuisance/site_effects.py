"""Site effects for an outcome model that never saw the sites.

First the predictions lose what the sites confounded: their residuals are regressed, within sites,
on the arm, the prediction and the covariates that differ between sites. Then each row gains

    λ Σ_a π_a r̄_a / Σ_a π_a

where r̄_a is the mean of what is left among the site's *other* units in arm a, π_a is the arm's
share of the site, and λ, from 0 to 1, is the slope of the residuals on the rest of this term.

The term must say nothing of the row's own arm, or it would change the score's mean. In a block with
fixed numbers in each arm, a plain mean of the others would; a mean for each arm does not, provided
that the arm has another unit. So an arm counts only where the site has two units in it, and a
matched pair gets no site effect.
"""

import numpy as np
from scipy.special import fdtrc

from catehal.inputs.site_arms import crossed
from catehal.inputs.study import Study
from catehal.nuisance.calibration import level_totals
from catehal.runtime.arrays import Bools, Floats, Ints

_FALSE_ALARMS = 0.01
_ROWS_PER_TERM = 20
_TWO = 2 - 1e-6  # a count that is a sum of fractions


def add_site_effects(study: Study, predicted: Floats, y: Floats, level: Ints) -> Floats:
    """`predicted` is (n, arms), and `y` is NaN where it is unknown."""
    weights, as_treated = study.weights * ~np.isnan(y), (np.arange(study.n), study.A)
    residuals = np.nan_to_num(y - predicted[as_treated])
    shift = _within_fit(study, predicted, residuals, weights, level)
    shift += np.average(residuals - shift[as_treated], weights=weights)
    residuals = residuals - shift[as_treated]
    effect = _mean_of_others(study, residuals, weights, level)
    slope = np.clip(weights @ (effect * residuals) / (weights @ effect**2 or 1), 0, 1)
    return predicted + shift + slope * effect[:, None]


def _mean_of_others(study: Study, residuals: Floats, weights: Floats, level: Ints) -> Floats:
    """Σ_a π_a r̄_a / Σ_a π_a for each row, or zero where no arm counts."""
    unit = _assigned_units(study, level)
    in_arm = np.eye(study.n_arms)[study.A] * weights[:, None]

    def of_others(values: Floats) -> Floats:
        return level_totals(level, values)[level] - level_totals(unit, values)[unit]

    has_others = of_others(in_arm > 0) > 0
    means = of_others(in_arm * residuals[:, None]) / np.where(has_others, of_others(in_arm), 1)
    shares = _units_by_arm(study, weights > 0, unit, level)[level] * has_others
    return (shares * means).sum(axis=1) / np.maximum(shares.sum(axis=1), 1e-300)


def _units_by_arm(study: Study, rows: Bools, unit: Ints, level: Ints) -> Floats:
    """(sites, arms): the number of units in each arm that counts, and zero for the others.

    An estimated propensity score takes those numbers as fixed. A known one does not, and they might
    depend on the row's own arm; so the expected numbers serve, and must be two in every arm.
    """
    if study.known_propensity is None:
        in_arm = np.eye(study.n_arms)[study.A] * rows[:, None]
        n_units = level_totals(level, in_arm / np.maximum(level_totals(unit, in_arm), 1)[unit])
        return n_units * (n_units > _TWO)
    rows_in_unit = np.maximum(np.bincount(unit, rows), 1)[unit]
    expected = level_totals(level, study.known_propensity * (rows / rows_in_unit)[:, None])
    return expected * (expected.min(axis=1, keepdims=True) > _TWO)


def _assigned_units(study: Study, level: Ints) -> Ints:
    """The units that were given their arms one by one: each row's cluster within its site.

    Where the site is a single cluster, they are its rows. The exception is a cluster whose known
    propensity scores differ, as in a stepped wedge, where one row's arm tells of another's.
    """
    units = study.units
    if study.sites is not None and study.sites.assigned_units is not None:
        units = study.sites.assigned_units
    cell = crossed(level, units)
    is_by_row = _is_constant(cell, level, study.counted)
    if study.known_propensity is not None and study.clusters is not None:
        for chance in study.known_propensity.T:
            is_by_row &= _is_constant(chance, level, study.counted)
    return np.where(is_by_row, cell.max() + 1 + np.arange(study.n), cell)


def _is_constant(values: Floats | Ints, level: Ints, rows: Bools) -> Bools:
    """Return, for each row, whether all the `rows` of its site have one value."""
    example = np.zeros(level.max() + 1)
    example[level[rows]] = values[rows]
    return np.bincount(level, rows & (values != example[level]))[level] == 0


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
