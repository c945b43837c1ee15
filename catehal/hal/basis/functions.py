"""A list of basis functions, and their values at given points."""

from dataclasses import dataclass

import numpy as np

from catehal.runtime.arrays import Floats, Ints, chunks
from catehal.runtime.compile import kernel


@dataclass(frozen=True)
class Basis:
    """Function j is the product of the factors that row j of `terms` names."""

    factors: Floats  # (number of factors, 6): the fields of `Factor`
    terms: Ints  # (p, degree): rows of `factors`, padded with -1

    def __len__(self) -> int:
        return len(self.terms)

    def take(self, columns: Ints | slice) -> "Basis":
        return Basis(self.factors, self.terms[columns])

    def with_constant(self) -> "Basis":
        """Return the same functions after the constant 1, which is the empty product."""
        constant = np.full((1, self.terms.shape[1]), -1, dtype=np.int64)
        return Basis(self.factors, np.vstack([constant, self.terms]))

    def covariates(self) -> Ints:
        """Return (p, degree): the covariates in each function, padded with -1."""
        return np.append(self.factors[:, 0], -1).astype(np.int64)[self.terms]

    def evaluate(self, x: Floats) -> Floats:
        """Return (p, n): every function at the points x, which are (d, n)."""
        values = np.empty((len(self), x.shape[1]))
        _products(_writable(self.factors), _writable(self.terms), _writable(x), values)
        return values

    def combine(self, coef: Floats, x: Floats) -> Floats:
        """Compute coef @ evaluate(x), a few points at a time."""
        used, combined = np.flatnonzero(coef), np.empty(x.shape[1])
        for rows in chunks(len(combined), len(used)):
            combined[rows] = coef[used] @ self.take(used).evaluate(x[:, rows])
        return combined


def joined(bases: list[Basis]) -> Basis:
    """Return one basis with the functions of each in turn."""
    degree, terms, start = max(basis.terms.shape[1] for basis in bases), [], 0
    for basis in bases:
        moved = np.where(basis.terms < 0, -1, basis.terms + start)
        terms.append(np.pad(moved, ((0, 0), (0, degree - moved.shape[1])), constant_values=-1))
        start += len(basis.factors)
    return Basis(np.vstack([basis.factors for basis in bases]), np.vstack(terms))


def _writable(array: Floats) -> Floats:
    """Numba would compile a kernel anew for each layout, and for read-only arrays."""
    return array if array.flags.c_contiguous and array.flags.writeable else array.copy()


@kernel
def _products(factors: Floats, terms: Ints, x: Floats, values: Floats) -> None:
    """Write each term's product of factors, as `Factor` defines them, into its row of `values`."""
    n = x.shape[1]
    for term in range(len(terms)):
        product = values[term]
        for i in range(n):
            product[i] = 1.0
        for position in range(terms.shape[1]):
            f = terms[term, position]
            if f < 0:
                break
            covariate, power = x[int(factors[f, 0])], int(factors[f, 1])
            low, high, anchor, scale = factors[f, 2], factors[f, 3], factors[f, 4], factors[f, 5]
            if power == 0:
                for i in range(n):
                    product[i] = product[i] if covariate[i] >= low else 0.0
            for _ in range(power):
                for i in range(n):
                    value = covariate[i] if covariate[i] > low else low
                    value = value if value < high else high
                    product[i] *= scale * (value - anchor)
                scale = 1.0
