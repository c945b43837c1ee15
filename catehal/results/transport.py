"""A study's effects in another population, as the user sees them."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arms import as_arms
from catehal.designs.transport import transported
from catehal.diagnostics.transport import effective_size, transport_balance, transport_notices
from catehal.effects.average import arm_means, average_effect
from catehal.effects.grouping import given_groups, read_groups
from catehal.effects.groups import group_table
from catehal.inputs import options
from catehal.inputs.target import read_target
from catehal.pseudo_outcome.scales import Scale
from catehal.runtime.notices import listed, warn
from catehal.runtime.parallel import one_thread
from catehal.runtime.wording import joined

_WIDTH = 88


class Transport:
    """A study's effects in the population that another sample describes, the target.

    They assume that the covariates which both samples have hold every effect modifier in which the
    two populations differ. The limits allow for the sampling of both.

    Attributes
    ----------
    effective_size : float
        What the study's rows are worth once they are weighted to resemble the target.
    balance : pandas.DataFrame
        Each shared covariate's mean in the `study`, once `weighted`, and in the `target`; and the
        standardised difference from the target `before` and `after` weighting.
    """

    def __init__(self, analysis: Analysis, new: Any, sample_weight: Any) -> None:
        target = read_target(analysis.rows, new, sample_weight)
        with one_thread():
            design = transported(as_arms(analysis.design), analysis.arms, target, analysis.seed)
        self._design, self._analysis = design, analysis.with_design(design)
        self.effective_size, self.balance = effective_size(design), transport_balance(design)
        self._notices = transport_notices(design, self.balance)
        for notice in self._notices:
            warn(notice)

    def _checked(self, level: float, scale: str = "difference") -> Analysis:
        options.check_level(level)
        self._analysis.design.check_question(scale, "all")
        return self._analysis

    def ate(
        self, *, level: float = 0.95, scale: Scale = "difference", simultaneous: bool = False
    ) -> pd.DataFrame:
        """The average effect in the target. The options are those of `CATEEstimator.ate`."""
        options.check_flag("simultaneous", simultaneous)
        return average_effect(self._checked(level, scale), "all", level, scale, simultaneous)

    def arm_means(self, *, level: float = 0.95) -> pd.DataFrame:
        """The target's mean outcome had everyone been given each arm.

        This assumes more than the effect does: that the shared covariates also hold every
        predictor of the outcome in which the populations differ.
        """
        return arm_means(self._checked(level), level)

    def group_effects(
        self,
        by: str | int,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        scale: Scale = "difference",
    ) -> pd.DataFrame:
        """The average effect in the target's subgroups, by a covariate that both samples have.

        `n` counts the target's rows. A number is cut at the quartiles of both samples together.
        """
        options.check_flag("simultaneous", simultaneous)
        analysis = self._checked(level, scale)
        if not np.isscalar(by) and np.size(by) != 1:
            raise TypeError(
                "by must name one covariate that both samples have. For another subgroup, "
                "transport to its rows alone."
            )
        grouping = read_groups(analysis.rows, by)
        codes = grouping.codes(analysis.rows)
        sizes = np.bincount(codes[analysis.study.n :], minlength=len(grouping))
        # A group that the target lacks has no effect there, and its rows must count for no other.
        is_wanted = sizes[codes] > 0
        analysis = analysis.with_design(self._design.restricted(is_wanted))
        present = given_groups(
            np.where(is_wanted, np.cumsum(sizes > 0)[codes] - 1, 0), grouping.labels[sizes > 0]
        )
        table = group_table(analysis, present, level, simultaneous, scale)
        return table.assign(n=np.tile(sizes[sizes > 0], len(analysis.arms) - 1))

    def __repr__(self) -> str:
        return self._text(0.95, "difference")

    def _text(self, level: float, scale: Scale) -> str:
        study, stacked = self._analysis.study, self._analysis.rows
        shared, words = stacked.covariates.encoder.names, self._analysis.words(scale)
        about = (
            f"The effect of {words.treatment} on {words.outcome}, transported from "
            f"{study.counted.sum():,} rows to a target of {stacked.n - study.n:,} by "
            f"{joined(map(study.label, shared), 12)}. Once weighted, the study's rows are worth "
            f"{self.effective_size:,.1f}. It assumes that nothing else modifies the effect and "
            "differs between the two populations"
        )
        names = study.covariates.encoder.names
        lacking = [study.label(name) for name in names if name not in shared]
        about += f"; the target lacks {listed(lacking, quote=False)}." if lacking else "."
        paragraphs = [about, *(f"Caution. {notice}" for notice in self._notices)]
        text = [textwrap.fill(paragraph, _WIDTH) for paragraph in paragraphs]
        table = self.ate(level=level, scale=scale).to_string(float_format="{:.4g}".format)
        heading = f"The average effect ({words.effect}), with {100 * level:g}% limits:"
        return "\n\n".join([*text, f"{heading}\n{table}"])
