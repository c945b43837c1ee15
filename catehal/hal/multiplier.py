"""A difference between risks, fitted as a multiple of their variance.

With p(x) the mean risk, a constant odds ratio makes the difference about proportional to
s(x) = p (1 - p). So the effect is fitted as s(x) β(x), by regressing y / s with weights w s².
Shrinkage then draws it towards a constant odds ratio. The rows with a small s have little say in β,
and their limits would be narrow about a wrong value if the difference were in truth constant. So
the variance comes from fits that are also targeted by 1 / s, and adds their distance from the
estimate. The estimate leaves that term out, since its noise would swamp a ratio at a low risk.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, logit

from catehal.hal.basis.factors import Factor
from catehal.hal.basis.functions import Basis
from catehal.hal.basis.guides import Guides, ridge_slopes
from catehal.hal.inference.average import Average
from catehal.hal.sample import Sample
from catehal.runtime.arrays import Floats

LEAST = 0.1  # of s at the mean risk: a smaller one would claim too much from few events
_CORNERS = 17


def learn_multiplier(sample: Sample, risks: Floats) -> Guides:
    """Return s as one guide, with p from a ridge regression of the log odds of `risks`."""
    mean = float(np.clip(risks.mean(), 1e-6, 1 - 1e-6))
    least = LEAST * mean * (1 - mean)
    log_odds = logit(np.clip(risks, least / 2, 1 - least / 2))
    knots, centre = sample.x.mean(axis=1), log_odds.mean()
    slopes = ridge_slopes(sample.x, knots, (log_odds - centre)[None])
    guide = replace(Guides.none(len(knots)), knots=knots, slopes=slopes)
    (index,) = guide.indices(sample.x)
    corners = np.linspace(index.min(), index.max(), _CORNERS)
    p = expit(centre + corners - index.mean())
    s = np.maximum(p * (1 - p), least) / (mean * (1 - mean))
    return replace(guide, quantiles=corners[None], values=s[None])


def reciprocal(multiplier: Guides) -> Guides:
    """Return 1 / s, less its least value, as one guide: as a term of β, a constant difference."""
    return replace(multiplier, values=1 / multiplier.values - 1 / multiplier.values.max())


def divided(sample: Sample, multiplier: Guides) -> Sample:
    """Return the sample to which β is fitted."""
    return sample.mapped(partial(_divided, multiplier)).normalised()


def _divided(multiplier: Guides, block: Sample) -> Sample:
    s = multiplier.extend(block.x)[-1]
    return replace(block, y=block.y / s, weights=block.weights * s**2)


def multiplied(average: Average, multiplier: Guides) -> Average:
    """Return the fit of s β from that of β: s becomes a last guide, and a factor of every term."""
    guides, terms = average.guides, average.terms
    factor = Factor(len(guides.knots) + len(guides.slopes), 1, -np.inf, np.inf, 0, 1)
    products = Basis(
        np.vstack([terms.factors, factor]),
        np.column_stack([np.full(len(terms), len(terms.factors)), terms.terms]),
    )
    return replace(average, guides=Guides.joined([guides, multiplier]), terms=products)
