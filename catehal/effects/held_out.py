"""Predictions of each row's effect by fits that never saw its cluster, and the groups they give.

In ordinary K-fold prediction any two folds each help to rank the other. Their errors are then
correlated, and intervals too narrow. Here, of any two folds, at most one learns from the other.
The learner's error has mean zero whatever the other fold held, so the errors are uncorrelated.

Around a *circle*, each of five folds learns from the two before it, and every row is predicted.
In a *sequence*, each learns from all the earlier ones, and the first is not predicted.
Penalised splines stand in for HAL, which would take longer than the fit itself.
"""

from typing import Any, Literal

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.arms import stack
from catehal.effects.grouping import given_groups
from catehal.effects.groups import group_table
from catehal.inputs.folds import assign_folds
from catehal.inputs.options import bad_option, child_seed, is_whole
from catehal.nuisance.penalised import PenalisedGLM
from catehal.pseudo_outcome.weights import Smoother
from catehal.regression import as_response
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.parallel import one_thread

N_FOLDS = 5
MOST_GROUPS = 100
_TIE = 1e-10  # relative: predictions for equal profiles can differ in their last digits

Scheme = Literal["circle", "sequence"]


def folds_of(analysis: Analysis) -> Ints:
    """Each row's fold, with clusters kept whole; -1 for a row of zero weight."""
    rows, folds = analysis.rows, np.full(analysis.rows.n, -1)
    units, seed = rows.units[rows.counted], child_seed(analysis.seed, 14)
    folds[rows.counted] = assign_folds(len(units), N_FOLDS, seed, None, units)
    return folds


def training_rows(folds: Ints, fold: int, scheme: Scheme) -> Bools:
    """The rows from which this fold's predictions are learned."""
    if scheme == "sequence":
        return (folds >= 0) & (folds < fold)
    n_folds = folds.max() + 1
    steps_back = np.arange(1, max((n_folds - 1) // 2, 1) + 1)
    return np.isin(folds, (fold - steps_back) % n_folds)


def held_out_predictions(pair: Analysis, scheme: Scheme = "circle") -> Floats:
    """Each row's predicted effect; NaN for a row of zero weight, and in a sequence's first fold."""
    with one_thread():
        return pair.cached(("held out", pair.arms, scheme), lambda: _predict_folds(pair, scheme))


def _predict_folds(pair: Analysis, scheme: Scheme) -> Floats:
    rows, folds, X = pair.rows, folds_of(pair), pair.modifiers.view("matrix")
    smoothed = Smoother(pair.modifiers, rows.sampling, child_seed(pair.seed, 4))
    response, factor, _ = as_response(pair.moment(), smoothed)
    predicted = np.full(rows.n, np.nan)
    for fold in range(folds.max() + 1):
        if (train := training_rows(folds, fold, scheme)).any():
            model = PenalisedGLM("splines", random_state=pair.seed)
            model.fit(X[train], response[train], (rows.weights * factor)[train])
            predicted[folds == fold] = model.predict(X[folds == fold])
    return predicted


def held_out_percentiles(pair: Analysis, break_ties: bool = False) -> Floats:
    """Each row's weighted mid-rank within its fold, from 0 to 1, by its held-out prediction.

    Each fold has its own fit, so ranks across folds would mostly compare the fits' intercepts.
    Rows that tie share a rank, or with `break_ties` are put in a seeded random order.
    """
    rows, folds, predicted = pair.rows, folds_of(pair), held_out_predictions(pair)
    unit = _TIE * np.abs(pair.pseudo_outcome).max() or 1.0
    percentiles, rng = np.full(rows.n, np.nan), np.random.default_rng(child_seed(pair.seed, 4))
    for fold in range(folds.max() + 1):
        members = np.flatnonzero(folds == fold)
        rank = np.unique(np.round(predicted[members] / unit), return_inverse=True)[1]
        if break_ties:
            rank = np.argsort(np.lexsort([rng.permutation(len(members)), rank]))
        sizes = np.bincount(rank, rows.weights[members])
        percentiles[members] = np.round((sizes.cumsum() - sizes / 2) / sizes.sum(), 12)[rank]
    return percentiles


def held_out_table(analysis: Analysis) -> pd.DataFrame:
    """Return, for each training row, its held-out `estimate`, its `percentile` and its `fold`."""
    _check_modifiers(analysis)
    folds = folds_of(analysis)

    def of_pair(pair: Analysis) -> pd.DataFrame:
        columns = {
            "estimate": _within_limit(pair),
            "percentile": 100 * held_out_percentiles(pair),
            "fold": folds + 1,
        }
        return pd.DataFrame(columns, index=pair.rows.index)

    return stack(analysis, of_pair)


def sorted_table(
    analysis: Analysis, n_groups: Any, level: float, screen: bool = False
) -> pd.DataFrame:
    """The average effect in groups of equal weight, from the lowest held-out predictions upwards.

    `screen` is as in `group_table`.
    """
    if not (is_whole(n_groups) and 2 <= n_groups <= MOST_GROUPS):
        raise bad_option("n_groups", n_groups, f"must be a whole number from 2 to {MOST_GROUPS}.")
    _check_modifiers(analysis)

    def of_pair(pair: Analysis) -> pd.DataFrame:
        counted, weights = pair.rows.counted, pair.rows.weights
        place = (n_groups * held_out_percentiles(pair, break_ties=True)[counted]).astype(np.int64)
        codes = np.zeros(pair.rows.n, dtype=np.int64)
        present, codes[counted] = np.unique(np.minimum(place, n_groups - 1), return_inverse=True)
        grouping = given_groups(codes, pd.Index(present + 1, name="group"))
        table = group_table(pair, grouping, level, screen=screen)
        totals = np.bincount(codes, weights * np.nan_to_num(_within_limit(pair)))
        table.insert(4, "predicted", totals / np.bincount(codes, weights))
        return table

    return stack(analysis, of_pair)


def _within_limit(pair: Analysis) -> Floats:
    limit = pair.design.effect_limit
    return np.clip(held_out_predictions(pair), -limit, limit)


def _check_modifiers(analysis: Analysis) -> None:
    if not analysis.positions:
        raise ValueError(
            "The model has no covariates, so every row has the same predicted effect. Refit it "
            "with the covariates by which the effect may vary."
        )
