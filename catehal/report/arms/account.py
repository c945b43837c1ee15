"""What a comparison of arms adds to the summary, the diagnostics and the page."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arm_words import mean_name
from catehal.diagnostics.participants import group_counts
from catehal.diagnostics.positivity import lacks_overlap
from catehal.effects.grouping import Grouping
from catehal.outcomes.kinds import outcome_of
from catehal.pseudo_outcome.truncation import MATERIAL_SHARE, POOR_OVERLAP
from catehal.report.account import Account
from catehal.report.arms import methods, summary
from catehal.report.arms.checks import assumptions
from catehal.report.arms.weighting import arm_checks, participants
from catehal.report.blocks import Section
from catehal.report.cautions import DATA, OVERLAP, SITES_LEFT_OUT
from catehal.report.finding import Finding
from catehal.results.naming import short_arm_names
from catehal.runtime.notices import Notice
from catehal.runtime.wording import capital


class ArmsAccount(Account):
    check_notices = (POOR_OVERLAP, SITES_LEFT_OUT, "tiny_chances")

    def checks(self) -> Iterator[Finding]:
        return arm_checks(self.analysis, self.target)

    def sections(self) -> Iterator[Section]:
        from catehal.report.arms import average, decisions  # they load matplotlib

        analysis = self.analysis
        yield Section("participants", "Participants", participants(analysis))
        blocks = average.average(analysis, self.level, self.scale, self.target)
        yield Section("average", "Average effect", blocks)
        yield decisions.confounding_section(self)
        yield decisions.decisions_section(self)

    def lead(self) -> dict[str, str]:
        analysis, means = self.analysis, f"{capital(mean_name(self.analysis.study))} by arm"
        return {
            means: summary.means_text(analysis, self.level, self.target),
            "Contrast": summary.contrast_text(analysis, self.scale, self.target),
        }

    def data(self) -> str:
        return summary.data_text(self.analysis)

    def assumes(self) -> str:
        return summary.assumes_text(self.analysis)

    def assumptions(self) -> Mapping[str, str]:
        return assumptions(self.analysis)

    def methods(self) -> list[str]:
        estimand = methods.estimand_sentences(self.analysis, self.scale, self.target)
        return estimand + methods.nuisance_sentences(self.analysis)

    def settings(self) -> dict[str, Any]:
        return outcome_of(self.analysis.study).settings

    def lacks_overlap(self, target: str) -> bool:
        return lacks_overlap(self.analysis, target)

    def heading_of(self, notice: Notice) -> str:
        """A warning that is not known to be milder undermines the headline."""
        if notice.kind == POOR_OVERLAP and not self.lacks_overlap(self.target):
            return OVERLAP
        if notice.kind == SITES_LEFT_OUT and self.analysis.rows.counted.mean() > 1 - MATERIAL_SHARE:
            return DATA
        return super().heading_of(notice)

    def group_counts(
        self, pair: Analysis, grouping: Grouping
    ) -> tuple[pd.DataFrame, dict[str, list[str]]]:
        counts, cells = group_counts(pair, grouping), {}
        column, unit = ("observed", "observed") if "observed_control" in counts else ("n", "rows")
        for role, name in zip(("treated", "control"), short_arm_names(pair)[::-1], strict=True):
            sizes = counts[f"{column}_{role}"]
            if (events := counts.get(f"events_{role}")) is None:
                cells[f"{name}, {unit}"] = [f"{size:,}" for size in sizes]
            else:
                both = zip(events, sizes, strict=True)
                cells[f"{name}, events/{unit}"] = [f"{k:,}/{size:,}" for k, size in both]
        return counts, cells

    def row_details(self, pair: Analysis) -> dict[str, Any]:
        study = pair.study
        return {
            "arm": np.select(
                [arm == study.A for arm in pair.arms], ["control", "treated"], "other"
            ),
            "outcome": study.Y,
            "propensity": pair.scores.propensity[..., pair.treated].mean(axis=0),
        }
