"""An exact active-set solver for the lasso on a Gram matrix G and a vector c:

    minimise  coef' G coef / 2 - c' coef + penalty * |coef|_1

With gradient = c - G coef, the optimum has gradient_j = penalty * sign(coef_j) where coef_j is not
zero, and |gradient_j| <= penalty elsewhere. The solver keeps a Cholesky factor of G on the active
terms, and updates it as one enters or leaves.

G and c cover the working set alone, and a term's place in it is its slot.
"""

import numpy as np

from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.compile import kernel

TOLERANCE = 1e-7  # of the penalty: a smaller violation brings no term in
_DEPENDENT = 1e-13  # a term with less of its variance left over lies in the active terms' span


class ActiveSet:
    """One lasso problem's solution, carried from one penalty to the next."""

    def __init__(self) -> None:
        self.size = 0
        self._slots = np.zeros(0, dtype=np.int64)
        self._values = np.zeros((2, 0))  # coefficients, and their signs
        self._cholesky = np.zeros((0, 0))

    @property
    def slots(self) -> Ints:
        return self._slots[: self.size]

    @property
    def coef(self) -> Floats:
        return self._values[0, : self.size]

    def solve(self, gram: Floats, linear: Floats, penalty: float) -> None:
        """Move to the optimum. `gram` may have room to spare beyond `len(linear)`."""
        while True:
            if self.size == len(self._slots):
                self._grow()
            state = (self._slots, self._values[0], self._values[1], self._cholesky, self.size)
            self.size = _solve(gram, linear, penalty, *state)
            if self.size < len(self._slots):
                return

    def _grow(self) -> None:
        size, room = self.size, 2 * self.size + 64
        old = self._slots, self._values, self._cholesky
        self._slots = np.zeros(room, dtype=np.int64)
        self._values, self._cholesky = np.zeros((2, room)), np.zeros((room, room))
        self._slots[:size], self._values[:, :size], self._cholesky[:size, :size] = old


@kernel
def find_gradient(
    rows: Floats, linear: Floats, slots: Ints, coef: Floats, gradient: Floats
) -> None:
    """gradient = linear - coef @ rows[slots], four rows to a sweep."""
    for j in range(len(linear)):
        gradient[j] = linear[j]
    spare = len(slots) % 4
    for i in range(spare):
        row, value = rows[slots[i]], coef[i]
        for j in range(len(linear)):
            gradient[j] -= value * row[j]
    for i in range(spare, len(slots), 4):
        r0, r1, r2, r3 = rows[slots[i]], rows[slots[i + 1]], rows[slots[i + 2]], rows[slots[i + 3]]
        c0, c1, c2, c3 = coef[i], coef[i + 1], coef[i + 2], coef[i + 3]
        for j in range(len(linear)):
            gradient[j] -= c0 * r0[j] + c1 * r1[j] + c2 * r2[j] + c3 * r3[j]


@kernel
def _forward(cholesky: Floats, size: int, vector: Floats) -> None:
    """Solve L z = vector in place."""
    for i in range(size):
        total = 0.0
        for j in range(i):
            total += cholesky[i, j] * vector[j]
        vector[i] = (vector[i] - total) / cholesky[i, i]


@kernel
def _backward(cholesky: Floats, size: int, vector: Floats) -> None:
    """Solve L' z = vector in place."""
    for i in range(size - 1, -1, -1):
        value = vector[i] / cholesky[i, i]
        vector[i] = value
        for j in range(i):
            vector[j] -= value * cholesky[i, j]


@kernel
def _move(
    slots: Ints, coef: Floats, signs: Floats, cholesky: Floats, size: int, by: Floats, most: float
) -> tuple[float, int]:
    """Add up to `most` times `by`. A term that reaches zero stops the move, and leaves."""
    step, leaving = most, -1
    for i in range(size):
        if by[i] * signs[i] < 0 and -coef[i] / by[i] <= step:
            step, leaving = max(-coef[i] / by[i], 0.0), i
    if step == np.inf:
        return 0.0, size
    for i in range(size):
        coef[i] += step * by[i]
    if leaving < 0:
        return step, size
    size -= 1
    for i in range(leaving, size):
        slots[i], coef[i], signs[i] = slots[i + 1], coef[i + 1], signs[i + 1]
        for j in range(i + 2):
            cholesky[i, j] = cholesky[i + 1, j]
    for i in range(leaving, size):  # Givens rotations make the factor triangular again
        length = np.sqrt(cholesky[i, i] ** 2 + cholesky[i, i + 1] ** 2)
        cosine, sine = cholesky[i, i] / length, cholesky[i, i + 1] / length
        for j in range(i, size):
            left, right = cholesky[j, i], cholesky[j, i + 1]
            cholesky[j, i] = cosine * left + sine * right
            cholesky[j, i + 1] = cosine * right - sine * left
    return step, size


@kernel
def _settle(
    linear: Floats,
    penalty: float,
    work: Floats,
    slots: Ints,
    coef: Floats,
    signs: Floats,
    cholesky: Floats,
    size: int,
) -> int:
    """Move to the optimum over the active terms, letting go of those that reach zero."""
    while True:
        for i in range(size):
            work[i] = linear[slots[i]] - penalty * signs[i]
        _forward(cholesky, size, work)
        _backward(cholesky, size, work)
        for i in range(size):
            work[i] -= coef[i]
        remaining = _move(slots, coef, signs, cholesky, size, work, 1.0)[1]
        if remaining == size:
            return size
        size = remaining


@kernel
def _enter(
    row: Floats,
    slot: int,
    sign: float,
    work: Floats,
    slots: Ints,
    coef: Floats,
    signs: Floats,
    cholesky: Floats,
    size: int,
) -> int:
    """Make a term active. If the active terms span it, it takes the place of one of them."""
    value = 0.0
    while True:
        for i in range(size):
            work[i] = row[slots[i]]
        _forward(cholesky, size, work)
        left_over = row[slot]
        for i in range(size):
            left_over -= work[i] ** 2
        if left_over > _DEPENDENT * row[slot] and left_over > 0:
            break
        _backward(cholesky, size, work)
        for i in range(size):
            work[i] *= -sign
        step, remaining = _move(slots, coef, signs, cholesky, size, work, np.inf)
        if remaining == size:
            return size
        value, size = value + sign * step, remaining
    for i in range(size):
        cholesky[size, i] = work[i]
    cholesky[size, size] = np.sqrt(left_over)
    slots[size], coef[size], signs[size] = slot, value, sign
    return size + 1


@kernel
def _solve(
    gram: Floats,
    linear: Floats,
    penalty: float,
    slots: Ints,
    coef: Floats,
    signs: Floats,
    cholesky: Floats,
    size: int,
) -> int:
    """Return the number of active terms; early if they fill the arrays."""
    work, gradient = np.empty(len(slots)), np.empty(len(linear))
    violators = np.empty(len(linear), np.int64)
    limit = penalty * (1 + TOLERANCE)
    size = _settle(linear, penalty, work, slots, coef, signs, cholesky, size)
    steps_left = 200 + 20 * len(linear)  # rounding could cycle; the caller measures the result
    while True:
        find_gradient(gram, linear, slots[:size], coef[:size], gradient)
        for i in range(size):
            gradient[slots[i]] = 0.0
        n_violators = 0
        for slot in range(len(linear)):
            if abs(gradient[slot]) > limit:
                violators[n_violators] = slot
                n_violators += 1
        if n_violators == 0 or steps_left <= 0:
            return size
        # Only the violators' gradients are kept up to date until none of them violates.
        while n_violators:
            slot = violators[0]
            for v in range(n_violators):
                if abs(gradient[violators[v]]) > abs(gradient[slot]):
                    slot = violators[v]
            sign = 1.0 if gradient[slot] > 0 else -1.0
            size = _enter(gram[slot], slot, sign, work, slots, coef, signs, cholesky, size)
            if size == len(slots):
                return size
            size = _settle(linear, penalty, work, slots, coef, signs, cholesky, size)
            steps_left -= 1
            still = 0
            for v in range(n_violators):
                other = violators[v]
                value, row = linear[other], gram[other]
                for i in range(size):
                    value -= row[slots[i]] * coef[i]
                gradient[other] = value
                if other != slot and abs(value) > limit:
                    violators[still] = other
                    still += 1
            n_violators = still
