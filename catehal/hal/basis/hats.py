"""Sums over many rows of products of linear splines, in a time that their number hardly affects.

The terms in the same covariates are linear between the nodes of one grid. So they are

    φ = table ψ

where `table` holds their values at the nodes, and the hat ψ_k is one at node k and zero at all the
others. A row touches only the hats at the corners of its cell. So Σ w φ φ' is table (Σ w ψ ψ')
table', and a row adds to the inner sum only once for each two of its corners.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from math import prod
from operator import call

import numpy as np

from catehal.hal.basis.functions import Basis
from catehal.runtime.arrays import Floats, Ints, chunks
from catehal.runtime.compile import kernel
from catehal.runtime.parallel import checkpoint, in_order

FEWEST_ROWS = 30_000  # with fewer, the grids take longer to set up than they save
_HELD = 2**23  # rows times corners that are located at a time: 64 MB
_TILE = 512  # rows that the kernels keep in the processor's cache


@dataclass(frozen=True)
class Grid:
    covariates: tuple[int, ...]
    nodes: list[Floats]  # of each covariate
    columns: Ints  # the terms
    table: Floats  # (terms, nodes of the grid)


@dataclass(frozen=True)
class Corners:
    """Some rows on one grid. Each even corner is followed by its neighbour on the last axis."""

    first: Ints  # (rows,): the lowest node of each row's cell
    offsets: Ints  # (corners,): from there
    shares: Floats  # (corners, rows): the value of that node's hat

    @classmethod
    def on(cls, x: Floats, grid: Grid) -> "Corners":
        n = x.shape[1]
        first: Ints = np.zeros(n, np.int64)
        offsets: Ints = np.zeros(1, np.int64)
        shares: Floats = np.ones((1, n))
        for j, nodes in zip(grid.covariates, grid.nodes, strict=True):
            cell, hats = _cells_of(nodes, x[j])
            first = first * len(nodes) + cell
            offsets = (offsets[:, None] * len(nodes) + [0, 1]).ravel()
            shares = (shares[:, None] * hats).reshape(-1, n)
        return cls(first, offsets, shares)

    @property
    def nodes(self) -> Ints:
        return self.first + self.offsets[:, None]


@dataclass(frozen=True)
class Hats:
    """A basis, for points on the unit cube. Beyond it, only its straight lines are right."""

    grids: list[Grid]

    @classmethod
    def of(
        cls, basis: Basis, n_rows: int, most_corners: float = np.inf, most_nodes: float = np.inf
    ) -> "Hats | None":
        """Return None unless the terms are linear splines, the rows many, and the grids small."""
        if n_rows < FEWEST_ROWS or (basis.factors[basis.terms[basis.terms >= 0], 1] != 1).any():
            return None
        covariates, columns = basis.covariates(), dict[tuple[int, ...], list[int]]()
        for column, own in enumerate(covariates.tolist()):  # any grid can hold the constant
            columns.setdefault(tuple(sorted(j for j in own if j >= 0)) or (0,), []).append(column)
        if not 0 < sum(2 ** len(subset) for subset in columns) <= most_corners:
            return None
        nodes = {
            subset: _nodes(basis.take(np.array(columns[subset])), subset) for subset in columns
        }
        if sum(prod(map(len, axes)) for axes in nodes.values()) > most_nodes:
            return None
        return cls([_grid(basis, s, nodes[s], np.array(columns[s])) for s in columns])

    @property
    def n_terms(self) -> int:
        return sum(len(grid.columns) for grid in self.grids)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(range(len(self.grids)), 2))

    def less(self, origin: Floats) -> "Hats":
        """Return the terms less a constant each. A row's hats add up to one."""
        return Hats([replace(g, table=g.table - origin[g.columns, None]) for g in self.grids])

    def within(self, x: Floats) -> Iterator[tuple[slice, "Located"]]:
        """Yield chunks of the rows x, (d, n), each located on every grid."""
        n_corners = sum(2 ** len(grid.covariates) for grid in self.grids)
        for rows in chunks(x.shape[1], n_corners, least=_HELD // n_corners):
            yield rows, Located(self, list(in_order(partial(Corners.on, x[:, rows]), self.grids)))

    def products(self, parts: list[tuple[Floats, Floats]]) -> list[Floats]:
        """Return Σ w ψ ψ' in each part (x, w): (parts, nodes, nodes) for each of the `pairs`."""
        sums = [np.zeros((len(parts), *self.shape(pair))) for pair in self.pairs]
        for q, (x, weights) in enumerate(parts):
            for rows, located in self.within(x):
                tasks = [
                    partial(located.add_products, pair, weights[rows], total[q])
                    for pair, total in zip(self.pairs, sums, strict=True)
                ]
                list(in_order(call, tasks))
        return sums

    def shape(self, pair: tuple[int, int]) -> list[int]:
        return [self.grids[k].table.shape[1] for k in pair]

    def gram_rows(self, products: list[Floats], columns: Ints) -> Floats:
        """Return the rows `columns` of Σ w φ φ' from the `products`, as (rows, parts, terms)."""
        by_pair = dict(zip(self.pairs, products, strict=True))
        own = [grid.columns[:, None] == columns for grid in self.grids]
        tables = {
            s: (np.flatnonzero(found.any(axis=0)), self.grids[s].table[found.T.nonzero()[1]])
            for s, found in enumerate(own)
            if found.any()
        }
        gram = np.empty((len(columns), len(products[0]), self.n_terms))

        def fill(t: int) -> None:
            on_nodes = np.empty((*gram.shape[:2], self.grids[t].table.shape[1]))
            for s, (rows, table) in tables.items():
                between = by_pair[s, t] if s <= t else by_pair[t, s].swapaxes(1, 2)
                on_nodes[rows] = (table @ between).swapaxes(0, 1)
            gram[..., self.grids[t].columns] = np.tensordot(on_nodes, self.grids[t].table, (2, 1))

        list(in_order(fill, range(len(self.grids))))
        return gram


def _nodes(terms: Basis, covariates: tuple[int, ...]) -> list[Floats]:
    factors = terms.factors[np.unique(terms.terms[terms.terms >= 0])]
    return [np.union1d(factors[factors[:, 0] == j, 2:4].clip(0, 1), [0, 1]) for j in covariates]


def _grid(basis: Basis, covariates: tuple[int, ...], nodes: list[Floats], columns: Ints) -> Grid:
    axes = np.meshgrid(*nodes, indexing="ij")
    points = np.zeros((max(covariates) + 1, axes[0].size))
    points[list(covariates)] = [axis.ravel() for axis in axes]
    return Grid(covariates, nodes, columns, basis.take(columns).evaluate(points))


@dataclass(frozen=True)
class Located:
    """The terms φ at some rows."""

    hats: Hats
    corners: list[Corners]  # on each grid

    def combine(self, coef: Floats) -> Floats:
        """Return coef' φ for each row."""
        total = np.zeros(len(self.corners[0].first))
        for grid, at in zip(self.hats.grids, self.corners, strict=True):
            total += np.einsum("ci,ci->i", (coef[grid.columns] @ grid.table)[at.nodes], at.shares)
        return total

    def correlate(self, values: Floats) -> Floats:
        """Return Σ values φ."""
        sums = np.empty(self.hats.n_terms)
        for grid, at in zip(self.hats.grids, self.corners, strict=True):
            size, spread = grid.table.shape[1], at.shares * values
            sums[grid.columns] = grid.table @ np.bincount(at.nodes.ravel(), spread.ravel(), size)
        return sums

    def gram(self, weights: Floats) -> Floats:
        """Return Σ w φ φ'."""
        grids, gram = self.hats.grids, np.empty((self.hats.n_terms,) * 2)

        def of_pair(pair: tuple[int, int]) -> Floats:
            self.add_products(pair, weights, sums := np.zeros(self.hats.shape(pair)))
            return np.linalg.multi_dot([grids[pair[0]].table, sums, grids[pair[1]].table.T])

        for (s, t), part in zip(self.hats.pairs, in_order(of_pair, self.hats.pairs), strict=True):
            gram[np.ix_(grids[s].columns, grids[t].columns)] = part
            gram[np.ix_(grids[t].columns, grids[s].columns)] = part.T
        return gram

    def quadratic(self, matrix: Floats) -> Floats:
        """Return φ' matrix φ for each row. The matrix is symmetric."""

        def of_pair(pair: tuple[int, int]) -> Floats:
            checkpoint()
            (one, other), values = (self.hats.grids[k] for k in pair), np.zeros(n)
            part = matrix[np.ix_(one.columns, other.columns)] * (1 + (one is not other))
            on_nodes = np.linalg.multi_dot([one.table.T, part, other.table])
            _gather(*self._arrays(pair), on_nodes, values)
            return values

        n = len(self.corners[0].first)
        return sum(in_order(of_pair, self.hats.pairs), np.zeros(n))

    def add_products(self, pair: tuple[int, int], weights: Floats, sums: Floats) -> None:
        """Add Σ w ψ ψ' for two grids to `sums`."""
        checkpoint()
        _scatter(*self._arrays(pair), np.require(weights, float, ["C", "W"]), sums)

    def _arrays(self, pair: tuple[int, int]) -> list[Floats]:
        return [array for k in pair for array in vars(self.corners[k]).values()]


def _cells_of(nodes: Floats, x: Floats) -> tuple[Ints, Floats]:
    """Return each value's cell between the nodes, and its two hats there, (2, values)."""
    cells, hats = np.zeros(len(x), np.int64), np.empty((2, len(x)))
    _locate(nodes, np.require(x, float, ["C", "W"]), cells, hats)
    return cells, hats


@kernel
def _locate(nodes: Floats, x: Floats, cells: Ints, hats: Floats) -> None:
    """Count the nodes below each value: unlike a search, that has no branch to guess wrongly."""
    for start in range(0, len(x), _TILE):
        some, counts = x[start : start + _TILE], cells[start:]
        for node in nodes[1:-1]:
            for i in range(len(some)):
                counts[i] += some[i] > node
    for i in range(len(x)):
        low, high = nodes[cells[i]], nodes[cells[i] + 1]
        hats[1, i] = (x[i] - low) / (high - low)
        hats[0, i] = 1 - hats[1, i]


@kernel
def _scatter(
    first: Ints,
    offsets: Ints,
    shares: Floats,
    other_first: Ints,
    other_offsets: Ints,
    other_shares: Floats,
    weights: Floats,
    sums: Floats,
) -> None:
    """Add each row's weighted products of shares to `sums`, two by two corners at a time."""
    width, flat, one = sums.shape[1], sums.ravel(), np.uint64(1)
    for start in range(0, len(first), _TILE):
        left, right, w = first[start : start + _TILE], other_first[start:], weights[start:]
        for a in range(0, len(offsets), 2):
            for b in range(0, len(other_offsets), 2):
                low = flat[offsets[a] * width + other_offsets[b] :]
                high, a0, a1 = low[width:], shares[a][start:], shares[a + 1][start:]
                b0, b1 = other_shares[b][start:], other_shares[b + 1][start:]
                for i in range(len(left)):
                    k = np.uint64(left[i] * width + right[i])  # unsigned, so it is not checked
                    p, q, r, s = w[i] * a0[i], w[i] * a1[i], b0[i], b1[i]
                    low[k] += p * r
                    low[k + one] += p * s
                    high[k] += q * r
                    high[k + one] += q * s


@kernel
def _gather(
    first: Ints,
    offsets: Ints,
    shares: Floats,
    other_first: Ints,
    other_offsets: Ints,
    other_shares: Floats,
    matrix: Floats,
    values: Floats,
) -> None:
    """Add ψ' matrix ψ to each row's value, in the same order of work as `_scatter`."""
    width, flat, one = matrix.shape[1], matrix.ravel(), np.uint64(1)
    for start in range(0, len(first), _TILE):
        left, right, out = first[start : start + _TILE], other_first[start:], values[start:]
        for a in range(0, len(offsets), 2):
            for b in range(0, len(other_offsets), 2):
                low = flat[offsets[a] * width + other_offsets[b] :]
                high, a0, a1 = low[width:], shares[a][start:], shares[a + 1][start:]
                b0, b1 = other_shares[b][start:], other_shares[b + 1][start:]
                for i in range(len(left)):
                    k = np.uint64(left[i] * width + right[i])
                    lower = low[k] * b0[i] + low[k + one] * b1[i]
                    upper = high[k] * b0[i] + high[k + one] * b1[i]
                    out[i] += a0[i] * lower + a1[i] * upper
