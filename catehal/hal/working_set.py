"""The sums that the lasso needs, for the whole sample and every fold at once.

Problem 0 is the whole sample and problem f the training rows of fold f. Rows are cut into parts,
and a problem's sum is a signed total of its parts' sums: with ordinary folds, the whole less the
fold's own rows. Gram matrices exist only for the working set, the terms that some problem has
needed so far.
"""

from collections.abc import Iterator

import numpy as np

from catehal.arrays import Floats, Ints, chunks
from catehal.folds import Split
from catehal.hal.active_set import ActiveSet
from catehal.hal.candidates import Candidates
from catehal.hal.grid import GridScanner
from catehal.hal.sample import Sample

Piece = tuple[Floats, Floats, Floats]  # x, y less its mean, weights

_MAX_KEPT = 2**26  # numbers held in whole rows of the Gram matrices: 512 MB


def piece(sample: Sample, rows: Ints) -> Piece:
    return sample.x.take(rows, axis=1), sample.y[rows] - sample.mean, sample.weights[rows]


def _cut(parts: list[Piece], width: int) -> Iterator[Piece]:
    for x, y, weights in parts:
        for rows in chunks(len(y), width):
            yield x[:, rows], y[rows], weights[rows]


def _parts(sample: Sample, splits: list[Split]) -> tuple[list[Piece], Floats]:
    """The parts, and (problems, parts): how often each counts in each problem."""
    held_out = np.sort(np.concatenate([test for _, test in splits]))
    if np.array_equal(held_out, np.arange(sample.n)) and all(
        (np.bincount(np.concatenate(split), minlength=sample.n) == 1).all() for split in splits
    ):
        membership = np.vstack([np.ones(len(splits)), 1 - np.eye(len(splits))])
        return [piece(sample, test) for _, test in splits], membership
    rows = [np.arange(sample.n), *(train for train, _ in splits)]
    return [piece(sample, own) for own in rows], np.eye(len(rows))


class WorkingSet:
    """Centred Gram matrices, and every candidate's gradient, for all the problems.

    With many rows, a term's whole row of the Gram matrix is kept, and gradients need no data.
    With many candidates, only the working set's own entries are, and residuals are scanned.
    """

    def __init__(self, candidates: Candidates, sample: Sample, splits: list[Split]) -> None:
        self._candidates, self._sample = candidates, sample
        self._parts, membership = _parts(sample, splits)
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
        self._rows = np.empty((len(self._mix), 0, 0))

    def drop_folds(self) -> None:
        """Go on with the whole sample alone."""
        sample = self._sample
        self._parts = [(sample.x, sample.y - sample.mean, sample.weights)]
        self._mix = np.array([[1 / sample.weights.sum()]])
        self.means, self.y_means, self.linear = self.means[:1], self.y_means[:1], self.linear[:1]
        self._rows = self._rows[:1]

    def add(self, new: Ints) -> None:
        old = len(self.columns)
        self._make_room(old + len(new))
        self.columns = np.concatenate([self.columns, new])
        total = len(self.columns)
        against = slice(None) if self._whole_rows else self.columns
        sums = np.array([self._products(part, new) for part in self._parts])
        block = (self._mix @ sums.reshape(len(sums), -1)).reshape(-1, *sums.shape[1:])
        for f, means in enumerate(self.means):
            block[f] -= np.outer(means[new], means[against])
        self._rows[:, old:total, : block.shape[2]] = block
        if not self._whole_rows:
            self._rows[:, :old, old:total] = block[:, :, :old].transpose(0, 2, 1)

    def solve(self, solvers: list[ActiveSet], penalty: float) -> Floats:
        """Solve each problem on the working set. Return the gradients, (problems, candidates)."""
        if self._whole_rows:
            position, linear = self.columns, self.linear
        else:
            position, linear = np.arange(len(self.columns)), self.linear.take(self.columns, axis=1)
        gradients = [
            solver.solve(self._rows[f], position, linear[f], penalty)
            for f, solver in enumerate(solvers)
        ]
        return np.array(gradients) if self._whole_rows else self._scan(solvers)

    def intercept(self, problem: int, solver: ActiveSet) -> float:
        """For y less its mean."""
        means = self.means[problem, self.columns[solver.slots]]
        return float(self.y_means[problem] - means @ solver.coef)

    def _make_room(self, total: int) -> None:
        n_problems, room, _ = self._rows.shape
        if total <= room:
            return
        old, p = len(self.columns), len(self._candidates.basis)
        room = min(max(2 * total, 512), p)
        kept = self._rows[:, :old]
        if self._whole_rows and n_problems * room * p > _MAX_KEPT:
            self._whole_rows, kept = False, kept[:, :, self.columns]
        self._rows = np.empty((n_problems, room, p if self._whole_rows else room))
        self._rows[:, :old, : kept.shape[2]] = kept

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

    def _scan(self, solvers: list[ActiveSet]) -> Floats:
        coef = np.zeros((len(solvers), 1 + len(self.columns)))
        for f, solver in enumerate(solvers):
            coef[f, 0], coef[f, 1 + solver.slots] = self.intercept(f, solver), solver.coef
        used = np.flatnonzero(coef[:, 1:].any(axis=0))
        terms = self._candidates.basis.take(self.columns[used]).with_constant()
        coef = coef[:, np.append(0, 1 + used)]
        pieces = (
            (x, (y - coef @ terms.evaluate(x)) * w * mix[:, None])
            for part, mix in zip(self._parts, self._mix.T, strict=True)
            for x, y, w in _cut([part], len(terms))
        )
        return self._candidates.correlate(pieces, len(solvers)).T
