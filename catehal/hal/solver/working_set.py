"""The lasso with squared error, from sums of products, for the whole sample and every fold at once.

Problem 0 is the whole sample and problem f the training rows of fold f. Rows are cut into parts,
and a problem's sum is a signed total of its parts' sums: with ordinary folds, the whole less the
fold's own rows. Gram matrices exist only for the working set, the terms that some problem has
needed so far. A term's place in the working set is its slot. Every sum is over all the blocks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from catehal.hal.basis.candidates import Candidates
from catehal.hal.basis.functions import Basis
from catehal.hal.basis.grid import GridScanner
from catehal.hal.basis.hats import Hats
from catehal.hal.sample import Sample
from catehal.hal.solver.active_set import ActiveSet
from catehal.runtime.arrays import Floats, Ints, Split, chunks
from catehal.runtime.compile import kernel
from catehal.runtime.parallel import in_order
from catehal.runtime.tally import Same

Piece = tuple[Floats, Floats, Floats]  # x, y less its mean, weights
Splits = list[Split] | Callable[[Sample], list[Split]]  # or how to make each block's

_MAX_KEPT = 3 * 2**25  # numbers held in whole rows of the Gram matrices: 768 MB
_MAX_PRODUCTS = 3 * 2**24  # and in the products of hats: 384 MB


@dataclass(frozen=True)
class _Parts:
    """One block's rows, divided into the parts that the folds are made of."""

    parts: list[Piece]
    membership: Floats  # (problems, parts): how often each part counts in each problem
    held_out: list[Piece]  # by fold


def _cut(parts: list[Piece], width: int) -> Iterator[Piece]:
    for x, y, weights in parts:
        for rows in chunks(len(y), width):
            yield x[:, rows], y[rows], weights[rows]


def _in_folds(splits: Splits, mean: float, block: Sample) -> _Parts:
    def piece(rows: Ints) -> Piece:
        return block.x.take(rows, axis=1), block.y[rows] - mean, block.weights[rows]

    splits = splits(block) if callable(splits) else splits
    tests = [piece(test) for _, test in splits]
    held_out = np.sort(np.concatenate([test for _, test in splits]))
    if np.array_equal(held_out, np.arange(block.n)) and all(
        (np.bincount(np.concatenate(split), minlength=block.n) == 1).all() for split in splits
    ):
        return _Parts(tests, np.vstack([np.ones(len(splits)), 1 - np.eye(len(splits))]), tests)
    rows = [np.arange(block.n), *(train for train, _ in splits)]
    return _Parts(list(map(piece, rows)), np.eye(len(rows)), tests)


def _in_one_part(mean: float, block: Sample) -> _Parts:
    return _Parts([(block.x, block.y - mean, block.weights)], np.ones((1, 1)), [])


def _first_sums(candidates: Candidates, block: _Parts) -> tuple[Same[Floats], Floats, Floats]:
    """Return, by part, Σ w and Σ w y; and the same with each candidate as a factor."""
    moments = [
        candidates.correlate(((x, np.stack([w, w * y])) for x, y, w in _cut([part], 2)), 2)
        for part in block.parts
    ]
    totals = [(weights.sum(), weights @ y) for _, y, weights in block.parts]
    return Same(block.membership), np.array(totals), np.array(moments)


def _with_all(candidates: Candidates, new: Ints, block: _Parts) -> Floats:
    """Return (new, parts, candidates): the weighted sums of each new term times each candidate."""
    terms = candidates.basis.take(new)
    sums = np.empty((len(new), len(block.parts), len(candidates.basis)))

    def of_part(part: Piece) -> Floats:
        pieces = ((x, terms.evaluate(x) * w) for x, _, w in _cut([part], len(new)))
        return candidates.correlate(pieces, len(new)).T

    for q, part_sums in enumerate(in_order(of_part, block.parts)):
        sums[:, q] = part_sums
    return sums


def _products(hats: Hats, block: _Parts) -> list[Floats]:
    return hats.products([(x, weights) for x, _, weights in block.parts])


def _within(terms: Basis, n_new: int, block: _Parts) -> Floats:
    """Return the same for the working set's `terms` alone, of which the last are new."""
    sums = np.zeros((n_new, len(block.parts), len(terms)))
    for q, part in enumerate(block.parts):
        for x, _, weights in _cut([part], len(terms)):
            values = terms.evaluate(x)
            sums[:, q] += (values[-n_new:] * weights) @ values.T
    return sums


def _losses(fits: list[tuple[Basis, Floats]], block: _Parts) -> tuple[Floats, float]:
    """Return each step's weighted sum of squared held-out errors, and the sum of the weights."""

    def of_fold(fold: int) -> Floats:
        terms, coef = fits[fold]
        pieces = _cut([block.held_out[fold]], len(terms))
        losses = ((y - coef @ terms.evaluate(x)) ** 2 @ weights for x, y, weights in pieces)
        return sum(losses, np.zeros(len(coef)))

    loss = np.sum(list(in_order(of_fold, range(len(fits)))), axis=0)
    return loss, sum(weights.sum() for _, _, weights in block.held_out)


def _gradients(
    candidates: Candidates, terms: Basis, coef: Floats, mix: Floats, block: _Parts
) -> Floats:
    """Return the gradients from the residuals. The intercepts are for y less its mean."""
    pieces = (
        (x, (y - coef @ terms.evaluate(x)) * w * shares[:, None])
        for part, shares in zip(block.parts, mix.T, strict=True)
        for x, y, w in _cut([part], len(terms))
    )
    return candidates.correlate(pieces, len(coef)).T


class WorkingSet:
    """Centred Gram matrices, and every candidate's gradient, for all the problems.

    With many rows, a term's whole row of the Gram matrix is kept, and gradients need no data.
    With many candidates, only the entries within the working set are, and residuals are scanned.
    Whole rows follow from one pass for the products of the `hats`, where there is room for those.
    """

    def __init__(self, candidates: Candidates, sample: Sample, splits: Splits) -> None:
        self._candidates, self._sample = candidates, sample
        self._blocks = sample.blocks.map(partial(_in_folds, splits, sample.mean))
        membership, totals, moments = self._blocks.total(partial(_first_sums, candidates))
        self._weights = membership.value @ totals[:, 0]  # by problem
        # This turns the parts' sums into the problems' means.
        self._mix = membership.value / self._weights[:, None]
        self._means, products = np.einsum("fq,qpk->kfp", self._mix, moments, order="C")
        self._y_means = self._mix @ totals[:, 1]
        self._linear = products - self._y_means[:, None] * self._means
        self.largest_penalty = float(np.abs(self._linear[0]).max(initial=0.0))
        self.columns = np.zeros(0, dtype=np.int64)  # the candidate in each slot
        self._solvers = [ActiveSet() for _ in self._mix]
        p = len(candidates.basis)
        self._slot_of = np.full(p, -1, dtype=np.int64)
        self._whole_rows = isinstance(candidates.scanner, GridScanner) and 2 * sample.n > p
        # (problems, slots, candidates or slots). Memory is touched only as the working set grows.
        room = min(p, _MAX_KEPT // (len(self._mix) * max(p, 1)))
        self._gram = np.empty(
            (len(self._mix), room, p) if self._whole_rows else (len(self._mix), 0, 0)
        )
        most_nodes = np.sqrt(2 * _MAX_PRODUCTS / len(totals))
        self._hats = (
            Hats.of(candidates.basis, sample.n, most_nodes=most_nodes) if self._whole_rows else None
        )
        self._products: list[Floats] = []

    def drop_folds(self) -> None:
        """Go on with the whole sample alone."""
        self._blocks = self._sample.blocks.map(partial(_in_one_part, self._sample.mean))
        whole = self._mix[:1] * self._weights[0]
        self._products = [np.tensordot(whole, by_part, 1) for by_part in self._products]
        self._mix = np.array([[1 / self._weights[0]]])
        self._means, self._y_means = self._means[:1], self._y_means[:1]
        self._linear, self._gram, self._solvers = (
            self._linear[:1],
            self._gram[:1],
            self._solvers[:1],
        )

    def add(self, new: Ints) -> None:
        """Bring candidates into the working set, and compute their rows of the Gram matrices."""
        old, total = len(self.columns), len(self.columns) + len(new)
        self._make_room(total)
        self.columns = np.concatenate([self.columns, new])
        self._slot_of[new] = np.arange(old, total)
        means = self._means if self._whole_rows else self._means.take(self.columns, axis=1)
        if self._whole_rows and self._hats is not None:
            self._products = self._products or self._blocks.total(partial(_products, self._hats))
            sums = self._hats.gram_rows(self._products, new)
        elif self._whole_rows:
            sums = self._blocks.total(partial(_with_all, self._candidates, new))
        else:
            terms = self._candidates.basis.take(self.columns)
            sums = self._blocks.total(partial(_within, terms, len(new)))
        new_means, totals = self._means.take(new, axis=1), sums.sum(axis=1)
        _write_rows(sums, totals, self._mix, new_means, means, self._gram, old)
        if not self._whole_rows:
            self._gram[:, :old, old:total] = self._gram[:, old:total, :old].transpose(0, 2, 1)

    def solve(self, penalty: float) -> tuple[Floats, Floats]:
        """Solve each problem on the working set.

        Return the coefficients, (problems, 1 + slots), led by the intercept; and the loss's
        downhill gradients, (problems, candidates).
        """
        linear, slot_of = self._linear, self._slot_of
        if not self._whole_rows:  # the solvers number the terms as the Gram matrices' columns do
            linear, slot_of = linear.take(self.columns, axis=1), np.arange(len(self.columns))
        coef, gradients = np.zeros((len(linear), 1 + len(self.columns))), np.empty(linear.shape)
        slopes = coef[:, 1:]
        for f, solver in enumerate(self._solvers):
            solver.solve(self._gram[f], slot_of, linear[f], penalty, gradients[f])
            slopes[f][slot_of[solver.terms]] = solver.coef
        means = self._means.take(self.columns, axis=1)
        coef[:, 0] = self._y_means - np.einsum("fs,fs->f", slopes, means)
        if not self._whole_rows:
            scan = partial(_gradients, self._candidates, *self._used_terms(coef), self._mix)
            gradients = self._blocks.total(scan)
        coef[:, 0] += self._sample.mean
        return coef, gradients

    def held_out_risk(self, fits: Floats) -> Floats:
        """For fits (folds, steps, 1 + slots), return each step's mean squared held-out error."""
        by_fold = list(map(self._used_terms, fits))
        for _, coef in by_fold:
            coef[:, 0] -= self._sample.mean
        loss, total = self._blocks.total(partial(_losses, by_fold))
        return loss / total

    def _used_terms(self, coef: Floats) -> tuple[Basis, Floats]:
        """Return the constant and the terms that some row of `coef` uses, and those columns."""
        used = np.flatnonzero(coef[:, 1:].any(axis=0))
        terms = self._candidates.basis.take(self.columns[used]).with_constant()
        return terms, coef[:, np.append(0, 1 + used)]

    def _make_room(self, total: int) -> None:
        """Enlarge the Gram matrices. If whole rows no longer fit, keep the working set's part."""
        if total <= self._gram.shape[1]:
            return
        old, room = len(self.columns), min(3 * total // 2 + 64, len(self._candidates.basis))
        kept = self._gram[:, :old, self.columns if self._whole_rows else slice(old)]
        if self._whole_rows:
            self._whole_rows = False
            for solver in self._solvers:
                solver.terms[:] = self._slot_of[solver.terms]
        self._gram = np.empty((len(self._mix), room, room))
        self._gram[:, :old, :old] = kept


@kernel
def _write_rows(
    sums: Floats,
    totals: Floats,
    mix: Floats,
    new_means: Floats,
    means: Floats,
    gram: Floats,
    first_slot: int,
) -> None:
    """Write each problem's covariances of the new terms with the columns.

    `sums` are the parts' sums of products, (new, parts, columns), and `totals` adds up the parts.
    """
    width = sums.shape[2]
    for term in range(len(sums)):
        for f in range(len(mix)):
            common = 0.0  # with ordinary folds, all parts but one count alike
            if mix.shape[1] > 2:
                common = mix[f, 0] if mix[f, 0] == mix[f, 1] else mix[f, 2]
            row, new_mean = gram[f, first_slot + term], new_means[f, term]
            for j in range(width):
                row[j] = common * totals[term, j] - new_mean * means[f, j]
            for q in range(mix.shape[1]):
                share = mix[f, q] - common
                for j in range(width if share else 0):
                    row[j] += share * sums[term, q, j]
