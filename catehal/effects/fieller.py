"""Limits for a ratio whose denominator may be near zero (Fieller; Anderson and Rubin).

With n and m the means of N and M, they hold each θ at which the test of E[N - θ M] = 0 accepts:

    (n - θ m)² ≤ t² (V_nn - 2 θ V_nm + θ² V_mm)

That is an interval only if m differs significantly from zero. Otherwise it is two rays or the
whole line, and the limits are infinite.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catehal.effects.means import Grouped, Means, means
from catehal.hal.inference.confidence import critical_value
from catehal.pseudo_outcome.moment import Ratio
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.tally import Blocks


@dataclass(frozen=True)
class Fieller:
    n: Floats
    m: Floats
    v_nn: Floats
    v_nm: Floats
    v_mm: Floats
    dof: Floats

    @property
    def applies(self) -> Bools:
        return ~np.isnan(self.v_nn)

    def limits(self, level: Any) -> tuple[Floats, Floats]:
        t2 = critical_value(level, self.dof) ** 2
        a = self.m**2 - t2 * self.v_mm
        b = self.n * self.m - t2 * self.v_nm
        c = self.n**2 - t2 * self.v_nn
        with np.errstate(invalid="ignore", divide="ignore"):
            root = np.sqrt(np.maximum(b**2 - a * c, 0))
            return np.where(a > 0, (b - root) / a, -np.inf), np.where(a > 0, (b + root) / a, np.inf)


def fieller(blocks: Blocks[Grouped[Ratio]], ratios: Means) -> Fieller:
    """`ratios` are the blocks' means, whose allowances are carried over to the numerator."""
    parts, k = means(blocks.map(_taken_apart)), len(ratios.estimate)
    n, m = parts.estimate[:k], parts.estimate[k:]
    variance = parts.sandwich.diagonal()
    v_nn = variance[:k] + ratios.allowance * m**2
    return Fieller(n, m, v_nn, parts.sandwich.diagonal(k), variance[k:], parts.dof[:k])


def _taken_apart(block: Grouped[Ratio]) -> Grouped[Ratio]:
    """Each numerator as a mean of its own, and then each denominator."""
    ones = np.ones(block.sampling.n)
    numerators = [Ratio(ratio.numerator, ones, ratio.multiplier) for ratio in block.ratios]
    denominators = [Ratio(ratio.denominator, ones, ratio.multiplier) for ratio in block.ratios]
    return replace(block, ratios=numerators + denominators)
