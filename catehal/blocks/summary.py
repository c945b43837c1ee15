"""The findings of a fit in blocks, all from every row."""

from dataclasses import replace

import numpy as np

from catehal.blocks.averages import Average
from catehal.blocks.groupings import by_column
from catehal.blocks.model import PooledModel
from catehal.effects.means import equality_p_value
from catehal.report.summary import Summary
from catehal.report.wording import p_clause, percent, printable, probability, rounded
from catehal.runtime.notices import count, listed

_EVIDENCE = 0.05
_POPULATIONS = {
    "all": "everyone (ATE)",
    "treated": "the treated (ATT)",
    "control": "the controls",
    "overlap": "the overlap population",
}


def summarise(model: PooledModel, level: float, scale: str, target: str) -> Summary:
    findings = {
        "Contrast": _contrast(model, scale, target),
        "Average effect": _average(model, level, scale, target),
        "Does it vary?": _variation(model),
        "Data": _data(model),
        "Blocks": (
            f"The rows were dealt at random into {len(model.digests):,} blocks, which were fitted "
            "apart and pooled. Everything here uses all the rows."
        ),
        "Overlap": _overlap(model),
        "Assumes": _assumes(model),
    }
    notices = tuple(map(printable, model.outline.notices))
    return Summary({heading: printable(text) for heading, text in findings.items()}, notices)


def _contrast(model: PooledModel, scale: str, target: str) -> str:
    study, (control, *others) = model.outline.study, model.outline.labels
    measure = f"the mean of {study.outcome_name}"
    if (follow_up := study.follow_up) is not None:
        kind = "the probability of surviving past"
        if follow_up.measure == "rmst":
            kind = "the restricted mean survival time up to"
        measure = f"{kind} {study.outcome_name} = {follow_up.horizon:g}"
    return (
        f"{study.arms.name} = {listed(others, 20, quote=False)} against {study.arms.name} = "
        f"{control}: the {scale.replace('_', ' ')} for {measure}, in {_POPULATIONS[target]}."
    )


def _average(model: PooledModel, level: float, scale: str, target: str) -> str:
    table, sentences = model.ate(target, level, scale, simultaneous=False), []
    for arm, row in zip(model.outline.labels[1:], table.itertuples(), strict=True):
        if np.isnan(row.std_error):
            text = "It cannot be estimated on this scale."
        else:
            error = row.std_error * (1 if scale == "difference" else row.estimate)
            estimate, lower, upper = (
                rounded(v, error) for v in (row.estimate, row.lower, row.upper)
            )
            text = f"{estimate} ({percent(level)} confidence interval {lower} to {upper})."
        sentences.append(text if len(table) == 1 else f"{arm}: {text}")
    return " ".join(sentences)


def _variation(model: PooledModel) -> str:
    """Each modifier's test of interaction across its groups, with Bonferroni's adjustment."""
    outline, p_values = model.outline, {}
    for position, name in zip(outline.positions, outline.modifiers.encoder.names, strict=True):
        pooled = model.averages(Average(outline.arms, grouping=by_column(outline.study, position)))
        for k, pair in enumerate(outline.pairs()):
            means = pooled.series(k, pooled.means.at_least(pooled.floor))
            has_both = pooled.rows[:, pair.arms].all(axis=1)
            means = replace(means, allowance=np.where(has_both, means.allowance, np.nan))
            if not np.isnan(p_value := equality_p_value(means)):
                p_values[name, k] = p_value
    if not p_values:
        return "No modifier has groups to compare."
    adjusted = {key: min(p_value * len(p_values), 1.0) for key, p_value in p_values.items()}
    test = (
        "comparing the difference across each modifier's levels or quartiles, adjusted "
        f"{p_clause(min(adjusted.values()))}"
    )
    if names := dict.fromkeys(name for (name, _), p in adjusted.items() if p < _EVIDENCE):
        return f"There is evidence that it does, with {listed(names, quote=False)} ({test})."
    return (
        f"No clear evidence that it does ({test}). That does not show that the effect is the same "
        "for all: the test can miss real variation."
    )


def _data(model: PooledModel) -> str:
    outline, sizes = model.outline, np.sum([digest.sizes for digest in model.digests], axis=0)
    study = outline.study
    text = count(sizes.sum(), "weighted row" if np.ptp(study.weights[study.counted]) else "row")
    if study.clusters is not None:
        text += f" in {count(sum(digest.n_clusters for digest in model.digests), 'cluster')}"
    arms = zip(sizes, study.arms.labels, strict=True)
    text += f": {', '.join(f'{n:,} with {study.arms.name} = {label}' for n, label in arms)}."
    if n_uncounted := model.n - sizes.sum():
        text += f" Not counted: {count(n_uncounted, 'row')} of zero weight."
    modifiers = listed(outline.modifiers.encoder.names, most=5, quote=False)
    covariates = count(len(study.covariates.values), "covariate")
    return f"{text} Adjusted for {covariates}. Effect modifiers: {modifiers}."


def _overlap(model: PooledModel) -> str:
    study = model.outline.study
    arms = [1] if study.n_arms == 2 else list(model.outline.arms)
    ranges = np.array([digest.propensity_range[:, arms] for digest in model.digests])
    n_truncated = sum(digest.n_truncated for digest in model.digests)
    return (
        f"The {'estimated' if study.known_propensity is None else 'known'} propensity score runs "
        f"from {probability(ranges.min())} to {probability(ranges.max())}; it was truncated in "
        f"{count(n_truncated, 'row')}."
    )


def _assumes(model: PooledModel) -> str:
    study = model.outline.study
    text = "That treatment was assigned at random, with the probability that was given."
    if study.known_propensity is None:
        text = (
            "That treatment was randomised, or else that the covariates hold every common cause "
            "of treatment and outcome. The data cannot check this."
        )
    if study.follow_up is not None:
        return f"{text} Also, that censoring depends only on the arm and the covariates."
    return text if study.is_complete else f"{text} Also, that outcomes are missing at random."
