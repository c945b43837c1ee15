"""Random folds that keep clusters whole and spread each stratum evenly."""

import numpy as np

from catehal.runtime.arrays import Ints, Split


def assign_folds(
    n: int, n_folds: int, seed: int, strata: Ints | None = None, clusters: Ints | None = None
) -> Ints:
    """Each row's fold. There are fewer than `n_folds` only if there are fewer rows or clusters."""
    unit = np.arange(n) if clusters is None else np.unique(clusters, return_inverse=True)[1]
    sizes = np.bincount(unit)
    order = np.random.default_rng(seed).permutation(len(sizes))
    if strata is not None:
        # Mixed clusters come between the pure ones, so that each arm's clusters are dealt in a run.
        mean = np.bincount(unit, strata) / sizes
        order = order[np.argsort((np.floor(mean) + np.ceil(mean))[order], kind="stable")]
    folds = np.empty(len(sizes), dtype=np.int64)
    folds[order] = np.arange(len(sizes)) % n_folds
    return folds[unit]


def splits_of(folds: Ints) -> list[Split]:
    return [
        (np.flatnonzero(folds != fold), np.flatnonzero(folds == fold))
        for fold in range(folds.max() + 1)
    ]


def hold_out(
    n: int, share: float, seed: int, strata: Ints | None = None, clusters: Ints | None = None
) -> Split:
    """One split that holds out about `share` of the rows, or of the clusters."""
    n_parts = 100 if n > 10_000 and clusters is None else max(round(1 / share), 2)
    part = assign_folds(n, n_parts, seed, strata, clusters)
    held_out = part < (max(round(100 * share), 1) if n_parts == 100 else 1)
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)
