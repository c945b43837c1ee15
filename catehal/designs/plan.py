"""An estimator's checked options."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from catehal.hal.settings import Settings
from catehal.inputs.options import child_seed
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

    def cross_fitting(self, n_jobs: int | None, on_step: Callable[..., Any]) -> CrossFitting:
        return CrossFitting(self.n_folds, self.n_repeats, child_seed(self.seed, 0), n_jobs, on_step)

    def n_steps(self, n_models: int) -> int:
        """The length of a progress bar: each nuisance model's folds, and each regression."""
        return n_models * self.n_folds * self.n_repeats + len(self.arms) - 1
