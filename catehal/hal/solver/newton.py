"""The lasso with a logistic or Poisson loss, by proximal Newton steps on a working set.

Each step replaces the loss by a quadratic with the same gradient, and solves that lasso exactly.
The quadratic's Hessian is costly. So it holds only the terms that are active or nearly so, and is
kept from step to step and from penalty to penalty for as long as the steps converge quickly. The
gradient is always exact, and so the optimum is too.
A step that raises the objective is halved until it does not.
"""

from collections.abc import Iterator

import numpy as np

from catehal.hal.basis.candidates import Candidates
from catehal.hal.sample import Sample
from catehal.hal.solver.active_set import ActiveSet
from catehal.hal.solver.losses import Loss
from catehal.runtime.arrays import Floats, Ints, Split, chunks
from catehal.runtime.parallel import checkpoint

CONVERGED = 1e-5  # the violation of optimality, over the penalty, at which the steps end
MAX_ITERATIONS = 200  # at one penalty; the caller measures the result, and warns
_SLOW = 0.5  # a step that leaves more than this share of the violation calls for a new Hessian
_SPARE = 16  # inactive terms in a Hessian
_MAX_KEPT = 2**25  # values of the working set's terms that are held, not recomputed: 256 MB


class _Quadratic:
    """One problem's Hessian, Σ curvature φφ', where φ is the constant and some of the slots."""

    def __init__(self, members: Ints, hessian: Floats, coef: Floats) -> None:
        """`members` are places in `coef`, and the first is the intercept's."""
        self.members, self._total = members, hessian[0, 0]
        self._means = hessian[0, 1:] / self._total
        # What is left of the Hessian when the intercept is solved for.
        self._centred = hessian[1:, 1:] - np.outer(hessian[0, 1:], self._means)
        self._slots = np.arange(len(self._means))
        self._solver = ActiveSet.starting_at(coef[members[1:]], self._centred)

    def minimum(self, coef: Floats, gradient: Floats, penalty: float) -> Floats:
        """Minimise  step' hessian step / 2 - gradient' step + penalty |coef + step|_1.

        Return coef + step. The intercept, which comes first, has no penalty.
        """
        places, solver = self.members[1:], self._solver
        slopes, moved = coef[places], np.zeros(len(coef))
        linear = self._centred @ slopes + gradient[places] - gradient[0] * self._means
        solver.solve(self._centred, self._slots, linear, penalty, np.empty(len(linear)))
        moved[places[solver.terms]] = solver.coef
        moved[0] = coef[0] + gradient[0] / self._total - self._means @ (moved[places] - slopes)
        return moved


class NewtonWorkingSet:
    """The fits of the whole sample, which is problem 0, and of each fold's training rows."""

    def __init__(
        self, candidates: Candidates, sample: Sample, splits: list[Split], loss: Loss
    ) -> None:
        self._candidates, self._sample, self._loss = candidates, sample, loss
        self._held_out = [test for _, test in splits]
        counts = [np.bincount(train, minlength=sample.n) for train, _ in splits]
        self._shares = np.vstack([np.ones(sample.n), *counts]) * sample.weights
        self._shares /= self._shares.sum(axis=1, keepdims=True)
        self.columns = np.zeros(0, dtype=np.int64)  # the candidate in each slot
        self._terms = candidates.basis.take(self.columns).with_constant()
        self._kept: Floats | None = np.ones((1, sample.n))
        self._coef = np.full((len(self._shares), 1), loss.link(np.array(sample.mean)))
        variance = loss.variance(self._coef[:1])
        self._quadratics = [_Quadratic(np.array([0]), variance, coef) for coef in self._coef]
        self._residuals = np.empty(self._shares.shape)  # y less its fitted mean, times the shares
        self._losses, self._gradient = self._evaluate(np.arange(len(self._shares)), self._coef)
        self.largest_penalty = self._penalty = float(np.abs(self._scan()[0]).max(initial=0.0))

    def drop_folds(self) -> None:
        """Go on with the whole sample alone."""
        self._shares, self._residuals = self._shares[:1], self._residuals[:1]
        self._coef, self._losses, self._gradient = (
            self._coef[:1],
            self._losses[:1],
            self._gradient[:1],
        )
        del self._quadratics[1:]

    def add(self, new: Ints) -> None:
        """Bring candidates into the working set, with coefficients of zero."""
        old, self.columns = 1 + len(self.columns), np.concatenate([self.columns, new])
        self._terms = self._candidates.basis.take(self.columns).with_constant()
        if self._kept is not None and len(self._terms) * self._sample.n <= _MAX_KEPT:
            values = self._candidates.basis.take(new).evaluate(self._sample.x)
            self._kept = np.vstack([self._kept, values])
        else:
            self._kept = None
        zeros = np.zeros((len(self._coef), len(new)))
        self._coef, self._gradient = (
            np.hstack([self._coef, zeros]),
            np.hstack([self._gradient, zeros]),
        )
        for rows, values in self._values():
            self._gradient[:, old:] += self._residuals[:, rows] @ values[old:].T

    def solve(self, penalty: float) -> tuple[Floats, Floats]:
        """Solve each problem on the working set.

        Return the coefficients, (problems, 1 + slots), led by the intercept; and the loss's
        downhill gradients, (problems, candidates).
        """
        before = np.full(len(self._coef), np.inf)
        for _ in range(MAX_ITERATIONS):
            checkpoint()
            breaches = self._breaches(penalty)
            violations = breaches.max(axis=1)
            problems = np.flatnonzero(violations > CONVERGED)
            if not len(problems):
                break
            # A new penalty's first step shows which terms it really calls for.
            for f in problems.tolist() if penalty == self._penalty else ():
                is_shut_out = breaches[f].argmax() not in self._quadratics[f].members
                if is_shut_out or violations[f] > _SLOW * before[f]:
                    self._quadratics[f] = self._quadratic(f)
            self._step(problems, penalty)
            before, self._penalty = violations, penalty
        return self._coef.copy(), self._scan()

    def held_out_risk(self, fits: Floats) -> Floats:
        """For fits (folds, steps, 1 + slots), return each step's mean held-out deviance."""
        sample, terms = self._sample, self._terms
        deviance, total = np.zeros(fits.shape[1]), 0.0
        for held_out, coef in zip(self._held_out, fits, strict=True):
            for chunk in chunks(len(held_out), len(terms)):
                rows = held_out[chunk]
                y, predictor = sample.y[rows], coef @ terms.evaluate(sample.x.take(rows, axis=1))
                losses = self._loss.mean_and_cumulant(predictor)[1] - y * predictor
                deviance += 2 * (losses - self._loss.least(y)) @ sample.weights[rows]
                total += sample.weights[rows].sum()
        return deviance / total

    def _breaches(self, penalty: float) -> Floats:
        """Return each problem's breaches of optimality on the working set, over the penalty."""
        pull, signs = self._gradient / penalty, np.sign(self._coef)
        breach = np.where(signs == 0, np.abs(pull) - 1, np.abs(pull - signs))
        breach[:, 0] = np.abs(pull[:, 0])
        return breach

    def _step(self, problems: Ints, penalty: float) -> None:
        """Move towards each quadratic's minimum, as far as lowers the true objective."""
        trial = np.array(
            [
                self._quadratics[f].minimum(self._coef[f], self._gradient[f], penalty)
                for f in problems
            ]
        )
        for halvings_left in reversed(range(60)):
            losses, gradient = self._evaluate(problems, trial)
            growth = np.sum(np.abs(trial[:, 1:]) - np.abs(self._coef[problems, 1:]), axis=1)
            rise = losses - self._losses[problems] + penalty * growth
            rounding = 1e-12 * (np.abs(self._losses[problems]) + self._sample.mean)
            accepted = (rise <= rounding) | (halvings_left == 0)
            done, problems = problems[accepted], problems[~accepted]
            self._coef[done], self._losses[done] = trial[accepted], losses[accepted]
            self._gradient[done] = gradient[accepted]
            if not len(problems):
                return
            trial = (trial[~accepted] + self._coef[problems]) / 2

    def _evaluate(self, problems: Ints, coef: Floats) -> tuple[Floats, Floats]:
        """Return the problems' losses and downhill gradients at `coef`, and keep the residuals."""
        losses, gradient = np.zeros(len(coef)), np.zeros(coef.shape)
        for rows, values in self._values():
            y, shares, predictor = self._sample.y[rows], self._shares[problems, rows], coef @ values
            mean, cumulant = self._loss.mean_and_cumulant(predictor)
            self._residuals[problems, rows] = residuals = shares * (y - mean)
            losses += np.einsum("fi,fi->f", shares, cumulant - y * predictor)
            gradient += residuals @ values.T
        return losses, gradient

    def _quadratic(self, f: int) -> _Quadratic:
        """Problem f's Hessian now, on its active terms and those that are nearest to entering."""
        coef = self._coef[f]
        pull = np.where(coef == 0, np.abs(self._gradient[f]), np.inf)
        pull[0] = np.inf
        members = np.sort(np.argsort(-pull, kind="stable")[: np.isinf(pull).sum() + _SPARE])
        hessian = np.zeros((len(members),) * 2)
        for rows, values in self._values(members):
            values *= np.sqrt(self._shares[f, rows] * self._loss.variance(coef[members] @ values))
            hessian += values @ values.T
        return _Quadratic(members, hessian, coef)

    def _values(self, places: Ints | slice = slice(None)) -> Iterator[tuple[slice, Floats]]:
        """Yield chunks of rows, each with the values there of the constant and the working set."""
        terms = self._terms.take(places)
        for rows in chunks(self._sample.n, max(len(terms), 8 * len(self._coef))):
            if self._kept is None:
                yield rows, terms.evaluate(self._sample.x[:, rows])
            else:
                yield rows, self._kept[places, rows]

    def _scan(self) -> Floats:
        x, width = self._sample.x, len(self._residuals)
        pieces = ((x[:, rows], self._residuals[:, rows]) for rows in chunks(x.shape[1], width))
        return self._candidates.correlate(pieces, width).T
