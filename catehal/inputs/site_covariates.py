"""Covariates that name sites, in a design that has no fixed effects and leaves them to learners."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from catehal.inputs.rows import Rows
from catehal.inputs.site_guess import (
    MANY_LEVELS,
    Labelling,
    is_nested,
    is_too_fine,
    labellings,
    refines,
)
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import Notice, listed

_EVIDENT = 4.0  # standard errors


def _comparing(rows: Rows, treatment: Floats | Ints) -> Iterator[Labelling]:
    """The labellings within whose levels the treatment varies."""
    given = pd.factorize(treatment[rows.counted])[0]
    return (each for each in labellings(rows) if not refines(each.level[rows.counted] + 1, given))


def fold_clusters(rows: Rows, treatment: Floats | Ints) -> Ints | None:
    """Return the clusters that folds keep whole.

    There are none if a category that holds comparisons lies within the clusters: learners that
    never saw a row's level could not adjust for it.
    """
    if rows.clusters is None:
        return None
    categories = (each for each in _comparing(rows, treatment) if each.is_label)
    return None if any(is_nested(rows, each.level) for each in categories) else rows.clusters


def unadjusted_notices(
    rows: Rows, treatment: Floats | Ints, surplus: Floats, residuals: Floats
) -> list[Notice]:
    """Name the categories whose levels are too small to learn, and any codes that still confound.

    `surplus` is the treatment less its prediction, and `residuals` are the outcome's. Once a
    covariate is adjusted for, a row's surplus says nothing of the other residuals in its level.
    """
    surplus, residuals, names = rows.weights * surplus, rows.weights * residuals, []
    for column in _comparing(rows, treatment):
        level = column.level + 1
        products = surplus * (np.bincount(level, residuals)[level] - residuals)
        is_evident = abs(products.sum()) > _EVIDENT * np.linalg.norm(products)
        # Levels that span clusters share those clusters' noise, which the test would not allow for.
        is_testable = rows.clusters is None or is_nested(rows, column.level)
        if is_too_fine(rows, column) or (level.max() > MANY_LEVELS and is_evident and is_testable):
            names.append(column.name)
    notice = Notice(
        "levels_confound",
        "Confounding may remain in {names}: the learners cannot fully adjust for each of its "
        "values, so the effects may be biased. If its numbers are codes, make it categorical. If "
        "it has many small levels, merge them, or replace it with each level's mean treatment.",
        names=listed(names),
    )
    return [notice] if names else []
