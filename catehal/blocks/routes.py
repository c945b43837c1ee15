"""What each of the estimator's methods does with a Dask frame, or for a model fitted in blocks."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from catehal.analysis import Analysis
from catehal.blocks.dispatch import ROW_LEVEL, is_dask_frame
from catehal.blocks.fitting import block_rows, fit_blocks, merged_notices, n_blocks_for
from catehal.blocks.lazy import Predictor, check_lazy, predict_lazily
from catehal.blocks.model import PooledModel
from catehal.blocks.pilot import read_pilot
from catehal.blocks.source import Source
from catehal.blocks.surfaces import Regression, surface_of
from catehal.designs.arms import TreatmentArms
from catehal.hal.inference.intervals import Request
from catehal.inputs import options
from catehal.inputs.arms import refuse_same_arm
from catehal.inputs.outcomes import OutcomeOptions
from catehal.inputs.regression import record_features
from catehal.pseudo_outcome.populations import TARGETS
from catehal.pseudo_outcome.scales import check_scale
from catehal.runtime.notices import BLOCK_SIZE, Notice, Option, warn
from catehal.runtime.progress import check_verbose, progress_bar

_PILOT_SEED = 0  # the encoding is the data's alone, as it is in memory


def route(model: Any, method: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """`method` is the estimator's own, which works in memory."""
    name, pooled = method.__name__, model._pooled
    if name == "fit":
        return _fit(model, method, arguments)
    if name in ("predict", "predict_interval"):
        return _predict(model, arguments, only_estimates=name == "predict")
    if pooled is None:
        return method(model, **arguments)
    if name == "save":
        raise NotImplementedError(
            "A model that was fitted in blocks cannot be saved, since a saved model holds all its "
            "rows. Write out the tables and predictions that you need; or pickle the model, which "
            "keeps its averages, summary and predictions for this version of catehal."
        )
    if name == "compare":
        return _compare(model, **arguments)
    _check(pooled, arguments)
    if name == "summary":
        from catehal.blocks.summary import summarise

        return summarise(pooled, **arguments)
    if name != "ate" and (target := arguments.pop("target", "all")) != "all":
        raise options.bad_option("target", target, "is only for ate after a fit in blocks.")
    return getattr(pooled, name)(**arguments)


def _check(pooled: PooledModel, arguments: dict[str, Any]) -> None:
    options.check_level(arguments.get("level", 0.95))
    options.check_choice("target", arguments.get("target", "all"), TARGETS)
    options.check_flag("simultaneous", arguments.get("simultaneous", False))
    check_scale(pooled.outline.study, arguments.get("scale", "difference"))
    for name in "new", "new_a", "new_b":
        if is_dask_frame(arguments.get(name)):
            raise TypeError(
                f"{name} is a Dask frame, which only predict and predict_interval take. Pass a "
                "pandas frame."
            )


def _fit(model: Any, in_memory: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    if not is_dask_frame(arguments["W"]):
        return in_memory(model, **arguments)
    options.check_jobs(model.n_jobs)
    check_verbose(model.verbose)
    outcome = OutcomeOptions(model.missing_outcome, model.horizon, model.survival)
    source = Source(arguments)
    most = block_rows(len(source.layout.columns_of("W")))
    if source.n <= most:
        return in_memory(model, **source.in_memory())
    pilot = read_pilot(source, outcome, _PILOT_SEED, most)
    n_blocks, plan = n_blocks_for(source, pilot), model._plan(pilot, arguments["treated"])
    if n_blocks == 1:
        return in_memory(model, **source.in_memory())
    if arguments["strata"] is not None:
        raise ValueError(
            Notice(
                "strata_in_blocks",
                "{strata} cannot be used in a fit of several blocks, since a stratum's units would "
                "lie in different ones. Raise {size} to {n:,} or more, so that one block holds "
                "every row; or leave {strata} out, which errs towards wide intervals, and give "
                "each primary unit a label of its own.",
                strata=Option("strata"),
                size=BLOCK_SIZE,
                n=source.n,
            )
        )
    if is_dask_frame(arguments["sites"]):
        raise ValueError(
            Notice(
                "sites_in_blocks",
                "{sites} cannot be used in a fit of several blocks, which would split them. Raise "
                "{size} to {n:,} or more; or make the site a covariate and pass it as {groups}.",
                sites=Option("sites"),
                groups=Option("groups"),
                size=BLOCK_SIZE,
                n=source.n,
            )
        )
    with progress_bar(model.verbose, n_blocks, "Fitting", "block") as bar:
        store, digests = fit_blocks(source, pilot, outcome, plan, model.n_jobs, bar.update)
    outline = Analysis(
        design=TreatmentArms(
            replace(pilot, covariates=pilot.covariates.without_raw(), auxiliary=None), None, True
        ),  # type: ignore[arg-type]
        arms=plan.arms,
        positions=plan.modifiers,
        modifiers=pilot.covariates.select(plan.modifiers, pilot.counted),
        settings=plan.hal,
        learners=pd.DataFrame(),
        notices=merged_notices(digest.notices for digest in digests),
        record=digests[0].record | {"n_blocks": n_blocks},
        seed=plan.seed,
    )
    given = {name: arguments[name] for name in ("Y", "groups")}
    _adopt(model, PooledModel(outline, digests, store, given, model.verbose))
    for notice in outline.notices:
        warn(notice)
    return model


def _adopt(model: Any, pooled: PooledModel) -> Any:
    for name in ROW_LEVEL:
        vars(model).pop(name, None)
    outline = pooled.outline
    model._pooled, model._analysis = pooled, outline
    model.arms_, model.effect_modifiers_ = outline.labels, outline.modifiers.encoder.names
    record_features(model, outline.study.covariates.encoder)
    return model


def _compare(model: Any, treated: Any, control: Any) -> Any:
    pooled, arms = model._pooled, model._pooled.outline.study.arms
    pair = arms.code(control, "control"), arms.code(treated, "treated")
    refuse_same_arm(arms.labels[pair[1]], arms.labels[pair[0]])
    return _adopt(clone(model), replace(pooled, outline=pooled.outline.of_arms(*pair)))


def _predict(model: Any, arguments: dict[str, Any], only_estimates: bool) -> Any:
    pooled, new, scale = model._pooled, arguments["new"], arguments["scale"]
    request = Request(**{f.name: arguments[f.name] for f in fields(Request) if f.name in arguments})
    if pooled is None:
        analysis = model._fitted(scale=scale)
    else:
        analysis = pooled.outline
        _check(pooled, {"scale": scale})
        if (request.selector, request.method) != ("auto", "regular"):
            raise ValueError(
                f"selector={request.selector!r} with method={request.method!r} is for a single "
                "fit. A model that was fitted in blocks pools targeted estimates: leave both out."
            )
    if not is_dask_frame(new):
        table = pooled.predict_interval(new, request, scale)
        if not only_estimates:
            return table
        estimates = table["estimate"].to_numpy().reshape(len(analysis.arms) - 1, -1)
        return estimates[0] if len(estimates) == 1 else estimates.T
    check_lazy(request)
    regressions = {}
    for pair in analysis.pairs():
        if pooled is None:
            surface = surface_of(pair, scale, method=request.method)
            regression = Regression.of([surface], np.ones(1), analysis.study, 2, scale)
        else:
            regression = pooled.regression(pair.arms, scale)
        regressions[pair.labels[1]] = regression
    return predict_lazily(analysis, new, Predictor(regressions, request, only_estimates))
