"""All the basis functions that the lasso may choose from."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from catehal.hal.basis.factors import Factor, hinges, indicator, lower_powers, rising
from catehal.hal.basis.functions import Basis
from catehal.hal.basis.grid import Axis, GridScanner, evaluate_factors, make_axis
from catehal.hal.basis.scattered import ScatteredScanner
from catehal.hal.basis.shapes import outward
from catehal.hal.sample import Sample
from catehal.runtime.arrays import Floats, Ints, chunks

_JUMPING_KNOTS = 8  # the most on a side of the pair with jumps, whose grid is three times as fine


@dataclass(frozen=True)
class Layout:
    """Which products a basis holds."""

    smoothness: int
    subsets: list[tuple[int, ...]]  # of covariates, smallest first
    n_knots: tuple[int, ...] | Literal["all"]  # for each degree
    min_support: int  # a function must be non-zero on this many rows
    strongest: tuple[int, ...] = ()  # the covariates, by the strength of their own trends
    interacting: tuple[tuple[int, ...], ...] = ()  # the subsets that passed screening
    left_out: tuple[tuple[int, ...], ...] = ()  # and those for which there was no room

    @property
    def leading_pair(self) -> set[int]:
        """The pair that has jumps, for a subgroup cut by two thresholds.

        It is the strongest of those that passed screening, or else the two strongest covariates.
        """
        pairs = [subset for subset in self.interacting if len(subset) == 2]
        pairs.sort(key=lambda pair: sum(map(self.strongest.index, pair)))
        return set(pairs[0] if pairs else self.strongest[:2])


@dataclass(frozen=True)
class Candidates:
    """A basis with no empty or duplicate function, and a fast way to correlate with all of it."""

    basis: Basis
    scanner: GridScanner | ScatteredScanner
    kept: Ints  # the scanner's functions that are in the basis

    def correlate(self, pieces: Iterable[tuple[Floats, Floats]], width: int) -> Floats:
        """Return (p, width): Σ basis(x) @ values.T over the pieces x (d, n), values (width, n)."""
        return self.scanner.correlate(pieces, width).take(self.kept, axis=0)


def make_candidates(sample: Sample, layout: Layout, shape: str) -> Candidates:
    """Build the layout's basis. `shape` is "rising" for the paper's, or "outward"."""
    scanner: GridScanner | ScatteredScanner
    if layout.n_knots == "all":
        basis, support = sample.blocks.first(partial(_at_observed_rows, layout))
        scanner = ScatteredScanner(basis)
    else:
        basis, support, scanner = _on_grids(sample, layout, layout.n_knots, shape)
    kept = _distinct(sample, scanner, np.flatnonzero(support >= layout.min_support))
    return Candidates(basis.take(kept), scanner, kept)


def _on_grids(
    sample: Sample, layout: Layout, n_knots: tuple[int, ...], shape: str
) -> tuple[Basis, Ints, GridScanner]:
    """Return the products of factors on grids, their numbers of non-zero rows, and their scanner.

    A covariate has an axis for each kind of product that it is in. A subset is a block of axes.
    """
    leading_pair = layout.leading_pair

    def axes_of(subset: tuple[int, ...]) -> list[tuple[int, int, bool]]:
        jumps = shape == "outward" and (len(subset) == 1 or set(subset) == leading_pair)
        return [(j, len(subset), jumps) for j in subset]

    keys = sorted({key for subset in layout.subsets for key in axes_of(subset)})
    factors: list[Factor] = []
    ids = []
    for j, degree, jumps in keys:
        margin, n_axis_knots = sample.margins[j], n_knots[degree - 1]
        if jumps and degree == 2:
            n_axis_knots = min(n_axis_knots, _JUMPING_KNOTS)
        if shape == "rising":
            added = rising(j, margin, n_axis_knots, layout.smoothness)
        else:
            added = outward(j, margin, n_axis_knots, degree, jumps)
        ids.append(np.arange(len(factors), len(factors) + len(added)))
        factors += added
    table = np.array(factors, dtype=float).reshape(-1, 6)
    if shape == "outward":
        # Noise in a cluster-level covariate would enter first, and end the path too early.
        table[:, 5] /= np.sqrt(sample.design_effects[table[:, 0].astype(np.int64)])
    axes = [
        make_axis(table, factor_ids, two_valued=len(sample.margins[j][0]) == 2)
        for (j, _, _), factor_ids in zip(keys, ids, strict=True)
    ]
    number = {key: a for a, key in enumerate(keys)}
    blocks = [tuple(number[key] for key in axes_of(subset)) for subset in layout.subsets]
    terms = [
        np.stack(np.meshgrid(*(axes[a].factor_ids for a in block), indexing="ij"), axis=-1).reshape(
            -1, len(block)
        )
        for block in blocks
    ]
    support = sample.blocks.total(partial(_support, table, axes, blocks))
    return Basis(table, _stack(terms)), support, GridScanner(axes, blocks)


def _support(
    factors: Floats, axes: list[Axis], blocks: list[tuple[int, ...]], rows: Sample
) -> Ints:
    kinds = [_kinds_of_row(factors, axis, rows.x[axis.covariate]) for axis in axes]
    support = [_block_support([kinds[a] for a in block]) for block in blocks]
    return np.concatenate([np.zeros(0), *support])


def _kinds_of_row(factors: Floats, axis: Axis, x: Floats) -> tuple[Ints, Floats]:
    """Sort rows by which of an axis's factors are non-zero: each row's kind, and the patterns."""
    on_axis = factors[axis.factor_ids]
    edges = np.union1d(axis.nodes, on_axis[:, 4])
    sites = np.sort(np.concatenate([edges, (edges[1:] + edges[:-1]) / 2]))
    non_zero = evaluate_factors(on_axis, sites) != 0
    changes = np.append(True, (non_zero[:, 1:] != non_zero[:, :-1]).any(axis=0))
    below = np.searchsorted(edges, x)
    site = 2 * below - (edges[below] != x)
    return (np.cumsum(changes) - 1).astype(np.int16)[site], non_zero[:, changes].T.astype(float)


def _block_support(kinds: list[tuple[Ints, Floats]]) -> Floats:
    """Count the rows on which each of a block's functions is not zero."""
    shape = tuple(len(patterns) for _, patterns in kinds)
    cell = np.ravel_multi_index([kind for kind, _ in kinds], shape)
    counts = np.bincount(cell, minlength=int(np.prod(shape))).astype(float)
    for _, patterns in kinds:
        counts = counts.reshape(len(patterns), -1).T @ patterns
    return counts.ravel()


def _at_observed_rows(layout: Layout, sample: Sample) -> tuple[Basis, Ints]:
    """Return the functions with a knot at some row or at the origin, and their non-zero counts."""
    factors: list[Factor] = []
    factor_of_row = np.zeros((len(sample.x), sample.n + 1), dtype=np.int64)
    powers: dict[int, Ints] = {}
    for j in sorted({j for subset in layout.subsets for j in subset}):
        knots, position = np.unique(np.append(sample.x[j], 0.0), return_inverse=True)
        two_valued = len(knots) == 2
        factor_of_row[j] = len(factors) + (0 if two_valued else position)
        factors += indicator(j) if two_valued else hinges(j, knots, layout.smoothness)
        lower = [] if two_valued else lower_powers(j, layout.smoothness)
        powers[j] = np.arange(len(factors), len(factors) + len(lower))
        factors += lower
    terms = [powers[subset[0]][:, None] for subset in layout.subsets if len(subset) == 1]
    terms += [np.unique(factor_of_row[list(subset)].T, axis=0) for subset in layout.subsets]
    basis = Basis(np.array(factors, dtype=float).reshape(-1, 6), _stack(terms))
    # A hinge is non-zero exactly where the step just past its knot is.
    steps = basis.factors.copy()
    smooth = steps[:, 1] > 0
    steps[smooth, 2] = np.nextafter(steps[smooth, 4], np.inf)
    steps[:, 1], steps[:, 5] = 0, 1
    pieces = [(sample.x, np.ones((1, sample.n)))]
    return basis, ScatteredScanner(Basis(steps, basis.terms)).correlate(pieces, 1)[:, 0]


def _stack(terms: list[Ints]) -> Ints:
    degree = max((block.shape[1] for block in terms), default=1)
    stacked = np.full((sum(map(len, terms)), degree), -1, dtype=np.int64)
    start = 0
    for block in terms:
        stacked[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    return stacked


def _distinct(sample: Sample, scanner: GridScanner | ScatteredScanner, columns: Ints) -> Ints:
    """Drop constant functions, and those equal to an earlier one but for sign and a constant.

    Such functions, and almost surely no others, agree on their products with centred noise.
    """
    prints = np.round(np.abs(sample.blocks.total(partial(_prints, scanner))[columns]), 12)
    first = np.sort(np.unique(prints, axis=0, return_index=True)[1])
    return columns[first[prints[first].any(axis=1)]]


def _prints(scanner: GridScanner | ScatteredScanner, block: Sample) -> Floats:
    noise = np.random.default_rng(0).standard_normal((3, block.n)) / np.sqrt(block.n)
    noise -= noise.mean(axis=1, keepdims=True)
    return scanner.correlate(((block.x[:, rows], noise[:, rows]) for rows in chunks(block.n, 3)), 3)
