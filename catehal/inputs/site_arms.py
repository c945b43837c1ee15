"""How the arms lie within the levels of a label, such as sites or clusters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from catehal.inputs.study import Study
from catehal.runtime.arrays import Bools, Floats, Ints

_WITHIN = 0.1  # the least share of the treatment's variance that must lie within the levels


def arm_sums(study: Study, level: Ints, values: Floats | Bools) -> Floats:
    """The sum of the rows' values in each level and arm, (levels, arms)."""
    cells, n_cells = level * study.n_arms + study.A, (level.max() + 1) * study.n_arms
    return np.bincount(cells, values, n_cells).reshape(-1, study.n_arms)


def arm_counts(study: Study, level: Ints, rows: Bools) -> Ints:
    """The number of these rows in each level and arm, (levels, arms)."""
    return arm_sums(study, level, rows).astype(np.int64)


def crossed(first: Ints, second: Ints) -> Ints:
    """A code for each pair of levels that occurs."""
    return pd.factorize(first * (second.max() + 1) + second)[0]


def varies_within(study: Study, level: Ints) -> bool:
    """Whether rows of one level often differ in arm, as against levels treated as wholes."""
    counts = arm_counts(study, level, study.counted)
    sizes, n = counts.sum(axis=1), counts.sum()
    within = np.sum(sizes - (counts**2).sum(axis=1) / np.maximum(sizes, 1))
    total = 1 - np.sum((counts.sum(axis=0) / n) ** 2)
    return bool(within > _WITHIN * total * (n - np.count_nonzero(sizes)))


def deciding_covariate(study: Study, level: Ints) -> str | None:
    """The covariate that settles the arm within each level, as the period does in a stepped wedge.

    Most rows must share their value of it with others of their level, or it shows nothing.
    """
    if study.clusters is not None:
        level = crossed(level, study.clusters)
    if not varies_within(study, level):
        return None
    for name, values in zip(study.covariates.encoder.names, study.covariates.values, strict=True):
        cells = crossed(level, pd.factorize(values, use_na_sentinel=False)[0])
        n_cells = np.count_nonzero(np.bincount(cells, study.counted))
        if 2 * n_cells <= study.counted.sum() and not varies_within(study, cells):
            return name
    return None


def holds_comparisons(study: Study, level: Ints) -> bool:
    """Whether treatment could be as good as random within the levels."""
    return varies_within(study, level) and deciding_covariate(study, level) is None


def in_complete_sites(study: Study, levels: Sequence[Ints]) -> Bools:
    """The rows whose sites hold every arm, among such rows."""
    rows, n_before = study.counted, -1
    while rows.sum() != n_before:
        n_before = rows.sum()
        for level in levels:
            rows = rows & (arm_counts(study, level, rows).min(axis=1) > 0)[level]
    return rows


def fewest_in_an_arm(study: Study, units: Ints, rows: Bools) -> int:
    """The number of units that these rows have in the arm with the fewest."""
    return int(np.count_nonzero(arm_counts(study, units, rows), axis=0).min())
