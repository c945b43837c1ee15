"""What every estimator's `fit` does, once its design has read the user's data."""

from collections.abc import Callable
from typing import Any

from catehal.analysis import Analysis, analyse, check_modifiers
from catehal.designs.design import Scored
from catehal.designs.plan import Plan
from catehal.hal.regressor import HALRegressor
from catehal.hal.settings import check_settings
from catehal.inputs import options
from catehal.inputs.encoder import Encoder
from catehal.inputs.rows import Rows
from catehal.nuisance.cross_fit import CrossFitting
from catehal.runtime.parallel import threads
from catehal.runtime.progress import check_verbose, progress_bar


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
