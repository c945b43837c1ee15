"""Covariates that name sites, but were left to the learners."""

from collections.abc import Iterable, Iterator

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
from catehal.runtime.notices import Notice, Option, listed

_EVIDENT = 4.0  # standard errors


def comparing(rows: Rows, treatment: Floats | Ints) -> Iterator[Labelling]:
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
    categories = (each for each in comparing(rows, treatment) if each.is_label)
    return None if any(is_nested(rows, each.level) for each in categories) else rows.clusters


def confounding_notices(
    rows: Rows, columns: Iterable[Labelling], surplus: Floats, residuals: Floats, takes_sites: bool
) -> list[Notice]:
    """Name those of the `columns` whose levels are too small to learn, or that still confound.

    `surplus` is the treatment less its prediction, and `residuals` are the outcome's. Once a
    covariate is adjusted for, a row's surplus says nothing of the other residuals in its level.
    """
    surplus, residuals = (
        np.where(rows.counted, rows.weights * values, 0) for values in (surplus, residuals)
    )
    names = []
    for column in columns:
        level = column.level + 1
        products = surplus * (np.bincount(level, residuals)[level] - residuals)
        is_evident = abs(products.sum()) > _EVIDENT * np.linalg.norm(products)
        # Levels that span clusters share those clusters' noise, which the test would not allow for.
        is_testable = rows.clusters is None or is_nested(rows, column.level)
        if is_too_fine(rows, column) or (level.max() > MANY_LEVELS and is_evident and is_testable):
            names.append(column.name)
    remedy: Notice | str = "it has many small levels, merge them"
    if takes_sites:
        remedy = Notice("pass_sites", "it names sites, pass it as {sites}", sites=Option("sites"))
    notice = Notice(
        "levels_confound",
        "Confounding may remain in {names}: the learners cannot fully adjust for each of its "
        "values, so the effects may be biased. If its numbers are codes, make it categorical. If "
        "{remedy}.",
        names=listed(names),
        remedy=remedy,
    )
    return [notice] if names else []
