"""The basis of the default's lasso, as its factors for one covariate.

The lasso favours whatever its basis writes with small coefficients. The paper's rising hinges make
a fit that is flat on the left cheap, and so bias it that way. This basis treats both ends alike.
"""

from itertools import pairwise
from math import inf

import numpy as np

from catehal.hal.basis.factors import Factor, Margin, quantile_nodes, quantiles
from catehal.runtime.arrays import Floats

JUMP = 1 / 3  # the height of a jump that costs as much as a line of slope one


def line(covariate: int, margin: Margin) -> Factor:
    """The covariate, centred, and scaled to the spread of a uniform one."""
    values, shares = margin
    mean = float(values @ shares)
    return Factor(covariate, 1, -inf, inf, mean, float(12 * (values - mean) ** 2 @ shares) ** -0.5)


def rises(covariate: int, margin: Margin, nodes: Floats, height: float = 1.0) -> list[Factor]:
    """A centred rise between each two neighbouring nodes."""
    values, shares = margin
    return [
        Factor(covariate, 1, low, high, np.clip(values, low, high) @ shares, height / (high - low))
        for low, high in pairwise(nodes)
    ]


def outward(covariate: int, margin: Margin, n_knots: int, degree: int, jumps: bool) -> list[Factor]:
    """A line, hinges that face away from the median, and jumps, for a product of `degree` factors.

    A product of jumps is as high as a single jump, and each of its sides has half as many places.
    """
    whole, median = line(covariate, margin), quantiles(margin, np.array([0.5]))[0]
    knots = quantile_nodes(margin, n_knots)[1:-1]
    places = quantile_nodes(margin, 2 * n_knots // degree)
    steps = rises(covariate, margin, places, JUMP ** (1 / degree))
    return [
        whole,
        *(whole._replace(low=knot, anchor=knot) for knot in knots if knot >= median),
        *(whole._replace(high=knot, anchor=knot) for knot in knots if knot <= median),
        *(steps if jumps and len(knots) else []),
    ]
