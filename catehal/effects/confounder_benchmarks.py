"""How strong the measured covariates are as confounders, to set an unmeasured one against.

With σ² and ν² as in `sensitivity`, and a prime for the fit without a covariate,

    outcome_r2 = k (σ′² - σ²) / σ²        treatment_r2 = k (ν² - ν′²) / ν′²

for a confounder k times as strong. Neither is taken above one. Here ν² is the plug-in estimate

    ν² = mean[h² (1 / g_t + 1 / g_c)] / mean(h)²

The bounds' debiased one has a term 1[A = a] / g_a², by which a single row that got an unlikely arm
can move it further than a covariate does.

Both fits use the default learners on the same folds. A saved model does not keep the user's own,
and a difference between two learners would be taken for the covariate's strength.
"""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arms import as_arms
from catehal.effects.sensitivity import Bounds, squared_residuals
from catehal.inputs.options import bad_option, child_seed
from catehal.inputs.site_guess import propose_sites
from catehal.inputs.sites import Sites
from catehal.inputs.study import Study
from catehal.nuisance.cross_fit import CrossFitting
from catehal.outcomes.kinds import outcome_of
from catehal.outcomes.plain import Plain
from catehal.pseudo_outcome.populations import tilt
from catehal.pseudo_outcome.scoring import make_scores
from catehal.runtime.notices import Notice, Option
from catehal.runtime.parallel import one_thread
from catehal.version import __version__

Benchmarks = dict[str, tuple[int, ...]]  # by name: the positions of the covariates


def read_benchmarks(analysis: Analysis, benchmark: Any) -> Benchmarks:
    """A column, or a list whose entries are each a column or a list of columns taken together."""
    encoder = analysis.study.covariates.encoder
    several = np.iterable(benchmark) and not isinstance(benchmark, str)
    entries = list(benchmark) if several else [benchmark]
    if not entries:
        raise ValueError("benchmark is empty. Name at least one covariate, or leave it out.")
    if isinstance(benchmark, set | frozenset):
        entries = sorted(entries, key=str)
    groups = [tuple(encoder.positions(entry, "benchmark")) for entry in entries]
    return {" + ".join(encoder.names[j] for j in group): group for group in groups}


def check_multiple(multiple: Any, has_benchmark: bool) -> float:
    """How many times as strong as each benchmark the confounder is to be."""
    if (
        not isinstance(multiple, Real)
        or isinstance(multiple, bool)
        or not 0 < float(multiple) < np.inf
    ):
        raise bad_option(
            "benchmark_multiple",
            multiple,
            "must be a positive number, such as 2 for twice as strong.",
        )
    if multiple != 1 and not has_benchmark:
        raise ValueError(
            Notice(
                "multiple_of_nothing",
                "{multiple} needs a covariate to be a multiple of. Name one with {benchmark}.",
                multiple=Option("benchmark_multiple"),
                benchmark=Option("benchmark"),
            )
        )
    return float(multiple)


def benchmark_table(
    pair: Analysis,
    bounds: Bounds,
    benchmarks: Benchmarks,
    multiple: float,
    target: str,
    n_jobs: int | None,
) -> pd.DataFrame:
    """Each benchmark's two R², and the bounds under a confounder `multiple` times as strong."""
    full = pair if _is_default(pair) else _refitted(pair, (), n_jobs)
    outcome, representer = _outcome_variance(full), _representer_variance(full, target)
    reduced = (_refitted(pair, group, n_jobs) for group in benchmarks.values())
    gains = [
        (_outcome_variance(fit) / outcome - 1, representer / _representer_variance(fit, target) - 1)
        for fit in reduced
    ]
    # Noise can make a covariate seem worse than useless.
    outcome_r2, treatment_r2 = np.clip(multiple * np.array(gains), 0, 1).T
    table = bounds.table(outcome_r2, treatment_r2, pd.Index(benchmarks, name="benchmark"))
    table.insert(0, "treatment_r2", treatment_r2)
    table.insert(0, "outcome_r2", outcome_r2)
    return table


def _outcome_variance(pair: Analysis) -> float:
    return float(np.average(squared_residuals(pair), weights=pair.study.weights))


def _representer_variance(pair: Analysis, target: str) -> float:
    study, g = pair.study, as_arms(pair.design).propensity_for(pair.arms, target)
    h = tilt(study.A, pair.arms, target, g)[0]
    squares = h**2 * (1 / g[..., pair.control] + 1 / g[..., pair.treated])
    unscaled, size = np.average(np.mean([squares, h], axis=1), axis=1, weights=study.weights)
    return float(unscaled / size**2)


def _is_default(analysis: Analysis) -> bool:
    """Whether refitting with every covariate would only repeat the fit."""
    record, study = analysis.record, analysis.study
    return (
        record["outcome_learner"] == record["propensity_learner"] == "default"
        and record["n_repeats"] == 1
        and record["versions"].get("catehal") == __version__
        and type(outcome_of(study)) is Plain
    )


def _refitted(pair: Analysis, left_out: tuple[int, ...], n_jobs: int | None) -> Analysis:
    """The outcome is its stand-in, so that drop-out and censoring stay adjusted as they were."""
    study, key = pair.study, ("benchmark", frozenset(left_out))
    kept = [j for j in range(len(study.covariates.values)) if j not in left_out]
    Y = study.Y if study.is_complete else pair.scores.stand_in.mean(axis=0)
    study = replace(study, covariates=study.covariates.select(kept, study.counted))
    study = study.with_outcome(Y, study.outcome_name)
    if key not in pair.cache:
        fitting = CrossFitting(pair.record["cv"], 1, child_seed(pair.seed, 0), n_jobs, lambda: None)
        learners, bounds = {"outcome": None, "propensity": None}, pair.scores.truncation.bounds
        study = replace(study, sites=_sites(pair, study, kept))
        with one_thread():
            scoring = make_scores(study, learners, bounds, fitting, Plain(study).scores)
        pair.cache[key] = scoring.scores
    return pair.with_design(replace(as_arms(pair.design), study=study, scores=pair.cache[key]))


def _sites(pair: Analysis, reduced: Study, kept: list[int]) -> Sites:
    """The fit's own fixed effects stay, or their strength would be taken for the covariate's."""
    sites = pair.study.sites or propose_sites(pair.study)  # older saved models kept none
    if not set(sites.hidden) <= set(kept):  # the benchmark is the site itself
        return propose_sites(reduced) if sites.is_proposed else Sites()
    return replace(sites, hidden=tuple(kept.index(j) for j in sites.hidden))
