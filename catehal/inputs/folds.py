"""Random folds that keep clusters whole and spread each stratum evenly."""

import numpy as np

from catehal.runtime.arrays import Ints, Split


def assign_folds(
    n: int, n_folds: int, seed: int, strata: Ints | None = None, clusters: Ints | None = None
) -> Ints:
    """Each row's fold. There are fewer than `n_folds` only if there are fewer rows or clusters."""
    return _ranks(n, seed, strata, clusters) % n_folds


def _ranks(n: int, seed: int, strata: Ints | None, clusters: Ints | None) -> Ints:
    """The place of each row's cluster in an order that is random within each stratum."""
    unit = np.arange(n) if clusters is None else np.unique(clusters, return_inverse=True)[1]
    sizes = np.bincount(unit)
    order = np.random.default_rng(seed).permutation(len(sizes))
    if strata is not None:
        # Mixed clusters come between the pure ones, so that each arm's clusters are dealt in a run.
        mean = np.bincount(unit, strata) / sizes
        order = order[np.argsort((np.floor(mean) + np.ceil(mean))[order], kind="stable")]
    ranks = np.empty(len(sizes), dtype=np.int64)
    ranks[order] = np.arange(len(sizes))
    return ranks[unit]


def splits_of(folds: Ints) -> list[Split]:
    return [
        (np.flatnonzero(folds != fold), np.flatnonzero(folds == fold))
        for fold in range(folds.max() + 1)
    ]


def hold_out(
    n: int, share: float, seed: int, strata: Ints | None = None, clusters: Ints | None = None
) -> Split:
    """One split that holds out every (1 / `share`)-th row or cluster, starting with the first."""
    ranks = _ranks(n, seed, strata, clusters)
    held_out = np.floor(ranks * share) > np.floor((ranks - 1) * share)
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)
