"""What an instrument adds to the summary, the diagnostics and the page."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from catehal.analysis import Analysis
from catehal.effects.average import average_effect
from catehal.effects.compliers import complier_means
from catehal.outcomes.kinds import outcome_of
from catehal.report.account import Account
from catehal.report.arms.adjustment import assumed_loss
from catehal.report.arms.methods import loss_sentences
from catehal.report.arms.summary import site_sentences
from catehal.report.arms.weighting import arm_checks, participants
from catehal.report.blocks import Section
from catehal.report.finding import Finding
from catehal.results.naming import labelled
from catehal.results.tables import estimate_format, estimate_text, plain_table
from catehal.runtime.wording import capital, joined, significant


class InstrumentAccount(Account):
    check_notices = ("instrument_overlap", "weak_instrument", "defiers", "reversed_instrument")

    def data(self) -> str:
        return " ".join([super().data(), *site_sentences(self.analysis.parts[0])])

    def assumptions(self) -> Mapping[str, str]:
        if (loss := assumed_loss(self.analysis.parts[0])) is None:
            return super().assumptions()
        return {**super().assumptions(), capital(loss.assumption): f"{capital(loss.meaning)}."}

    def methods(self) -> list[str]:
        on_outcome = self.analysis.parts[0]
        return [*super().methods(), *loss_sentences(on_outcome), *site_sentences(on_outcome)]

    def settings(self) -> dict[str, Any]:
        return outcome_of(self.analysis.parts[0].study).settings

    def findings(self) -> Iterator[Finding]:
        on_outcome, on_uptake = (average_effect(p, level=self.level) for p in self.analysis.parts)
        study, first_stage = self.analysis.parts[0].study, on_uptake.iloc[0]
        instrument = f"{study.label(study.arms.name)} = {study.arms.labels[1]}"
        yield Finding(
            name="intention_to_treat",
            title="As assigned",
            sentence=f"The intention-to-treat effect of {instrument} is {_text(on_outcome)}.",
            table=on_outcome,
        )
        strength = (first_stage["estimate"] / first_stage["std_error"]) ** 2
        yield Finding(
            name="first_stage",
            title="First stage",
            sentence=(
                f"{instrument} changes the share who take the treatment by {_text(on_uptake)}, "
                f"which is the share of compliers (F = {significant(strength, 3)})."
            ),
            table=on_uptake,
        )
        compliers = complier_means(self.analysis, self.level)
        shown = plain_table(labelled(self.analysis.rows, compliers), self.level)
        note = "Each covariate's mean among the compliers, and among everyone."
        yield Finding(
            name="compliers",
            title="Compliers",
            sentence=_who_complies(self.analysis, compliers),
            table=compliers,
            shown=replace(shown, title="Compliers", note=note),
        )

    def checks(self) -> Iterator[Finding]:
        study = self.analysis.parts[0].study
        whose = f'Here "treated" means {study.label(study.arms.name)} = {study.arms.labels[1]}.'
        for check in arm_checks(self.analysis.parts[0]):
            is_unclear = "treated" in check.sentence
            yield replace(check, sentence=f"{check.sentence} {whose}") if is_unclear else check

    def sections(self) -> Iterator[Section]:
        yield Section("participants", "Participants", participants(self.analysis.parts[0]))


def _text(table: pd.DataFrame) -> str:
    return estimate_text(table.iloc[0], estimate_format(table))


def _who_complies(analysis: Analysis, table: pd.DataFrame) -> str:
    """The covariates in which they differ most plainly from everyone."""
    differs = table[(table["lower"] > table["everyone"]) | (table["upper"] < table["everyone"])]
    if differs.empty:
        return "No covariate's mean among them differs plainly from everyone's."
    distance = ((differs["estimate"] - differs["everyone"]) / differs["std_error"]).abs()
    rows = differs.iloc[(-distance.to_numpy()).argsort()[:3]]
    parts = (
        f"{name} ({significant(row['estimate'], 3)} against {significant(row['everyone'], 3)})"
        for name, row in labelled(analysis.rows, rows).iterrows()
    )
    return f"They differ from everyone most plainly in the mean of {joined(parts)}."
