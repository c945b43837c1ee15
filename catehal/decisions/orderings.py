"""The orders in which a tree may cut a column: one for a number, and several for a category."""

from functools import cache
from itertools import combinations, permutations

import numpy as np

from catehal.inputs.columns import Column
from catehal.runtime.arrays import Floats, Ints

MOST_LEVELS = 5  # up to which every division of a category's levels is tried
_FEW_ROWS = 30  # in a level whose mean reward is too noisy to place it


def is_categorical(column: Column) -> bool:
    return column.kind in ("category", "boolean")


def make_orderings(
    columns: tuple[Column, ...], values: Floats, rewards: Floats, weights: Floats
) -> tuple[list[int], Ints]:
    """Each ordering's column, and its codes, (orderings, n). A constant column has none."""
    positions, orderings = [], []
    for j, column in enumerate(columns):
        distinct, code = np.unique(values[j], return_inverse=True)  # a missing value comes last
        if is_categorical(column):
            of_column = [ranks[code] for ranks in _level_ranks(code, rewards, weights)]
        elif np.isnan(distinct[-1]) and len(distinct) > 2:
            of_column = [code, (code + 1) % len(distinct)]  # missing values may go to either side
        else:
            of_column = [code]
        of_column = [code for code in of_column if code.any()]
        positions += [j] * len(of_column)
        orderings += of_column
    return positions, np.array(orderings, dtype=np.int64).reshape(-1, values.shape[1])


def _level_ranks(code: Ints, rewards: Floats, weights: Floats) -> list[Ints]:
    """Many levels are sorted by their mean reward for one arm over another; rare ones as one."""
    sizes = np.bincount(code)
    if len(sizes) <= MOST_LEVELS:
        return [np.argsort(order) for order in _covering_orders(len(sizes))]
    pooled = np.unique(np.where(sizes < _FEW_ROWS, -1, np.arange(len(sizes))), return_inverse=True)
    group = pooled[1][code]
    means = [np.bincount(group, reward) / np.bincount(group, weights) for reward in rewards.T]
    return [np.argsort(np.argsort(a - b))[pooled[1]] for a, b in combinations(means, 2)]


@cache
def _covering_orders(n_levels: int) -> list[tuple[int, ...]]:
    """A few orders of the levels whose cuts, between them, give every division into two sets."""
    divisions = {
        order: {frozenset(order[:k] if 0 in order[:k] else order[k:]) for k in range(1, n_levels)}
        for order in permutations(range(n_levels))
    }
    chosen, wanted = [], set().union(*divisions.values())
    while wanted:
        chosen.append(max(divisions, key=lambda order: len(divisions[order] & wanted)))
        wanted -= divisions[chosen[-1]]
    return chosen


def at_quantiles(codes: Ints, n_quantiles: int) -> Ints:
    """Codes that can be cut only at about so many quantiles. An end that is heaped stays apart."""
    coarse = codes.copy()
    for code in coarse:
        sizes = np.bincount(code)
        if len(sizes) > n_quantiles:
            quantile = (sizes.cumsum() - sizes / 2) * n_quantiles // len(code)
            code[:] = np.unique(quantile, return_inverse=True)[1][code]
    return coarse
