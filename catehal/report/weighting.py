"""What weighting by the inverse propensity does: overlap, effective sample size and balance."""

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.runtime.arrays import Floats

BALANCED = 0.1  # the customary limit on a standardised difference


def inverse_weights(analysis: Analysis) -> Floats:
    """w / g(A | W), averaged over the repeats: the multiplier on each row's outcome."""
    study, g = analysis.study, analysis.scores.propensity[..., 1]
    return study.weights * np.mean(1 / np.where(study.A, g, 1 - g), axis=0)


def weighted_ranks(values: Floats, weights: Floats, shares: Floats) -> Floats:
    """For each share, the row with the least value that has that much weight at or below it."""
    order = np.argsort(values, kind="stable")
    below = np.cumsum(weights[order])
    return order[np.searchsorted(below, np.asarray(shares) * below[-1])]


def overlap_table(analysis: Analysis) -> pd.DataFrame:
    """By arm. With v the inverse weights, effective_n = (Σ v)² / Σ v²."""
    study, scores = analysis.study, analysis.scores
    propensity, inverse = scores.propensity[..., 1].mean(axis=0), inverse_weights(analysis)
    at_bound = np.isin(scores.propensity[..., 1], scores.truncation.bounds[1]) & (
        scores.truncation.n_truncated > 0
    )
    bounded = np.count_nonzero(at_bound, axis=0) > 0
    records = []
    for arm in (0, 1):
        rows = study.counted & (arm == study.A)
        own, v = propensity[rows], inverse[rows]
        low, median, high = own[weighted_ranks(own, study.weights[rows], np.array([0, 0.5, 1]))]
        records.append((rows.sum(), v.sum() ** 2 / (v @ v), low, median, high, bounded[rows].sum()))
    columns = ["n", "effective_n", "lowest", "median", "highest", "n_bounded"]
    return pd.DataFrame(records, pd.Index(["control", "treated"], name="arm"), columns)


def balance_table(analysis: Analysis) -> pd.DataFrame:
    """(treated mean - control mean) / √((treated variance + control variance) / 2).

    Both columns divide by the spread before weighting, so only a change in the means moves them.
    """
    study, encoder = analysis.study, analysis.study.covariates.encoder
    arms = np.array([study.A == 0, study.A == 1])
    before, after = arms * study.weights, arms * inverse_weights(analysis)
    before, after = (w / w.sum(axis=1, keepdims=True) for w in (before, after))
    differences = np.empty((len(encoder.features), 2))
    for row, x in zip(differences, encoder.to_unit_cube(study.covariates.values), strict=True):
        means, weighted = before @ x, after @ x
        spread = np.sqrt(np.sum(before * (x - means[:, None]) ** 2) / 2)
        row[:] = means[1] - means[0], weighted[1] - weighted[0]
        # A level that one arm always has and the other never has is infinitely unbalanced.
        row[:] = row / spread if spread > 1e-12 else np.copysign(np.inf, row)
    index = pd.Index([encoder.feature_name(f) for f in encoder.features], name="covariate")
    return pd.DataFrame(differences, index, ["before", "after"])


def least_balanced(balance: pd.DataFrame, most: int) -> pd.DataFrame:
    """The worst `most` rows, half of them by `after`, which large `before` values must not hide."""
    size = balance.abs().reset_index(drop=True)
    worst = [size[name].sort_values(ascending=False, kind="stable").index for name in size]
    kept = list(dict.fromkeys([*worst[1][: most // 2], *worst[0]]))[:most]
    return balance.iloc[worst[0][worst[0].isin(kept)]]
