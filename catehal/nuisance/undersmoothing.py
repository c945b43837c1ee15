"""Undoing the default learners' shrinkage of the propensity score, where it would bias effects.

A learner tuned for prediction shrinks, and so does the outcome's. Under strong confounding the two
errors point the same way, and their product is a bias of the order of the standard error. So the
terms on which treatment plainly depends are fitted again, all but unpenalised and on all the rows,
beside the cross-fitted log odds. The arms are then balanced on those terms. No outcome is used.

A term is a cubic in one covariate's rank, or the product of two such. It is chosen by a robust
score test, at a Bonferroni level.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import chdtri, expit, logit
from sklearn.linear_model import LinearRegression, LogisticRegression

from catehal.inputs.rows import Rows
from catehal.inputs.study import Study
from catehal.nuisance.calibration import level_totals
from catehal.nuisance.screening import screened
from catehal.runtime.arrays import Bools, Floats, Ints

LEADERS = 8  # covariates, those most related to treatment
FADE = (5_000, 15_000)  # rows: with this many there is little shrinkage, so the refit fades out
_FALSE_ALARMS = 0.01
_ROWS_PER_TERM = 10  # in the smaller of the arm and the rest
_SMALLEST = 1e-4


def undersmoothed(study: Study, predicted: Floats) -> Floats:
    """`predicted` is (n, arms). It comes back as it is if no term is chosen."""
    share = np.interp(study.counted.sum(), FADE, (1, 0))
    if share == 0:
        return predicted
    cubics = _cubics(study, study.A)
    result = predicted.copy()
    for arm in [1] if study.n_arms == 2 else range(study.n_arms):
        in_arm = np.equal(study.A, arm)
        if terms := _chosen(study, cubics, in_arm):
            result[:, arm] = _refit(study, predicted[:, arm], np.hstack(terms), in_arm)
    if np.array_equal(result, predicted):
        return predicted
    if study.n_arms == 2:
        result[:, 0] = 1 - result[:, 1]
    return share * result / result.sum(axis=1, keepdims=True) + (1 - share) * predicted


def undersmoothed_mean(study: Rows, y: Floats | Bools, predicted: Floats, rows: Bools) -> Floats:
    """The same for a predicted mean of y among `rows`: by least squares, unless y is boolean.

    The terms are those on which it plainly depends whether y is above its mean.
    """
    among = replace(study, weights=study.weights * rows)
    is_high = y > np.average(y, weights=among.weights)
    terms = _chosen(among, _cubics(among, is_high.astype(np.int64)), is_high)
    if not terms:
        return predicted
    if y.dtype == bool:
        return _refit(among, predicted, np.hstack(terms), is_high)
    X = np.column_stack([predicted, *terms])
    model = LinearRegression().fit(X, y, among.weights)
    if model.coef_[0] < 0:  # as in `_refit`
        X = X[:, 1:]
        model.fit(X, y, among.weights)
    return model.predict(X)


def _cubics(study: Rows, classes: Ints) -> list[Floats]:
    X = screened(study.covariates, classes, study.weights, True).encode(study.covariates.values)
    return [_cubic(values, study.weights) for values in X]


def _cubic(values: Floats, weights: Floats) -> Floats:
    """(n, up to 3): standardised Legendre polynomials in the weighted mid-rank of the values."""
    position = np.unique(values, return_inverse=True)[1]
    shares = np.bincount(position, weights) / weights.sum()
    rank = (2 * np.cumsum(shares) - shares - 1)[position]
    degree = min(3, int(np.count_nonzero(shares)) - 1)
    return _standardised(np.polynomial.legendre.legvander(rank, degree)[:, 1:], weights)


def _standardised(columns: Floats, weights: Floats) -> Floats:
    columns = columns - weights @ columns / weights.sum()
    return columns / np.sqrt(np.maximum(weights @ columns**2 / weights.sum(), 1e-12))


def _evidence(study: Rows, term: Floats, residuals: Floats, n_tests: int) -> float:
    """The score statistic over its critical value."""
    scores = level_totals(study.units, term * (study.weights * residuals)[:, None])
    total = scores.sum(axis=0)
    statistic = total @ np.linalg.pinv(scores.T @ scores, hermitian=True) @ total
    return float(statistic / chdtri(term.shape[1], _FALSE_ALARMS / n_tests))


def _chosen(study: Rows, cubics: list[Floats], in_arm: Bools) -> list[Floats]:
    """The significant terms, the strongest first, as far as there are rows to fit them."""
    weights, centred = study.weights, in_arm - np.average(in_arm, weights=study.weights)
    n_features = len(study.covariates.encoder.features)
    evidence: dict[tuple[int, ...], float] = {
        (j,): _evidence(study, cubic, centred, n_features) for j, cubic in enumerate(cubics)
    }
    leaders = [j for (j,) in sorted(evidence, key=lambda key: -evidence[key])[:LEADERS]]
    terms: dict[tuple[int, ...], Floats] = {(j,): cubics[j] for j in leaders}
    if len(leaders) > 1:
        mains, root = np.hstack(list(terms.values())), np.sqrt(weights)
        residuals = (
            centred - mains @ np.linalg.lstsq(mains * root[:, None], centred * root, None)[0]
        )
        for j, k in (pairs := list(combinations(leaders, 2))):
            product = (cubics[j][:, :, None] * cubics[k][:, None, :]).reshape(study.n, -1)
            terms[j, k] = _standardised(product, weights)
            evidence[j, k] = _evidence(study, terms[j, k], residuals, len(pairs))
    room = np.bincount(in_arm[study.counted]).min() / _ROWS_PER_TERM
    chosen: list[tuple[int, ...]] = []
    for key in sorted(terms, key=lambda key: -evidence[key]):
        wanted = list(dict.fromkeys([*chosen, *((j,) for j in key), key]))
        if evidence[key] > 1 and sum(terms[each].shape[1] for each in wanted) <= room:
            chosen = wanted
    return [terms[key] for key in chosen]


def _refit(study: Rows, predicted: Floats, terms: Floats, in_arm: Bools) -> Floats:
    """Logistic regression of the arm on the predicted log odds and the terms."""
    X = np.column_stack([logit(np.clip(predicted, _SMALLEST, 1 - _SMALLEST)), terms])
    model = LogisticRegression(solver="newton-cholesky").fit(X, in_arm, study.weights)
    if model.coef_[0, 0] < 0:  # it would be reading each row's arm from the folds
        X = terms
        model.fit(X, in_arm, study.weights)
    return expit(model.decision_function(X))
