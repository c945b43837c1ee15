"""What inverse probability weighting does: overlap, effective sample size and balance."""

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arms import as_arms
from catehal.effects.arms import arm_index, stacked
from catehal.pseudo_outcome.populations import tilt
from catehal.runtime.arrays import Bools, Floats, effective_n, weighted_ranks

BALANCED = 0.1  # the customary limit on a standardised difference
_FLAT = 0.05  # propensity scores that span less would fill one or two bars of a histogram


def inverse_weights(pair: Analysis, target: str) -> Floats:
    """w h(W) / g(A | W) for the target's tilt h: the multiplier on each row's outcome."""
    study, g = pair.study, as_arms(pair.design).propensity_for(pair.arms, target)
    given = g[:, np.arange(study.n), study.A]
    return study.weights * np.mean(tilt(study.A, pair.arms, target, g)[0] / given, axis=0)


def is_flat(analysis: Analysis) -> bool:
    """Whether all had about the same chance of each arm, so that weighting changes nothing."""
    propensity = analysis.scores.propensity.mean(axis=0)[analysis.study.counted]
    low, high = np.quantile(propensity[:, list(analysis.arms)], [0.005, 0.995], axis=0)
    return bool(np.all(high - low < np.minimum(_FLAT, low / 2)))


def is_truncated(analysis: Analysis, arm: int) -> Bools:
    """The rows whose chance of this arm was moved to a limit, in any repeat."""
    truncation = analysis.scores.truncation
    at_limit = np.isin(truncation.propensity[..., arm], truncation.bounds[arm]).any(axis=0)
    return at_limit & analysis.study.counted & (truncation.n_truncated > 0)


def overlap_table(analysis: Analysis, target: str = "all") -> pd.DataFrame:
    """Return the overlap by arm. With v the inverse weights, effective_n = (Σ v)² / Σ v².

    In a study of two arms, each row describes the chance of treatment in that arm. With more, it
    describes the chance of that arm in the whole study; and where the target differs from one
    comparison to the next, the control's effective size is its smallest.
    """
    study, records = analysis.study, []
    inverse = {pair.arms: inverse_weights(pair, target) for pair in analysis.pairs()}
    for arm in analysis.arms:
        in_arm = study.counted & (arm == study.A)
        weights = [v[in_arm] for arms, v in inverse.items() if arm in arms]
        effective = min(effective_n(v) for v in weights)
        of_arm, rows = (analysis.treated, in_arm) if study.n_arms == 2 else (arm, study.counted)
        g = analysis.scores.propensity[:, rows, of_arm].mean(axis=0)
        spread = g[weighted_ranks(g, study.weights[rows], np.array([0, 0.5, 1]))]
        records.append(
            (in_arm.sum(), effective, *spread, is_truncated(analysis, of_arm)[rows].sum())
        )
    index = arm_index(["control", "treated"] if len(records) == 2 else analysis.labels)
    columns = ["n", "effective_n", "lowest", "median", "highest", "n_bounded"]
    return pd.DataFrame(records, index, columns)


def balance_table(analysis: Analysis, target: str = "all") -> pd.DataFrame:
    """(treated mean - control mean) / √((treated variance + control variance) / 2).

    Both columns divide by the spread before weighting, so only a change in the means moves them.
    """
    study, encoder = analysis.study, analysis.study.covariates.encoder
    features = encoder.to_unit_cube(study.covariates.values)
    index = pd.Index([encoder.feature_name(f) for f in encoder.features], name="covariate")
    tables = [
        pd.DataFrame(_differences(pair, target, features), index, ["before", "after"])
        for pair in analysis.pairs()
    ]
    return stacked(analysis, tables)


def _differences(pair: Analysis, target: str, features: Floats) -> Floats:
    study = pair.study
    arms = np.array([arm == study.A for arm in pair.arms])
    before, after = arms * study.weights, arms * inverse_weights(pair, target)
    return standardised_differences(features, before, after)


def standardised_differences(features: Floats, before: Floats, after: Floats) -> Floats:
    """(features, 2), from two sets of weights that are each (2, rows), the controls' first."""
    before, after = (w / w.sum(axis=1, keepdims=True) for w in (before, after))
    differences = np.empty((len(features), 2))
    for row, x in zip(differences, features, strict=True):
        means, weighted = before @ x, after @ x
        spread = np.sqrt(np.sum(before * (x - means[:, None]) ** 2) / 2)
        row[:] = means[1] - means[0], weighted[1] - weighted[0]
        if spread > 1e-12:
            row /= spread
        else:  # a level that one arm always has and the other never has is infinitely unbalanced
            row[:] = np.where(np.abs(row) > 1e-9, np.copysign(np.inf, row), 0)
    return differences


def least_balanced(balance: pd.DataFrame, most: int) -> pd.DataFrame:
    """The worst `most` rows, half of them by `after`, which large `before` values must not hide."""
    size = balance.abs().reset_index(drop=True)
    worst = [size[name].sort_values(ascending=False, kind="stable").index for name in size]
    kept = list(dict.fromkeys([*worst[1][: most // 2], *worst[0]]))[:most]
    return balance.iloc[worst[0][worst[0].isin(kept)]]
