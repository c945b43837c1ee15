"""Exhaustive search for the tree of depth one or two with the greatest total reward.

`rewards` is (n, K): what each row adds under each arm, the control first. `codes`, (orderings, n),
are the rows' ranks among the distinct values of each ordering, and a split sends `code <= cut` to
the left. An `allowance` is the most weight that may get an arm other than the control.
"""

from collections.abc import Iterator
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.compile import kernel

_MOST_STEPS = 10**8  # in segment trees: enough for 17,000 rows of 20 continuous columns
_MOST_CUTS = 6_000  # under an allowance, where the work is their square
_MOST_UNITS = 4_000  # into which an allowance is divided
_ROUNDING = 1e-7  # in a sum of weights whose mean is one


class Stump(NamedTuple):
    """With `left == right` it is a leaf, and the split means nothing."""

    reward: float
    left: int
    right: int
    ordering: int = 0
    cut: int = 0


class Root(NamedTuple):
    """The first split of the best tree of depth two, and the allowance that its left side needs."""

    reward: float
    ordering: int
    cut: int
    left_allowance: float = np.inf


def best_stump(codes: Ints, rewards: Floats, weights: Floats, allowance: float) -> Stump:
    """The best tree of depth at most one."""
    totals, allowance = rewards.sum(axis=0), allowance + _ROUNDING
    arm = int(totals.argmax()) if weights.sum() <= allowance else 0
    best, tolerance = Stump(totals[arm], arm, arm), tie_tolerance(rewards)
    for ordering, code in enumerate(codes):
        left = np.column_stack([np.bincount(code, reward).cumsum() for reward in rewards.T])
        right, left_weight = totals - left, np.bincount(code, weights).cumsum()
        for first, second in np.argwhere(~np.eye(len(totals), dtype=bool)):
            used = np.where(first, left_weight, 0) + np.where(
                second, weights.sum() - left_weight, 0
            )
            reward = np.where(used <= allowance, left[:, first] + right[:, second], -np.inf)
            cut = int(reward.argmax())
            if reward[cut] > best.reward + tolerance:
                best = Stump(reward[cut], int(first), int(second), ordering, cut)
    return best


def tie_tolerance(rewards: Floats) -> float:
    """Totals closer than this differ by rounding alone, and the smaller tree is kept."""
    return 1e-11 * float(np.abs(rewards).sum())


def is_affordable(codes: Ints, n_arms: int, limited: bool) -> bool:
    """Whether `best_root` can try every cut in a few seconds, with an allowance or without."""
    sizes = codes.max(axis=1) + 1
    if limited:
        return bool(sizes.sum() <= _MOST_CUTS)
    return bool(codes.size * np.log2(sizes).sum() * comb(n_arms, 2) <= _MOST_STEPS)


def best_root(roots: Ints, codes: Ints, rewards: Floats, weights: Floats, allowance: float) -> Root:
    """Try every cut of the orderings `roots`, with the best stump on `codes` on each side."""
    if allowance < weights.sum():
        by_root = _best_within(roots, codes, rewards, weights, allowance)
    else:
        by_root = (
            (_best_stumps(root, codes, rewards).sum(axis=0), np.full(root.max(), np.inf))
            for root in roots
        )
    best = Root(-np.inf, 0, 0)
    for ordering, (reward, left_allowance) in enumerate(by_root):
        cut = int(reward.argmax())
        if reward[cut] > best.reward:
            best = Root(reward[cut], ordering, cut, left_allowance[cut])
    return best


def _best_stumps(root: Ints, codes: Ints, rewards: Floats) -> Floats:
    """The best stump's reward to the left of each cut of `root`, and to the right: (2, cuts).

    A stump gives one arm to all, and switches one side of its cut to another arm.
    """
    best = np.full((2, root.max()), -np.inf)
    for other, usual in combinations(rewards.T, 2):
        switched = np.zeros_like(best)
        for own in _best_switches(root, codes, other - usual):
            np.maximum(switched, own, out=switched)
        below = np.bincount(root, usual).cumsum()
        best = np.maximum(best, switched + np.array([below[:-1], below[-1] - below[:-1]]))
    return best


def _best_switches(root: Ints, codes: Ints, gains: Floats) -> Iterator[Floats]:
    """By ordering: the greatest sum of `gains` to one side of a cut, on each side of `root`."""
    ends = np.bincount(root).cumsum()
    n, n_root, order = len(root), len(ends), None
    for code in codes:
        size = int(code.max()) + 1
        height = (size - 1).bit_length()
        if n_root * size < n * height:  # a table of sums by both codes is then less work
            table = np.bincount(root * size + code, gains, n_root * size).reshape(n_root, size)
            below = table.cumsum(axis=0).cumsum(axis=1)
            sides = np.array([below[:-1], below[-1] - below[:-1]])
            yield np.maximum(sides.max(axis=2), sides[..., -1] - sides.min(axis=2))
        else:
            order = np.argsort(root, kind="stable") if order is None else order
            left = _sweep(code[order], gains[order], ends[:-1], height)
            right = _sweep(code[order[::-1]], gains[order[::-1]], n - ends[-2::-1], height)
            yield np.array([left, right[::-1]])


@kernel
def _sweep(code: Ints, gains: Floats, ends: Ints, height: int) -> Floats:
    """The greatest sum of `gains[:end]` on one side of any cut of `code`, for each of the `ends`.

    A segment tree over the codes holds each range's sum, and its greatest and least prefix sums.
    A new row changes only the ranges that hold its code, so this takes n log n steps and not n².
    """
    tree, best = np.zeros((2 << height, 3)), np.zeros(len(ends))
    start, one = 0, np.uint64(1)  # an unsigned index needs no check for counting from the end
    for at, end in enumerate(ends):
        for row in range(start, end):
            node = np.uint64(len(tree) // 2 + code[row])
            total = tree[node, 0] + gains[row]
            tree[node, 0], tree[node, 1], tree[node, 2] = total, max(total, 0.0), min(total, 0.0)
            while node > one:
                left, right, node = node & ~one, node | one, node >> one
                total = tree[left, 0]
                high = max(tree[left, 1], total + tree[right, 1])
                low = min(tree[left, 2], total + tree[right, 2])
                tree[node, 0], tree[node, 1], tree[node, 2] = total + tree[right, 0], high, low
        best[at], start = max(tree[1, 1], tree[1, 0] - tree[1, 2]), end
    return best


def _best_within(
    roots: Ints, codes: Ints, rewards: Floats, weights: Floats, allowance: float
) -> Iterator[tuple[Floats, Floats]]:
    """For each root's cuts: the best reward within the allowance, and the left side's part of it.

    A price on treatment would not do here: it finds only the trees on the convex hull of reward
    against weight, and can leave most of a budget idle. So each side's best reward is tabulated by
    the weight that it treats, rounded up to whole units, and every division is tried. A unit is a
    row of mean weight, unless there would be too many.
    """
    unit = max(1.0, allowance / _MOST_UNITS)
    table = np.column_stack([rewards, weights / unit])
    starts = np.append(0, (codes.max(axis=1) + 1).cumsum())
    cells = np.ascontiguousarray(codes.T + starts[:-1], dtype=np.uint32)
    whole = np.zeros((starts[-1], table.shape[1]))
    _add_rows(whole, cells, table)
    for root in roots:
        blocks = np.split(np.argsort(root), np.bincount(root).cumsum()[:-1])[:-1]
        left, (best, left_units) = np.zeros_like(whole), np.empty((2, len(blocks)))
        for cut, rows in enumerate(blocks):
            _add_rows(left, cells.take(rows, axis=0), table.take(rows, axis=0))
            on_left, on_right = np.full((2, int(allowance / unit + _ROUNDING) + 1), -np.inf)
            _frontier(left.copy(), starts, on_left)
            _frontier(whole - left, starts, on_right)
            best[cut], left_units[cut] = _divide(on_left, on_right)
        yield best, left_units * unit


@kernel
def _add_rows(sums: Floats, cells: Ints, table: Floats) -> None:
    for row in range(len(cells)):
        for column in range(table.shape[1]):
            for ordering in range(cells.shape[1]):
                sums[cells[row, ordering], column] += table[row, column]


@kernel
def _frontier(sums: Floats, starts: Ints, best: Floats) -> None:
    """Raise `best[u]` to the reward of the best stump that treats u units of weight.

    `sums` has a row for each code of each ordering: the rewards, and then the weight. It is
    overwritten with its running totals.
    """
    weight, up = sums.shape[1] - 1, 1 - _ROUNDING
    for ordering in range(len(starts) - 1):
        first, last = starts[ordering], starts[ordering + 1] - 1
        for column in range(weight + 1):
            total = 0.0
            for code in range(first, last + 1):
                total += sums[code, column]
                sums[code, column] = total
        both = -np.inf
        for code in range(first, last + 1):
            left = right = -np.inf
            for arm in range(1, weight):
                left = max(left, sums[code, arm])
                right = max(right, sums[last, arm] - sums[code, arm])
            both = max(both, left + right)
            units = int(sums[code, weight] + up)
            if units < len(best):
                best[units] = max(best[units], left + sums[last, 0] - sums[code, 0])
            units = int(sums[last, weight] - sums[code, weight] + up)
            if units < len(best):
                best[units] = max(best[units], right + sums[code, 0])
        units = int(sums[last, weight] + up)
        if units < len(best):
            best[units] = max(best[units], both)
        best[0] = max(best[0], sums[last, 0])


@kernel
def _divide(on_left: Floats, on_right: Floats) -> tuple[float, int]:
    """The best total of two frontiers that share their units, and the left one's units."""
    best, left_units, within = -np.inf, 0, -np.inf
    for units in range(len(on_right)):
        within, rest = max(within, on_right[units]), len(on_left) - 1 - units
        if on_left[rest] + within > best:
            best, left_units = on_left[rest] + within, rest
    return best, left_units
