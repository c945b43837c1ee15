"""The sentences of a summary that are particular to a comparison of arms."""

import numpy as np

from catehal.analysis import Analysis
from catehal.designs import arm_words
from catehal.designs.arm_words import POPULATIONS, arm_name
from catehal.diagnostics.participants import observation_table, rows_by_arm
from catehal.diagnostics.positivity import lacks_overlap
from catehal.diagnostics.weighting import (
    BALANCED,
    balance_table,
    is_flat,
    is_truncated,
    overlap_table,
)
from catehal.effects.average import arm_means
from catehal.outcomes.kinds import outcome_of
from catehal.report import phrases
from catehal.report.arms.adjustment import adjusted_for, assumed_loss
from catehal.results.naming import labelled, short_arm_names
from catehal.results.tables import estimate_format, estimate_text, row_labels
from catehal.runtime.notices import count
from catehal.runtime.wording import (
    joined,
    percent,
    printable,
    probability,
)


def means_target(analysis: Analysis, target: str) -> str:
    """Return the population for the arms' means.

    With several arms, only the whole population is the same for every comparison.
    """
    return target if len(analysis.arms) == 2 else "all"


def means_text(analysis: Analysis, level: float, target: str) -> str:
    study, of_means = analysis.study, means_target(analysis, target)
    table = arm_means(analysis, level, of_means)
    among = "" if target == "all" else f" in {POPULATIONS[of_means].split(' (')[0]}"
    lines = [f"The adjusted {arm_words.measure(study)}{among}, with its {percent(level)} interval:"]
    for arm, row in zip(analysis.arms, table.itertuples(), strict=True):
        lines.append(f"{arm_name(study, arm)}: {estimate_text(row, estimate_format(table))}")
    return "\n".join(lines)


def contrast_text(analysis: Analysis, scale: str, target: str) -> str:
    study, is_pair = analysis.study, len(analysis.arms) == 2
    first = arm_name(study, analysis.treated) if is_pair else "Each arm"
    arms = f"{first} {'minus' if scale == 'difference' else 'over'} "
    arms += arm_name(study, analysis.control)
    effect = f"the {'difference in' if scale == 'difference' else 'ratio of'} the "
    effect += arm_words.measure(study)
    event = ""
    words = outcome_of(study).words
    if study.is_binary and words.is_column:
        event = f" The event is {study.label(study.outcome_name)} = {study.outcome_range[1]:g}."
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
    return f"{text} {printable(words.caveat)}".rstrip()


def data_text(analysis: Analysis) -> str:
    study, sizes = analysis.study, rows_by_arm(analysis)
    n, (adjusted, left_out) = study.counted.sum(), adjusted_for(analysis)
    if len(sizes) == 2:
        parts = [f"{sizes[1]:,} treated", f"{sizes[0]:,} control"]
    else:
        names = short_arm_names(analysis)
        parts = [f"{size:,} in {name}" for size, name in zip(sizes, names, strict=True)]
    if sizes.sum() < n:
        parts.append(f"{n - sizes.sum():,} in other arms, who still count in the population")
    sentences = [f"{phrases.size(study)}: {joined(parts)}."]
    but = f", but not for {joined(map(study.label, left_out), 5)}" if left_out else ""
    sentences.append(f"Adjusted for {count(len(adjusted), 'covariate')}{but}.")
    return " ".join(sentences + site_sentences(analysis))


def site_sentences(analysis: Analysis) -> list[str]:
    study, sentences = analysis.study, []
    if sites := analysis.record["fixed_effects"]:
        sentences.append(f"Fixed effects for {joined(map(study.label, sites))}.")
        if study.sites is not None and study.sites.is_proposed:
            sentences.append("These sites were proposed from the covariates, and not declared.")
        if study.sites is not None and study.sites.assigned_units is not None:
            sentences.append("The sites are small, so each counts as a cluster.")
    return sentences


def follow_up_text(analysis: Analysis) -> str:
    study, table = analysis.study, observation_table(analysis)
    outcome, lines = outcome_of(study), []
    if table is None or (loss := outcome.loss()) is None:
        return ""
    for arm, (_, row) in zip(analysis.arms, table.iterrows(), strict=True):
        lowest = f"smallest chance of {loss.staying} {probability(row['lowest'])}"
        lines.append(f"{arm_name(study, arm)}: {outcome.told(row)}; {lowest}.")
    return "\n".join(lines)


def overlap_text(analysis: Analysis, target: str) -> str:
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
    balance = labelled(study, balance_table(analysis, target))["after"].abs()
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


def assumes_text(analysis: Analysis) -> str:
    text = "That treatment was assigned at random, with the probability that was given."
    if analysis.study.known_propensity is None:
        text = (
            "That treatment was randomised, or else that the covariates hold every common cause of "
            "treatment and outcome (exchangeability). The data cannot check this."
        )
    if loss := assumed_loss(analysis):
        text += f" And that, {loss.meaning} ({loss.assumption})."
    return text
