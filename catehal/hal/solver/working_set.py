"""The sums that the lasso needs, for the whole sample and every fold at once.

Problem 0 is the whole sample and problem f the training rows of fold f. Rows are cut into parts,
and a problem's sum is a signed total of its parts' sums: with ordinary folds, the whole less the
fold's own rows. Gram matrices exist only for the working set, the terms that some problem has
needed so far.
"""

from collections.abc import Iterator

import numpy as np

from catehal.hal.basis.candidates import Candidates
from catehal.hal.basis.functions import Basis
from catehal.hal.basis.grid import GridScanner
from catehal.hal.sample import Sample
from catehal.hal.solver.active_set import ActiveSet, find_gradient
from catehal.runtime.arrays import Floats, Ints, Split, chunks
from catehal.runtime.compile import kernel

Piece = tuple[Floats, Floats, Floats]  # x, y less its mean, weights

_MAX_KEPT = 3 * 2**25  # numbers held in whole rows of the Gram matrices: 768 MB


def _piece(sample: Sample, rows: Ints) -> Piece:
    return sample.x.take(rows, axis=1), sample.y[rows] - sample.mean, sample.weights[rows]


def _cut(parts: list[Piece], width: int) -> Iterator[Piece]:
    for x, y, weights in parts:
        for rows in chunks(len(y), width):
            yield x[:, rows], y[rows], weights[rows]


def _parts(sample: Sample, splits: list[Split]) -> tuple[list[Piece], Floats, list[Piece]]:
    """The parts; (problems, parts), how often each counts in each; and the folds' held-out rows."""
    tests = [_piece(sample, test) for _, test in splits]
    held_out = np.sort(np.concatenate([test for _, test in splits]))
    if np.array_equal(held_out, np.arange(sample.n)) and all(
        (np.bincount(np.concatenate(split), minlength=sample.n) == 1).all() for split in splits
    ):
        membership = np.vstack([np.ones(len(splits)), 1 - np.eye(len(splits))])
        return tests, membership, tests
    rows = [np.arange(sample.n), *(train for train, _ in splits)]
    return [_piece(sample, own) for own in rows], np.eye(len(rows)), tests


class WorkingSet:
    """Centred Gram matrices, and every candidate's gradient, for all the problems.

    With many rows, a term's whole row of the Gram matrix is kept, and gradients need no data.
    With many candidates, only the working set's own entries are, and residuals are scanned.
    """

    def __init__(self, candidates: Candidates, sample: Sample, splits: list[Split]) -> None:
        self._candidates, self._sample = candidates, sample
        self._parts, membership, self._held_out = _parts(sample, splits)
        totals = membership @ [weights.sum() for _, _, weights in self._parts]
        self._mix = membership / totals[:, None]  # turns the parts' sums into the problems' means
        moments = [
            candidates.correlate(((x, np.stack([w, w * y])) for x, y, w in _cut([part], 2)), 2)
            for part in self._parts
        ]
        self.means, products = np.einsum("fq,qpk->kfp", self._mix, np.array(moments), order="C")
        self.y_means = self._mix @ [weights @ y for _, y, weights in self._parts]
        self.linear = products - self.y_means[:, None] * self.means
        self.columns = np.zeros(0, dtype=np.int64)  # the candidate in each slot
        p = len(candidates.basis)
        self._whole_rows = isinstance(candidates.scanner, GridScanner) and 2 * sample.n > p
        # Slot by slot, so that memory is touched only as the working set grows.
        room = min(p, _MAX_KEPT // (len(self._mix) * max(p, 1))) * self._whole_rows
        self._rows = np.empty((room, len(self._mix), p))
        self._gram = np.empty((len(self._mix), 0, 0))
        self._own_linear, self._own_means = np.zeros((2, len(self._mix), 0))

    def drop_folds(self) -> None:
        """Go on with the whole sample alone."""
        sample = self._sample
        self._parts = [(sample.x, sample.y - sample.mean, sample.weights)]
        self._mix = np.array([[1 / sample.weights.sum()]])
        self.means, self.y_means, self.linear = self.means[:1], self.y_means[:1], self.linear[:1]
        self._gram = self._gram[:1]

    def add(self, new: Ints) -> None:
        old, total = len(self.columns), len(self.columns) + len(new)
        self._make_room(total)
        self.columns = np.concatenate([self.columns, new])
        self._own_linear = self.linear.take(self.columns, axis=1)
        self._own_means = self.means.take(self.columns, axis=1)
        means = self.means if self._whole_rows else self._own_means
        sums = np.empty((len(new), len(self._parts), means.shape[1]))
        for q, part in enumerate(self._parts):
            sums[:, q] = self._products(part, new)
        rows = self._rows[old:total] if self._whole_rows else np.empty((len(new), *means.shape))
        _write_rows(sums, self._mix, self.means.take(new, axis=1), means, rows)
        own = rows[:, : len(means)].take(self.columns, axis=2) if self._whole_rows else rows
        self._gram[:, old:total, :total] = own.transpose(1, 0, 2)
        self._gram[:, :old, old:total] = self._gram[:, old:total, :old].transpose(0, 2, 1)

    def solve(self, solvers: list[ActiveSet], penalty: float) -> tuple[Floats, Floats]:
        """Solve each problem on the working set.

        Return the coefficients, (problems, 1 + slots), led by the intercept for y less its mean;
        and the gradients, (problems, candidates).
        """
        coef, gradients = (
            np.zeros((len(solvers), 1 + len(self.columns))),
            np.empty(self.linear.shape),
        )
        room, stride, p = self._rows.shape
        rows = self._rows.reshape(room * stride, p)
        for f, solver in enumerate(solvers):
            solver.solve(self._gram[f], self._own_linear[f], penalty)
            slots, values = solver.slots, solver.coef
            coef[f, 1:][slots] = values
            if self._whole_rows:
                find_gradient(rows, self.linear[f], slots * stride + f, values, gradients[f])
        coef[:, 0] = self.y_means - np.einsum("fs,fs->f", coef[:, 1:], self._own_means[: len(coef)])
        return coef, gradients if self._whole_rows else self._scan(coef)

    def held_out_risk(self, fits: Floats) -> Floats:
        """For fits (folds, steps, 1 + slots), each step's weighted mean squared held-out error."""
        loss, total = np.zeros(fits.shape[1]), 0.0
        for held_out, own in zip(self._held_out, fits, strict=True):
            terms, coef = self._used_terms(own)
            for x, y, weights in _cut([held_out], len(terms)):
                loss += (y - coef @ terms.evaluate(x)) ** 2 @ weights
                total += weights.sum()
        return loss / total

    def _used_terms(self, coef: Floats) -> tuple[Basis, Floats]:
        """The constant and the terms that some row of `coef` uses, and their coefficients."""
        used = np.flatnonzero(coef[:, 1:].any(axis=0))
        terms = self._candidates.basis.take(self.columns[used]).with_constant()
        return terms, coef[:, np.append(0, 1 + used)]

    def _make_room(self, total: int) -> None:
        if self._whole_rows and total > len(self._rows):
            self._whole_rows, self._rows = False, np.empty((0, 0, 0))
        if total > self._gram.shape[1]:
            old, room = len(self.columns), min(2 * total + 128, len(self._candidates.basis))
            kept, self._gram = self._gram[:, :old, :old], np.empty((len(self._mix), room, room))
            self._gram[:, :old, :old] = kept

    def _products(self, part: Piece, new: Ints) -> Floats:
        """One part's weighted sums of the new terms times all candidates, or the working set."""
        basis = self._candidates.basis
        if self._whole_rows:
            terms = basis.take(new)
            pieces = ((x, terms.evaluate(x) * w) for x, _, w in _cut([part], len(new)))
            return self._candidates.correlate(pieces, len(new)).T
        terms, sums = basis.take(self.columns), np.zeros((len(new), len(self.columns)))
        for x, _, weights in _cut([part], len(terms)):
            values = terms.evaluate(x)
            sums += (values[-len(new) :] * weights) @ values.T
        return sums

    def _scan(self, coef: Floats) -> Floats:
        terms, coef = self._used_terms(coef)
        pieces = (
            (x, (y - coef @ terms.evaluate(x)) * w * mix[:, None])
            for part, mix in zip(self._parts, self._mix.T, strict=True)
            for x, y, w in _cut([part], len(terms))
        )
        return self._candidates.correlate(pieces, len(coef)).T


@kernel
def _write_rows(sums: Floats, mix: Floats, new_means: Floats, means: Floats, rows: Floats) -> None:
    """Each problem's covariances of the new terms, from the parts' sums, (new, parts, columns)."""
    width, common = sums.shape[2], np.zeros(len(mix))
    for f in range(len(mix)):  # with ordinary folds, all parts but one count alike
        if mix.shape[1] > 2:
            common[f] = mix[f, 0] if mix[f, 0] == mix[f, 1] else mix[f, 2]
    total = np.empty(width)
    for term in range(len(sums)):
        for j in range(width):
            total[j] = 0.0
        for part in sums[term]:
            for j in range(width):
                total[j] += part[j]
        for f in range(len(mix)):
            row, own_means, new_mean = rows[term, f], means[f], new_means[f, term]
            for j in range(width):
                row[j] = common[f] * total[j] - new_mean * own_means[j]
            for q in range(mix.shape[1]):
                share, part = mix[f, q] - common[f], sums[term, q]
                for j in range(width if share else 0):
                    row[j] += share * part[j]
