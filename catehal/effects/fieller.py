"""Limits for a ratio whose denominator may be near zero (Fieller; Anderson and Rubin).

With n and m the means of N and M, they hold each θ at which the test of E[N - θ M] = 0 accepts:

    (n - θ m)² ≤ t² (V_nn - 2 θ V_nm + θ² V_mm)

That is an interval only if m differs significantly from zero. Otherwise it is two rays or the
whole line, and the limits are infinite.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from catehal.analysis import Analysis
from catehal.designs.design import Design
from catehal.effects.grouping import Grouping
from catehal.effects.means import Grouped, Means, supported_means
from catehal.hal.inference.confidence import critical_value
from catehal.pseudo_outcome.moment import Moment
from catehal.runtime.arrays import Bools, Floats


@dataclass(frozen=True)
class Fieller:
    n: Floats
    m: Floats
    v_nn: Floats
    v_nm: Floats
    v_mm: Floats
    dof: Floats
    applies: Bools

    @classmethod
    def of_parts(cls, parts: Means, applies: Any) -> Self:
        """`parts` are all the numerators' means, and then all the denominators'."""
        k, variance = len(parts.estimate) // 2, parts.std_error**2
        n, m = parts.estimate[:k], parts.estimate[k:]
        v_nm = parts.sandwich.diagonal(k)
        return cls(n, m, variance[:k], v_nm, variance[k:], parts.dof[:k], applies)

    def limits(self, level: Any) -> tuple[Floats, Floats]:
        t2 = critical_value(level, self.dof) ** 2
        a = self.m**2 - t2 * self.v_mm
        b = self.n * self.m - t2 * self.v_nm
        c = self.n**2 - t2 * self.v_nn
        with np.errstate(invalid="ignore", divide="ignore"):
            root = np.sqrt(np.maximum(b**2 - a * c, 0))
            return np.where(a > 0, (b - root) / a, -np.inf), np.where(a > 0, (b + root) / a, np.inf)


def fieller(analysis: Analysis, grouping: Grouping, applies: Bools) -> Fieller:
    """Return Fieller's limits for each group, from the effects of the design's two parts."""
    parts, _ = supported_means(analysis.blocks.map(partial(_parts, analysis.arms, grouping)))
    return Fieller.of_parts(parts, applies)


def _parts(pair: tuple[int, ...], grouping: Grouping, design: Design) -> Grouped[Moment]:
    moments = [part.moment(pair) for part in design.parts]
    return Grouped(moments, design.rows.sampling, grouping.codes(design.rows), len(grouping))
