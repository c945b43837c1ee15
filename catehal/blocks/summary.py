"""The findings of a fit in blocks, all from every row."""

from dataclasses import replace

import numpy as np
import pandas as pd

from catehal.blocks.averages import Average
from catehal.blocks.groupings import by_column
from catehal.blocks.model import PooledModel
from catehal.designs import arm_words
from catehal.effects.means import equality_p_value
from catehal.report.arms.summary import assumes_text
from catehal.report.cautions import AVERAGE, DATA, HEADINGS, OVERLAP, VARIATION, with_cautions
from catehal.report.findings import EVIDENCE
from catehal.results import naming
from catehal.results.summary import Summary
from catehal.results.tables import estimate_format, interval_text
from catehal.runtime.notices import collected_notices, count, listed
from catehal.runtime.wording import capital, p_clause, percent, printable, probability


def summarise(
    model: PooledModel, level: float, scale: str, target: str, subgroups: object = None
) -> Summary:
    if subgroups is not None:
        raise ValueError("After a fit in blocks, ask group_effects for each named subgroup.")
    outline, study = model.outline, model.outline.study
    with collected_notices() as met:
        means, effects = model.arm_means(None, level), model.ate(target, level, scale, False)
    comparisons = [naming.comparison(pair) for pair in outline.pairs()]
    findings = {
        f"{capital(arm_words.mean_name(study))} by arm": (
            f"The adjusted {arm_words.measure(study)}, in the whole study population:\n"
            + _lines(means, naming.arm_names(outline), level, "difference")
        ),
        AVERAGE: (
            f"The {arm_words.effect_name(study, scale)}, in {arm_words.POPULATIONS[target]}:\n"
            + _lines(effects, comparisons, level, scale)
        ),
        VARIATION: printable(_variation(model)),
        DATA: printable(_data(model)),
        "Blocks": (
            f"The rows were dealt at random into {len(model.digests):,} blocks, which were fitted "
            "apart and pooled. Everything here uses all the rows."
        ),
        OVERLAP: _overlap(model),
        "Assumes": assumes_text(outline),
    }
    return with_cautions(findings, {n: HEADINGS[n.about] for n in outline.notices + met})


def _lines(table: pd.DataFrame, names: list[str], level: float, scale: str) -> str:
    show = estimate_format(table, scale)
    return "\n".join(
        f"{name}: {show(row.estimate)} ({percent(level)} confidence interval "
        f"{interval_text(row, show)})"
        for name, row in zip(names, table.itertuples(), strict=True)
    )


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
    if names := dict.fromkeys(name for (name, _), p in adjusted.items() if p < EVIDENCE):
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
