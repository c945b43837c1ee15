"""The summary of a fit in blocks. It uses every row, but only through what the fit remembered."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from catehal.effects.average import averages
from catehal.effects.grouping import MAX_GROUPS
from catehal.effects.groups import groups_by
from catehal.effects.means import equality_p_value
from catehal.report.arms.account import ArmsAccount
from catehal.report.cautions import HEADINGS, OVERLAP
from catehal.report.finding import Finding
from catehal.report.findings import EVIDENCE
from catehal.runtime.notices import Notice, count, listed
from catehal.runtime.wording import p_clause, probability


class BlocksAccount(ArmsAccount):
    @property
    def _census(self) -> dict[str, Any]:
        return self.analysis.record["blocks"]

    def variation(self) -> str:
        """Each modifier's test of interaction across its groups, with Bonferroni's adjustment."""
        analysis, p_values = self.analysis, {}
        for j, column in zip(analysis.positions, analysis.modifiers.encoder.columns, strict=True):
            if len(column.levels) + column.has_gaps > MAX_GROUPS:
                continue
            means = averages(analysis, grouping=groups_by(analysis, j)).means
            by_pair = np.arange(len(means.estimate)).reshape(len(analysis.arms) - 1, -1)
            for k, chosen in enumerate(by_pair):
                if not np.isnan(p_value := equality_p_value(means.take(chosen))):
                    p_values[analysis.rows.label(column.name), k] = p_value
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
            f"No clear evidence that it does ({test}). That does not show that the effect is the "
            "same for all: the test can miss real variation."
        )

    def data(self) -> str:
        study, census = self.analysis.study, self._census
        sizes, is_weighted = census["rows_by_arm"], census["least_weight"] < census["most_weight"]
        text = count(sum(sizes), "weighted row" if is_weighted else "row")
        if census["clusters"]:
            text += f" in {count(census['clusters'], 'cluster')}"
        arms, name = zip(sizes, study.arms.labels, strict=True), study.label(study.arms.name)
        text += f": {', '.join(f'{n:,} with {name} = {label}' for n, label in arms)}."
        if n_uncounted := census["rows"] - sum(sizes):
            text += f" Not counted: {count(n_uncounted, 'row')} of zero weight."
        return f"{text} Adjusted for {count(len(study.covariates.values), 'covariate')}."

    def checks(self) -> Iterator[Finding]:
        study, census = self.analysis.study, self._census
        yield Finding(
            name="blocks",
            title="Blocks",
            sentence=f"The rows were dealt at random into {census['number']:,} blocks, each with "
            "its own nuisance models. Everything here uses all the rows.",
        )
        arms = [1] if study.n_arms == 2 else self.analysis.arms
        low = probability(min(census["least_propensity"][arm] for arm in arms))
        high = probability(max(census["most_propensity"][arm] for arm in arms))
        source = "estimated" if study.known_propensity is None else "known"
        yield Finding(
            name="overlap",
            title=OVERLAP,
            sentence=f"The {source} propensity score runs from {low} to {high}; it was truncated "
            f"in {count(census['truncated'], 'row')}.",
        )

    def heading_of(self, notice: Notice) -> str:
        return HEADINGS[notice.about]
