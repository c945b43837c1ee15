"""The smoother's components: a curve in each feature, and a surface in each pair or triple.

A component is a few functions, whose coefficients are independent under the prior. So the
functions' own sizes say which shapes are likely: a curve is a line of variance one, and bends of
total variance BEND. A surface is a product of curves, and has BEND² of their prior variance.
Its products of several bends, which make humps, are a component apart from its tilts. A category's
levels are one component, in which a large level may differ from the rest as much as a small one.
"""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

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
_MOST_CELLS = 16, 5, 8  # for a curve; for a side of a surface; and of one that screening found
N_LEADERS = _CURVE_CELLS // _MOST_CELLS[0]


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
    found: Subsets = (),
) -> Components:
    """A curve for each feature that has a margin, and a surface for each of the `subsets`.

    The curves of the `leaders` keep the finest grid, however many others there are. The subsets
    that were `found` to interact share finer grids than the rest.
    """
    factors: list[Factor] = []
    terms: list[tuple[int, ...]] = []
    blocks = []

    def add(new: list[Factor]) -> range:
        factors.extend(new)
        return range(len(factors) - len(new), len(factors))

    n_cells = int(np.clip(_CURVE_CELLS // max(len(margins), 1), 1, _MOST_CELLS[0]))
    for j, margin in margins.items():
        own_cells = _MOST_CELLS[0] if j in leaders else n_cells
        nodes = quantile_nodes(margin, own_cells, fine_tails=True)
        steps, _, bends = _curve(j, margin, nodes)
        # The line is a term of its own, so that it goes on past the training range.
        terms += zip(add([line(j, margin), *steps] if bends.size else [line(j, margin)]))
        blocks.append(block_diag(np.sqrt(12), bends if bends.size else np.zeros((0, 0))))
    sizes = [block.shape[1] for block in blocks]
    lines, place = np.cumsum([0, *sizes])[:-1], {j: k for k, j in enumerate(margins)}
    for features in categories:  # a category's features are next to each other
        variances = {place[j]: margins[j][1].prod() for j in features if j in margins}
        for k, variance in variances.items():
            blocks[k] *= np.sqrt(variance * len(variances) / sum(variances.values()))
            sizes[k] = len(variances) * (k == min(variances))
    sizes = [size for size in sizes if size]
    n_curves = len(sizes)
    for own, n_cells in _grids(subsets, found):
        own = [subset for subset in own if margins.keys() >= set(subset)]
        ids, shapes = {}, {}
        for j in sorted({j for subset in own for j in subset}):
            steps, straight, bends = _curve(j, margins[j], quantile_nodes(margins[j], n_cells))
            ids[j], shapes[j] = add(steps), np.column_stack([straight, bends])
        for subset in own:
            terms += product(*(ids[j] for j in subset))
            parts = _tilts_and_humps([shapes[j] for j in subset])
            blocks.append(np.hstack(parts))
            sizes += [part.shape[1] for part in parts if part.size]
    padded = [(*term, -1, -1)[:3] for term in terms]
    return Components(
        Basis(np.reshape(factors, (-1, 6)), np.array(padded, dtype=np.int64).reshape(-1, 3)),
        block_diag(np.zeros((0, 0)), *blocks),
        lines,
        np.array(sizes, dtype=np.int64),
        np.repeat([1, BEND**2], [n_curves, len(sizes) - n_curves]),
    )


def _grids(subsets: Subsets, found: Subsets) -> Iterator[tuple[Subsets, int]]:
    """Groups of surfaces, each with the number of cells along a side."""

    def cells(number: int, degree: int, most: int) -> int:
        return min(int((_SURFACE_CELLS / max(number, 1)) ** (1 / degree)), most)

    pairs = [subset for subset in subsets if len(subset) == 2]
    if coarse := cells(len(pairs), 2, _MOST_CELLS[1]):
        yield [pair for pair in pairs if pair not in found], coarse
    for degree in 2, 3:
        own = [subset for subset in found if len(subset) == degree]
        yield own, cells(len(own), degree, _MOST_CELLS[2])


def _tilts_and_humps(sides: list[Floats]) -> tuple[Floats, Floats]:
    """The products of the sides' shapes, each led by its line: with at most one bend, and more."""
    products = reduce(np.kron, sides)
    n_bends = reduce(np.add.outer, [np.arange(side.shape[1]).clip(0, 1) for side in sides]).ravel()
    return products[:, n_bends <= 1], products[:, n_bends > 1]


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
