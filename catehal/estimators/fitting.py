"""What every estimator's `fit` does, once its design has read the user's data."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from catehal.analysis import Analysis, analyse, check_modifiers
from catehal.designs.design import Scored
from catehal.designs.plan import Plan
from catehal.hal.regressor import HALRegressor
from catehal.hal.settings import check_settings
from catehal.inputs import options
from catehal.inputs.encoder import Encoder
from catehal.inputs.follow_up import Measure
from catehal.inputs.frames import is_dask_frame
from catehal.inputs.rows import Rows
from catehal.nuisance.cross_fit import CrossFitting
from catehal.runtime.parallel import threads
from catehal.runtime.progress import check_verbose, progress_bar


class ArmOptions:
    """The options of an estimator that compares arms, which `CATEEstimator` describes."""

    def __init__(
        self,
        *,
        outcome_learner: BaseEstimator | None = None,
        propensity_learner: BaseEstimator | None = None,
        effect_modifiers: ArrayLike | None = None,
        hal: HALRegressor | None = None,
        cv: int = 5,
        n_repeats: int = 1,
        propensity_bounds: Literal["auto"] | tuple[float, float] = "auto",
        weighting: Literal["auto", "none"] = "auto",
        missing_outcome: Literal["refuse", "adjust"] = "refuse",
        horizon: float | None = None,
        survival: Measure = "rmst",
        n_jobs: int | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
        verbose: Literal["auto"] | bool = "auto",
    ) -> None:
        self.outcome_learner = outcome_learner
        self.propensity_learner = propensity_learner
        self.effect_modifiers = effect_modifiers
        self.hal = hal
        self.cv = cv
        self.n_repeats = n_repeats
        self.propensity_bounds = propensity_bounds
        self.weighting = weighting
        self.missing_outcome = missing_outcome
        self.horizon = horizon
        self.survival = survival
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose


def refuse_dask(model: Any, *data: Any) -> None:
    if any(map(is_dask_frame, data)):
        raise TypeError(
            f"{type(model).__name__} does not take Dask frames. Call .compute() on the columns "
            "that it needs, or on a sample of whole units that fits in memory."
        )


def make_plan(
    model: Any, encoder: Encoder, learners: dict[str, Any], arms: tuple[int, ...] = (0, 1)
) -> Plan:
    """Check the options of `model`, an estimator. `encoder` is that of all the covariates."""
    options.check_jobs(model.n_jobs)
    check_verbose(model.verbose)
    options.check_choice("weighting", model.weighting, ("auto", "none"))
    if model.hal is not None and not isinstance(model.hal, HALRegressor):
        raise TypeError(f"hal must be a HALRegressor(...) or None, but is {model.hal!r:.60}.")
    seed, hal = options.make_seed(model.random_state), model.hal or HALRegressor()
    if hal.loss != "squared_error":
        raise ValueError(
            f"hal has loss={hal.loss!r}, but it regresses pseudo-outcomes, which can be negative. "
            "Pass it as outcome_learner instead."
        )
    hal_seed = options.child_seed(seed, 1) if hal.random_state is None else hal.random_state
    modifiers = list(range(len(encoder.columns)))
    if model.effect_modifiers is not None:
        modifiers = encoder.positions(model.effect_modifiers, "effect_modifiers")
    return Plan(
        learners=learners,
        arms=arms,
        modifiers=modifiers,
        hal=check_settings(hal.get_params(deep=False), options.make_seed(hal_seed)),
        n_folds=options.check_whole("cv", model.cv, 2),
        n_repeats=options.check_whole("n_repeats", model.n_repeats, 1),
        bounds=getattr(model, "propensity_bounds", "auto"),
        weighting=model.weighting,
        missing_outcome=getattr(model, "missing_outcome", "refuse"),
        seed=seed,
    )


def run_layers(
    model: Any, rows: Rows, plan: Plan, n_models: int, score: Callable[[CrossFitting], Scored]
) -> Analysis:
    """`score` is the design's layers 1 and 2, which cross-fit `n_models` models."""
    modifiers, plan = check_modifiers(rows, plan), plan.sized_for(rows)
    n_steps = plan.n_steps(n_models)
    with progress_bar(model.verbose, n_steps, "Fitting") as bar, threads(model.n_jobs):
        scored = score(plan.cross_fitting(model.n_jobs, bar.update))
        return analyse(scored, modifiers, plan, bar.update)
