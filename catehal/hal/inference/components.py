"""The smoother's components: a curve in each feature, and a surface in each pair or triple.

A component is a few functions, whose coefficients are independent under the prior. So the
functions' own sizes say which shapes are likely: a curve is a line of variance one, and bends of
total variance BEND. A surface is a product of curves, and has BEND² of their prior variance.
A category's levels are one component, in which a large level may differ from the rest as much as a
small one.
"""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import isqrt

import numpy as np
from scipy.linalg import block_diag

from catehal.hal.basis.factors import Factor, Margin, quantile_nodes
from catehal.hal.basis.functions import Basis
from catehal.hal.basis.grid import evaluate_factors
from catehal.hal.basis.shapes import line, rises
from catehal.runtime.arrays import Floats, Ints

Subsets = Sequence[tuple[int, ...]]

BEND = 1 / 3
# The grids. With many components each has fewer cells, so that the work stays in bounds.
_CURVE_CELLS, _SURFACE_CELLS = 240, 150  # for all the curves, and for each group of surfaces
_FINEST_CURVE, _FINEST_SIDE, _FINEST_SCREENED_SIDE = 16, 5, 12  # cells
_SCREENED_CELLS = {100_000: 150, 1_000_000: 520}  # by rows: bias must fall as the noise does
N_LEADERS = _CURVE_CELLS // _FINEST_CURVE


@dataclass(frozen=True)
class Components:
    terms: Basis
    functions: Floats  # (terms, functions): each as a sum of terms
    lines: Ints  # the function that is each feature's line
    sizes: Ints  # each component's number of functions; the curves come first
    ratios: Floats  # its prior variance, over a curve's


def make_components(
    margins: dict[int, Margin],
    subsets: Subsets,
    leaders: Container[int] = (),
    categories: Sequence[Sequence[int]] = (),
    screened: Subsets = (),
    n_rows: int = 1,
    bends_only: Container[int] = (),
) -> Components:
    """A curve for each feature that has a margin, and a surface for each of the `subsets`.

    The curves of the `leaders` keep the finest grid, however many others there are. The subsets
    that were `screened` as interacting share finer grids than the rest, which grow with `n_rows`.
    The curves in `bends_only` have no line.
    """
    factors: list[Factor] = []
    terms: list[tuple[int, ...]] = []
    blocks: list[Floats] = []

    def add(new: list[Factor]) -> range:
        factors.extend(new)
        return range(len(factors) - len(new), len(factors))

    n_cells = int(np.clip(_CURVE_CELLS // max(len(margins), 1), 1, _FINEST_CURVE))
    for j, margin in margins.items():
        nodes = quantile_nodes(margin, _FINEST_CURVE if j in leaders else n_cells, fine_tails=True)
        steps, _, bends = _curve(j, margin, nodes)
        block = np.zeros((0, 0))
        if j not in bends_only:  # a term of its own, so that it goes on past the training range
            terms += zip(add([line(j, margin)]))
            block = block_diag(np.sqrt(12))
        if bends.size:
            terms += zip(add(steps))
            block = block_diag(block, bends)
        blocks.append(block)
    sizes = [block.shape[1] for block in blocks]
    lines, place = np.cumsum([0, *sizes])[:-1], {j: k for k, j in enumerate(margins)}
    for features in categories:  # a category's features are next to each other
        variances = {place[j]: margins[j][1].prod() for j in features if j in margins}
        for k, variance in variances.items():
            blocks[k] *= np.sqrt(variance * len(variances) / sum(variances.values()))
            sizes[k] = len(variances) * (k == min(variances))
    sizes = [size for size in sizes if size]
    n_curves = len(sizes)
    for group, n_cells in _grids(subsets, screened, n_rows):
        surfaces = [subset for subset in group if margins.keys() >= set(subset)]
        ids, shapes = {}, {}
        for j in sorted({j for subset in surfaces for j in subset}):
            steps, straight, bends = _curve(j, margins[j], quantile_nodes(margins[j], n_cells))
            ids[j], shapes[j] = add(steps), np.column_stack([straight, bends])
        for subset in surfaces:
            terms += product(*(ids[j] for j in subset))
            blocks.append(reduce(np.kron, [shapes[j] for j in subset]))
            sizes.append(blocks[-1].shape[1])
    padded = [(*term, -1, -1)[:3] for term in terms]
    return Components(
        Basis(np.reshape(factors, (-1, 6)), np.array(padded, dtype=np.int64).reshape(-1, 3)),
        block_diag(np.zeros((0, 0)), *blocks),
        lines,
        np.array(sizes, dtype=np.int64),
        np.repeat([1, BEND**2], [n_curves, len(sizes) - n_curves]),
    )


def _grids(subsets: Subsets, screened: Subsets, n_rows: int) -> Iterator[tuple[Subsets, int]]:
    """Yield groups of surfaces, each with the number of cells along a side."""
    pairs = [subset for subset in subsets if len(subset) == 2]
    if side := min(isqrt(_SURFACE_CELLS // max(len(pairs), 1)), _FINEST_SIDE):
        yield [pair for pair in pairs if pair not in screened], side
    cells = np.interp(np.log(n_rows), np.log([*_SCREENED_CELLS]), [*_SCREENED_CELLS.values()])
    for degree in 2, 3:
        if group := [subset for subset in screened if len(subset) == degree]:
            yield group, min(int((cells / len(group)) ** (1 / degree)), _FINEST_SCREENED_SIDE)


def _curve(feature: int, margin: Margin, nodes: Floats) -> tuple[list[Factor], Floats, Floats]:
    """Rises between knots; and as sums of them, a line and the bends that are orthogonal to it.

    Bends are the principal shapes of a Matérn 3/2 process whose range is that of the feature.
    """
    (values, shares), steps = margin, rises(feature, margin, nodes)
    at = evaluate_factors(np.array(steps, dtype=float), values)
    gram, straight = (at * shares) @ at.T, np.diff(nodes)
    straight /= np.sqrt(straight @ gram @ straight)
    if len(steps) == 1:
        return steps, straight, np.zeros((1, 0))
    # Halfway between the values and even steps, so that a long tail does not take all the bending.
    place = (nodes + np.linspace(0, 1, len(nodes))) / 2
    distance = np.sqrt(3) * np.abs(place[:, None] - place)
    curves = np.diff(np.linalg.cholesky((1 + distance) * np.exp(-distance)), axis=0)
    curves -= np.outer(straight, straight @ gram @ curves)
    # Without the constant and the line, the two least variances are zero.
    variances, shapes = np.linalg.eigh(curves.T @ gram @ curves)
    return steps, straight, curves @ shapes[:, 2:] * np.sqrt(BEND / variances[2:].sum())
