"""An estimator's checked options."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catehal.hal.settings import Settings
from catehal.inputs.options import child_seed
from catehal.inputs.rows import Rows
from catehal.nuisance.boosting import MAX_ROWS, MOST_HELD_OUT
from catehal.nuisance.cross_fit import CrossFitting


@dataclass(frozen=True)
class Plan:
    learners: dict[str, Any]  # by role; None for the default
    arms: tuple[int, ...]  # those to answer for, the control first
    modifiers: list[int]  # positions among the covariates
    hal: Settings
    n_folds: int
    n_repeats: int
    bounds: Any
    weighting: str
    missing_outcome: str
    seed: int

    def sized_for(self, rows: Rows) -> "Plan":
        """The same with fewer folds, if the default learners would then see no fewer units."""
        if any(learner is not None for learner in self.learners.values()):
            return self
        n_units = np.count_nonzero(np.bincount(rows.units[rows.counted]))
        taken = MAX_ROWS + MOST_HELD_OUT  # by the trees; the regressions take fewer
        enough = (k for k in range(2, self.n_folds) if n_units * (k - 1) >= taken * k)
        return replace(self, n_folds=next(enough, self.n_folds))

    def cross_fitting(self, n_jobs: int | None, on_step: Callable[..., Any]) -> CrossFitting:
        return CrossFitting(self.n_folds, self.n_repeats, child_seed(self.seed, 0), n_jobs, on_step)

    def n_steps(self, n_models: int) -> int:
        """The length of a progress bar: each nuisance model's folds, and each regression."""
        return n_models * self.n_folds * self.n_repeats + len(self.arms) - 1
