"""Cheap predictions of each row's effect, by models that never saw that row or its cluster."""

import numpy as np

from catehal.analysis import Analysis
from catehal.inputs.options import child_seed
from catehal.nuisance.folds import assign_folds
from catehal.nuisance.penalised import PenalisedGLM
from catehal.pseudo_outcome.weights import Smoother
from catehal.regression import as_response
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.parallel import one_thread

N_FOLDS = 5


def held_out_effects(pair: Analysis) -> tuple[Floats, Ints]:
    """Penalised-spline predictions, and each row's fold; rows of zero weight have NaN and -1."""
    study, seed = pair.rows, child_seed(pair.seed, 4)
    y, factor, _ = as_response(pair.moment(), Smoother(pair.modifiers, study.sampling, seed))
    X, weights, counted = pair.modifiers.view("matrix"), study.weights * factor, study.counted
    clusters = None if study.clusters is None else study.clusters[counted]
    folds, predicted = np.full(study.n, -1), np.full(study.n, np.nan)
    folds[counted] = assign_folds(int(counted.sum()), N_FOLDS, seed, None, clusters)
    with one_thread():
        for fold in range(folds.max() + 1):
            train = counted & (folds != fold)
            model = PenalisedGLM("splines", random_state=seed)
            model.fit(X[train], y[train], weights[train])
            predicted[folds == fold] = model.predict(X[folds == fold])
    return predicted, folds
