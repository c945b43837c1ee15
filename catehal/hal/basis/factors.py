"""Functions of one covariate. A basis function is a product of these."""

from math import factorial, inf
from typing import NamedTuple

import numpy as np

from catehal.runtime.arrays import Floats


class Factor(NamedTuple):
    """scale * (clip(x, low, high) - anchor) ** power, or for power 0 the step 1[x >= low]."""

    covariate: int
    power: int
    low: float
    high: float
    anchor: float
    scale: float


Margin = tuple[Floats, Floats]  # sorted distinct values, and the share of weight on each


def hinges(covariate: int, knots: Floats, smoothness: int) -> list[Factor]:
    """(x - knot)_+^m / m! for m = smoothness."""
    scale = 1 / factorial(smoothness)
    return [Factor(covariate, smoothness, knot, inf, knot, scale) for knot in knots]


def lower_powers(covariate: int, smoothness: int) -> list[Factor]:
    """x^s / s! for 0 < s < smoothness. Without them every fit would be flat at x = 0."""
    return [
        Factor(covariate, power, 0.0, inf, 0.0, 1 / factorial(power))
        for power in range(1, smoothness)
    ]


def indicator(covariate: int, anchor: float = 0.0) -> list[Factor]:
    """The one factor of a two-valued covariate."""
    return [Factor(covariate, 1, -inf, inf, anchor, 1.0)]


def quantile_nodes(margin: Margin, n_cells: int, fine_tails: bool = False) -> Floats:
    """Observed values, from 0 to 1, that cut a covariate into `n_cells` of about equal weight.

    With `fine_tails` the cells shrink towards each end, as between Chebyshev's nodes.
    """
    (values, shares), levels = margin, np.arange(1, n_cells) / n_cells
    if fine_tails:
        levels = (1 - np.cos(np.pi * levels)) / 2
    if len(values) <= n_cells + 1:
        return np.union1d(values, [1.0])
    for _ in range(4):  # a heap on one value, such as zero, must not swallow the other knots
        shares = np.minimum(shares, shares.sum() / n_cells)
    return np.union1d(quantiles((values, shares), levels), [0.0, 1.0])


def quantiles(margin: Margin, levels: Floats) -> Floats:
    values, shares = margin
    # The slack keeps rounding in the weights from moving a knot.
    return values[np.searchsorted(np.cumsum(shares) / shares.sum(), levels - 1e-9)]


def rising(covariate: int, margin: Margin, n_knots: int, smoothness: int) -> list[Factor]:
    """The paper's basis: hinges that face up, or steps."""
    if len(margin[0]) == 2:
        return indicator(covariate)
    if smoothness == 0:
        knots = quantile_nodes(margin, n_knots + 1)[1:]
        return hinges(covariate, knots[:n_knots], 0)
    knots = quantile_nodes(margin, n_knots)[:-1]
    return lower_powers(covariate, smoothness) + hinges(covariate, knots, smoothness)
