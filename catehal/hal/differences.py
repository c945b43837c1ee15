"""Fits that follow from other fits, so that differences of regressions add up exactly."""

from dataclasses import replace
from functools import partial

import numpy as np

from catehal.hal.basis.functions import Basis, joined
from catehal.hal.basis.guides import Guides
from catehal.hal.fit import HALFit
from catehal.hal.inference.average import Average, Covariance, Estimator
from catehal.hal.solver.path import Path
from catehal.runtime.arrays import Floats


def negated(fit: HALFit) -> HALFit:
    """The fit of -y."""
    estimators = {
        name: replace(estimator, coef=-estimator.coef, shift=-estimator.shift)
        for name, estimator in fit.average.estimators.items()
    }
    return replace(
        fit,
        sample=replace(fit.sample, y=-fit.sample.y),
        default=replace(fit.average, estimators=estimators),
        papers_path=partial(_negated_path, fit),
    )


def _negated_path(fit: HALFit) -> Path:
    return replace(fit.path, coef=-fit.path.coef)


def as_difference(direct: HALFit, first: HALFit, second: HALFit) -> HALFit:
    """`direct` is a fit of the first response less the second, on the same rows and features.

    Its default estimate becomes the first fit's less the second's. Its variance stays its own, plus
    the square of the distance by which that moves it.
    """
    averages = [fit.average for fit in (direct, first, second)]
    estimators = {}
    for name in direct.average.estimators:
        of_direct, plus, minus = (average.estimators[name] for average in averages)
        coef = np.concatenate([0 * of_direct.coef, plus.coef, -minus.coef])
        shift = np.concatenate([0 * of_direct.shift, plus.shift, -minus.shift])
        distance = np.concatenate([-of_direct.coef, plus.coef, -minus.coef])
        covariance = Covariance(partial(_root, of_direct.covariance, distance))
        estimators[name] = Estimator(coef, shift, covariance)
    guides, terms = _side_by_side(averages)
    return replace(direct, default=Average(guides, terms, estimators, averages[0].smoother_weight))


def _root(of_direct: Covariance, distance: Floats) -> Floats:
    padding = len(distance) - of_direct.root.shape[1]
    return np.vstack([np.pad(of_direct.root, ((0, 0), (0, padding))), distance])


def _side_by_side(averages: list[Average]) -> tuple[Guides, Basis]:
    """Return all their guides, and all their terms."""
    n_features = len(averages[0].guides.knots)
    bases, n_before = [], 0
    for average in averages:
        factors = average.terms.factors.copy()
        factors[factors[:, 0] >= n_features, 0] += n_before
        bases.append(Basis(factors, average.terms.terms))
        n_before += len(average.guides.slopes)
    return Guides.joined([average.guides for average in averages]), joined(bases)
