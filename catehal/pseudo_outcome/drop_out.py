"""The stand-in for an outcome that may be missing at random.

With R = observed, q its expected value and s the chance of R (see `nuisance.drop_out`),

    Y* = q + R (Y - q) / s

has the mean of Y given the arm and the covariates if either q or s is right.
"""

import numpy as np

from catehal.inputs.study import Study
from catehal.nuisance.penalised import PenalisedGLM
from catehal.pseudo_outcome.scores import Observation
from catehal.pseudo_outcome.truncation import automatic_floor
from catehal.runtime.arrays import Floats


def drop_out_stand_in(
    study: Study, imputed: Floats, chance: Floats, propensity: Floats, by_site: bool, seed: int
) -> tuple[Floats, Observation]:
    """`imputed` is (repeats, n); `chance` and `propensity` are (repeats, n, arms).

    A row's weight is 1 / (g s), so it is that product which is truncated. With `by_site`, the
    chances were fitted to each site and arm.
    """
    floor, own = automatic_floor(study, study.observed), (slice(None), np.arange(study.n), study.A)
    truncated = np.maximum(chance, np.minimum(floor / propensity, 1))[own]
    stand_in = imputed + np.where(study.observed, study.Y - imputed, 0) / truncated
    by_arm = chance.mean(axis=0)
    if study.auxiliary is not None or by_site:
        by_arm = _given_covariates(study, np.mean(1 / truncated, axis=0), seed)
    return stand_in, Observation(chance[own].mean(axis=0), by_arm, floor)


def _given_covariates(study: Study, inverse: Floats, seed: int) -> Floats:
    """1 / E[1 / s | a, W]. Later weights must not depend on what came after treatment."""
    X, columns = study.covariates.view("matrix"), []
    for arm in range(study.n_arms):
        rows = study.counted & (arm == study.A)
        smoother = PenalisedGLM("splines", random_state=seed)
        smoother.fit(X[rows], inverse[rows], study.weights[rows])
        columns.append(1 / np.clip(smoother.predict(X), inverse[rows].min(), inverse[rows].max()))
    return np.column_stack(columns)
