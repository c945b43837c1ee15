"""Rows that are copies of each other, as oversampling or a faulty merge leaves them.

Discrete data repeats by chance. So two rows with the same covariates and arm are compared with two
rows that differ in covariates but have much the same predicted outcome: copies make the first kind
of pair agree in its outcome far more often, and far more often than it nearly agrees.
"""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from catehal.inputs.study import Study
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import Notice, Option, count

_LEAST_SHARE = 0.05  # of an arm's rows; fewer copies hardly move a standard error
_ODDS = 5  # how many times the odds that two rows agree must exceed those of chance
_FALSE_ALARMS = 1e-4
_RICH = 20  # distinct outcomes


def duplicate_notices(study: Study, predicted: Floats) -> list[Notice]:
    """`predicted` is each row's predicted outcome in its own arm."""
    outcome = study.given_outcome
    profile = np.zeros(study.n, dtype=np.uint64)
    for values in study.covariates.values:
        profile = pd.util.hash_array(profile ^ values.view(np.uint64))
    n_copies = 0
    for arm in range(study.n_arms):
        rows = np.flatnonzero(study.counted & ~np.isnan(outcome) & (arm == study.A))
        rows = rows[~_is_heap(outcome[rows])]
        keys, y = pd.factorize(profile[rows])[0], _ladder(outcome[rows])
        # Copies within a cluster do no harm, so only the first of them is looked at.
        kept = ~pd.Series(_joined(_joined(keys, y), study.units[rows])).duplicated().to_numpy()
        n_copies += _n_copies(pd.factorize(keys[kept])[0], y[kept], predicted[rows][kept])
    if n_copies == 0:
        return []
    return [
        Notice(
            "duplicates",
            "Duplicated rows: {copies} of {n:,} repeat another row's covariates, arm and outcome, "
            "which chance cannot explain. Intervals and p-values treat them as new people, and so "
            "are too confident. Remove the copies (there is no need to balance the arms), or pass "
            "each row's original as {groups}.",
            copies=count(n_copies, "row"),
            n=study.counted.sum(),
            groups=Option("groups"),
        )
    ]


def _is_heap(y: Floats) -> Bools:
    """Zero or top-coded amounts come with covariates that are so too, and are no copies."""
    _, codes, sizes = np.unique(y, return_inverse=True, return_counts=True)
    is_heap = sizes > max(_LEAST_SHARE * len(y), _RICH)
    is_heap[[0, -1]] = True
    return is_heap[codes] & (np.sum(~is_heap) >= _RICH)


def _ladder(y: Floats) -> Ints:
    """Codes that differ by one just where two values are one unit of rounding apart."""
    values, position = np.unique(y, return_inverse=True)
    steps = np.diff(values)
    return np.append(0, np.cumsum(1 + (steps > 1.5 * steps.min(initial=np.inf))))[position]


def _joined(first: Ints, second: Ints) -> Ints:
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _n_pairs(codes: Ints) -> float:
    sizes = np.bincount(codes).astype(float)
    return float(sizes @ (sizes - 1) / 2)


def _n_copies(profile: Ints, y: Ints, predicted: Floats) -> int:
    """The number of repeated rows, or zero if chance could explain them."""
    n, both = len(y), _joined(profile, y)
    n_repeats, n_profiles = n - both.max() - 1, profile.max() + 1
    # With few profiles and few outcomes, a strong predictor looks just the same.
    is_rich = len(np.unique(y)) >= _RICH
    is_coarse = n_profiles < n / 10 or n_profiles < _RICH
    if n_repeats < _LEAST_SHARE * n or n_profiles < 2 or (is_coarse and not is_rich):
        return 0
    alike, agreeing = _n_pairs(profile), _n_pairs(both)
    first = np.unique(profile, return_index=True)[1]
    neighbours = np.mean(np.diff(y[first][np.argsort(predicted[first])]) == 0)
    chance = max(neighbours, (_n_pairs(y) - agreeing) / (n * (n - 1) / 2 - alike))
    if is_rich:  # a rounded outcome is as likely to be just above another as equal to it
        cells = pd.Series(profile * (y.max() + 2) + y).value_counts()
        above = cells.reindex(cells.index + 1, fill_value=0).to_numpy()
        chance = max(chance, cells.to_numpy() @ above / alike / 2)
    stands_out = agreeing * (1 - chance) > _ODDS * chance * (alike - agreeing)
    is_sure = bdtrc(n_repeats - 1, n - n_profiles, chance) < _FALSE_ALARMS
    return int(n_repeats) if stands_out and is_sure else 0
