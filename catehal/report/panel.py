"""What a panel adds to the summary, the diagnostics and the page."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.diagnostics.panel import balance_table, cohort_table, overlap_table
from catehal.effects import event_study as events
from catehal.effects.grouping import Grouping
from catehal.effects.groups import side_sizes
from catehal.inputs.panel import Panel
from catehal.report import phrases
from catehal.report.account import Account
from catehal.report.arms.weighting import balance_check
from catehal.report.baseline import baseline
from catehal.report.blocks import Block, Numbers, Section
from catehal.report.finding import Band, Finding
from catehal.results.tables import (
    Columns,
    effect_table,
    estimate_format,
    estimate_text,
    table_of,
    whole,
)
from catehal.runtime.notices import Notice, count
from catehal.runtime.wording import joined, p_clause

_TRENDS, _EVIDENCE = "Trends before", 0.05


def event_band(analysis: Analysis, level: float, simultaneous: bool) -> Band:
    """The event study as a figure."""
    table = events.event_study(analysis, level, simultaneous)
    y_label = f"Effect on {analysis.words().outcome}"
    return Band(
        table, "Periods since treatment began", y_label, level, simultaneous, False, divide=-0.5
    )


class PanelAccount(Account):
    check_notices = ("poor_overlap", "few_panel_clusters", "pretrend", "trend_not_learned")

    @property
    def panel(self) -> Panel:
        return events.as_panel(self.analysis).panel

    def findings(self) -> Iterator[Finding]:
        band = event_band(self.analysis, self.level, simultaneous=True)
        table, base = band.table, events.base_time(self.analysis)
        if len(table) > 2:
            estimates = table.drop(base).rename(columns={"n": "units"})
            yield Finding(
                name="event_study",
                title="Over time",
                sentence=_course(events.event_study(self.analysis, self.level, False).loc[0:]),
                table=table,
                shown=replace(
                    effect_table(estimates, "Period", self.level).with_column(
                        "Units", list(map(whole, estimates["units"]))
                    ),
                    title="Event study",
                    note=f"Treatment begins in period 0, and each change is measured from period "
                    f"{base}. The limits and p-values hold for all the periods together. Where the "
                    "number of treated units changes, so does the mix of cohorts.",
                ),
                figure=band,
            )
        yield Finding(name="pretrend", title=_TRENDS, sentence=self._trends_before())

    def _trends_before(self) -> str:
        if not events.has_pretrend(self.analysis):
            return "Parallel trends cannot be checked: that needs another period before treatment."
        test = events.pretrend_test(self.analysis)
        result = f"{count(len(test.estimates), 'earlier period')}, {p_clause(test.p_value)}"
        if test.p_value < _EVIDENCE:
            return f"There is evidence that they differed between the two sides ({result})."
        return (
            f"No clear evidence that they differed between the two sides ({result}). That does not "
            "show that they were parallel, or would have stayed so."
        )

    def heading_of(self, notice: Notice) -> str:
        return _TRENDS if notice.kind == "pretrend" else super().heading_of(notice)

    def checks(self) -> Iterator[Finding]:
        design = events.as_panel(self.analysis)
        overlap = overlap_table(design)
        columns: Columns = {"n": ("Units", whole), "effective_n": ("Effective", whole)}
        note = (
            "The effective number allows for the units' unequal weights in the average, but not "
            "for clusters. A unit that is treated late can be on both sides."
        )
        shown = table_of(overlap, "Side", columns, "The two sides", note)
        yield Finding(name="overlap", title="The two sides", table=overlap, shown=shown)
        if self.panel.covariates.encoder.features:
            yield balance_check(self.panel, balance_table(design), "treated")

    def sections(self) -> Iterator[Section]:
        yield Section("participants", "Units and cohorts", self._units())
        if len(self.panel.periods) > 2:
            yield Section("cohort_effects", "By cohort and period", self._cohort_effects())

    def _units(self) -> Iterator[Block]:
        panel, cohorts = self.panel, cohort_table(events.as_panel(self.analysis))
        columns: Columns = {
            "n_units": ("Units", whole),
            "n_treated_rows": ("Treated rows", whole),
            "n_comparison_units": ("Comparison units", whole),
        }
        note = "A cohort's weight in the average effect is that of its treated rows."
        named = cohorts.set_axis(self._period_names(cohorts.index))
        yield Numbers("cohorts", table_of(named, "Start", columns, "Cohorts", note), cohorts)
        if panel.covariates.encoder.features:
            is_treated = panel.averaged.sum(axis=1) > 0
            groups = {"Comparison only": ~is_treated, "Treated": is_treated}
            yield baseline(panel, {k: rows for k, rows in groups.items() if rows.any()}, by="side")

    def _period_names(self, periods: pd.Index) -> list[str]:
        return list(map(self.panel.period_name, self.panel.periods.get_indexer(periods)))

    def _cohort_effects(self) -> Iterator[Block]:
        frame = events.cohort_effects(self.analysis, self.level)
        names = [self._period_names(frame.index.get_level_values(k)) for k in (0, 1)]
        table = effect_table(frame.set_axis(names), "Start: period", self.level)
        note = "Periods before a cohort's start are placebos. Each interval holds for its own row."
        table = replace(table, title="Effects by cohort and period", note=note)
        yield Numbers("cohort_effects", table, frame, is_folded=True)

    def _size(self) -> str:
        panel = self.panel
        units = count(panel.n, "weighted unit" if panel.sampling.is_weighted else "unit")
        clusters = f" in {phrases.cluster_count(panel)}" if panel.has_groups else ""
        return (
            f"{count(panel.seen.sum(), 'row')} of {units}{clusters}, over {panel.n_periods:,} "
            f"periods from {panel.period_name(0)} to {panel.period_name(-1)}"
        )

    def data(self) -> str:
        panel, cohorts = self.panel, cohort_table(events.as_panel(self.analysis))
        adjusted = len(phrases.known_covariates(panel))
        return (
            f"{self._size()}. The average is over {count(panel.averaged.sum(), 'treated row')} of "
            f"{count(cohorts['n_units'].sum(), 'unit')} in {count(len(cohorts), 'cohort')}. "
            + (f"Adjusted for {count(adjusted, 'covariate')}." if adjusted else "No covariates.")
        )

    def methods(self) -> list[str]:
        panel, adjusted = self.panel, phrases.known_covariates(self.panel)
        sentences = [
            f"Using {self._size()}, we estimated the {self.estimand()}.",
            self.words.methods,
        ]
        if adjusted:
            names = joined(map(panel.label, adjusted))
            sentences += [
                f"We adjusted for {names}, as first recorded for each unit, with the doubly robust "
                "score of Sant'Anna and Zhao.",
                *phrases.covariate_sentences(panel, adjusted),
            ]
        if len(self.analysis.learners):
            sentences += phrases.learner_sentences(self.analysis, self.words.models)
        if not panel.seen.all():
            sentences.append("Each comparison used the units that were seen in both its periods.")
        if events.has_pretrend(self.analysis):
            sentences.append(
                "The event study has a simultaneous band, and the trends before treatment were "
                "tested by its largest t statistic in those periods."
            )
        return [
            *sentences,
            *(
                f"We assumed that {text}."
                for text in events.as_panel(self.analysis).assumed.values()
            ),
        ]

    def settings(self) -> dict[str, Any]:
        return {"comparison": self.panel.comparison, "anticipation": self.panel.anticipation}

    def group_counts(
        self, pair: Analysis, grouping: Grouping
    ) -> tuple[pd.DataFrame, dict[str, list[str]]]:
        codes = grouping.codes(self.panel)
        sizes = self.panel.group_sizes(codes, len(grouping))
        treated = side_sizes(pair, codes, len(grouping))[0]
        cells = {"Units": list(map(whole, sizes)), "Treated": list(map(whole, treated))}
        return pd.DataFrame({"n": sizes, "n_treated": treated}), cells

    def row_details(self, pair: Analysis) -> dict[str, Any]:
        names = [*map(self.panel.period_name, range(self.panel.n_periods)), "never"]
        return {"start": np.array(names)[self.panel.start]}


def _course(after: pd.DataFrame) -> str:
    """The first and the last effect of an event study's periods from the start on."""
    show, (first, last) = estimate_format(after), after.iloc[[0, -1]].itertuples()

    def told(row: Any) -> str:
        when = (
            f"{count(row.Index, 'period')} after it" if row.Index else "in the period of the start"
        )
        return f"{estimate_text(row, show)} {when}, in {count(row.n, 'unit')}"

    return f"The effect is {'; and '.join(dict.fromkeys(map(told, (first, last))))}."
