"""Making predicted probabilities agree with what happened: overall, or in every site.

    log g'(a | W) = slope × log g(a | W) + intercept(a, site) + a term that makes them sum to one

by maximum likelihood. With one site this is logistic recalibration. With many, each site's
propensity scores average to its own shares of the arms, as with fixed effects.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, softmax

from catehal.inputs.study import Study
from catehal.runtime.arrays import Floats, Ints

_SMALLEST = 1e-6
_STEEPEST = 4.0  # the slope has no finite maximum where the arms are separated
_TOLERANCE, _MAX_ROUNDS = 1e-6, 100
_FALSE_ALARMS = 0.001
_MATERIAL = 1.05  # a ratio of log losses that is worth a warning


def level_totals(level: Ints, values: Floats) -> Floats:
    """(levels, columns): the sums of the rows of `values` in each level."""
    totals = np.empty((level.max() + 1, values.shape[1]))
    for total, column in zip(totals.T, values.T, strict=True):
        total[:] = np.bincount(level, column)
    return totals


def recalibrate(
    predicted: Floats, labels: Ints, weights: Floats, factors: Sequence[Ints] = ()
) -> Floats:
    """`predicted` is (n, classes), and each of the `factors` gives every row's site."""
    factors = factors or [np.zeros(len(labels), dtype=np.int64)]
    seen, column = np.eye(predicted.shape[1])[labels], weights[:, None]
    counts = [level_totals(level, seen * column) for level in factors]
    # Only differences within a site, where it holds two classes, say anything about the slope.
    logs = np.log(np.maximum(predicted, _SMALLEST))
    sizes = np.maximum(counts[0].sum(axis=1, keepdims=True), 1e-300)
    logs -= (level_totals(factors[0], logs * column) / sizes)[factors[0]]
    informative = weights * (np.count_nonzero(counts[0], axis=1) > 1)[factors[0]]
    slope, linear = 0.0, np.zeros(logs.shape)
    fitted = softmax(linear, axis=1)
    for _ in range(_MAX_ROUNDS):
        before = fitted
        for level, target in zip(factors, counts, strict=True):
            expected = level_totals(level, softmax(linear, axis=1) * column)
            linear += np.log((target + _SMALLEST) / (expected + _SMALLEST))[level]
        fitted = softmax(linear, axis=1)
        centred = logs - (fitted * logs).sum(axis=1, keepdims=True)
        information = informative @ (fitted * centred**2).sum(axis=1) + _TOLERANCE
        step = informative @ (seen * centred).sum(axis=1) / information
        step = float(np.clip(step, -slope, _STEEPEST - slope))
        if np.abs(fitted - before).max() < _TOLERANCE and abs(step) < _TOLERANCE:
            break
        slope, linear = slope + step, linear + step * logs
    return fitted


def _losses(predicted: Floats, labels: Ints) -> Floats:
    return -np.log(np.maximum(predicted[np.arange(len(labels)), labels], _SMALLEST))


def _is_beaten(study: Study, losses: Floats, rival: Floats, n_parameters: int) -> bool:
    """A likelihood-ratio test, scaled so that it holds with weights and clusters."""
    gains = np.bincount(study.units, study.weights * (losses - rival))
    spread = np.sum((gains - gains.mean()) ** 2)
    critical = chdtri(n_parameters, _FALSE_ALARMS)
    return bool(gains.sum() > 1 and 4 * gains.sum() ** 2 > critical * spread)


def calibrated(study: Study, predicted: Floats, labels: Ints) -> Floats:
    """The predictions, recalibrated if chance cannot explain their misfit."""
    better = recalibrate(predicted, labels, study.weights)
    losses = _losses(predicted, labels), _losses(better, labels)
    return better if _is_beaten(study, *losses, predicted.shape[1]) else predicted


def calibration_notices(study: Study, predicted: Floats, used: Floats, name: str) -> list[str]:
    """Name a user's propensity learner, if recalibration changed its predictions a good deal."""
    shares = np.bincount(study.A, study.weights) / study.n
    as_given, recalibrated, constant = (
        float(np.mean(study.weights * _losses(np.broadcast_to(g, used.shape), study.A)))
        for g in (predicted, used, shares)
    )
    if as_given < _MATERIAL * recalibrated:
        return []
    fault = (
        f"is poorly calibrated (held-out log loss {as_given:.3f}, and {recalibrated:.3f} once "
        "recalibrated)"
    )
    if as_given > _MATERIAL * constant:
        fault = (
            f"does worse than a constant (held-out log loss {as_given:.3f} against "
            f"{constant:.3f}), so its extreme predictions come from the learner and not from the "
            "data"
        )
    return [
        f"The propensity learner {name} {fault}. Its predictions were recalibrated. It may overfit "
        "or weight the classes: regularise it and drop any class_weight, or use the default. In a "
        "trial, pass the known propensity."
    ]
