"""What the covariates suggest about sites, for a user who has not said what they are."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from catehal.inputs.encoder import MOST_LEVELS
from catehal.inputs.rows import Rows
from catehal.inputs.site_arms import holds_comparisons, in_complete_sites, varies_within
from catehal.inputs.sites import Sites
from catehal.inputs.study import Study
from catehal.runtime.arrays import Ints

SMALL_LEVEL = 30  # rows
MANY_LEVELS = 10  # more small levels than this,
SMALL_SHARE = 0.25  # holding this share of the rows, are too much for a learner
LARGE_CLUSTER = 10  # rows on average; fixed effects then cost little,
_LEAST_COMPLETE = 2 / 3  # if this share of the rows lies in clusters that hold every arm
_STRAYS = 0.05  # the share of rows that may break a pattern, as typing errors do


@dataclass(frozen=True)
class Labelling:
    """A covariate, or a set of indicators, that might name sites."""

    name: str
    positions: list[int]
    level: Ints  # of each row; -1 where it is missing
    is_label: bool  # or else it is whole numbers, which may be amounts


def propose_sites(study: Study) -> Sites:
    """Propose as sites the covariates that no learner could adjust for.

    Those are labels within clusters, and labels with many small levels. Labels within clusters are
    hidden from the learners even where they hold no comparison, and so cannot be sites.
    """
    proposed: dict[str, Ints] = {}
    hidden: set[int] = set()
    for column in labellings(study):
        level = column.level + 1
        if is_nested(study, column.level):
            is_site = holds_comparisons(study, level)
            is_hidden = is_site or column.is_label
        else:
            is_site = is_hidden = is_too_fine(study, column) and varies_within(study, level)
        if is_site:
            _keep_finest(proposed, column.name, level)
        if is_hidden:
            hidden.update(column.positions)
    if study.clusters is not None and _stand_for_a_covariate(study, study.clusters, hidden):
        _keep_finest(proposed, study.cluster_name or "the clusters", study.clusters)
    return Sites(tuple(proposed), tuple(proposed.values()), tuple(sorted(hidden)), is_proposed=True)


def labellings(study: Rows) -> Iterator[Labelling]:
    """The categories, the whole numbers, and the indicators that exclude each other, together."""
    encoder, dummies, dummy_level = study.covariates.encoder, [], np.zeros(study.n, dtype=np.int64)
    for j in sorted({feature.column for feature in encoder.features}.union(encoder.unencoded)):
        column, values = encoder.columns[j], study.covariates.values[j]
        is_label, is_high = column.kind == "category", values == column.high
        if not is_label and (values > np.floor(values)).any():
            continue
        if column.high - column.low == 1 and 2 * is_high.sum() < study.n:
            if not dummy_level[is_high].any():
                dummies.append(j)
                dummy_level[is_high] = len(dummies)
        else:
            yield Labelling(column.name, [j], pd.factorize(values)[0], is_label)
    if len(dummies) > MANY_LEVELS and np.mean(dummy_level > 0) > 0.5:
        name = f"{encoder.names[dummies[0]]} to {encoder.names[dummies[-1]]}"
        yield Labelling(name, dummies, dummy_level, is_label=True)


def refines(fine: Ints, coarse: Ints, strays: float = _STRAYS) -> bool:
    """Whether each level of `fine` lies within one level of `coarse`, but for a share of strays."""
    cells, sizes = np.unique(fine * (coarse.max() + 1) + coarse, return_counts=True)
    largest = pd.Series(sizes).groupby(cells // (coarse.max() + 1)).max()
    # A level's first row could not disagree, and so is no evidence.
    return bool(len(fine) - largest.sum() <= strays * (len(fine) - len(largest)))


def repeating(study: Rows, level: Ints) -> tuple[int, ...]:
    """The positions of the covariates that only repeat these sites."""
    rows = study.counted
    return tuple(
        j
        for column in labellings(study)
        if len(np.unique(column.level[rows])) < rows.sum()
        and refines(column.level[rows] + 1, level[rows])
        and refines(level[rows], column.level[rows] + 1)
        for j in column.positions
    )


def is_nested(study: Rows, level: Ints) -> bool:
    """Whether the levels are repeated, and each lies within one cluster."""
    rows = study.counted & (level >= 0)
    if study.clusters is None or 2 * rows.sum() < study.counted.sum():
        return False
    is_repeated = len(np.unique(level[rows])) <= 0.6 * rows.sum()
    return is_repeated and refines(level[rows], study.clusters[rows])


def is_too_fine(study: Rows, column: Labelling) -> bool:
    """Whether it is a label with more small levels than a learner could adjust for."""
    if not column.is_label:
        return False
    sizes = np.bincount(column.level[study.counted] + 1)
    if column.level.max() >= MOST_LEVELS:
        return True
    small = sizes[(sizes > 0) & (sizes < SMALL_LEVEL)]
    return bool(len(small) > MANY_LEVELS and small.sum() >= SMALL_SHARE * sizes.sum())


def _keep_finest(proposed: dict[str, Ints], name: str, level: Ints) -> None:
    """Add a column to `proposed`, keeping only the finest of nested labels: its fixed effects hold
    the others'.
    """
    if not any(refines(other, level) for other in proposed.values()):
        for coarser in [other for other in proposed if refines(level, proposed[other])]:
            del proposed[coarser]
        proposed[name] = level


def _stand_for_a_covariate(study: Study, clusters: Ints, hidden: set[int]) -> bool:
    """Whether a possible confounder describes clusters that are large, and so too few to learn it.

    With a known propensity score there is no confounder.
    """
    n, covariates = study.counted.sum(), study.covariates
    if (
        study.known_propensity is not None
        or n < LARGE_CLUSTER * len(np.unique(clusters[study.counted]))
        or in_complete_sites(study, [clusters]).sum() < _LEAST_COMPLETE * n
    ):
        return False
    for j in {feature.column for feature in covariates.encoder.features} - hidden:
        level = pd.factorize(covariates.values[j])[0]
        rows = study.counted & (level >= 0)
        # Strays are counted against the rows that are not at the commonest value.
        unusual = 1 - np.bincount(level[rows]).max() / rows.sum()
        if unusual > 0 and refines(clusters[rows], level[rows], _STRAYS * unusual):
            return holds_comparisons(study, clusters)
    return False
