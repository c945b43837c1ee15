"""Covariates that name sites, which are adjusted for by fixed effects and not by the learners.

A learner cannot predict a level that it has not seen, as happens when folds keep clusters whole,
and it shrinks many small levels away. Either way the confounding by site would stay.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from catehal.inputs.covariates import Covariates
from catehal.inputs.study import Study
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import Notice, count, listed

SMALL_LEVEL = 30  # rows
MANY_LEVELS = 10  # more small levels than this,
SMALL_SHARE = 0.25  # holding this share of the rows, are too much for a learner
LARGE_CLUSTER = 10  # rows on average; fixed effects then cost little,
_MOST_UNMATCHED = 1 / 3  # unless more of the rows than this lie in clusters that lack an arm
_WITHIN = 0.1  # the least share of the treatment's variance that must lie within sites
_STRAYS = 0.05  # the share of rows that may break a pattern, as typing errors do
_SURE = 4.0  # standard errors


@dataclass(frozen=True)
class Sites:
    factors: dict[str, Ints]  # by name: each row's level, to be given a fixed effect
    hidden: list[int]  # the covariates that the learners do not see
    notices: list[Notice | str]

    def hide_in(self, covariates: Covariates) -> Covariates:
        """The hidden columns keep their place, for a user's learner, but hold a single value."""
        if not self.hidden:
            return covariates
        values = covariates.values.copy()
        raw = None if covariates.raw is None else covariates.raw.copy()
        for j in self.hidden:
            row = int(np.argmax(values[j] == covariates.encoder.columns[j].fill))
            values[j] = values[j, row]
            if raw is not None:
                raw.isetitem(j, raw.iloc[:, j].array.take(np.full(len(raw), row)))
        features = tuple(f for f in covariates.encoder.features if f.column not in self.hidden)
        return Covariates(replace(covariates.encoder, features=features), values, raw)


def _arm_counts(study: Study, level: Ints, rows: Bools) -> Ints:
    cells = (level * study.n_arms + study.A)[rows]
    return np.bincount(cells, minlength=(level.max() + 1) * study.n_arms).reshape(-1, study.n_arms)


def varies_within(study: Study, level: Ints) -> bool:
    """Whether rows of one level often differ in arm, as against levels treated as wholes."""
    counts = _arm_counts(study, level, study.counted)
    sizes, n = counts.sum(axis=1), counts.sum()
    within = np.sum(sizes - (counts**2).sum(axis=1) / np.maximum(sizes, 1))
    total = 1 - np.sum((counts.sum(axis=0) / n) ** 2)
    return bool(within > _WITHIN * total * (n - np.count_nonzero(sizes)))


def find_sites(study: Study) -> Sites:
    factors: dict[str, Ints] = {}
    hidden: list[int] = []
    confounded = []
    for name, positions, level, is_label in _candidates(study):
        is_nested = _is_nested(study, level)
        if (is_nested or (is_label and _has_small_levels(study, level))) and varies_within(
            study, level + 1
        ):
            hidden += positions
            _add(factors, name, level + 1)
        elif is_nested and is_label:
            hidden += positions
            confounded.append(name)
    if study.clusters is not None and _are_too_few_to_learn(study, study.clusters, hidden):
        _add(factors, study.cluster_name or "the clusters", study.clusters)
    return Sites(factors, sorted(set(hidden)), _whole_cluster_notices(confounded))


def _candidates(study: Study) -> Iterator[tuple[str, list[int], Ints, bool]]:
    """Name, positions, each row's level or -1, and whether the values are surely labels.

    They are categories, whole numbers, and indicators that exclude each other, taken together.
    """
    encoder, dummies, dummy_level = study.covariates.encoder, [], np.zeros(study.n, dtype=np.int64)
    for j in sorted({feature.column for feature in encoder.features}):
        column, values = encoder.columns[j], study.covariates.values[j]
        is_label, is_high = column.kind == "category", values == column.high
        if not is_label and not (np.nan_to_num(values) % 1 == 0).all():
            continue
        if column.high - column.low == 1 and 2 * is_high.sum() < study.n:
            if not dummy_level[is_high].any():
                dummies.append(j)
                dummy_level[is_high] = len(dummies)
        elif is_label or study.clusters is not None:
            yield column.name, [j], pd.factorize(values)[0], is_label
    if len(dummies) > MANY_LEVELS and np.mean(dummy_level > 0) > 0.5:
        names = encoder.names
        yield f"{names[dummies[0]]} to {names[dummies[-1]]}", dummies, dummy_level, True


def _refines(fine: Ints, coarse: Ints, strays: float) -> bool:
    """Whether each level of `fine` lies within one level of `coarse`, but for a share of strays."""
    cells, sizes = np.unique(fine * (coarse.max() + 1) + coarse, return_counts=True)
    largest = pd.Series(sizes).groupby(cells // (coarse.max() + 1)).max()
    # A level's first row could not disagree, and so is no evidence.
    return bool(len(fine) - largest.sum() <= strays * (len(fine) - len(largest)))


def _add(factors: dict[str, Ints], name: str, level: Ints) -> None:
    """Keep the finest of nested factors: its fixed effects hold the others'."""
    if not any(_refines(other, level, _STRAYS) for other in factors.values()):
        for other in [other for other in factors if _refines(level, factors[other], _STRAYS)]:
            del factors[other]
        factors[name] = level


def _is_nested(study: Study, level: Ints) -> bool:
    """Whether the levels are repeated, and each lies within one cluster."""
    rows = study.counted & (level >= 0)
    if study.clusters is None or 2 * rows.sum() < study.counted.sum():
        return False
    is_repeated = len(np.unique(level[rows])) <= 0.6 * rows.sum()
    return is_repeated and _refines(level[rows], study.clusters[rows], _STRAYS)


def _has_small_levels(study: Study, level: Ints) -> bool:
    sizes = np.bincount(level[study.counted] + 1)
    small = sizes[(sizes > 0) & (sizes < SMALL_LEVEL)]
    return bool(len(small) > MANY_LEVELS and small.sum() >= SMALL_SHARE * sizes.sum())


def _are_too_few_to_learn(study: Study, clusters: Ints, hidden: list[int]) -> bool:
    """Whether some covariate describes clusters that are large, and so too few to learn it from."""
    n, covariates = study.counted.sum(), study.covariates
    if n < LARGE_CLUSTER * len(np.unique(clusters[study.counted])):
        return False
    if not varies_within(study, clusters):
        return False
    if (
        study.known_propensity is None
        and _matched(study, [clusters]).sum() < n - _MOST_UNMATCHED * n
    ):
        return False
    for j in {feature.column for feature in covariates.encoder.features} - set(hidden):
        level = pd.factorize(covariates.values[j])[0]
        rows = study.counted & (level >= 0)
        # Strays are counted against the rows that are not at the commonest value.
        unusual = 1 - np.bincount(level[rows]).max() / rows.sum()
        if unusual > 0 and _refines(clusters[rows], level[rows], _STRAYS * unusual):
            return True
    return False


def _whole_cluster_notices(names: list[str]) -> list[Notice | str]:
    if not names:
        return []
    return [
        f"The covariate {listed(names)} was not adjusted for: whole clusters were treated, so "
        "its levels hardly ever hold two arms to compare. Leave it out of the covariates, and "
        "adjust for what describes the clusters, such as their size or their baseline outcome."
    ]


def _matched(study: Study, factors: list[Ints]) -> Bools:
    """The rows whose sites hold every arm, among such rows."""
    rows, n_before = study.counted, -1
    while rows.sum() != n_before:
        n_before = rows.sum()
        for level in factors:
            rows = rows & (_arm_counts(study, level, rows).min(axis=1) > 0)[level]
    return rows


def within_sites(study: Study, sites: Sites, fewest: int) -> tuple[Study, Sites]:
    """Give zero weight to sites that lack an arm: they hold no comparison, as with fixed effects.

    The outcome model's guess for them would pass for data with no noise. If that would leave an
    arm with under `fewest` units, the sites are left to the learners after all.
    """
    if not sites.factors or study.known_propensity is not None:
        return study, sites
    matched, n = _matched(study, list(sites.factors.values())), int(study.counted.sum())
    if matched.sum() == n:
        return study, sites
    names, seen = listed(sites.factors), matched & study.observed
    left = [len(np.unique(study.units[seen & (arm == study.A)])) for arm in range(study.n_arms)]
    if min(left) < fewest or np.ptp(study.Y[seen]) == 0:
        notice = (
            f"Too few levels of {names} hold every arm for the arms to be compared within them, so "
            "confounding by it may remain. Merge its levels, or compare fewer arms at a time."
        )
        return study, Sites({}, [], [notice])
    left_out = Notice(
        "sites_left_out",
        "Poor overlap within sites: {rows} of {n:,} ({share:.1%}) lie in levels of {names} "
        "that lack an arm. As in a fixed-effects regression they hold no comparison, so they "
        "were given zero weight, and the results are for the other levels. To keep them, merge "
        "levels or give the propensity.",
        rows=count(n - matched.sum(), "row"),
        n=n,
        share=1 - matched.sum() / n,
        names=names,
    )
    weights = study.weights * matched
    restricted = replace(study, weights=weights / weights.mean())
    return restricted, replace(sites, notices=[*sites.notices, left_out])


def code_notices(study: Study, surplus: Floats, residuals: Floats) -> list[str]:
    """Name whole numbers whose values still predict both treatment and outcome, as site codes do.

    `surplus` is the indicator of an arm less its propensity score. Within each value, it is
    multiplied by the other rows' outcome residuals, and those products have mean zero unless the
    value confounds.
    """
    if study.clusters is not None or study.known_propensity is not None:
        return []
    rows, names = study.counted, []
    surplus, residuals = (study.weights * surplus)[rows], (study.weights * residuals)[rows]
    for column, values in zip(
        study.covariates.encoder.columns, study.covariates.values, strict=True
    ):
        if column.kind == "number" and (values[rows] % 1 == 0).all():
            level = pd.factorize(values[rows])[0]
            products = surplus * (np.bincount(level, residuals)[level] - residuals)
            if level.max() >= MANY_LEVELS and abs(products.sum()) > _SURE * np.linalg.norm(
                products
            ):
                names.append(column.name)
    if not names:
        return []
    return [
        f"Confounding remains in {listed(names)}: it was adjusted for as an amount, but its single "
        "values still predict both treatment and outcome, so the effects are biased. If its "
        "numbers are codes, such as of sites, make it categorical."
    ]
