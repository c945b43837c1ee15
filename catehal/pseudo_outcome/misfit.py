"""Whether the arms' shares in a group of rows are those that the propensity scores predict.

The scores stand in for a group's other arms only if, given the covariates, being in the group says
nothing of the arm. Then each arm's surplus

    Σ w (1[A = a] - g_a),   over the group's rows,

has the mean zero. Its variance is at most Σ_units (Σ w √(g_a (1 - g_a)))², which is that of
clusters treated as wholes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from catehal.inputs.study import Study
from catehal.pseudo_outcome.strata import has_levels
from catehal.runtime.arrays import Floats, Ints

_MISFIT = 5  # standard errors between an arm's share and its mean propensity score


class Misfit(NamedTuple):
    group: int
    arm: int
    share: float
    expected: float


def misfits(study: Study, propensity: Floats, group: Ints) -> Iterator[Misfit]:
    """Yield the shares that chance cannot explain. `propensity` is (n, arms).

    A share of zero or one is left to the warnings of a group that lacks an arm.
    """
    weights, cells = study.weights, study.sampling.cells(group)
    sizes = np.bincount(group, weights)
    for arm in reversed(range(study.n_arms)):
        g, in_arm = propensity[:, arm], arm == study.A
        surplus = weights * (in_arm - g)
        spread = np.bincount(cells.of_row, weights * np.sqrt(g * (1 - g)))
        # A skewed sum strays further than a normal one, so the observed spread is a floor.
        variance = np.maximum(np.bincount(cells.group, spread**2), np.bincount(group, surplus**2))
        observed, expected = (np.bincount(group, weights * values) for values in (in_arm, g))
        is_unexplained = (observed - expected) ** 2 > _MISFIT**2 * variance
        for k in np.flatnonzero(is_unexplained & (observed > 0) & (observed < sizes)):
            yield Misfit(int(k), arm, observed[k] / sizes[k], expected[k] / sizes[k])


def known_propensity_notices(study: Study) -> list[str]:
    """Warn if a known propensity score does not fit the whole study, or some part of it."""
    if study.known_propensity is None:
        return []
    for where, group in _parts(study, study.known_propensity):
        for misfit in misfits(study, study.known_propensity, group):
            return [
                f"The known propensity averages {misfit.expected:.3g}{where}, but "
                f"{misfit.share:.1%} of the rows are in the {study.arms.title(misfit.arm)}, which "
                "chance cannot explain. Check that it is the probability of that arm, or leave it "
                "out to have it estimated."
            ]
    return []


def _parts(study: Study, propensity: Floats) -> Iterator[tuple[str, Ints]]:
    """Yield all the rows as one group, each covariate's levels or halves, and the rows whose score
    is above and below its mean. Only those show up another arm's score in a balanced trial.
    """
    yield "", np.zeros(study.n, dtype=np.int64)
    covariates = study.covariates
    for column, values in zip(covariates.encoder.columns, covariates.values, strict=True):
        values = column.filled(values)
        if not has_levels(column, values):
            values = values > np.median(values[study.counted])
        yield f" at some values of {column.name!r}", np.unique(values, return_inverse=True)[1]
    for g in propensity.T[1:]:
        is_high = g > np.average(g, weights=study.weights)
        yield " in some rows", np.unique(is_high, return_inverse=True)[1]
