"""Policy trees: the tree with the greatest total reward, in the covariates' own units.

Up to depth two the search is exhaustive. A deeper tree takes each split from the best tree of depth
two at that node, so it is never worse, on these rows, than the best tree of depth two.

Where trying every cut of every column for a node's split would take too long, its column is chosen
from cuts at quantiles. Without a budget or a least leaf, every cut of that column is then tried.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from catehal.decisions.orderings import at_quantiles, is_categorical, make_orderings
from catehal.decisions.search import (
    Limits,
    Root,
    best_root,
    best_stump,
    is_affordable,
    tie_tolerance,
)
from catehal.inputs.columns import Column
from catehal.runtime.arrays import Bools, Floats, Ints

N_QUANTILES = 128
_ROUGH_QUANTILES = 48


@dataclass(frozen=True)
class Split:
    """Rows go left if their value is at most `cut` or, in a category, among `levels`."""

    position: int  # of the column
    cut: float
    levels: tuple[float, ...] | None
    missing_left: bool
    left: "Node" = 0
    right: "Node" = 0

    def goes_left(self, values: Floats) -> Bools:
        column = values[self.position]
        known_left = column <= self.cut if self.levels is None else np.isin(column, self.levels)
        return np.where(np.isnan(column), self.missing_left, known_left)


Node = Split | int  # a leaf is its arm


def arms_of(node: Node, values: Floats) -> Ints:
    """The arm for each row of `values`, (columns, n)."""
    if isinstance(node, int):
        return np.full(values.shape[1], node)
    return np.where(node.goes_left(values), arms_of(node.left, values), arms_of(node.right, values))


@dataclass(frozen=True)
class Tree:
    root: Node
    every_cut: bool = True  # False if some split's column was chosen from quantiles

    def assign(self, values: Floats) -> Ints:
        return arms_of(self.root, values)


def grow_tree(
    columns: tuple[Column, ...],
    values: Floats,
    rewards: Floats,
    weights: Floats,
    depth: int,
    limits: Limits,
    rough: bool = False,
) -> Tree:
    """`rewards` are already weighted, and `weights` are positive with a mean near one.

    A `rough` tree, of which several are needed to judge one, tries only a few cuts for a split
    that has others below it.
    """
    positions, codes = make_orderings(columns, values, rewards, weights)
    stump, root, every_cut = best_stump(codes, rewards, limits), None, True
    if depth > 1 and positions:
        every_cut = not rough and is_affordable(codes, rewards.shape[1], limits.can_bind)
        root, left = _first_split(codes, rewards, limits, every_cut, rough)
    if root is None or root.reward <= stump.reward + tie_tolerance(rewards):
        if stump.left == stump.right:
            return Tree(stump.left, every_cut)
        left, position = codes[stump.ordering] <= stump.cut, positions[stump.ordering]
        split = _split(columns[position], position, values[position], left)
        return Tree(replace(split, left=stump.left, right=stump.right), every_cut)

    def grow(rows: Bools, allowance: float) -> Tree:
        within = Limits(limits.spend[rows], allowance, limits.min_leaf)
        return grow_tree(
            columns, values[:, rows], rewards[rows], weights[rows], depth - 1, within, rough
        )

    first = grow(left, root.left_allowance)
    used = limits.spend[left] @ (first.assign(values[:, left]) > 0)
    second = grow(~left, max(limits.allowance - used, 0.0))
    every_cut = every_cut and first.every_cut and second.every_cut
    if first.root == second.root:
        return Tree(first.root, every_cut)
    position = positions[root.ordering]
    split = _split(columns[position], position, values[position], left)
    return Tree(replace(split, left=first.root, right=second.root), every_cut)


def _first_split(
    codes: Ints, rewards: Floats, limits: Limits, every_cut: bool, rough: bool
) -> tuple[Root, Bools]:
    """The root of the best tree of depth two, and the rows that it sends left."""
    tried = codes if every_cut else at_quantiles(codes, _ROUGH_QUANTILES if rough else N_QUANTILES)
    root = best_root(tried, tried, rewards, limits)
    if every_cut or rough or limits.can_bind:
        return root, tried[root.ordering] <= root.cut
    exact = best_root(codes[[root.ordering]], codes, rewards, limits)
    return exact._replace(ordering=root.ordering), codes[root.ordering] <= exact.cut


def _split(column: Column, position: int, values: Floats, left: Bools) -> Split:
    """The split that sends these rows left. Levels that none of them has go with the majority."""
    missing, cut, levels = np.isnan(values), np.nan, None
    below, above = values[left & ~missing], values[~left & ~missing]
    if is_categorical(column):
        every = np.arange(float(len(column.levels) or 2))
        on_left = np.setdiff1d(every, above) if len(below) > len(above) else np.unique(below)
        levels = tuple(on_left.tolist())
    elif len(below) and len(above):
        cut = _roundest(float(below.max()), float(above.min()), column.kind == "number")
    else:
        cut = np.inf if len(below) else -np.inf
    if missing.any():
        return Split(position, cut, levels, bool(left[missing][0]))
    return Split(position, cut, levels, column.fill in levels if levels else column.fill <= cut)


def _roundest(low: float, high: float, any_size: bool) -> float:
    """The number with the fewest digits in [low, high), so that the tree is just what it prints."""
    middle = low + (high - low) / 2
    first = -math.ceil(math.log10(high - low)) if any_size else 0
    for decimals in range(first, first + 17):
        for cut in (round(middle, decimals), round(low, decimals)):
            if low <= cut < high:
                return cut + 0.0  # not -0.0
    return low
