"""An exact active-set solver for the lasso on a Gram matrix G and a vector c:

    minimise  coef' G coef / 2 - c' coef + penalty * |coef|_1

With gradient = c - G coef, the optimum has gradient_j = penalty * sign(coef_j) where coef_j is not
zero, and |gradient_j| <= penalty elsewhere. The solver keeps a Cholesky factor of G on the active
terms, and updates it as one enters or leaves.

Only some rows of G need exist: term j's is `rows[slot_of[j]]`. A term whose slot is -1 has no row
and stays out of the fit, but its gradient is computed, so that the caller can see if it is needed.
"""

from math import sqrt

import numpy as np
from scipy.linalg import lapack

from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.compile import kernel, subroutine

TOLERANCE = 1e-7  # of the penalty: a smaller violation brings no term in
_DEPENDENT = 1e-13  # a term with less of its variance left over lies in the active terms' span


class ActiveSet:
    """One lasso problem's solution, carried from one penalty to the next."""

    def __init__(self) -> None:
        self.size = 0
        self._terms = np.zeros(0, dtype=np.int64)
        self._coef, self._signs, self._work = np.zeros((3, 0))
        self._cholesky = np.zeros((0, 0))

    @classmethod
    def starting_at(cls, coef: Floats, gram: Floats) -> "ActiveSet":
        """A solver that sets out from `coef`; or from zero, if the terms in it are dependent."""
        solver, terms = cls(), np.flatnonzero(coef)
        factor, failed = lapack.dpotrf(gram[terms][:, terms], lower=True)
        if not failed:
            solver._grow(len(coef) + 1)
            solver.size = size = len(terms)
            solver.terms[:], solver.coef[:] = terms, coef[terms]
            solver._signs[:size], solver._cholesky[:size, :size] = np.sign(solver.coef), factor
        return solver

    @property
    def terms(self) -> Ints:
        return self._terms[: self.size]

    @property
    def coef(self) -> Floats:
        return self._coef[: self.size]

    def solve(
        self, rows: Floats, slot_of: Ints, linear: Floats, penalty: float, gradient: Floats
    ) -> None:
        """Move to the optimum, and write the gradient there. `rows` may have room to spare."""
        problem = rows, slot_of, linear, penalty, gradient, np.empty(len(linear), np.int64)
        while True:
            if self.size == len(self._terms):
                self._grow(self.size + 64)
            state = self._terms, self._coef, self._signs, self._cholesky, self._work
            self.size = _solve(*problem, *state, self.size)
            if self.size < len(self._terms):
                return

    def _grow(self, more: int) -> None:
        self._terms = np.append(self._terms, np.zeros(more, dtype=np.int64))
        self._coef, self._signs, self._work = (
            np.append(vector, np.zeros(more)) for vector in (self._coef, self._signs, self._work)
        )
        factor, self._cholesky = self._cholesky, np.zeros((self.size + more,) * 2)
        self._cholesky[: self.size, : self.size] = factor


@subroutine
def _find_gradient(
    rows: Floats,
    slot_of: Ints,
    linear: Floats,
    terms: Ints,
    coef: Floats,
    size: int,
    gradient: Floats,
) -> None:
    """Write c - G coef, taking four rows of G to a sweep."""
    for j in range(len(linear)):
        gradient[j] = linear[j]
    spare = size % 4
    for i in range(spare):
        slot, value = slot_of[terms[i]], coef[i]
        for j in range(len(linear)):
            gradient[j] -= value * rows[slot, j]
    for i in range(spare, size, 4):
        r0, r1 = rows[slot_of[terms[i]]], rows[slot_of[terms[i + 1]]]
        r2, r3 = rows[slot_of[terms[i + 2]]], rows[slot_of[terms[i + 3]]]
        c0, c1, c2, c3 = coef[i], coef[i + 1], coef[i + 2], coef[i + 3]
        for j in range(len(linear)):
            gradient[j] -= c0 * r0[j] + c1 * r1[j] + c2 * r2[j] + c3 * r3[j]


@subroutine
def _forward(cholesky: Floats, size: int, vector: Floats) -> None:
    """Solve L z = vector in place."""
    for i in range(size):
        total = 0.0
        for j in range(i):
            total += cholesky[i, j] * vector[j]
        vector[i] = (vector[i] - total) / cholesky[i, i]


@subroutine
def _backward(cholesky: Floats, size: int, vector: Floats) -> None:
    """Solve L' z = vector in place."""
    for i in range(size - 1, -1, -1):
        value = vector[i] / cholesky[i, i]
        vector[i] = value
        for j in range(i):
            vector[j] -= value * cholesky[i, j]


@subroutine
def _move(
    terms: Ints, coef: Floats, signs: Floats, cholesky: Floats, size: int, by: Floats, most: float
) -> tuple[float, int]:
    """Add up to `most` times `by`. A term that reaches zero stops the move, and leaves.

    Return the multiple of `by` that was added, and the number of terms that remain.
    """
    step, leaving = most, -1
    for i in range(size):
        if by[i] * signs[i] < 0 and -coef[i] / by[i] <= step:
            step, leaving = -coef[i] / by[i] if coef[i] * signs[i] > 0 else 0.0, i
    if step == np.inf:
        return 0.0, size
    for i in range(size):
        coef[i] += step * by[i]
    if leaving < 0:
        return step, size
    size -= 1
    for i in range(leaving, size):
        terms[i], coef[i], signs[i] = terms[i + 1], coef[i + 1], signs[i + 1]
        for j in range(i + 2):
            cholesky[i, j] = cholesky[i + 1, j]
    for i in range(leaving, size):  # Givens rotations make the factor triangular again
        left, right = cholesky[i, i], cholesky[i, i + 1]
        length = sqrt(left * left + right * right)
        cosine, sine = left / length, right / length
        for j in range(i, size):
            left, right = cholesky[j, i], cholesky[j, i + 1]
            cholesky[j, i] = cosine * left + sine * right
            cholesky[j, i + 1] = cosine * right - sine * left
    return step, size


@subroutine
def _settle(
    linear: Floats,
    penalty: float,
    terms: Ints,
    coef: Floats,
    signs: Floats,
    cholesky: Floats,
    work: Floats,
    size: int,
) -> int:
    """Move to the optimum over the active terms, letting go of those that reach zero."""
    while True:
        for i in range(size):
            work[i] = linear[terms[i]] - penalty * signs[i]
        _forward(cholesky, size, work)
        _backward(cholesky, size, work)
        for i in range(size):
            work[i] -= coef[i]
        remaining = _move(terms, coef, signs, cholesky, size, work, 1.0)[1]
        if remaining == size:
            return size
        size = remaining


@subroutine
def _enter(
    row: Floats,
    term: int,
    sign: float,
    terms: Ints,
    coef: Floats,
    signs: Floats,
    cholesky: Floats,
    work: Floats,
    size: int,
) -> int:
    """Make a term active. If the active terms span it, it takes the place of one of them."""
    value = 0.0
    while True:
        for i in range(size):
            work[i] = row[terms[i]]
        _forward(cholesky, size, work)
        left_over = row[term]
        for i in range(size):
            left_over -= work[i] * work[i]
        if left_over > _DEPENDENT * row[term] and left_over > 0:
            break
        _backward(cholesky, size, work)
        for i in range(size):
            work[i] *= -sign
        step, remaining = _move(terms, coef, signs, cholesky, size, work, np.inf)
        if remaining == size:
            return size
        value, size = value + sign * step, remaining
    for i in range(size):
        cholesky[size, i] = work[i]
    cholesky[size, size] = sqrt(left_over)
    terms[size], coef[size], signs[size] = term, value, sign
    return size + 1


@kernel
def _solve(
    rows: Floats,
    slot_of: Ints,
    linear: Floats,
    penalty: float,
    gradient: Floats,
    violators: Ints,
    terms: Ints,
    coef: Floats,
    signs: Floats,
    cholesky: Floats,
    work: Floats,
    size: int,
) -> int:
    """Return the number of active terms; early if they fill the arrays."""
    limit = penalty * (1 + TOLERANCE)
    size = _settle(linear, penalty, terms, coef, signs, cholesky, work, size)
    steps_left = 200 + 20 * len(rows)  # rounding could cycle; the caller measures the result
    while True:
        _find_gradient(rows, slot_of, linear, terms, coef, size, gradient)
        for i in range(size):  # active terms cannot enter, so their gradients are set aside
            work[i], gradient[terms[i]] = gradient[terms[i]], 0.0
        n_violators = 0
        for term in range(len(linear)):
            if abs(gradient[term]) > limit and slot_of[term] >= 0:
                violators[n_violators] = term
                n_violators += 1
        if n_violators == 0 or steps_left <= 0:
            for i in range(size):
                gradient[terms[i]] = work[i]
            return size
        # Only the violators' gradients are kept up to date until none of them violates.
        while n_violators:
            term = violators[0]
            for v in range(n_violators):
                if abs(gradient[violators[v]]) > abs(gradient[term]):
                    term = violators[v]
            sign = 1.0 if gradient[term] > 0 else -1.0
            size = _enter(rows[slot_of[term]], term, sign, terms, coef, signs, cholesky, work, size)
            if size == len(terms):
                return size
            size = _settle(linear, penalty, terms, coef, signs, cholesky, work, size)
            steps_left -= 1
            still = 0
            for v in range(n_violators):
                other = violators[v]
                value, row = linear[other], rows[slot_of[other]]
                for i in range(size):
                    value -= row[terms[i]] * coef[i]
                gradient[other] = value
                if other != term and abs(value) > limit:
                    violators[still] = other
                    still += 1
            n_violators = still
