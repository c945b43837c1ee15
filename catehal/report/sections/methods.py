"""A methods paragraph that can be pasted into a paper, and the settings that repeat the fit."""

from collections.abc import Iterator

import pandas as pd

from catehal.analysis import Analysis
from catehal.hal.inference.intervals import Request
from catehal.report.account import Account
from catehal.report.blocks import Block, Numbers, Text
from catehal.report.phrases import cluster_count
from catehal.results.naming import modifier_names
from catehal.results.tables import Table
from catehal.runtime.wording import joined, percent, printable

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
_OPTIONS = "outcome_learner", "propensity_learner", "cv", "n_repeats", "propensity_bounds"


def methods(account: Account, further: list[str]) -> Iterator[Block]:
    """`further` are the sentences of any further analyses."""
    analysis = account.analysis
    version = analysis.record["versions"]["catehal"]
    sentences = [
        *account.methods(),
        *_inference(analysis, account.level, account.scale),
        *(_subgroups(account) if analysis.positions or account.subgroups else ()),
        *(_conditional(analysis, account.request, account.scale) if analysis.positions else ()),
        *further,
        f"The analysis used catehal {version} with seed {analysis.seed}.",
    ]
    yield Text(" ".join(filter(None, sentences)))
    table = _settings(account)
    yield Numbers("settings", table, pd.DataFrame(table.rows, columns=["setting", "value"]))


def _subgroups(account: Account) -> Iterator[str]:
    rows = account.analysis.rows
    if names := [rows.label(grouping.labels.name) for grouping in account.subgroups]:
        yield (
            f"Subgroups by {joined(names)} were named in the protocol, and were compared by Wald "
            "tests of interaction, with Holm's adjustment for their number. All other subgroups "
            "were exploratory."
        )
    else:
        yield "All subgroup analyses were exploratory."
    if account.scale != "difference":
        yield "Exploratory subgroups' ratios were compared by Wald tests, with Holm's adjustment."
    if not account.analysis.positions:
        return
    yield (
        "Heterogeneity of the difference was tested by a score test calibrated by random sign "
        "flips, with Westfall and Young's adjustment for testing each effect modifier."
    )


def _inference(analysis: Analysis, level: float, scale: str) -> list[str]:
    study = analysis.rows
    on_log = "" if scale == "difference" else ", on the log scale for ratios"
    sentences = [
        f"The {percent(level)} confidence intervals of average and subgroup effects come from the "
        f"efficient influence function{on_log}."
    ]
    if study.sampling.is_weighted:
        sentences.append("Sampling weights were used.")
    if study.clusters is not None:
        by = f" by {printable(study.label(study.cluster_name))}" if study.cluster_name else ""
        n_clusters = cluster_count(study)
        folds = ", and folds kept each cluster whole" if len(analysis.learners) else ""
        sentences.append(f"Standard errors are robust to clustering{by} ({n_clusters}){folds}.")
    if study.strata is not None:
        sentences.append(
            f"Standard errors allow for the survey's {len(study.stratum_labels):,} strata, with "
            f"at most {study.sampling.design_dof:,.0f} degrees of freedom."
        )
    if len(analysis.arms) > 2:
        sentences.append("All the arms were compared by a Wald test.")
    return sentences


def _conditional(analysis: Analysis, request: Request, scale: str) -> list[str]:
    modifiers = modifier_names(analysis)
    response = "doubly robust pseudo-outcomes" if scale == "difference" else "linearised log ratio"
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


def _settings(account: Account) -> Table:
    def listed(settings: dict[str, object]) -> str:  # a saved model has lists for tuples
        plain = {k: list(v) if isinstance(v, tuple) else v for k, v in settings.items()}
        return ", ".join(f"{name}={value!r}" for name, value in plain.items())

    record, seed = account.analysis.record, account.analysis.seed
    options = {name: record[name] for name in (*_OPTIONS, "weighting", "missing_outcome")}
    asked = {name: getattr(account.request, name) for name in ("level", "selector", "method")}
    rows = [
        ["Estimator", listed(options | account.settings() | {"random_state": seed})],
        ["HAL", listed(record["hal"])],
        ["Report", listed(asked | {"scale": account.scale, "target": account.target})],
        ["Versions", ", ".join(map(" ".join, record["versions"].items()))],
        ["Fitted on", record["date"]],
    ]
    return Table(["Setting", "Value"], rows, "Settings")
