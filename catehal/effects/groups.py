"""Average effects within groups, and a test that they are equal."""

from dataclasses import replace
from operator import attrgetter

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.designs.arms import TreatmentArms
from catehal.designs.dose import DoseDesign
from catehal.effects.average import averages, warn_of_unbounded
from catehal.effects.grouping import Grouping, merged, read_groups
from catehal.effects.means import Grouped, equality_p_value, means
from catehal.effects.p_values import wald_p_value
from catehal.pseudo_outcome.misfit import misfits
from catehal.pseudo_outcome.moment import Ratio
from catehal.runtime.arrays import Ints
from catehal.runtime.notices import Notice, listed, warn
from catehal.runtime.tally import OneBlock

FEWEST = 5  # rows on one side of the comparison, in a group
# A large study shows up any small misfit of a model, so one must also be material.
_MATERIAL = 0.1  # of an arm's expected share, or of the dose's spread given the covariates
_EVIDENT = 1e-6  # a p-value


def groups_by(analysis: Analysis, position: int) -> Grouping:
    """One covariate's groups. They are remembered, and so are their effects."""
    name = analysis.rows.covariates.encoder.names[position]
    rows = analysis.blocks.map(attrgetter("rows"))
    return analysis.remembered(
        ("groups", position),
        lambda: replace(read_groups(analysis.pilot, name, rows), key=(position,)),
    )


def group_table(
    analysis: Analysis,
    grouping: Grouping,
    level: float = 0.95,
    simultaneous: bool = False,
    scale: str = "difference",
    target: str = "all",
    screen: bool = False,
) -> pd.DataFrame:
    """`simultaneous` limits hold for all the groups and arms together.

    A handful of rows can agree by chance, and give a narrow interval and a tiny p-value. Such a
    group is warned of. With `screen`, for groups that the user did not ask for, it instead gets no
    estimate and is left out of the test of interaction.
    """
    effects = averages(analysis, target, grouping, scale)
    rows = np.array([support.rows.min(axis=1) for support in effects.supports])
    is_blank = (rows.ravel() < FEWEST) | np.isnan(effects.means.std_error)
    n_pairs = len(effects.supports)
    by_pair = np.arange(n_pairs * len(grouping)).reshape(n_pairs, -1)
    is_tested = ~(is_blank & screen)
    if analysis.design.parts:  # Wald's test means nothing where an instrument may move no one
        is_tested &= np.isfinite(effects.table(0.95)["upper"].to_numpy())
    p_equal = [equality_p_value(effects.means.take(k[is_tested[k]])) for k in by_pair]
    table = effects.table(
        level,
        simultaneous,
        n=np.tile(effects.sizes, n_pairs),
        p_equal=np.repeat(p_equal, len(grouping)),
    )
    if screen:
        table.loc[is_blank, ["estimate", "std_error", "lower", "upper", "p_value"]] = np.nan
    else:
        is_usable = ~np.isnan(effects.means.std_error[by_pair])
        _warn_of_small_groups(grouping.labels, (rows * is_usable).min(axis=0), analysis.rows.noun)
        warn_of_unbounded(table, scale)
        for notice in analysis.design.group_notices(grouping.codes(analysis.rows), grouping.labels):
            warn(notice)
    _warn_if_after_treatment(analysis, grouping)
    return table


def largest_groups(analysis: Analysis, grouping: Grouping, most: int, fewest: int = 0) -> Grouping:
    """Return at most `most` groups: the largest with `fewest` rows on each side, and one for the
    rest.
    """
    sizes = side_sizes(analysis, grouping.codes(analysis.rows), len(grouping))
    is_kept = sizes.min(axis=0) >= fewest
    if is_kept.sum() + (~is_kept).any() > most:
        is_kept[np.argsort(-sizes.sum(axis=0) * is_kept, kind="stable")[most - 1 :]] = False
    return merged(grouping, is_kept)


def side_sizes(analysis: Analysis, codes: Ints, n_groups: int) -> Ints:
    """The observed rows, (sides of every pair, groups). A row whose code is -1 is in no group."""
    if analysis.design.has_overlapping_groups:
        moments = analysis.design.group_moments(codes, n_groups)
        return np.array([[side.rows.sum() for side in moment.sides] for moment in moments]).T
    counted = analysis.rows.counted & (codes >= 0)
    sides = (side for pair in analysis.pairs() for side in pair.moment().sides)
    return np.array([np.bincount(codes[side.rows & counted], minlength=n_groups) for side in sides])


def _warn_if_after_treatment(analysis: Analysis, grouping: Grouping) -> None:
    rows, name = analysis.rows, str(grouping.labels.name)
    later = {*analysis.record.get("auxiliary", ()), *rows.later_columns}
    if name in later and name not in rows.covariates.encoder.names:
        warn(
            Notice(
                "grouped_after_treatment",
                "{name!r} was measured after treatment, which can move people between its groups. "
                "So the differences within them are not causal effects, even in a trial. Group by "
                "what was known before treatment.",
                about="variation",
                name=name,
            )
        )
    elif grouping.is_from_labels:
        for design in analysis.design.parts[:1] or [analysis.design]:
            if isinstance(design, TreatmentArms):
                _warn_if_unbalanced(design, grouping)
            elif isinstance(design, DoseDesign):
                _warn_if_by_dose(design, grouping)


def _warn_if_unbalanced(design: TreatmentArms, grouping: Grouping) -> None:
    """Warn if, given the covariates, a row's group tells of its arm, as a responder's does."""
    study = design.study
    for misfit in misfits(study, design.scores.truncation.untruncated, grouping.codes(study)):
        if abs(misfit.share - misfit.expected) > _MATERIAL * misfit.expected:
            warn(
                Notice(
                    "unbalanced_groups",
                    "The groups by {name!r} depend on the treatment: in the group {group}, "
                    "{share:.0%} are in the {arm}, where the propensity scores predict "
                    "{expected:.0%}. If they were formed after treatment, the differences within "
                    "them are not causal effects. If before, add what they were formed from to "
                    "the covariates, and refit.",
                    about="variation",
                    name=str(grouping.labels.name),
                    group=listed([grouping.labels[misfit.group]]),
                    share=misfit.share,
                    arm=study.arms.title(misfit.arm),
                    expected=misfit.expected,
                )
            )
            return


def _warn_if_by_dose(design: DoseDesign, grouping: Grouping) -> None:
    """Warn if, given the covariates, a row's group tells of its dose, as a band of doses does."""
    study, ones = design.rows, np.ones(design.rows.n)
    surplus = study.A - design.scores.expected_dose
    surplus /= np.sqrt(np.average(surplus**2, weights=study.weights))
    block = Grouped(
        [Ratio(surplus, ones, ones)], study.sampling, grouping.codes(study), len(grouping)
    )
    by_group = means(OneBlock(block))
    p_values = wald_p_value(by_group.estimate, by_group.std_error, by_group.dof)
    if (differs := (p_values < _EVIDENT) & (np.abs(by_group.estimate) > _MATERIAL)).any():
        warn(
            Notice(
                "groups_by_dose",
                "The groups by {name!r} depend on the dose: in the group {groups}, it is not what "
                "the covariates predict. If they were formed from the dose, or after it, their "
                "estimates are not causal effects: for the effect at each dose, read the "
                "dose-response curve. If before, add what they were formed from to the covariates.",
                about="variation",
                name=str(grouping.labels.name),
                groups=listed(grouping.labels[differs], most=3),
            )
        )


def _warn_of_small_groups(labels: pd.Index, fewest: Ints, noun: str) -> None:
    if (fewest == 0).any():
        warn(
            f"No interval can be given for the group {listed(labels[fewest == 0])}, which lacks an "
            "arm or lies within one cluster. Merge it with another group."
        )
    if (small := (fewest > 0) & (fewest < FEWEST)).any():
        warn(
            f"The group {listed(labels[small])} has fewer than {FEWEST} {noun}s in one arm, "
            "so its interval is unreliable. Merge it with another group."
        )
