"""The lasso path and its cross-validated risk.

Fit k minimises  mean(w * (y - intercept - basis @ coef)**2) / 2 + lambdas[k] * |coef|_1.
With another loss, that takes the place of half the squared error, and the risk is the deviance.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from catehal.hal.basis.candidates import Candidates
from catehal.hal.basis.functions import Basis
from catehal.hal.sample import Sample
from catehal.hal.solver.active_set import TOLERANCE
from catehal.hal.solver.losses import Loss
from catehal.hal.solver.newton import NewtonWorkingSet
from catehal.hal.solver.working_set import Splits, WorkingSet
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.parallel import checkpoint

STEP = 1e-4 ** (1 / 99)  # 100 penalties reach 1e-4 of the largest
N_STEPS = 100
MAX_STEPS = 150  # for paths whose risk is still falling at step 100
MAX_TERMS = 1000
PATIENCE = 15  # folds go on for this many steps past their least risk,
PATIENCE_TERMS = 8  # and until the model has grown by this many terms, to cross plateaus
RUNAWAY = 40  # but a path that is not wanted to the cap ends this many terms past its best,
UNDERSMOOTHING = 3  # once it has the default rule's fit, at 3/4 of the best penalty
_STRIDE = 5  # steps between looks at the held-out rows


@dataclass(frozen=True)
class Path:
    basis: Basis
    lambdas: Floats  # (K,)
    used: Ints  # the basis functions that are in some fit
    coef: Floats  # (K, 1 + len(used)): the intercept first
    cv_risk: Floats  # for the first len(cv_risk) fits
    violation: float  # of optimality, over the penalty: the worst of all steps and folds

    @property
    def cv_index(self) -> int:
        return least(self.cv_risk)

    @property
    def sizes(self) -> Ints:
        return np.count_nonzero(self.coef[:, 1:], axis=1)

    @property
    def terms(self) -> Basis:
        """The functions that `coef` multiplies."""
        return self.basis.take(self.used).with_constant()

    def cv_residuals(self, sample: Sample) -> Sample:
        """Return the sample with, as its y, the residuals of the cross-validated fit."""
        return sample.mapped(partial(_less_fit, self.terms, self.coef[self.cv_index]))


def _less_fit(terms: Basis, coef: Floats, block: Sample) -> Sample:
    return replace(block, y=block.y - terms.combine(coef, block.x))


def least(risk: Floats) -> int:
    """Return the first step with the least risk, so that rounding does not settle a tie."""
    return int(np.argmax(risk <= risk.min() * (1 + 1e-12)))


def size_cap(n: int) -> int:
    """Return the size of model at which undersmoothing ends."""
    return int(min(4 * np.sqrt(n), n / 2, 400))


def fit_path(
    candidates: Candidates,
    sample: Sample,
    splits: Splits,
    to_cap: bool,
    loss: Loss | None = None,
) -> Path:
    """Follow the path until the risk has clearly risen and, if `to_cap`, on to the size cap.

    The loss is squared error unless another is given.
    """
    working_set = (
        WorkingSet(candidates, sample, splits)
        if loss is None
        else NewtonWorkingSet(
            candidates, sample, splits(sample) if callable(splits) else splits, loss
        )
    )
    largest = working_set.largest_penalty
    nothing_to_fit = largest <= 1e-12 * sample.blocks.total(
        partial(_largest_deviation, sample.mean)
    )
    lambdas = (
        np.array([1.0 + largest]) if nothing_to_fit else largest * STEP ** np.arange(MAX_STEPS)
    )
    fits: list[Floats] = []  # for each step, (problems, 1 + slots)
    risk, best, violation, has_folds = np.zeros(0), 0, 0.0, True

    def past_best() -> tuple[int, int, bool]:
        """The steps and the terms since the least risk so far, and whether it has run away."""
        steps, growth = step - best, int(size - np.count_nonzero(fits[best][0, 1:]))
        return steps, growth, not to_cap and growth >= RUNAWAY and steps > UNDERSMOOTHING

    for step, penalty in enumerate(lambdas, start=1):
        coef, step_violation = _optimise(working_set, penalty, sample.n)
        fits.append(coef)
        size, violation = np.count_nonzero(coef[0, 1:]), max(violation, step_violation)
        at_limit = size >= MAX_TERMS or step == len(lambdas)
        at_cap = size >= size_cap(sample.size) or step >= N_STEPS
        steps, _, has_run_away = past_best()
        could_stop = has_run_away or (step % _STRIDE == 0 and steps > PATIENCE)
        if has_folds and (could_stop or at_limit or at_cap):
            fresh = _stack([fit[1:] for fit in fits[len(risk) :]])
            risk = np.append(risk, working_set.held_out_risk(fresh))
            best = least(risk)
            steps, growth, has_run_away = past_best()
            if has_run_away or (steps > PATIENCE and (growth >= PATIENCE_TERMS or at_cap)):
                has_folds = False
                working_set.drop_folds()
        if at_limit or (not has_folds and (at_cap or not to_cap)):
            break
    coef = _stack([fit[:1] for fit in fits])[0]
    slots = np.flatnonzero(coef[:, 1:].any(axis=0))
    slots = slots[np.argsort(working_set.columns[slots])]
    used, coef = working_set.columns[slots], coef.take(np.append(0, 1 + slots), axis=1)
    return Path(candidates.basis, lambdas[: len(coef)], used, coef, risk, violation)


def _largest_deviation(mean: float, block: Sample) -> float:
    return np.abs(block.y - mean).max()


def _optimise(
    working_set: WorkingSet | NewtonWorkingSet, penalty: float, n: int
) -> tuple[Floats, float]:
    """Grow the working set until it holds every optimum. Return those, and the violation."""
    while True:
        checkpoint()
        coef, gradients = working_set.solve(penalty)
        pull = np.abs(gradients, order="C").max(axis=0)
        violation = pull.max(initial=0.0) / penalty - 1
        pull[working_set.columns] = 0
        n_violators = np.count_nonzero(pull > penalty * (1 + TOLERANCE))
        if n_violators == 0:
            break
        # A pass over the rows costs much the same for a few terms more, so near misses come too.
        n_new = 32 if n_violators > 16 or n > 20_000 else 16
        outside = np.flatnonzero(pull)  # a tiny pull rounds to zero, and must not tie with members
        working_set.add(outside[_largest(np.round(pull[outside] / penalty, 9), n_new)])
    problems, slots = np.nonzero(coef[:, 1:])
    gap = gradients[problems, working_set.columns[slots]] / penalty - np.sign(
        coef[problems, 1 + slots]
    )
    return coef, float(max(violation, np.abs(gap).max(initial=0.0)))


def _largest(values: Floats, count: int) -> Ints:
    """Return where the largest values are, in falling order. Of equal ones, the first leads."""
    bar = np.partition(values, -count)[-count] if len(values) > count else -np.inf
    passing = np.flatnonzero(values >= bar)
    return passing[np.argsort(-values[passing], kind="stable")[:count]]


def _stack(fits: list[Floats]) -> Floats:
    """Return (problems, steps, 1 + slots). Earlier fits had fewer slots, and are padded."""
    stacked = np.zeros((len(fits[-1]), len(fits), fits[-1].shape[1]))
    for step, fit in enumerate(fits):
        stacked[:, step, : fit.shape[1]] = fit
    return stacked
