"""basis' @ values for a basis with a knot at every observed row, where there is no grid."""

from collections.abc import Iterable
from math import comb

import numpy as np

from catehal.hal.basis.functions import Basis
from catehal.runtime.arrays import Floats, chunks


class ScatteredScanner:
    """Main terms come from cumulative sums; products are formed, a few rows at a time."""

    def __init__(self, basis: Basis) -> None:
        covariates = basis.covariates()
        main = (covariates >= 0).sum(axis=1) == 1
        self._basis = basis
        self._products = np.flatnonzero(~main)
        self._main = {
            j: np.flatnonzero(main & (covariates[:, 0] == j))
            for j in np.unique(covariates[main, 0])
        }

    def correlate(self, pieces: Iterable[tuple[Floats, Floats]], width: int) -> Floats:
        """Return (p, width): the sum of basis(x) @ values.T over the pieces (x, values)."""
        result = np.zeros((len(self._basis), width))
        for x, values in pieces:
            for covariate, columns in self._main.items():
                factors = self._basis.factors[self._basis.terms[columns, 0]]
                result[columns] += _hinge_sums(factors, x[covariate], values)
            for part in chunks(len(self._products), x.shape[1]):
                columns = self._products[part]
                result[columns] += self._basis.take(columns).evaluate(x) @ values.T
        return result


def _hinge_sums(factors: Floats, x: Floats, values: Floats) -> Floats:
    """Σ_i v_i (x_i - u)_+^m = Σ_s C(m, s) (-u)^(m - s) Σ_{x_i >= u} v_i x_i^s."""
    _, powers, lows, _, anchors, scales = factors.T
    order = np.argsort(-x)
    n_above = np.searchsorted(-x[order], -lows, side="right")
    result = np.zeros((len(factors), len(values)))
    for s in range(int(powers.max()) + 1):
        running = np.pad(np.cumsum(values[:, order] * x[order] ** s, axis=1), ((0, 0), (1, 0)))
        ways = np.array([comb(m, s) for m in range(int(powers.max()) + 1)])[powers.astype(int)]
        multiplier = scales * ways * (-anchors) ** np.maximum(powers - s, 0)
        result += multiplier[:, None] * running[:, n_above].T
    return result
