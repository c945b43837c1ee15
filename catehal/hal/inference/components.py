"""The smoother's components: each covariate's line and bend, and each pair's surface.

A component is a few functions of mean zero and total variance about one. Its coefficients are
independent under the prior, so the functions' own sizes say which shapes are likely.
"""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.linalg import block_diag

from catehal.hal.basis.factors import Factor, Margin, quantile_nodes
from catehal.hal.basis.functions import Basis
from catehal.hal.basis.grid import evaluate_factors
from catehal.hal.basis.shapes import line, rise
from catehal.hal.sample import Sample
from catehal.runtime.arrays import Floats, Ints

_BEND = 1 / 4  # a bend's prior variance, over a line's
_SURFACES = 1 / 6  # that of all the surfaces, over all the lines'
_BEND_IN_SURFACE = 0.7
_RANGE = 0.5  # of the Matérn 3/2 covariance behind a bend, on a covariate from 0 to 1


@dataclass(frozen=True)
class Components:
    terms: Basis  # the constant first
    functions: Floats  # (terms, functions): each as a sum of terms, before centring
    sizes: Ints  # each component's number of functions
    ratios: Floats  # its prior variance, over a line's
    jumps: Ints  # the terms that rise by one between neighbouring knots
    n_lines: int


def make_components(sample: Sample, subsets: list[tuple[int, ...]]) -> Components:
    singles = [subset[0] for subset in subsets if len(subset) == 1]
    pairs = [subset for subset in subsets if len(subset) == 2]
    factors: list[Factor] = []
    terms, blocks, ratios = [(-1, -1)], [np.zeros((1, 0))], []
    jumps: list[int] = []

    def add(own: list[Factor]) -> range:
        factors.extend(own)
        return range(len(factors) - len(own), len(factors))

    n_cells = int(np.clip(240 // len(singles), 3, 32))
    for j in singles:
        terms += [(f, -1) for f in add([line(j, sample.margins[j])])]
        blocks.append(np.full((1, 1), np.sqrt(12)))
        ratios.append(1.0)
        rises, _, bend = _curves(j, sample.margins[j], n_cells, n_bends=7)
        if bend.size:
            jumps += range(len(terms), len(terms) + len(rises))
            terms += [(f, -1) for f in add(rises)]
            blocks.append(bend)
            ratios.append(_BEND)
    sides = {}
    for j in sorted({j for pair in pairs for j in pair}):
        rises, straight, bend = _curves(j, sample.margins[j], 4 if len(pairs) < 7 else 3, n_bends=2)
        side = np.column_stack([straight, _BEND_IN_SURFACE * bend])
        sides[j] = add(rises), side / np.hypot(1, _BEND_IN_SURFACE * bool(bend.size))
    for j, k in pairs:
        terms += product(sides[j][0], sides[k][0])
        blocks.append(np.kron(sides[j][1], sides[k][1]))
        ratios.append(_SURFACES * min(len(singles) / len(pairs), 2))
    return Components(
        Basis(np.array(factors, dtype=float), np.array(terms, dtype=np.int64)),
        block_diag(*blocks),
        np.array([block.shape[1] for block in blocks[1:]]),
        np.array(ratios),
        np.array(jumps, dtype=np.int64),
        len(singles),
    )


def _curves(
    covariate: int, margin: Margin, n_cells: int, n_bends: int
) -> tuple[list[Factor], Floats, Floats]:
    """Rises between knots; and as sums of them, a line and the leading shapes of a bend from it."""
    (values, shares), nodes = margin, quantile_nodes(margin, n_cells)
    rises = [rise(covariate, margin, low, high) for low, high in pairwise(nodes)]
    at = evaluate_factors(np.array(rises, dtype=float), values)
    gram, straight = (at * shares) @ at.T, np.diff(nodes)
    straight /= np.sqrt(straight @ gram @ straight)
    if len(rises) == 1:
        return rises, straight, np.zeros((1, 0))
    # Halfway between values and ranks, so that a long tail does not take all the bending.
    place = (nodes + np.linspace(0, 1, len(nodes))) / 2
    distance = np.sqrt(3) * np.abs(place[:, None] - place) / _RANGE
    curves = np.diff(np.linalg.cholesky((1 + distance) * np.exp(-distance)), axis=0)
    curves -= np.outer(straight, straight @ gram @ curves)
    variances, shapes = np.linalg.eigh(curves.T @ gram @ curves)
    leading = slice(-min(n_bends, len(rises) - 1), None)
    return rises, straight, curves @ shapes[:, leading] / np.sqrt(variances[leading].sum())
