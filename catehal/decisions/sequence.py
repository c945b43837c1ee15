"""Folds in a sequence, so that each can be judged by what was learned from the earlier ones.

With ordinary K-fold predictions each fold helps to learn every other fold's rule, and the folds'
correlated errors make intervals too narrow. Here a fold's error has mean zero whatever the earlier
folds held. The price is that the first fold is not judged.
"""

import numpy as np

from catehal.analysis import Analysis
from catehal.inputs.options import child_seed
from catehal.nuisance.folds import assign_folds
from catehal.nuisance.penalised import PenalisedGLM
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.parallel import one_thread

N_FOLDS = 5
NOT_JUDGED = -1


def sequence_of(analysis: Analysis) -> Ints:
    """Each row's fold, with clusters kept whole; -1 for a row of zero weight."""
    study, folds = analysis.study, np.full(analysis.study.n, -1)
    units, seed = study.units[study.counted], child_seed(analysis.seed, 14)
    folds[study.counted] = assign_folds(len(units), N_FOLDS, seed, None, units)
    return folds


def earlier_effects(pair: Analysis) -> Floats:
    """Each row's effect as predicted from the earlier folds; NaN in the first.

    Penalised splines stand in for HAL, which would take longer than the fit itself.
    """
    if ("earlier", pair.arms) not in pair.cache:
        X, y, weights = pair.modifiers.view("matrix"), pair.pseudo_outcome, pair.study.weights
        folds, predicted = sequence_of(pair), np.full(len(y), np.nan)
        with one_thread():
            for fold in range(1, folds.max() + 1):
                earlier = (folds >= 0) & (folds < fold)
                model = PenalisedGLM("splines", random_state=pair.seed)
                model.fit(X[earlier], y[earlier], weights[earlier])
                predicted[folds == fold] = model.predict(X[folds == fold])
        pair.cache["earlier", pair.arms] = predicted
    return pair.cache["earlier", pair.arms]
