"""What is told of a dose, beside its slope or a shift: the response curve, and the weights."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from catehal.designs.dose import DoseDesign, Shift, as_doses
from catehal.diagnostics.dose import correlation_table, weights_table
from catehal.diagnostics.weighting import BALANCED, least_balanced
from catehal.effects.dose_response import dose_response, dose_support, usual_doses
from catehal.pseudo_outcome.dose import MUCH_UNREACHED
from catehal.report.account import Account
from catehal.report.baseline import baseline
from catehal.report.blocks import Block, Picture, Section
from catehal.report.cautions import OVERLAP
from catehal.report.finding import Finding
from catehal.results.naming import labelled
from catehal.results.tables import (
    Columns,
    decimals,
    estimate_format,
    interval_text,
    plain_table,
    table_of,
    whole,
)
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import Notice, count
from catehal.runtime.wording import percent, significant

_SHOWN = 9  # doses in the table of overlap
_BALANCE_ROWS = 10


@dataclass(frozen=True)
class DoseAccount(Account):
    check_notices: ClassVar[tuple[str, ...]] = ("dose_determined", "dose_overlap", "shift_overlap")

    @cached_property
    def design(self) -> DoseDesign:
        return as_doses(self.analysis.design)

    def lead(self) -> dict[str, str]:
        return {"Contrast": f"The {self.estimand()}. {self.design.meaning}"}

    def data(self) -> str:
        study = self.design.rows
        (low, high), heap = map(significant, study.dose_range), ""
        if study.heap is not None:
            share = np.average(~study.is_off_heap, weights=study.weights)
            heap = f", and {share:.0%} have {significant(study.heap)}"
        return " ".join([super().data(), f"Doses run from {low} to {high}{heap}.", *self._sites()])

    def methods(self) -> list[str]:
        return super().methods() + self._sites()

    def _sites(self) -> list[str]:
        return [
            f"Doses were compared within {self.design.rows.label(name)}, by adjusting for each "
            "one's means of the dose and the covariates."
            for name in self.analysis.record.get("sites", ())
        ]

    def heading_of(self, notice: Notice) -> str:
        return OVERLAP if notice.kind in self.check_notices else super().heading_of(notice)

    def lacks_overlap(self, target: str) -> bool:
        return any(notice.kind in self.check_notices for notice in self.analysis.notices)

    def findings(self) -> Iterator[Finding]:
        table = dose_response(self.analysis, None, None, self.level, simultaneous=True)
        note = (
            f"The mean of {self.words.outcome} had everyone received each dose. The "
            f"{percent(self.level)} limits hold at all these doses together. The data are thin "
            "where few rows have a dose nearby, or some kinds of people hardly ever do."
        )
        named = _by_dose(table.drop(columns="extrapolated"))
        yield Finding(
            name="dose_response",
            title="Dose response",
            sentence=self._curve_sentence(table),
            table=table,
            shown=replace(plain_table(named, self.level), title="Dose response", note=note),
            figure=Picture("dose_response", partial(self._draw, table), "Dose response"),
        )

    def _draw(self, table: pd.DataFrame, ax: Any) -> Any:
        from catehal.report.figures.dose import draw_dose_response  # it loads matplotlib

        return draw_dose_response(ax, self.analysis, table, None, self.level, simultaneous=True)

    def _curve_sentence(self, table: pd.DataFrame) -> str:
        study, thin = self.design.rows, table["thin_data"]
        ends = np.quantile(study.A[study.counted], [0.1, 0.9], method="nearest")
        low, high = ends if ends[0] < ends[1] else table.index[[0, -1]]
        change = dose_response(self.analysis, [high], low, self.level, simultaneous=False)
        show, row = estimate_format(change), next(change.itertuples())
        text = (
            f"Had everyone's {self.words.treatment} been {significant(high)} and not "
            f"{significant(low)}, the mean of {self.words.outcome} would differ by "
            f"{show(row.estimate)} ({percent(self.level)} confidence interval "
            f"{interval_text(row, show)})."
        )
        if row.thin_data:
            text += " The data are thin at one of those doses, so this leans on the outcome model."
        if thin.any():
            text += (
                f" The curve is flagged for thin data at {thin.sum()} of {len(thin)} doses; a "
                "small shift needs less overlap."
            )
        return text

    def sections(self) -> Iterator[Section]:
        yield Section("participants", "Participants", self._baseline())

    def _baseline(self) -> Iterator[Block]:
        """The covariates in thirds of the dose, as nearly as its ties allow."""
        study = self.design.rows
        cuts = np.quantile(study.A[study.counted], [1 / 3, 2 / 3], method="lower")
        third = np.searchsorted(cuts, study.A)
        groups = [(third == k) & study.counted for k in np.unique(third[study.counted])]
        ends = [dict.fromkeys([study.A[rows].min(), study.A[rows].max()]) for rows in groups]
        names = _dose_names([dose for pair in ends for dose in pair])
        headings = [" to ".join(names[dose] for dose in pair) for pair in ends]
        yield baseline(study, dict(zip(headings, groups, strict=True)), by="dose")

    def checks(self) -> Iterator[Finding]:
        yield from (self._overlap(), self._weights(), self._balance())

    def _overlap(self) -> Finding:
        design, weights = self.design, weights_table(self.design)
        table = dose_support(design.scores, _evenly(usual_doses(design.rows)))
        sentence = (
            f"The covariates explain {design.explained:.0%} of the dose's variance. Weighted for "
            f"the curve, the rows are worth {whole(weights['effective_n'].iloc[0])}."
        )
        if isinstance(design, Shift):
            sentence += (
                f" Weighted for the shift, they are worth {whole(weights['effective_n'].iloc[1])}."
            )
        columns: Columns = {
            "n": ("Rows nearby", whole),
            "effective_n": ("Effective", whole),
            "unreached": ("Unreached", "{:.1%}".format),
        }
        note = (
            "Unreached is the share of people whose like hardly ever receive the dose, so that the "
            f"outcome model speaks for them. Past {MUCH_UNREACHED:.0%}, the curve is flagged."
        )
        shown = table_of(_by_dose(table), "Dose", columns, "Overlap (positivity)", note)
        return Finding(name="overlap", title=OVERLAP, sentence=sentence, table=table, shown=shown)

    def _weights(self) -> Finding:
        table = weights_table(self.design)
        columns: Columns = {
            "n": ("Rows", whole),
            "effective_n": ("Effective", whole),
            "largest": ("Largest weight", decimals(1)),
        }
        note = "The effective sample size does not allow for clusters. The slope needs no weights."
        shown = table_of(table, "Weights for the", columns, "Weights", note)
        return Finding(name="weights", title="Weights", table=table, shown=shown)

    def _balance(self) -> Finding:
        table = correlation_table(self.design.scores)
        n_beyond = int((table["after"].abs() > BALANCED).sum())
        columns = {name: (name.capitalize(), decimals(2)) for name in ("before", "after")}
        note = (
            "Each covariate's correlation with the dose, before and after weighting for the curve. "
            f"Beyond the customary limit of {BALANCED} after it: {n_beyond:,} of {len(table):,}."
        )
        if len(table) > _BALANCE_ROWS:
            note += f" The {_BALANCE_ROWS} least balanced are listed."
        worst = labelled(self.design.rows, least_balanced(table, _BALANCE_ROWS))
        before, after = table.abs().max().fillna(0)
        sentence = (
            f"A covariate's largest correlation with the dose is {before:.2f} before weighting, "
            f"and {after:.2f} after."
        )
        if n_beyond:
            sentence += (
                f" The outcome model must adjust for {count(n_beyond, 'term')} beyond {BALANCED}."
            )
        shown = table_of(worst, "Covariate", columns, "Balance", note)
        return Finding(name="balance", title="Balance", sentence=sentence, table=table, shown=shown)


def _evenly(doses: Floats) -> Floats:
    return doses[np.unique(np.linspace(0, len(doses) - 1, _SHOWN).round().astype(np.int64))]


def _dose_names(doses: Collection[float]) -> dict[float, str]:
    """Each dose in as many digits as tell it from the others."""
    for digits in range(3, 18):
        names = {
            d: np.format_float_positional(d, digits, fractional=False, trim="-") for d in doses
        }
        if len(set(names.values())) == len(names):
            break
    return names


def _by_dose(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(index=_dose_names(table.index)).rename_axis("dose")
