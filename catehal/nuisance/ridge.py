"""Ridge regression with a penalty for each group of terms, from its sufficient statistics.

The penalties are learned from the marginal likelihood, by MacKay's update

    penalty_g  <-  sparsity * dispersion * (degrees of freedom used by group g) / |coef_g|²

so there is no inner cross-validation. A group that uses next to none is dropped.
"""

from dataclasses import dataclass, replace

import numpy as np

from catehal.runtime.arrays import Floats, Ints, inverse_root

# 1 would maximise the marginal likelihood; more had less risk in simulation.
_LINEAR_SPARSITY, _LOGISTIC_SPARSITY = 2.0, 2.5
PENALTY_ROUNDS = 5  # part of the learner's definition, whatever is left to gain
_NEGLIGIBLE = 0.15  # degrees of freedom


@dataclass(frozen=True)
class Quadratic:
    """The loss: over responses d, the sum of scales_d b_d' gram b_d / 2 - b_d' target_d."""

    gram: Floats
    target: Floats  # (responses, terms)
    scales: Floats
    total: float  # the rows' weight
    squares: float | None = None  # of y, if the dispersion is to be estimated; otherwise it is 1

    def of_terms(self, kept: Ints) -> "Quadratic":
        return replace(self, gram=self.gram[kept][:, kept], target=self.target[:, kept])

    def roots(self, ridge: Floats) -> Floats:
        """Return, for each response, R such that R'R is the inverse of its penalised Hessian."""
        return np.array([inverse_root(scale * self.gram, ridge) for scale in self.scales])


def solve(roots: Floats, target: Floats) -> Floats:
    """Return, for each response, the inverse of its penalised Hessian times its row of `target`."""
    return (roots.transpose(0, 2, 1) @ (roots @ target[:, :, None]))[:, :, 0]


def _degrees_of_freedom(groups: Ints, penalties: Floats, roots: Floats) -> Floats:
    """Each group's number of coefficients, less the share of each that its penalty decides."""
    by_term = len(roots) - penalties[groups] * np.einsum("dij,dij->j", roots, roots)
    return np.bincount(groups, by_term, len(penalties))


def penalty_optimism(groups: Ints, penalties: Floats, roots: Floats) -> float:
    """The degrees of freedom when the penalties are learned, over those when they are fixed.

    A learned penalty shrinks its group as the James-Stein estimator does. If it takes away a share
    s of the unpenalised fit, then by Stein's formula T updates cost 2 s (1 - s^T) degrees of
    freedom.
    """
    used, sizes = _degrees_of_freedom(groups, penalties, roots), len(roots) * np.bincount(groups)
    present = np.flatnonzero(sizes)
    shrinkage = 1 - used[present] / sizes[present]
    return float(1 + 2 * shrinkage @ (1 - shrinkage**PENALTY_ROUNDS) / used.sum())


def updated_penalties(
    loss: Quadratic, groups: Ints, penalties: Floats, roots: Floats, coef: Floats
) -> tuple[Floats, Floats]:
    """The groups' next penalties, and their degrees of freedom now. Group 0 keeps its penalty."""
    used = _degrees_of_freedom(groups, penalties, roots)
    dispersion, least, sparsity = 1.0, 0.05, _LOGISTIC_SPARSITY
    if loss.squares is not None:
        left = loss.squares - coef[0] @ (2 * loss.target[0] - loss.gram @ coef[0])
        dispersion = max(left, 1e-10 * loss.squares) / max(loss.total - used.sum(), 1.0)
        least, sparsity = 1e-7 * loss.total, _LINEAR_SPARSITY
    size = np.bincount(groups, (coef**2).sum(axis=0), len(penalties)) / dispersion
    updated = sparsity * np.maximum(used, 1e-12) / np.maximum(size, 1e-100)
    updated = np.minimum(np.maximum(updated, least), 1e4 * loss.total)
    updated[0] = penalties[0]
    return updated, used


def learn_penalties(
    loss: Quadratic, groups: Ints, penalties: Floats, rounds: int
) -> tuple[Ints, Floats]:
    """The terms that are kept, and each group's penalty."""
    kept = np.arange(len(groups))
    for _ in range(rounds):
        roots = loss.roots(penalties[groups])
        updated, used = updated_penalties(loss, groups, penalties, roots, solve(roots, loss.target))
        dropped = (used < _NEGLIGIBLE) & (updated > penalties)
        penalties = updated
        if dropped[groups].any():
            left = np.flatnonzero(~dropped[groups])
            loss, groups, kept = loss.of_terms(left), groups[left], kept[left]
    return kept, penalties
