"""Exhaustive search for the tree of depth one or two with the greatest total reward.

`rewards` is (n, K): what each row adds under each arm, the control first. `codes`, (orderings, n),
are the rows' ranks among the distinct values of each ordering, and a split sends `code <= cut` to
the left.
"""

from collections.abc import Iterator
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.compile import kernel

_MOST_STEPS = 10**8  # in segment trees: enough for 17,000 rows of 20 continuous columns
_MOST_CUTS = 6_000  # under limits, where the work is their square
_MOST_UNITS = 4_000  # into which an allowance is divided
_ROUNDING = 1e-7  # in a sum of terms whose mean is one


class Limits(NamedTuple):
    """What a tree must keep to."""

    spend: Floats  # what treating each row takes from the allowance; the mean is near one
    allowance: float = np.inf
    min_leaf: int = 1  # rows

    @property
    def can_bind(self) -> bool:
        return self.min_leaf > 1 or self.allowance < self.spend.sum()


class Stump(NamedTuple):
    """A tree with one split. With `left == right` it is a leaf, and the split means nothing."""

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


def best_stump(codes: Ints, rewards: Floats, limits: Limits) -> Stump:
    """The best tree of depth at most one."""
    totals, allowance, spend = rewards.sum(axis=0), limits.allowance + _ROUNDING, limits.spend
    arm = int(totals.argmax()) if spend.sum() <= allowance else 0
    best, tolerance = Stump(totals[arm], arm, arm), tie_tolerance(rewards)
    for ordering, code in enumerate(codes):
        left = np.column_stack([np.bincount(code, reward).cumsum() for reward in rewards.T])
        right, left_spend = totals - left, np.bincount(code, spend).cumsum()
        n_left = np.bincount(code).cumsum()
        is_large_enough = np.minimum(n_left, len(code) - n_left) >= limits.min_leaf
        for first, second in np.argwhere(~np.eye(len(totals), dtype=bool)):
            used = (first > 0) * left_spend + (second > 0) * (spend.sum() - left_spend)
            is_allowed = is_large_enough & (used <= allowance)
            reward = np.where(is_allowed, left[:, first] + right[:, second], -np.inf)
            cut = int(reward.argmax())
            if reward[cut] > best.reward + tolerance:
                best = Stump(reward[cut], int(first), int(second), ordering, cut)
    return best


def tie_tolerance(rewards: Floats) -> float:
    """Totals closer than this differ by rounding alone, and the smaller tree is kept."""
    return 1e-11 * float(np.abs(rewards).sum())


def is_affordable(codes: Ints, n_arms: int, limited: bool) -> bool:
    """Whether `best_root` can try every cut in a few seconds, under limits or not."""
    sizes = codes.max(axis=1) + 1
    if limited:
        return bool(sizes.sum() <= _MOST_CUTS)
    return bool(codes.size * np.log2(sizes).sum() * comb(n_arms, 2) <= _MOST_STEPS)


def best_root(roots: Ints, codes: Ints, rewards: Floats, limits: Limits) -> Root:
    """Try every cut of the orderings `roots`, with the best stump on `codes` on each side."""
    if limits.can_bind:
        by_root = _best_within(roots, codes, rewards, limits)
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
        for of_ordering in _best_switches(root, codes, other - usual):
            np.maximum(switched, of_ordering, out=switched)
        below = np.bincount(root, usual).cumsum()
        best = np.maximum(best, switched + np.array([below[:-1], below[-1] - below[:-1]]))
    return best


def _best_switches(root: Ints, codes: Ints, gains: Floats) -> Iterator[Floats]:
    """Yield, by ordering, the most `gains` to one side of a cut, on each side of `root`."""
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
    roots: Ints, codes: Ints, rewards: Floats, limits: Limits
) -> Iterator[tuple[Floats, Floats]]:
    """Yield, for each root's cuts, the best reward within the limits and the left allowance.

    A price on treatment would not do here: it finds only the trees on the convex hull of reward
    against spend, and can leave most of a budget idle. So each side's best reward is tabulated by
    what it spends, rounded up to whole units, and every division is tried. A unit is the
    mean row's spend, unless there would be too many.
    """
    spend, allowance, min_leaf = limits
    is_unlimited = allowance >= spend.sum()
    if is_unlimited:
        spend, allowance = np.zeros(len(spend)), 0.0
    unit = max(1.0, allowance / _MOST_UNITS)
    table = np.column_stack([rewards, spend / unit, np.ones(len(spend))])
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
            _frontier(left.copy(), starts, min_leaf, on_left)
            _frontier(whole - left, starts, min_leaf, on_right)
            best[cut], left_units[cut] = _divide(on_left, on_right)
        yield best, np.full(len(best), np.inf) if is_unlimited else left_units * unit


@kernel
def _add_rows(sums: Floats, cells: Ints, table: Floats) -> None:
    for row in range(len(cells)):
        for column in range(table.shape[1]):
            for ordering in range(cells.shape[1]):
                sums[cells[row, ordering], column] += table[row, column]


@kernel
def _frontier(sums: Floats, starts: Ints, min_leaf: int, best: Floats) -> None:
    """Raise `best[u]` to the reward of the best stump that spends u units.

    `sums` has a row for each code of each ordering: the rewards, the spend, and the number of
    rows. It is overwritten with its running totals.
    """
    spend, size, up = sums.shape[1] - 2, sums.shape[1] - 1, 1 - _ROUNDING
    for ordering in range(len(starts) - 1):
        first, last = starts[ordering], starts[ordering + 1] - 1
        for column in range(size + 1):
            total = 0.0
            for code in range(first, last + 1):
                total += sums[code, column]
                sums[code, column] = total
        if sums[last, size] < min_leaf:
            return
        both = -np.inf
        for code in range(first, last + 1):
            n_left = sums[code, size]
            if code < last and min(n_left, sums[last, size] - n_left) < min_leaf:
                continue  # the last code is no split at all
            left = right = -np.inf
            for arm in range(1, spend):
                left = max(left, sums[code, arm])
                right = max(right, sums[last, arm] - sums[code, arm])
            both = max(both, left + right)
            units = int(sums[code, spend] + up)
            if units < len(best):
                best[units] = max(best[units], left + sums[last, 0] - sums[code, 0])
            units = int(sums[last, spend] - sums[code, spend] + up)
            if units < len(best):
                best[units] = max(best[units], right + sums[code, 0])
        units = int(sums[last, spend] + up)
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
