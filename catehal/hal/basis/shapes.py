"""The basis of the default's lasso, as its factors for one covariate.

The lasso favours whatever its basis writes with small coefficients. The paper's rising hinges make
a fit that is flat on the left cheap, and so bias it that way. This basis treats both ends alike.
"""

from math import inf

import numpy as np

from catehal.hal.basis.factors import Factor, Margin, quantile_nodes, quantiles
from catehal.runtime.arrays import Floats

JUMPS = {1: 1 / 3, 2: 1 / 2}  # by degree, the height that costs as much as a line of slope one


def line(covariate: int, margin: Margin) -> Factor:
    """Return the covariate, centred, and scaled to the spread of a uniform one."""
    values, shares = margin
    mean = float(values @ shares)
    return Factor(covariate, 1, -inf, inf, mean, float(12 * (values - mean) ** 2 @ shares) ** -0.5)


def rises(covariate: int, margin: Margin, nodes: Floats, height: float = 1.0) -> list[Factor]:
    """Return a centred ramp of the given height between each two neighbouring nodes."""
    values, shares = margin
    lows, highs = nodes[:-1], nodes[1:]
    means = values.clip(lows[:, None], highs[:, None]) @ shares
    return [
        Factor(covariate, 1, low, high, mean, height / (high - low))
        for low, high, mean in zip(lows.tolist(), highs.tolist(), means.tolist(), strict=True)
    ]


def outward(covariate: int, margin: Margin, n_knots: int, degree: int, jumps: bool) -> list[Factor]:
    """Return a line, hinges that face away from the median and, if `jumps`, steep ramps.

    They are for products of `degree` factors. A jump cannot be placed within its ramp, so there
    are more ramps than knots.
    """
    slope, median = line(covariate, margin), quantiles(margin, np.array([0.5]))[0]
    knots = quantile_nodes(margin, n_knots)[1:-1].tolist()
    factors = [slope]
    factors += [Factor(covariate, 1, k, inf, k, slope.scale) for k in knots if k >= median]
    factors += [Factor(covariate, 1, -inf, k, k, slope.scale) for k in knots if k <= median]
    if jumps and knots:
        places = quantile_nodes(margin, (degree + 1) * n_knots)
        factors += rises(covariate, margin, places, JUMPS[degree] ** (1 / degree))
    return factors
