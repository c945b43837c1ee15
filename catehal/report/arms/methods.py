"""A methods paragraph that can be pasted into a paper, and the settings that repeat the fit."""

import numpy as np

from catehal.analysis import Analysis
from catehal.designs import arm_words
from catehal.diagnostics.participants import is_weighted
from catehal.hal.inference.intervals import Request
from catehal.report.arms.adjustment import adjusted_for, follow_up_assumption
from catehal.report.cautions import SITES_LEFT_OUT
from catehal.results.tables import Table
from catehal.runtime.notices import count
from catehal.runtime.wording import joined, percent, printable, probability

_PAPER = "Zhang, Shi, Hubbard and van der Laan (arXiv:2507.10511)"
_SELECTORS = {
    "cv": "the fit with the least cross-validated risk",
    "global": "one fit, undersmoothed for all the participants together",
    "local": "a fit undersmoothed for each covariate profile",
}
_METHODS = {
    "regular": "",
    "targeted": ", with the lasso's shrinkage removed by targeting",
    "relaxed": ", refitted by least squares",
}
_LEARNERS = {
    "mean": "a sample mean",
    "glm": "a generalised linear model",
    "ridge": "ridge regression with interactions",
    "splines": "penalised splines",
    "xgboost": "gradient-boosted trees",
}
_MODELS = {
    "outcome": "the outcome",
    "propensity": "the propensity score",
    "imputation": "the missing outcomes",
    "drop-out": "the probability of being observed",
    "event hazard": "the discrete-time hazard of the event",
    "censoring hazard": "the discrete-time hazard of censoring",
}
_OPTIONS = "outcome_learner", "propensity_learner", "cv", "n_repeats", "propensity_bounds"


def methods_paragraph(
    analysis: Analysis, request: Request, scale: str, target: str, further: list[str]
) -> str:
    """`further` are the sentences of any further analyses."""
    version = analysis.record["versions"]["catehal"]
    sentences = [
        *_estimand(analysis, scale, target),
        *_nuisances(analysis),
        *_inference(analysis, request.level, scale),
        *_conditional(analysis, request, scale),
        *further,
        f"The analysis used catehal {version} with seed {analysis.seed}.",
    ]
    return " ".join(sentences)


def _estimand(analysis: Analysis, scale: str, target: str) -> list[str]:
    study, (adjusted, left_out) = analysis.study, adjusted_for(analysis)
    control, *others = (arm_words.arm_name(study, arm) for arm in analysis.arms)
    adjusting = f", adjusting for {joined(adjusted)}" if adjusted else ""
    sentences = [
        f"Using {count(study.counted.sum(), 'observation')}, we estimated the effect of "
        f"{joined(others)} against {control} on the {arm_words.measure(study)}, as the "
        f"{arm_words.effect_name(study, scale)} in {arm_words.POPULATIONS[target]}, by augmented inverse "
        f"probability weighting (AIPW){adjusting}."
    ]
    if any(notice.kind == SITES_LEFT_OUT for notice in analysis.notices):
        sites = joined(analysis.record["fixed_effects"], word="or")
        sentences.append(f"Levels of {sites} that lacked an arm were excluded.")
    if left_out:
        sentences.append(f"We could not adjust for {joined(left_out)}.")
    columns = [own for own in study.covariates.encoder.columns if own.name in adjusted]
    if missing := [own.name for own in columns if own.has_gaps]:
        sentences.append(
            f"Missing values of {joined(missing)} were handled by the missing-indicator method, "
            "with median imputation for numbers."
        )
    if outlying := [own.name for own in columns if own.has_wild]:
        sentences.append(f"Outliers in {joined(outlying)} were winsorised.")
    if assumption := follow_up_assumption(analysis):
        auxiliary = analysis.record["auxiliary"]
        given = joined(["the arm", "the covariates", *auxiliary])
        what = "Censoring was assumed to be independent of the time of the event"
        if study.follow_up is None:
            what = f"Outcomes were assumed to be {assumption[0]}"
        sentences.append(f"{what} given {given}, and this too was adjusted for doubly robustly.")
    return sentences


def _nuisances(analysis: Analysis) -> list[str]:
    study, record, truncation = analysis.study, analysis.record, analysis.scores.truncation
    by_learner: dict[str, list[str]] = {}
    fitted = analysis.learners.index.get_level_values(0)
    for role, model in _MODELS.items():
        if role in fitted or record.get(f"{role}_learner") not in (None, "default", "known"):
            by_learner.setdefault(_learner(analysis, role), []).append(model)
    repeats = f", repeated {record['n_repeats']} times" if record["n_repeats"] > 1 else ""
    sentences = [f"We modelled {joined(models)} by {own}." for own, models in by_learner.items()]
    sentences.append(f"Predictions were cross-fitted in {record['cv']} folds{repeats}.")
    if sites := record["fixed_effects"]:
        sentences.append(f"Fixed effects were added for {joined(sites)}.")
    if study.known_propensity is not None:
        sentences.append("The propensity score was known by design.")
    if record["recalibrated"]:
        sentences.append("The propensity score was recalibrated by logistic regression.")
    if record.get("undersmoothed"):
        sentences.append("The propensity score was undersmoothed, to balance the covariates.")
    if truncation.n_truncated:
        limits = (
            truncation.bounds[list(analysis.arms[1:])] if study.n_arms == 2 else truncation.bounds
        )
        sentences.append(
            f"Propensity scores were truncated to [{probability(limits[:, 0].min())}, "
            f"{probability(limits[:, 1].max())}], which affected "
            f"{count(truncation.n_truncated, 'observation')}."
        )
    return sentences


def _learner(analysis: Analysis, role: str) -> str:
    name = analysis.record.get(f"{role}_learner", "default")
    if role == "imputation":
        name = analysis.record["outcome_learner"]
    apart = " in each arm" if role in ("outcome", "imputation") and name != "default" else ""
    if name != "default" and not name.startswith("SuperLearner"):
        return name + apart
    members = joined(_LEARNERS.get(own, own) for own in analysis.learners.loc[role].index)
    return f"a Super Learner of {members}{apart}"


def _inference(analysis: Analysis, level: float, scale: str) -> list[str]:
    study = analysis.study
    on_log = "" if scale == "difference" else ", on the log scale for ratios"
    sentences = [
        f"The {percent(level)} confidence intervals of average and subgroup effects come from the "
        f"efficient influence function{on_log}."
    ]
    if is_weighted(study):
        sentences.append("Sampling weights were used.")
    if study.clusters is not None:
        by = f" by {printable(study.cluster_name)}" if study.cluster_name else ""
        n_clusters = count(len(np.unique(study.clusters[study.counted])), "cluster")
        sentences.append(
            f"Standard errors are robust to clustering{by} ({n_clusters}), and folds kept each "
            "cluster whole."
        )
    if study.strata is not None:
        sentences.append(
            f"Standard errors allow for the survey's {len(study.stratum_labels):,} strata, with "
            f"at most {study.sampling.design_dof:,.0f} degrees of freedom."
        )
    joint = ", and all the arms," if len(analysis.arms) > 2 else ""
    return [
        *sentences,
        f"Subgroups{joint} were compared by Wald tests. Heterogeneity of the difference was tested "
        "by a score test calibrated by random sign flips, with Westfall and Young's adjustment for "
        "testing each effect modifier.",
    ]


def _conditional(analysis: Analysis, request: Request, scale: str) -> list[str]:
    modifiers = joined(analysis.modifiers.encoder.names)
    if len(analysis.positions) == len(analysis.study.covariates.values) > 1:
        modifiers = "all the covariates"
    response = "AIPW pseudo-outcomes" if scale == "difference" else "linearised log ratio"
    precision = ", weighted by precision," if analysis.record["weighting"] == "auto" else ""
    rule = (
        f"We used {_SELECTORS.get(request.selector)}{_METHODS[request.method]}, with the "
        f"delta-method intervals of {_PAPER}."
    )
    if request.selector == "auto":
        rule = (
            f"We used {_default_fit(analysis, request.method)}. These intervals are the software's "
            f"own default rule, which builds on the delta-method intervals of {_PAPER} but is not "
            "among the estimators that they study."
        )
    return [
        f"Conditional effects were estimated by a DR-learner, with the {response}{precision} "
        f"regressed on {modifiers} by the Highly Adaptive Lasso (HAL).",
        rule,
    ]


def _default_fit(analysis: Analysis, method: str) -> str:
    averages = [pair.hal.average for pair in analysis.pairs()]
    smoother = ""
    if any(average.smoother_weight for average in averages):
        smoother = ", averaged with a Bayesian spline smoother"
    if method != "regular":
        return "a refit that leaves HAL's terms unpenalised"
    if not len(averages[0].guides.slopes):  # a model that an earlier release saved
        return f"several HAL fits around the cross-validated penalty{smoother}"
    return (
        f"an undersmoothed HAL fit{smoother}, with targeting where the pseudo-outcomes are least "
        "precise"
    )


def settings_table(analysis: Analysis, request: Request, scale: str, target: str) -> Table:
    record, follow_up = analysis.record, analysis.study.follow_up

    def pairs(settings: dict[str, object]) -> str:  # a saved model has lists for tuples
        plain = {k: list(v) if isinstance(v, tuple) else v for k, v in settings.items()}
        return ", ".join(f"{name}={value!r}" for name, value in plain.items())

    own = {name: record[name] for name in (*_OPTIONS, "weighting", "missing_outcome")}
    if follow_up is not None:
        own |= {"horizon": follow_up.horizon, "survival": follow_up.measure}
    asked = {name: getattr(request, name) for name in ("level", "selector", "method")}
    rows = [
        ["Estimator", pairs(own | {"random_state": analysis.seed})],
        ["HAL", pairs(record["hal"])],
        ["Report", pairs(asked | {"scale": scale, "target": target})],
        ["Versions", ", ".join(f"{name} {own}" for name, own in record["versions"].items())],
        ["Fitted on", record["date"]],
    ]
    return Table(["Setting", "Value"], rows, "Settings")
