"""The tree search against trying every tree."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from catehal.decisions import search
from catehal.decisions import tree as trees
from catehal.decisions.tree import Split
from catehal.inputs.columns import Column

NUMBER = Column("x", "number")


def grow_tree(columns, values, rewards, weights, depth, allowance=np.inf, min_leaf=1, spend=None):
    limits = search.Limits(weights if spend is None else spend, allowance, min_leaf)
    return trees.grow_tree(columns, values, rewards, weights, depth, limits)


def every_split(columns, values):
    for column, own in zip(columns, values, strict=True):
        missing, distinct = np.isnan(own), np.unique(own[~np.isnan(own)])
        if column.kind == "category":
            sizes = range(len(distinct) + 1)
            sides = [np.isin(own, some) for k in sizes for some in combinations(distinct, k)]
        else:
            sides = [own <= cut for cut in (-np.inf, *distinct)]
        yield from sides
        if missing.any():
            yield from (side | missing for side in sides)


def every_tree(splits, rewards, weights, rows, depth, min_leaf=1):
    """The reward and the treated weight of each tree, on these rows."""
    if 0 < rows.sum() < min_leaf:
        return np.array([-np.inf]), np.zeros(1)
    if depth == 0:
        return rewards[rows].sum(axis=0), weights[rows].sum() * (np.arange(rewards.shape[1]) > 0)
    totals = []
    for split in splits:
        left = every_tree(splits, rewards, weights, rows & split, depth - 1, min_leaf)
        right = every_tree(splits, rewards, weights, rows & ~split, depth - 1, min_leaf)
        totals.append([np.add.outer(a, b).ravel() for a, b in zip(left, right, strict=True)])
    return np.concatenate(totals, axis=1)


def mixed_table(rng, n):
    values = np.array([rng.normal(size=n), rng.integers(4, size=n), rng.integers(3, size=n)], float)
    values[1:][rng.random((2, n)) < 0.15] = np.nan
    return (NUMBER, NUMBER, Column("c", "category", ("a", "b", "c"))), values


def reward_of(tree, values, rewards):
    return rewards[np.arange(len(rewards)), tree.assign(values)].sum()


@settings(max_examples=14, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 2), st.integers(2, 3), st.sampled_from([np.inf, 2, 4]))
def test_no_tree_within_the_allowance_is_better(seed, depth, n_arms, allowance):
    rng, n = np.random.default_rng(seed), 9
    columns, values = mixed_table(rng, n)
    rewards, weights = rng.normal(size=(n, n_arms)) + 0.3 * np.arange(n_arms), np.ones(n)
    splits = list(every_split(columns, values))
    reward, treated = every_tree(splits, rewards, weights, np.ones(n, bool), depth)
    tree = grow_tree(columns, values, rewards, weights, depth, allowance)
    assert tree.every_cut
    assert reward_of(tree, values, rewards) == pytest.approx(reward[treated <= allowance].max())
    assert np.count_nonzero(tree.assign(values)) <= allowance


@settings(max_examples=14, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 2), st.integers(1, 4), st.sampled_from([np.inf, 3, 6]))
def test_no_tree_with_leaves_as_large_and_costs_as_low_is_better(seed, depth, min_leaf, allowance):
    rng, n = np.random.default_rng(seed), 10
    columns, values = mixed_table(rng, n)
    rewards, spend = rng.normal(size=(n, 2 + seed % 2)), rng.integers(3, size=n).astype(float)
    splits = list(every_split(columns, values))
    reward, spent = every_tree(splits, rewards, spend, np.ones(n, bool), depth, min_leaf)
    tree = grow_tree(columns, values, rewards, np.ones(n), depth, allowance, min_leaf, spend)
    assert reward_of(tree, values, rewards) == pytest.approx(reward[spent <= allowance].max())
    assert spend @ (tree.assign(values) > 0) <= allowance


@pytest.mark.parametrize("n_arms", [2, 3])
def test_the_segment_tree_finds_the_best_split_of_continuous_columns(n_arms):
    rng, n = np.random.default_rng(n_arms), 150
    values, rewards = rng.normal(size=(3, n)), rng.normal(size=(n, n_arms))

    def stump(rows):
        sums = [np.cumsum((rewards * rows[:, None])[np.argsort(x)], axis=0) for x in values]
        return max((own.max(axis=1) + (own[-1] - own).max(axis=1)).max() for own in sums)

    best = max(stump(x <= cut) + stump(x > cut) for x in values for cut in x)
    tree = grow_tree((NUMBER,) * 3, values, rewards, np.ones(n), 2)
    assert reward_of(tree, values, rewards) == pytest.approx(best)


def test_every_division_of_five_levels_is_found():
    column, values = Column("c", "category", tuple("abcde")), np.arange(5.0)[None]
    for treated in (np.arange(32)[:, None] >> np.arange(5)) % 2:
        rewards = np.column_stack([np.zeros(5), treated - 0.5])
        assert (
            grow_tree((column,), values, rewards, np.ones(5), 1).assign(values) == treated
        ).all()


def test_many_levels_are_divided_by_their_mean_reward():
    rng = np.random.default_rng(0)
    column, values = Column("c", "category", tuple(range(12))), np.arange(600.0)[None] % 12
    effect = rng.normal(size=12)[values[0].astype(int)]
    tree = grow_tree((column,), values, np.column_stack([0 * effect, effect]), np.ones(600), 1)
    assert (tree.assign(values) == (effect > 0)).all()


def test_a_search_from_quantiles_still_finds_the_exact_cuts(monkeypatch):
    monkeypatch.setattr(search, "_MOST_STEPS", 0)
    values = np.random.default_rng(1).normal(size=(3, 3000))
    best = np.where(values[0] > 0.31, values[1] > -0.2, values[2] < 0.77)
    rewards = np.column_stack([np.zeros(3000), best - 0.5])
    tree = grow_tree((NUMBER,) * 3, values, rewards, np.ones(3000), 2)
    assert not tree.every_cut
    assert (tree.assign(values) == best).all()


@pytest.mark.parametrize("allowance", [np.inf, 80])
def test_deeper_trees_are_no_worse_and_keep_to_a_weighted_allowance(allowance):
    rng, n = np.random.default_rng(2), 300
    (columns, values), weights = mixed_table(rng, n), rng.exponential(size=n)
    rewards = weights[:, None] * (rng.normal(size=(n, 2)) + np.array([0, 0.3]))
    grown = [grow_tree(columns, values, rewards, weights, depth, allowance) for depth in (1, 2, 4)]
    assert (np.diff([reward_of(tree, values, rewards) for tree in grown]) > 0).all()
    assert all(weights @ tree.assign(values) <= allowance + 1e-6 for tree in grown)


def test_a_budget_is_spent_where_all_benefit_alike():
    values, rewards = np.arange(100.0)[None], np.tile([0.0, 1.0], (100, 1))
    assert grow_tree((NUMBER,), values, rewards, np.ones(100), 2, 30).assign(values).sum() == 30


def test_splits_that_add_nothing_are_left_out_and_cuts_are_round():
    values = np.array([[1.234, 2.718, 3.141, 4.669], [5, 1, 4, 2]])
    rewards = np.array([[0, 1], [0, 1], [1, 0], [1, 0.0]]) / 3
    tree = grow_tree((NUMBER,) * 2, values, rewards, np.ones(4), 3)
    assert tree.root == Split(0, 3.0, None, True, left=1, right=0)
    assert grow_tree((NUMBER,) * 2, values, rewards * 0 + [0, 1], np.ones(4), 2).root == 1
    assert grow_tree((NUMBER,) * 2, values * 0, rewards + np.array([1, 0]), np.ones(4), 2).root == 0
