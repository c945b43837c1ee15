"""Does the effect vary, and with what?

The rows are cut into folds, and each fold's effects are predicted by a HAL fitted to the others.
With s those predictions, centred and scaled within their fold, and η the pseudo-outcomes,

    statistic = Σ w s (η - its mean in the fold) / (√3 × the sum's robust standard error)

Under a constant effect each fold's sum has mean zero, whatever model the others chose. But two
folds' sums are correlated, since each trains the other's model; that at most doubles the variance
of the total. The rest of the √3 is a margin, set by simulation, for the nuisances' errors, which
under strong confounding look like a faint heterogeneity. The test is one-sided.

Any w that depends on the modifiers alone keeps the mean at zero. So w also falls with the outcome's
noise, as learned from the other folds: a few wild outcomes would otherwise drown the signal.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import stdtr

from catehal.analysis import Analysis
from catehal.effects.average import averages
from catehal.hal.basis.candidates import make_candidates
from catehal.hal.basis.functions import Basis
from catehal.hal.fit import make_sample
from catehal.hal.inference.confidence import critical_value, interval_table
from catehal.hal.sample import Sample
from catehal.hal.settings import Settings, make_layout
from catehal.hal.solver.path import fit_path
from catehal.inputs.options import child_seed
from catehal.nuisance.folds import assign_folds, splits_of
from catehal.nuisance.penalised import PenalisedGLM
from catehal.runtime.arrays import Floats, Ints, chunks
from catehal.runtime.parallel import one_thread, run_tasks

N_FOLDS = 5
_SHAPES = ("trend", "outward", "steps")
_FIRST_STEP = 4  # a flat fit predicts nothing, so the penalty is at most 0.7 of the largest
_MOST_TRAINING = 40_000  # rows; the held-out rows, which give the power, are all used
_IMPORTANCE_ROWS = 4_000


@dataclass(frozen=True)
class HeterogeneityTest:
    """A test that the effect is the same for all values of the effect modifiers.

    Attributes
    ----------
    statistic, p_value : float
    calibration : pandas.DataFrame
        By fifth of the held-out predicted effect: its mean (`predicted`), and the average effect
        that was found there.
    importance : pandas.Series
        By modifier, largest first: its share of the variation in the fitted effects.
    """

    statistic: float
    p_value: float
    calibration: pd.DataFrame = field(repr=False)
    importance: pd.Series = field(repr=False)


@dataclass(frozen=True)
class _HeldOut:
    statistic: float
    p_value: float
    predicted: Floats
    fifth: Ints
    importance: pd.Series


def heterogeneity_test(analysis: Analysis, level: float, n_jobs: int | None) -> HeterogeneityTest:
    if "heterogeneity" not in analysis.cache:
        with one_thread():
            analysis.cache["heterogeneity"] = _held_out(analysis, n_jobs)
    found: _HeldOut = analysis.cache["heterogeneity"]
    calibration = _calibration(analysis, found, level)
    return HeterogeneityTest(found.statistic, found.p_value, calibration, found.importance.copy())


def _held_out(analysis: Analysis, n_jobs: int | None) -> _HeldOut:
    study, seed = analysis.study, child_seed(analysis.seed, 4)
    y = analysis.scores.pseudo_outcome
    sample, rows = make_sample(analysis.modifiers, y, analysis.weights, study.clusters)
    splits = splits_of(assign_folds(sample.n, N_FOLDS, seed, None, sample.clusters))
    tasks = [(train, test, child_seed(seed, f)) for f, (train, test) in enumerate(splits)]
    products, leverage = np.zeros((2, sample.n))
    predicted, fifth = np.zeros(study.n), np.zeros(study.n, dtype=np.int64)
    shared = sample, None if study.is_binary else analysis.scores.residuals(study)[rows]
    for (_, test), (own, w) in zip(splits, run_tasks(_predict, shared, tasks, n_jobs), strict=True):
        s = own - np.average(own, weights=w)
        spread = np.sqrt(np.average(s**2, weights=w))
        if spread > 1e-9 * sample.y.std():
            products[test] = (
                w * s / spread * (sample.y[test] - np.average(sample.y[test], weights=w))
            )
            leverage[test] = w / w.sum()
        ranks = pd.Series(np.round(s / max(spread, 1e-300), 9)).rank(method="average").to_numpy()
        predicted[rows[test]], fifth[rows[test]] = own, 5 * (ranks - 0.5) // len(test)
    if sample.clusters is not None:
        products, leverage = np.array(
            [np.bincount(sample.clusters, v) for v in (products, leverage)]
        )
    variance = 3 * np.sum(products**2 / np.maximum(1 - leverage, 0.1))
    importance = _importance(analysis, seed)
    if variance == 0:
        return _HeldOut(0.0, 1.0, predicted, fifth, importance)
    statistic = float(products.sum() / np.sqrt(variance))
    p_value = float(stdtr(min(analysis.hal.dof, sample.n - 1), -statistic))
    return _HeldOut(statistic, p_value, predicted, fifth, importance)


def _predict(
    shared: tuple[Sample, Floats | None], task: tuple[Ints, Ints, int]
) -> tuple[Floats, Floats]:
    """At the held-out rows: the mean of a few bases' fits to the training rows, and the weights."""
    (sample, residuals), (train, test, seed) = shared, task
    if len(train) > _MOST_TRAINING:
        train = np.sort(np.random.default_rng(seed).permutation(train)[:_MOST_TRAINING])
    if residuals is not None:
        sample = replace(sample, weights=sample.weights / _noise(sample, residuals, train, seed))
    own = sample.take(train)
    layout = make_layout(own, Settings())
    splits = splits_of(assign_folds(own.n, N_FOLDS, seed, None, own.clusters))
    total = np.zeros(len(test))
    for shape in _SHAPES:
        path = fit_path(make_candidates(own, layout, shape), own, splits, to_cap=False)
        coef = path.coef[min(max(path.cv_index, _FIRST_STEP), len(path.coef) - 1)]
        total += _evaluate(path.terms, coef, sample.x[:, test])
    return total / len(_SHAPES), sample.weights[test]


def _noise(sample: Sample, residuals: Floats, train: Ints, seed: int) -> Floats:
    """The typical squared residual at each row's modifiers, within tenfold of the usual."""
    squares = residuals[train] ** 2
    if len(sample.x) == 0 or np.median(squares) == 0:
        return np.ones(sample.n)
    smoother = PenalisedGLM("splines", random_state=seed)
    smoother.fit(
        sample.x.T[train], np.log(0.1 + squares / np.median(squares)), sample.weights[train]
    )
    fitted = smoother.predict(sample.x.T)
    return np.clip(np.exp(fitted - np.median(fitted[train])), 0.1, 10)


def _evaluate(terms: Basis, coef: Floats, x: Floats) -> Floats:
    used = np.flatnonzero(coef)
    parts = chunks(x.shape[1], len(used))
    return np.concatenate([coef[used] @ terms.take(used).evaluate(x[:, rows]) for rows in parts])


def _calibration(analysis: Analysis, found: _HeldOut, level: float) -> pd.DataFrame:
    study = analysis.study
    present = np.unique(found.fifth[study.counted])
    codes = np.searchsorted(present, found.fifth)
    result = averages(study, analysis.scores, "all", codes)
    index, critical = pd.Index(present + 1, name="fifth"), critical_value(level, result.dof)
    table = interval_table(result.estimate, result.std_error, critical, index, study.effect_limit)
    predicted = np.bincount(codes, study.weights * found.predicted) / np.bincount(
        codes, study.weights
    )
    return table.assign(predicted=predicted, n=np.bincount(codes[study.counted]))


def _importance(analysis: Analysis, seed: int) -> pd.Series:
    """Total-effect indices: how far the fit moves when one modifier is another row's, as shares."""
    weights, values = analysis.study.weights, analysis.modifiers.values
    rng = np.random.default_rng(seed)
    rows, others = rng.choice(len(weights), (2, _IMPORTANCE_ROWS), p=weights / weights.sum())
    encoder, average = analysis.modifiers.encoder, analysis.hal.average()
    x, swapped = encoder.to_unit_cube(values[:, rows]), encoder.to_unit_cube(values[:, others])
    fitted, moves = average.estimate(x), np.zeros(len(values))
    of_column = np.array([feature.column for feature in encoder.features])
    for j in np.unique(of_column):
        mixed = np.where((of_column == j)[:, None], swapped, x)
        moves[j] = np.mean((average.estimate(mixed) - fitted) ** 2)
    shares = moves / moves.sum() if moves.any() else moves
    index = pd.Index(encoder.names, name="modifier")
    return pd.Series(shares, index, name="share").sort_values(ascending=False, kind="stable")
