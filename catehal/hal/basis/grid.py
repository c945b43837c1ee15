"""basis' @ values for a basis with knots on a grid, without forming the basis.

On one covariate's grid, every factor is a spline, so it is `B-splines @ table` for a small table.
A row touches only order + 1 B-splines of each axis. So each row is spread over the corners of
its cell, and the tables are applied once to the sums, axis by axis.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.interpolate import make_interp_spline

from catehal.hal.basis.functions import Basis
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.compile import LANES, add_lanes, kernel, subroutine

_ROWS = 512  # rows handled together by the kernel


@dataclass(frozen=True)
class Axis:
    """One covariate's factors, as splines on its grid."""

    covariate: int
    order: int
    nodes: Floats
    factor_ids: Ints
    table: Floats  # (B-splines, factors)


def make_axis(factors: Floats, factor_ids: Ints, two_valued: bool) -> Axis:
    """Write the factors `factor_ids`, all of one covariate, as sums of B-splines."""
    chosen = factors[factor_ids]
    covariate, order = int(chosen[0, 0]), 0 if two_valued else int(chosen[:, 1].max())
    nodes = np.union1d(np.clip(chosen[:, 2:4], 0, 1), [0.0, 1.0])
    sites = nodes
    if order > 1:
        knots = np.pad(nodes, order, mode="edge")
        sites = np.lib.stride_tricks.sliding_window_view(knots[1:-1], order).mean(axis=1)
    table = evaluate_factors(chosen, sites).T
    if order > 1:
        table = make_interp_spline(sites, table, k=order, t=knots).c
    return Axis(covariate, order, nodes, factor_ids, np.ascontiguousarray(table))


def evaluate_factors(factors: Floats, sites: Floats) -> Floats:
    """Return (factors, sites): the factors of one covariate at its values `sites`."""
    alone = factors.copy()
    alone[:, 0] = 0
    return Basis(alone, np.arange(len(alone))[:, None]).evaluate(sites[None, :])


class GridScanner:
    """Correlates values with the products over each block of axes, in C order within a block."""

    def __init__(self, axes: list[Axis], blocks: list[tuple[int, ...]]) -> None:
        self._axes = np.array(
            [(a.covariate, a.order, len(a.nodes), *a.table.shape) for a in axes], dtype=np.int64
        ).reshape(-1, 5)
        # Knot vectors: the nodes, with the ends repeated `order` times.
        self._knots = np.ones(
            (len(axes), max((len(a.nodes) + 2 * a.order for a in axes), default=0))
        )
        self._tables = np.zeros((len(axes), max((a.table.size for a in axes), default=0)))
        for row, axis in enumerate(axes):
            self._knots[row, : axis.order] = 0.0
            self._knots[row, axis.order : axis.order + len(axis.nodes)] = axis.nodes
            self._tables[row, : axis.table.size] = axis.table.ravel()
        self._blocks = np.full((len(blocks), max(map(len, blocks), default=1)), -1, dtype=np.int64)
        for row, block in enumerate(blocks):
            self._blocks[row, : len(block)] = block

        def sizes(of_axis: list[int]) -> list[int]:
            return [prod(of_axis[a] for a in block) for block in blocks]

        self._starts = np.cumsum([0, *sizes([a.table.shape[0] for a in axes])])
        self._n_functions = sum(sizes([a.table.shape[1] for a in axes]))
        self._largest = max(sizes([max(a.table.shape) for a in axes]), default=0)
        self._corners = max(sizes([a.order + 1 for a in axes]), default=1)
        self._order = max((a.order for a in axes), default=0)

    def correlate(self, pieces: Iterable[tuple[Floats, Floats]], width: int) -> Floats:
        """Return (p, width): the sum of basis(x) @ values.T over the pieces (x, values)."""
        lanes = -(-width // LANES) * LANES  # padded, so that inner loops are whole vectors
        sizes = lanes * np.array([self._starts[-1], self._n_functions, 2 * self._largest])
        sums, result, work = _aligned(*sizes)
        sums[:], result[:] = 0, 0
        layout = (self._axes, self._blocks, self._starts)
        located = (
            np.empty((len(self._axes), _ROWS), np.int64),
            np.empty((len(self._axes), self._order + 1, _ROWS)),
        )
        corners = (
            np.empty(_ROWS, np.int64),
            np.empty(self._corners, np.int64),
            np.empty((self._corners, _ROWS)),
        )
        by_row = np.zeros((_ROWS, lanes))
        for x, values in pieces:
            x, values = np.require(x, requirements=["C", "W"]), np.ascontiguousarray(values)
            _spread(*layout, self._knots, x, values, *located, *corners, by_row, sums)
        _apply_tables(*layout, self._tables, sums, lanes, work.reshape(2, sizes[2] // 2), result)
        return result.reshape(-1, lanes)[:, :width]


def _aligned(first: int, second: int, third: int) -> tuple[Floats, Floats, Floats]:
    """Arrays that start on a cache line: a vector that straddles two is much slower to store."""
    block = np.empty(first + second + third + 8)
    block = block[-block.ctypes.data % 64 // 8 :]
    return block[:first], block[first : first + second], block[first + second :][:third]


@subroutine
def _locate(
    knots: Floats, order: int, n_nodes: int, x: Floats, cells: Ints, splines: Floats
) -> None:
    """Each value's cell, and the order + 1 B-splines that are not zero there (Cox-de Boor)."""
    n = len(x)
    for i in range(n):
        cells[i] = 0
        splines[0, i] = 1.0
    for node in range(1, n_nodes if order == 0 else n_nodes - 1):
        edge = knots[order + node]
        for i in range(n):
            cells[i] += x[i] >= edge
    for degree in range(1, order + 1):
        for i in range(n):
            carried = 0.0
            for s in range(degree):
                right = knots[cells[i] + order + s + 1]
                left = knots[cells[i] + order + s + 1 - degree]
                share = splines[s, i] / (right - left)
                splines[s, i] = carried + (right - x[i]) * share
                carried = (x[i] - left) * share
            splines[degree, i] = carried


@kernel
def _spread(
    axes: Ints,
    blocks: Ints,
    starts: Ints,
    knots: Floats,
    x: Floats,
    values: Floats,
    cells: Ints,
    splines: Floats,
    first: Ints,
    offsets: Ints,
    shares: Floats,
    by_row: Floats,
    sums: Floats,
) -> None:
    """Add each row's values to the corners of its cell in every block.

    The arguments from `cells` to `by_row` are room to work in, for _ROWS rows at a time: each
    axis's cells and B-splines; in one block, each row's first corner, every corner's offset from
    it, and the row's share in that corner; and the values, transposed.
    """
    lanes = by_row.shape[1]
    for start in range(0, x.shape[1], _ROWS):
        n = _ROWS if start + _ROWS < x.shape[1] else x.shape[1] - start
        for lane in range(len(values)):
            source = values[lane][start:]
            for i in range(n):
                by_row[i, lane] = source[i]
        for a in range(len(axes)):
            covariate = x[axes[a, 0]][start : start + n]
            _locate(knots[a], axes[a, 1], axes[a, 2], covariate, cells[a], splines[a])
        for block in range(len(blocks)):
            n_corners = 1
            offsets[0] = 0
            for i in range(n):
                first[i] = 0
                shares[0, i] = 1.0
            for position in range(blocks.shape[1]):
                a = blocks[block, position]
                if a < 0:
                    break
                length = axes[a, 3]
                for i in range(n):
                    first[i] = first[i] * length + cells[a, i]
                for s in range(axes[a, 1], -1, -1):  # s = 0 overwrites its source, so it is last
                    for corner in range(n_corners):
                        new = s * n_corners + corner
                        offsets[new] = offsets[corner] * length + s
                        for i in range(n):
                            shares[new, i] = shares[corner, i] * splines[a, s, i]
                n_corners *= axes[a, 1] + 1
            for corner in range(n_corners):
                origin, share = (starts[block] + offsets[corner]) * lanes, shares[corner]
                for lane in range(0, lanes, LANES):
                    for i in range(n):
                        to = origin + first[i] * lanes + lane
                        add_lanes(sums, to, share[i], by_row, i * lanes + lane)


@kernel
def _apply_tables(
    axes: Ints,
    blocks: Ints,
    starts: Ints,
    tables: Floats,
    sums: Floats,
    lanes: int,
    work: Floats,
    result: Floats,
) -> None:
    """Turn sums over B-splines into sums over factors, one axis of one block at a time."""
    done = 0
    for block in range(len(blocks)):
        source = sums[starts[block] * lanes : starts[block + 1] * lanes]
        outer, inner = 1, len(source)
        for position in range(blocks.shape[1]):
            a = blocks[block, position]
            if a < 0:
                break
            n_splines, n_factors = axes[a, 3], axes[a, 4]
            inner //= n_splines
            last = position + 1 == blocks.shape[1] or blocks[block, position + 1] < 0
            target = result[done:] if last else work[position % 2]
            for i in range(0 if last else outer * n_factors * inner):
                target[i] = 0.0
            for s in range(n_splines):
                for f in range(n_factors):
                    entry = tables[a, s * n_factors + f]
                    for o in range(outer if entry != 0.0 else 0):
                        to, at = (o * n_factors + f) * inner, (o * n_splines + s) * inner
                        for i in range(0, inner, LANES):
                            add_lanes(target, to + i, entry, source, at + i)
            outer *= n_factors
            source = target
        done += outer * lanes
