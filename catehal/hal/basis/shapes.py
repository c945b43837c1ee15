"""The bases that `selector="auto"` averages over, each as its factors for one covariate.

The lasso favours whatever its basis writes with small coefficients. Rising hinges make a fit that
is flat on the left cheap, and so bias it that way. The other shapes have other favourites.
"""

from itertools import pairwise
from math import inf

import numpy as np

from catehal.hal.basis.factors import Factor, Margin, Shape, quantile_nodes, quantiles, rising


def line(covariate: int, margin: Margin) -> Factor:
    """The covariate, centred, and scaled to the spread of a uniform one."""
    values, shares = margin
    mean = float(values @ shares)
    return Factor(covariate, 1, -inf, inf, mean, float(12 * (values - mean) ** 2 @ shares) ** -0.5)


def rise(covariate: int, margin: Margin, low: float, high: float) -> Factor:
    """A centred rise of one between two knots."""
    values, shares = margin
    return Factor(covariate, 1, low, high, np.clip(values, low, high) @ shares, 1 / (high - low))


def outward(covariate: int, margin: Margin, n_knots: int, smoothness: int) -> list[Factor]:
    """A line, and hinges that face away from the median: bends are cheap at both ends."""
    whole, median = line(covariate, margin), quantiles(margin, np.array([0.5]))[0]
    knots = quantile_nodes(margin, n_knots)[1:-1]
    return [
        whole,
        *(whole._replace(low=knot, anchor=knot) for knot in knots if knot >= median),
        *(whole._replace(high=knot, anchor=knot) for knot in knots if knot <= median),
    ]


def ramps(covariate: int, margin: Margin, n_knots: int, smoothness: int) -> list[Factor]:
    """A line, and rises of height one over a quarter of the rows: plateaus are cheap."""
    nodes, whole = quantile_nodes(margin, n_knots), line(covariate, margin)._replace(anchor=0.0)
    if len(nodes) == 2:
        return [whole._replace(scale=1.0) if len(margin[0]) == 2 else whole]
    apart = max(min(round(n_knots / 4), len(nodes) - 2), 1)
    ends = zip(nodes[:-apart], nodes[apart:], strict=True)
    return [whole, *(Factor(covariate, 1, low, high, low, 1 / (high - low)) for low, high in ends)]


def steps(covariate: int, margin: Margin, n_knots: int, smoothness: int) -> list[Factor]:
    """A line, and centred rises between neighbouring knots: jumps are cheap."""
    nodes, whole = quantile_nodes(margin, n_knots), line(covariate, margin)
    if len(margin[0]) == 2:
        return [whole._replace(scale=1.0)]
    return [whole._replace(scale=1.5 * whole.scale)] + [
        rise(covariate, margin, low, high) for low, high in pairwise(nodes)
    ]


def trend(covariate: int, margin: Margin, n_knots: int, smoothness: int) -> list[Factor]:
    """One line, level in the far tails: the cheapest account of a weak effect."""
    values, shares = margin
    first, median, third = quantiles(margin, np.array([0.25, 0.5, 0.75]))
    if len(values) == 2 or first == third:
        return [line(covariate, margin)]
    low, high = median - 1.5 * (third - first), median + 1.5 * (third - first)
    return [line(covariate, (np.clip(values, low, high), shares))._replace(low=low, high=high)]


SHAPES: dict[str, Shape] = {
    shape.__name__: shape for shape in (rising, steps, outward, ramps, trend)
}
