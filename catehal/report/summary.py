"""The findings of one fit in plain sentences, on one screen."""

import textwrap
from dataclasses import dataclass

import numpy as np

from catehal.analysis import Analysis
from catehal.effects.average import average_effect
from catehal.effects.heterogeneity import HeterogeneityTest
from catehal.inputs.study import Study
from catehal.report.markup import render
from catehal.report.subgroups import modifier_tests
from catehal.report.weighting import BALANCED, balance_table, overlap_table
from catehal.report.wording import (
    arm_name,
    is_risk_difference,
    p_clause,
    percent,
    printable,
    probability,
    rounded,
    shortened,
)
from catehal.runtime.notices import count, listed

EVIDENCE = 0.05  # whatever the intervals' level: a 50% interval must not make p = 0.4 a finding
_LEADING_SHARE = 0.1
_WIDTH, _MARGIN = 88, 16
_LONGEST_NAME = 60


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit's findings: text when printed, and HTML in a notebook.

    The wording is for people and may change. Take numbers from the estimator's tables.

    Attributes
    ----------
    findings : dict
        Sentences, by heading.
    notices : tuple of str
        The warnings that the fit gave.
    """

    findings: dict[str, str]
    notices: tuple[str, ...]

    def __repr__(self) -> str:
        entries = [*self.findings.items(), *(("Warning", notice) for notice in self.notices)]
        return "\n".join(
            textwrap.fill(
                text,
                _WIDTH,
                initial_indent=heading.ljust(_MARGIN),
                subsequent_indent=" " * _MARGIN,
                break_on_hyphens=False,
            )
            for heading, text in entries
        )

    def _repr_html_(self) -> str:
        return render("summary.html", summary=self)


def summarise(analysis: Analysis, level: float, scale: str, target: str) -> Summary:
    findings = {
        "Contrast": _contrast(analysis.study),
        "Average effect": _average(analysis, level),
        "Does it vary?": _variation(analysis, level),
        "Data": _data(analysis),
        "Overlap": _overlap(analysis),
        "Assumes": _assumes(analysis.study),
    }
    return Summary(findings, tuple(map(printable, analysis.notices)))


def _name(label: str) -> str:
    return shortened(label, _LONGEST_NAME)


def _contrast(study: Study) -> str:
    outcome, arms = _name(study.outcome_name), f"{arm_name(study, 1)} minus {arm_name(study, 0)}"
    if not study.is_binary:
        return f"{arms}: the difference in the mean of {outcome}, in its own units."
    risk = f"the risk difference for {outcome} = {study.Y.max():g}"
    if is_risk_difference(study):
        return f"{arms}: {risk}."
    return f"{arms}: the difference in the mean of {outcome}, {study.effect_limit:g} times {risk}."


def _average(analysis: Analysis, level: float) -> str:
    row = average_effect(analysis, "all", level).iloc[0]
    estimate, std_error, lower, upper = (
        rounded(row[name], row["std_error"]) for name in ("estimate", "std_error", "lower", "upper")
    )
    text = (
        f"{estimate} ({percent(level)} confidence interval {lower} to {upper}; "
        f"standard error {std_error})."
    )
    if is_risk_difference(analysis.study):
        points = rounded(100 * row["estimate"], 100 * row["std_error"])
        text += f" That is {points} percentage points."
    if row["lower"] <= 0 <= row["upper"]:
        text += " The interval includes zero, so the direction is not established."
    return text


def _variation(analysis: Analysis, level: float) -> str:
    test = HeterogeneityTest(analysis, level)
    if not test.p_value < EVIDENCE:
        # Saying only "no evidence" would mislead where plain comparisons of groups find some.
        by_groups = modifier_tests(analysis, level)["adjusted"].min()
        if by_groups < EVIDENCE:
            return (
                "Possibly. The heterogeneity test finds no clear evidence "
                f"({p_clause(test.p_value)}), but it can miss real variation, and comparing groups "
                "one modifier at a time does find a difference "
                f"(adjusted {p_clause(by_groups)}; see the report)."
            )
        return (
            f"No clear evidence that it does (heterogeneity test, {p_clause(test.p_value)}). That "
            "does not show that the effect is the same for all: the test can miss real variation."
        )
    text = f"There is evidence that it does (heterogeneity test, {p_clause(test.p_value)})."
    leading = test.importance[test.importance >= _LEADING_SHARE].head(3)
    if leading.empty:
        return f"{text} No one modifier stands out."
    if len(test.importance) == 1:
        return f"{text} It varies with {_name(leading.index[0])}."
    shares = ", ".join(f"{_name(name)} ({share:.0%})" for name, share in leading.items())
    return f"{text} The largest share{'s' * (len(leading) > 1)} of the fitted variation: {shares}."


def _data(analysis: Analysis) -> str:
    study = analysis.study
    counted, n_covariates = study.counted, len(study.covariates.values)
    control, treated = np.bincount(study.A[counted])
    text = count(control + treated, "weighted row" if np.ptp(study.weights[counted]) else "row")
    if study.clusters is not None:
        text += f" in {count(len(np.unique(study.clusters[counted])), 'cluster')}"
    text += f": {treated:,} treated and {control:,} control."
    if not counted.all():
        text += f" Not counted: {count((~counted).sum(), 'row')} of zero weight."
    names = listed(map(_name, analysis.modifiers.encoder.names), most=5, quote=False)
    modifiers = "all of them" if len(analysis.positions) == n_covariates > 1 else names
    return f"{text} Adjusted for {count(n_covariates, 'covariate')}. Effect modifiers: {modifiers}."


def _overlap(analysis: Analysis) -> str:
    overlap, balance = overlap_table(analysis), balance_table(analysis)["after"].abs()
    low, high = probability(overlap["lowest"].min()), probability(overlap["highest"].max())
    source = "estimated" if analysis.study.known_propensity is None else "known"
    text = f"The {source} probability of treatment "
    text += f"is {low} in every row" if low == high else f"runs from {low} to {high}"
    if n_bounded := overlap["n_bounded"].sum():
        bounds = ", ".join(map(probability, tuple(analysis.scores.truncation.bounds[1])))
        text += f"; in {count(n_bounded, 'row')} it was bounded to [{bounds}]."
    else:
        text += (
            "."
            if tuple(analysis.scores.truncation.bounds[1]) == (0, 1)
            else "; no row was bounded."
        )
    if np.isinf(balance).any():
        text += f" {_name(balance.idxmax())} tells the arms apart, so they cannot be compared."
    elif len(balance):
        text += (
            f" After weighting, the largest imbalance in a covariate is {balance.max():.2f} "
            f"standard deviations (the aim is under {BALANCED})."
        )
    return text


def _assumes(study: Study) -> str:
    if study.known_propensity is not None:
        return "That treatment was assigned at random, with the probability that was given."
    return (
        "That treatment was randomised, or else that the covariates hold every common cause of "
        "treatment and outcome. The data cannot check this."
    )
