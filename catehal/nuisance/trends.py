"""A panel's two nuisances: how untreated outcomes change, and who starts treatment when.

A model for each cohort and period would take too long, and most would have few units. So there is
one model of the cohort, and one of the outcome for each of a few *spans* of periods.
"""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from catehal.inputs.panel import Panel
from catehal.nuisance.cross_fit import Fold, Model
from catehal.nuisance.learner import Training
from catehal.nuisance.models import default_learner
from catehal.nuisance.penalised import PenalisedGLM
from catehal.runtime.arrays import Bools, Floats, Ints

MOST_SPANS = 4
MOST_CLASSES = 6  # of treated cohorts
FEWEST_UNITS, FEWEST_CLUSTERS = 10, 3  # from which a model learns a change, or a class


def is_enough(clusters: Ints) -> bool:
    """Whether a model can learn from the units that lie in these clusters."""
    return len(clusters) >= FEWEST_UNITS and len(np.unique(clusters)) >= FEWEST_CLUSTERS


def cohort_classes(panel: Panel) -> Ints:
    """Each unit's class for the propensity model: its cohort, joined with its neighbours if small.

    The never treated, or else the last to start, are class 0.
    """
    classes, pending = np.zeros(panel.n, dtype=np.int64), np.zeros(panel.n, dtype=bool)
    starts, n_classes = np.unique(panel.start), 0
    fewest = np.sum(panel.start < panel.n_periods) / MOST_CLASSES
    for start in starts[::-1]:
        pending |= panel.start == start
        is_large = n_classes == 0 or len(starts) <= MOST_CLASSES + 1 or pending.sum() >= fewest
        if is_large and is_enough(panel.units[pending]):
            classes[pending], pending[:] = n_classes, False
            n_classes += 1
    classes[pending] = max(n_classes - 1, 0)
    return classes


def trend_models(panel: Panel, learner: Any) -> list[Model]:
    """One model for each span. Each predicts "steps k": (units, the span's periods but its first).

    A step is E[Y_t - Y_(t-1) | W] among comparison units, up to a constant.
    """
    last = int(panel.last_comparable.max())
    Y = np.where(np.arange(panel.n_periods) <= panel.last_comparable[:, None], panel.Y, np.nan)
    steps = np.diff(Y, axis=1)
    weights = panel.weights[:, None] * ~np.isnan(steps)
    mean_steps = np.nansum(weights * steps, axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    Y[:, 1:] -= np.cumsum(mean_steps)
    ends = np.linspace(0, last, min(last, MOST_SPANS) + 1).round().astype(int)
    return [
        partial(_span_model, learner, f"steps {k}", Y[:, first : final + 1])
        for k, (first, final) in enumerate(pairwise(ends))
    ]


def _mean_step(Y: Floats) -> Floats:
    """Return each unit's mean change in a period, from its first outcome to its last.

    It is NaN unless those are half the span apart.
    """
    seen, units = ~np.isnan(Y), np.arange(len(Y))
    first, last = seen.argmax(axis=1), Y.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    distance = np.where(2 * (last - first) >= Y.shape[1] - 1, last - first, np.nan)
    return (Y[units, last] - Y[units, first]) / distance


def _span_model(learner: Any, name: str, Y: Floats, fold: Fold) -> dict[str, Floats]:
    """The learner predicts the mean step, and a ridge regression how each step differs from it.

    Where too few units are left to learn from, the prediction is NaN.
    """
    study, test, mean_step = fold.study, fold.test, _mean_step(Y)
    steps = np.full((len(test), Y.shape[1] - 1), np.nan)

    def having(is_known: Bools) -> Ints:
        return fold.train[is_known[fold.train]]

    train = having(~np.isnan(mean_step))
    if len(test) == 0 or not is_enough(study.units[train]):
        return {name: steps}
    X = study.covariates
    if learner is None:
        learner, X = default_learner(len(train), classify=False), X.without_raw()
    training = Training(X, mean_step, study.weights, study.clusters).take(train)
    steps[:] = fold.fit("outcome", learner, training).mean(X.take(test))[:, None]
    fold.record_alone("outcome", learner, (mean_step[test] - steps[:, 0]) ** 2)
    if steps.shape[1] > 1:
        matrix = X.view("matrix")
        for predicted, excess in zip(steps.T, np.diff(Y, axis=1).T - mean_step, strict=True):
            if is_enough(study.units[train := having(~np.isnan(excess))]):
                ridge = PenalisedGLM("main", random_state=fold.seed)
                ridge.fit(matrix[train], excess[train], study.weights[train])
                predicted += ridge.predict(matrix[test])
    return {name: steps}
