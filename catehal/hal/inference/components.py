"""The smoother's components: a curve in each feature, and a surface in each pair.

A component is a few functions, whose coefficients are independent under the prior. So the
functions' own sizes say which shapes are likely: a curve is a line of variance one, and bends of
total variance BEND. A surface is the product of two curves, and has BEND² of their prior variance.
Its products of two bends, which make humps, are a component apart from its tilts. A category's
levels are one component, in which a large level may differ from the rest as much as a small one.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from catehal.hal.basis.factors import Factor, Margin, quantile_nodes
from catehal.hal.basis.functions import Basis
from catehal.hal.basis.grid import evaluate_factors
from catehal.hal.basis.shapes import line, rises
from catehal.runtime.arrays import Floats, Ints

BEND = 1 / 3
# The grids. With many components each has fewer cells, so that the work stays in bounds.
_CURVE_CELLS, _SURFACE_CELLS = 240, 150  # in all
_MOST_CELLS, _MOST_BENDS = (16, 5), (7, 2)  # for a curve, and for a side of a surface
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
    pairs: list[tuple[int, ...]],
    leaders: Container[int] = (),
    categories: Sequence[Sequence[int]] = (),
) -> Components:
    """A curve for each feature that has a margin, and a surface for each pair.

    The curves of the `leaders` keep the finest grid, however many others there are.
    """
    factors: list[Factor] = []
    terms: list[tuple[int, int]] = []
    blocks = []

    def add(new: list[Factor]) -> range:
        factors.extend(new)
        return range(len(factors) - len(new), len(factors))

    n_cells = int(np.clip(_CURVE_CELLS // max(len(margins), 1), 1, _MOST_CELLS[0]))
    for j, margin in margins.items():
        own_cells = _MOST_CELLS[0] if j in leaders else n_cells
        nodes = quantile_nodes(margin, own_cells, fine_tails=True)
        steps, _, bends = _curve(j, margin, nodes, _MOST_BENDS[0])
        # The line is a term of its own, so that it goes on past the training range.
        terms += [
            (f, -1) for f in add([line(j, margin), *steps] if bends.size else [line(j, margin)])
        ]
        blocks.append(block_diag(np.sqrt(12), bends if bends.size else np.zeros((0, 0))))
    n_cells = min(int(np.sqrt(_SURFACE_CELLS / max(len(pairs), 1))), _MOST_CELLS[1])
    pairs = [pair for pair in pairs if n_cells and margins.keys() >= set(pair)]
    sides = {}
    for j in sorted({j for pair in pairs for j in pair}):
        nodes = quantile_nodes(margins[j], n_cells)
        steps, straight, bends = _curve(j, margins[j], nodes, _MOST_BENDS[1])
        sides[j] = add(steps), np.column_stack([straight, bends])
    sizes = [block.shape[1] for block in blocks]
    lines, place = np.cumsum([0, *sizes])[:-1], {j: k for k, j in enumerate(margins)}
    for features in categories:  # a category's features are next to each other
        variances = {place[j]: margins[j][1].prod() for j in features if j in margins}
        for k, variance in variances.items():
            blocks[k] *= np.sqrt(variance * len(variances) / sum(variances.values()))
            sizes[k] = len(variances) * (k == min(variances))
    sizes = [size for size in sizes if size]
    n_curves = len(sizes)
    for j, k in pairs:
        terms += product(sides[j][0], sides[k][0])
        first, second = sides[j][1], sides[k][1]
        tilts = np.hstack([np.kron(first[:, :1], second), np.kron(first[:, 1:], second[:, :1])])
        humps = np.kron(first[:, 1:], second[:, 1:])
        blocks.append(np.hstack([tilts, humps]))
        sizes += [part.shape[1] for part in (tilts, humps) if part.size]
    return Components(
        Basis(np.reshape(factors, (-1, 6)), np.array(terms, dtype=np.int64).reshape(-1, 2)),
        block_diag(np.zeros((0, 0)), *blocks),
        lines,
        np.array(sizes, dtype=np.int64),
        np.repeat([1, BEND**2], [n_curves, len(sizes) - n_curves]),
    )


def _curve(
    feature: int, margin: Margin, nodes: Floats, n_bends: int
) -> tuple[list[Factor], Floats, Floats]:
    """Rises between knots; and as sums of them, a line and the bends that are orthogonal to it.

    Bends are the leading shapes of a Matérn 3/2 process whose range is that of the feature.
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
    variances, shapes = np.linalg.eigh(curves.T @ gram @ curves)
    leading = slice(-min(n_bends, len(steps) - 1), None)
    return steps, straight, curves @ shapes[:, leading] * np.sqrt(BEND / variances[leading].sum())
