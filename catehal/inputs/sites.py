"""Covariates that name sites, which are adjusted for by fixed effects and not by the learners.

A learner cannot predict a level that it has not seen, as happens when folds keep clusters whole,
and it shrinks many small levels away. Either way the confounding by site would stay.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from catehal.inputs.columns import Column
from catehal.inputs.covariates import Covariates
from catehal.inputs.study import Study
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import listed

MANY_LEVELS = 10  # a category with more,
SMALL_LEVEL = 100  # and fewer rows than this in each on average, is too much for a learner
LARGE_CLUSTER = 10  # rows; fixed effects then cost little
_WITHIN = 0.1  # the least share of the treatment's variance that must lie within sites


@dataclass(frozen=True)
class Sites:
    factors: dict[str, Ints]  # by name: each row's level, to be given a fixed effect
    hidden: list[int]  # the covariates that the learners do not see
    notices: list[str]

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


def varies_within(study: Study, level: Ints) -> bool:
    """Whether rows of one level often differ in arm, as against levels treated as wholes."""
    level, A = level[study.counted], study.A[study.counted]
    counts = np.bincount(level * study.n_arms + A, minlength=(level.max() + 1) * study.n_arms)
    counts = counts.reshape(-1, study.n_arms)
    sizes = counts.sum(axis=1)
    within = np.sum(sizes - (counts**2).sum(axis=1) / np.maximum(sizes, 1))
    total = 1 - np.sum((counts.sum(axis=0) / len(A)) ** 2)
    return bool(within > _WITHIN * total * (len(A) - np.count_nonzero(sizes)))


def find_sites(study: Study) -> Sites:
    covariates, clusters = study.covariates, study.clusters
    factors: dict[str, Ints] = {}
    hidden, confounded, cluster_level = [], [], []
    for j in sorted({feature.column for feature in covariates.encoder.features}):
        column, values = covariates.encoder.columns[j], covariates.values[j]
        if column.kind != "category" and clusters is None:
            continue
        level = pd.factorize(values, use_na_sentinel=False)[0]
        if _is_nested(study, column, values, level) or _has_small_levels(study, column, level):
            if varies_within(study, level):
                hidden.append(j)
                _add(factors, column.name, level)
            elif column.kind == "category" and _is_nested(study, column, values, level):
                hidden.append(j)
                confounded.append(column.name)
        elif clusters is not None and _refines(clusters[study.counted], level[study.counted]):
            cluster_level.append(level)
    if clusters is not None and _identify_clusters(study, clusters, cluster_level):
        _add(factors, study.cluster_name or "the clusters", clusters)
    return Sites(factors, hidden, _notices(confounded))


def _refines(fine: Ints, coarse: Ints) -> bool:
    """Whether each level of `fine` lies within one level of `coarse`."""
    owner = np.zeros(fine.max() + 1, dtype=np.int64)
    owner[fine] = coarse
    return bool((owner[fine] == coarse).all())


def _add(factors: dict[str, Ints], name: str, level: Ints) -> None:
    """Keep the finest of nested factors: its fixed effects hold the others'."""
    if not any(_refines(other, level) for other in factors.values()):
        for other in [other for other in factors if _refines(level, factors[other])]:
            del factors[other]
        factors[name] = level


def _is_nested(study: Study, column: Column, values: Floats, level: Ints) -> bool:
    """Whether the column holds labels or codes, each repeated and each within one cluster."""
    rows = study.counted & ~np.isnan(values)
    if study.clusters is None or 2 * rows.sum() < study.counted.sum():
        return False
    is_code = bool((values[rows] % 1 == 0).all())
    is_repeated = len(np.unique(level[rows])) <= rows.sum() / 2
    return is_code and is_repeated and _refines(level[rows], study.clusters[rows])


def _has_small_levels(study: Study, column: Column, level: Ints) -> bool:
    n_levels = len(np.unique(level[study.counted]))
    is_many = column.kind == "category" and n_levels > MANY_LEVELS
    return is_many and study.counted.sum() < SMALL_LEVEL * n_levels


def _identify_clusters(study: Study, clusters: Ints, levels: list[Ints]) -> bool:
    """Whether these cluster-level covariates call for the clusters' own fixed effects.

    They do if the clusters are large, and so too few to learn such covariates from; and if they
    are the clusters' indicators.
    """
    if not levels or not varies_within(study, clusters):
        return False
    first = np.unique(clusters[study.counted], return_index=True)[1]
    sizes = [np.bincount(level[study.counted][first]) for level in levels]
    n_indicators = sum(len(own) == 2 and own.min() == 1 for own in sizes)
    return bool(study.counted.sum() >= LARGE_CLUSTER * len(first) or 2 * n_indicators >= len(first))


def _notices(confounded: list[str]) -> list[str]:
    if not confounded:
        return []
    return [
        f"The covariate {listed(confounded)} was not adjusted for: whole clusters were treated, so "
        "its levels hardly ever hold two arms to compare. Leave it out of the covariates, and "
        "adjust for what describes the clusters, such as their size or their baseline outcome."
    ]
