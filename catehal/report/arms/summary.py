"""The findings of one fit in plain sentences, on one screen."""

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs import arm_words
from catehal.designs.arm_words import POPULATIONS, arm_name, short_arm_name
from catehal.diagnostics.participants import is_weighted, observation_table, rows_by_arm
from catehal.diagnostics.weighting import (
    BALANCED,
    balance_table,
    is_flat,
    is_truncated,
    overlap_table,
)
from catehal.effects.average import arm_means, average_effect
from catehal.effects.heterogeneity import HeterogeneityTest
from catehal.report.arms.adjustment import adjusted_for, follow_up_assumption
from catehal.report.cautions import (
    AVERAGE,
    DATA,
    OVERLAP,
    POOR_OVERLAP,
    VARIATION,
    lacks_overlap,
    place_of,
)
from catehal.results import naming
from catehal.results.summary import Summary
from catehal.results.tables import estimate_format, estimate_text, interval_text, row_labels
from catehal.runtime.notices import Notice, collected_notices, count
from catehal.runtime.wording import (
    capital,
    joined,
    p_clause,
    percent,
    printable,
    probability,
    rounded,
)

EVIDENCE = 0.05  # whatever the intervals' level: a 50% interval must not make p = 0.4 a finding


def summarise(analysis: Analysis, level: float, scale: str, target: str) -> Summary:
    study = analysis.study
    with collected_notices() as met:
        findings = {
            f"{capital(arm_words.mean_name(study))} by arm": _means(analysis, level, target),
            "Contrast": _contrast(analysis, scale, target),
            AVERAGE: _average(analysis, level, scale, target),
            VARIATION: _variation(analysis, level, scale),
            DATA: _data(analysis),
            "Follow-up": _follow_up(analysis),
            OVERLAP: _overlap(analysis, target),
            "Assumes": _assumes(analysis),
        }
    places = {notice: place_of(notice, analysis, target) for notice in analysis.notices + met}
    return with_cautions({name: text for name, text in findings.items() if text}, places)


def with_cautions(findings: dict[str, str], places: dict[Notice, str]) -> Summary:
    """A summary in which each notice follows the finding whose heading `places` gives it."""
    texts = {printable(str(notice)): notice for notice in places}
    beside: dict[str, list[str]] = {}
    for text in sorted(texts, key=lambda text: texts[text].kind != POOR_OVERLAP):  # gravest first
        beside.setdefault(places[texts[text]], []).append(text)
    return Summary(findings, tuple(texts), beside)


def means_target(analysis: Analysis, target: str) -> str:
    """With several arms, only the whole population is the same for every comparison."""
    return target if len(analysis.arms) == 2 else "all"


def _means(analysis: Analysis, level: float, target: str) -> str:
    study, own_target = analysis.study, means_target(analysis, target)
    table = arm_means(analysis, level, own_target)
    among = "" if target == "all" else f" in {POPULATIONS[own_target].split(' (')[0]}"
    lines = [f"The adjusted {arm_words.measure(study)}{among}, with its {percent(level)} interval:"]
    for arm, row in zip(analysis.arms, table.itertuples(), strict=True):
        lines.append(f"{arm_name(study, arm)}: {estimate_text(row, estimate_format(table))}")
    return "\n".join(lines)


def _contrast(analysis: Analysis, scale: str, target: str) -> str:
    study, is_pair = analysis.study, len(analysis.arms) == 2
    first = arm_name(study, analysis.treated) if is_pair else "Each arm"
    arms = f"{first} {'minus' if scale == 'difference' else 'over'} "
    arms += arm_name(study, analysis.control)
    effect = f"the {'difference in' if scale == 'difference' else 'ratio of'} the "
    effect += arm_words.measure(study)
    event = ""
    if study.is_binary and study.follow_up is None:
        event = f" The event is {printable(study.outcome_name)} = {study.outcome_range[1]:g}."
        if arm_words.is_risk(study) or scale == "odds_ratio":
            effect = f"the {arm_words.effect_name(study, scale)}"
        elif scale == "difference":
            times = "" if study.effect_limit == 1 else f"{study.effect_limit:g} times "
            effect += f", which is {times}the risk difference"
        else:  # a ratio of two codes' means is of no event
            event = ""
    elif scale == "odds_ratio":
        effect = f"the odds ratio for the {arm_words.measure(study)}"
    text = f"{arms}: {effect}, in {POPULATIONS[target]}.{event}"
    if target == "treated" and not is_pair:
        text += " For each arm, the treated are those who were given it."
    return text


def _average(analysis: Analysis, level: float, scale: str, target: str) -> str:
    study, table = analysis.study, average_effect(analysis, target, level, scale)
    show, null, rows = estimate_format(table, scale), naming.no_effect(scale), table.itertuples()
    interval = f"{percent(level)} confidence interval"
    if len(analysis.arms) > 2:
        lines = [
            f"{arm_name(study, arm)}: {show(row.estimate)} ({interval} {interval_text(row, show)})"
            for arm, row in zip(analysis.arms[1:], rows, strict=True)
        ]
        among = "" if target == "all" else " in the whole study population"
        test = f"Joint test that no arm differs{among}: {p_clause(table['p_equal'].iloc[0])}."
        return "\n".join([*lines, f"{test} Each interval holds for its own arm."])
    row = next(rows)
    text = f"{show(row.estimate)} ({interval} {interval_text(row, show)}"
    if scale != "difference":
        text = f"{capital(arm_words.effect_name(study, scale))} {text})."
    else:
        text += f"; standard error {show(row.std_error)})."
        if arm_words.is_risk_difference(study):
            points = rounded(100 * row.estimate, 100 * row.std_error)
            text += f" That is {points} percentage points."
    if row.lower <= null <= row.upper:
        text += f" The interval includes {null}, so the direction is not established."
    return text


def differing_modifiers(test: HeterogeneityTest) -> pd.Series:
    """Those with which some arm's effect clearly varies: their adjusted p-values, least first."""
    p_values = test.by_modifier["adjusted_p_value"].groupby(level="modifier", sort=False).min()
    return p_values[p_values < EVIDENCE].sort_values(kind="stable")


def _variation(analysis: Analysis, level: float, scale: str) -> str:
    test = HeterogeneityTest(analysis, level)
    result, differing = f"heterogeneity test, {p_clause(test.p_value)}", differing_modifiers(test)
    named = joined((f"{name} (adjusted {p_clause(p)})" for name, p in differing.items()), 3)
    if test.p_value < EVIDENCE:
        text = f"There is evidence that it does ({result}). "
        text += f"It varies with {named}." if named else "No one modifier stands out."
    elif named:
        text = (
            f"Possibly. The overall test finds no clear evidence ({result}), but a test of "
            f"interaction does for {named}."
        )
    else:
        text = (
            f"No clear evidence that it does ({result}). That does not show that the effect is "
            "the same for all: the test can miss real variation."
        )
    if (named or test.p_value < EVIDENCE) and lacks_overlap(analysis, "all"):
        text += " Where overlap is poor, such variation may be the outcome model's alone."
    if scale != "difference":
        text += " The test is of the difference, which can vary where the ratio does not."
    return text


def _data(analysis: Analysis) -> str:
    study, sizes = analysis.study, rows_by_arm(analysis)
    n, (adjusted, left_out) = study.counted.sum(), adjusted_for(analysis)
    text = count(n, "weighted row" if is_weighted(study) else "row")
    if study.clusters is not None:
        text += f" in {count(len(np.unique(study.clusters[study.counted])), 'cluster')}"
    if study.strata is not None:
        text += f" within {len(study.stratum_labels):,} strata"
    if len(sizes) == 2:
        parts = [f"{sizes[1]:,} treated", f"{sizes[0]:,} control"]
    else:
        names = (short_arm_name(study, arm) for arm in analysis.arms)
        parts = [f"{size:,} in {name}" for size, name in zip(sizes, names, strict=True)]
    if sizes.sum() < n:
        parts.append(f"{n - sizes.sum():,} in other arms, who still count in the population")
    sentences = [f"{text}: {joined(parts)}."]
    if n < study.n:
        sentences.append(f"Not counted: {count(study.n - n, 'row')} of zero weight.")
    but = f", but not for {joined(left_out, 5)}" if left_out else ""
    sentences.append(f"Adjusted for {count(len(adjusted), 'covariate')}{but}.")
    if sites := analysis.record["fixed_effects"]:
        sentences.append(f"Fixed effects for {joined(sites)}.")
        if study.sites is not None and study.sites.is_proposed:
            sentences.append("These sites were proposed from the covariates, and not declared.")
        if study.sites is not None and study.sites.assigned_units is not None:
            sentences.append("The sites are small, so each counts as a cluster.")
    modifiers = joined(analysis.modifiers.encoder.names, 5)
    if len(analysis.positions) == len(study.covariates.values) > 1:
        modifiers = "all the covariates"
    return " ".join([*sentences, f"Effect modifiers: {modifiers}."])


def _follow_up(analysis: Analysis) -> str:
    study, table = analysis.study, observation_table(analysis)
    if table is None:
        return ""
    lines, chance = [], "being observed"
    for arm, row in zip(analysis.arms, table.itertuples(), strict=True):
        if study.follow_up is None:
            counts = f"{row.n_observed:,} observed and {row.n_lost:,} lost"
        else:
            chance = "staying uncensored"
            counts = (
                f"{row.n_observed:,} observed ({count(row.n_events, 'event')}) and "
                f"{row.n_censored:,} censored before the horizon"
            )
        lowest = f"smallest chance of {chance} {probability(row.lowest)}"
        lines.append(f"{arm_name(study, arm)}: {counts}; {lowest}.")
    return "\n".join(lines)


def _overlap(analysis: Analysis, target: str) -> str:
    study, overlap = analysis.study, overlap_table(analysis, target)
    low, high = probability(overlap["lowest"].min()), probability(overlap["highest"].max())
    source = "estimated" if study.known_propensity is None else "known"
    of_what = "treatment" if study.n_arms == 2 else "each arm"
    text = f"The {source} probability of {of_what} (the propensity score) "
    text += f"is {low} in every row" if low == high else f"runs from {low} to {high}"
    if n := np.any([is_truncated(analysis, arm) for arm in analysis.arms], axis=0).sum():
        limits = analysis.scores.truncation.bounds[list(analysis.arms[1:])]
        low, high = probability(limits[:, 0].min()), probability(limits[:, 1].max())
        text += f"; in {count(n, 'row')} it was truncated to [{low}, {high}]"
    sentences = [f"{text}."]
    if analysis.record["recalibrated"]:
        sentences.append("It was recalibrated to agree with the arms that were given.")
    balance = balance_table(analysis, target)["after"].abs()
    if np.isinf(balance).any():
        name = row_labels(balance.index)[balance.argmax()]
        sentences.append(f"{name} tells the arms apart, so they cannot be compared.")
    elif len(balance) and not (source == "known" and is_flat(analysis)):
        sizes = overlap["effective_n"]
        effective = f"{sizes.min():,.0f} to {sizes.max():,.0f} rows an arm"
        if len(sizes) == 2:
            effective = f"{sizes.iloc[1]:,.0f} treated and {sizes.iloc[0]:,.0f} control"
        sentences.append(
            f"After weighting to {POPULATIONS[target].split(' (')[0]}, the effective sample sizes "
            f"are {effective}, and the largest standardised difference in a covariate is "
            f"{balance.max():.2f} (the aim is under {BALANCED})."
        )
    if lacks_overlap(analysis, "all") and not lacks_overlap(analysis, target):
        sentences.append(
            "The warning below concerns the whole study population and the conditional effects, "
            f"more than the average in {POPULATIONS[target]}."
        )
    return " ".join(sentences)


def _assumes(analysis: Analysis) -> str:
    text = "That treatment was assigned at random, with the probability that was given."
    if analysis.study.known_propensity is None:
        text = (
            "That treatment was randomised, or else that the covariates hold every common cause of "
            "treatment and outcome (exchangeability). The data cannot check this."
        )
    if assumption := follow_up_assumption(analysis):
        name, meaning = assumption
        text += f" And that, {meaning} ({name})."
    return text
