"""Who the compliers are, and what the first stage says of an instrument's assumptions.

No one can be named a complier, but with M the score of the instrument's effect on uptake, the mean
of a covariate x among them is E[x M] / E[M]. Its limits are Fieller's, and use no outcome.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtr

from catehal.analysis import Analysis
from catehal.effects.average import averages
from catehal.effects.fieller import Fieller
from catehal.effects.means import Grouped, overall_means, supported_means
from catehal.hal.inference.confidence import interval_table
from catehal.pseudo_outcome.moment import Ratio
from catehal.runtime.notices import Notice, listed
from catehal.runtime.tally import OneBlock

WEAK = 10  # the first stage's F statistic
_FALSE_ALARMS = 0.01  # for all the subgroups together


def complier_means(analysis: Analysis, level: float) -> pd.DataFrame:
    """Return the compliers' mean of each number, where known, and their share in each level."""
    rows, uptake = analysis.rows, analysis.parts[1].moment()
    names, ratios, of_everyone = [], [], []
    for column, values in zip(rows.covariates.encoder.columns, rows.covariates.values, strict=True):
        is_known, terms = ~np.isnan(values), {}
        if column.kind in ("number", "boolean", "duration"):
            terms = {column.name: column.filled(values)}
        elif column.kind == "category":
            terms = {f"{column.name} = {name}": values == k for k, name in enumerate(column.levels)}
        for name, x in terms.items():
            M = uptake.numerator * is_known
            names.append(name)
            ratios.append(Ratio(x * M, M, uptake.multiplier * is_known))
            of_everyone.append(np.average(x, weights=rows.weights * is_known))
    index = pd.Index(names, name="covariate")
    if not ratios:
        return interval_table([], np.empty(0), level, np.inf, index, everyone=np.empty(0))
    means, one = overall_means(ratios, rows.sampling), np.ones(rows.n)
    parts = [replace(ratio, denominator=one) for ratio in ratios]
    parts += [Ratio(ratio.denominator, one, ratio.multiplier) for ratio in ratios]
    lower, upper = Fieller.of_parts(overall_means(parts, rows.sampling), True).limits(level)
    table = interval_table(means.estimate, means.std_error, level, means.dof, index)
    return table.assign(lower=lower, upper=upper, everyone=of_everyone)


def first_stage_notices(analysis: Analysis) -> list[Notice]:
    first_stage = analysis.parts[1]
    instrument, treatment = first_stage.study.arms.name, first_stage.study.outcome_name
    means = averages(first_stage).means
    share, strength = float(means.estimate[0]), float((means.estimate[0] / means.std_error[0]) ** 2)
    names = {"instrument": instrument, "treatment": treatment}
    notices = []
    if strength < WEAK:
        text = (
            "Weak instrument: {instrument!r} changes the share who take {treatment!r} by "
            "{share:.3f} (F = {strength:.1f}). The limits allow for that, and may be infinite; the "
            "estimate and its standard error alone say little. Report the intention-to-treat "
            "effect beside them."
        )
        notices.append(
            Notice("weak_instrument", text, "average", share=share, strength=strength, **names)
        )
    elif share < 0:
        text = (
            "The instrument {instrument!r} lowers the share who take {treatment!r}, by "
            "{share:.3f}. The compliers are then those whom it keeps from the treatment. If that "
            "is not what you expect, check how both are coded."
        )
        notices.append(Notice("reversed_instrument", text, "data", share=-share, **names))
    if against := _subgroups_against(first_stage, np.sign(share) or 1.0):
        text = (
            "Monotonicity is in doubt: {instrument!r} moves {treatment!r} the other way where "
            "{subgroups}. The ratio is then no average of anyone's effects. Check the coding "
            "there, or analyse those people apart."
        )
        subgroups = listed(against, most=3, quote=False)
        notices.append(Notice("defiers", text, "average", subgroups=subgroups, **names))
    if abs(effect := averages(analysis).means.estimate[0]) > analysis.design.effect_limit:
        text = (
            "The effect among compliers came out as {effect:.3g}, past the largest that is "
            "possible, and was set to that bound. Either the instrument is weak, or it affects "
            "the outcome other than through the treatment."
        )
        notices.append(Notice("impossible_effect", text, effect=float(effect)))
    return notices


def _subgroups_against(first_stage: Analysis, direction: float) -> list[str]:
    """The covariates' strata in which the first stage plainly runs against `direction`."""
    rows, moment, p_values = first_stage.rows, first_stage.moment(), {}
    moment = replace(moment, numerator=direction * moment.numerator)
    for strata, values in zip(first_stage.strata, rows.covariates.values, strict=True):
        block = Grouped([moment], rows.sampling, strata.locate(values), len(strata.starts) + 1)
        means, (support,) = supported_means(OneBlock(block))
        for k in np.flatnonzero((support.rows.min(axis=1) > 0) & (means.std_error > 0)):
            p_values[strata.name(int(k))] = stdtr(
                means.dof[k], means.estimate[k] / means.std_error[k]
            )
    significant = [name for name, p in p_values.items() if p < _FALSE_ALARMS / len(p_values)]
    return sorted(significant, key=p_values.__getitem__)
