"""Each arm's adjusted curve of survival or of cumulative incidence, and their differences.

The risk by each time is an average like any other, with F*(t) for Y* (see `outcomes.incidence`).
Its scores are formed anew from the fitted hazards, which take far less room than they would.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import isotonic_regression

from catehal.analysis import Analysis
from catehal.designs.arms import as_arms
from catehal.designs.design import Design
from catehal.effects.arms import level_for_each, stack, under_arms
from catehal.effects.average import check_one_population, means_of_arms, within_range
from catehal.effects.means import Grouped, Means, means, of_everyone
from catehal.effects.p_values import adjusted_p_value, wald_p_value
from catehal.hal.inference.confidence import interval_table, simultaneous_level
from catehal.hal.inference.working_model import root_of
from catehal.inputs.study import Study
from catehal.outcomes.kinds import outcome_of
from catehal.outcomes.survival import Survival
from catehal.pseudo_outcome.moment import Ratio
from catehal.pseudo_outcome.populations import tilt
from catehal.pseudo_outcome.scores import aipw
from catehal.pseudo_outcome.support import (
    FEW_EVENTS,
    SupportTally,
    finish_support,
    tally_support,
    unreached_variance,
)
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import Notice, Option

CURVE_POINTS = 50


@dataclass(frozen=True)
class _Question:
    """Which risks are wanted: by which times, and in which population."""

    times: Floats
    target: str
    pair: tuple[int, ...]  # the arms that define the target


def survival_of(study: Study) -> Survival:
    """The study's outcome, for the questions that only a time to an event can answer."""
    if isinstance(outcome := outcome_of(study), Survival):
        return outcome
    raise ValueError(
        Notice(
            "no_curves",
            "The outcome {name!r} was not fitted as a time to an event, so it has no survival "
            "curves. Fit it with {horizon} and {event}.",
            name=study.outcome_name,
            horizon=Option("horizon"),
            event=Option("event"),
        )
    )


def has_curves(study: Study) -> bool:
    return isinstance(outcome_of(study), Survival)


def has_differences(analysis: Analysis) -> bool:
    """Whether the hazards were kept, which a model of format version 3 did not do."""
    return analysis.scores.timeline is not None


def survival_curves(
    analysis: Analysis, level: float = 0.95, simultaneous: bool = True, target: str = "all"
) -> pd.DataFrame:
    """Return, by arm and time, survival, or the cumulative incidence if the measure is of the
    event.
    """
    is_of_event = survival_of(analysis.study).follow_up.is_of_event
    analysis.design.check_question("difference", target)
    check_one_population(analysis, target)
    question = _Question(_times(analysis), target, analysis.arms)
    at_risk, events = life_counts(analysis, question.times)
    tables = []
    for arm in analysis.arms:
        risk, pointwise = _arm_risk(analysis, arm, question), level
        if simultaneous:
            pointwise = _band_level(risk, level ** (1 / len(analysis.arms)), analysis.seed)
        curve = risk if is_of_event else replace(risk, estimate=1 - risk.estimate)
        table = within_range(_table(curve, pointwise, question.times), 0, 1)
        tables.append(table.assign(at_risk=at_risk[arm], events=events[arm]))
    return under_arms(analysis.labels, tables)


def survival_difference(
    analysis: Analysis, level: float = 0.95, simultaneous: bool = True, target: str = "all"
) -> pd.DataFrame:
    """Return, by time, each arm's curve less the control's."""
    sign = 1 if survival_of(analysis.study).follow_up.is_of_event else -1
    times, each = _times(analysis), level_for_each(analysis, level, simultaneous)

    def of_pair(pair: Analysis) -> pd.DataFrame:
        risk = _risk_difference(pair, _Question(times, target, pair.arms))
        pointwise = _band_level(risk, each, analysis.seed) if simultaneous else level
        table = _table(replace(risk, estimate=sign * risk.estimate), pointwise, times)
        p_value = wald_p_value(risk.estimate, risk.std_error, risk.dof)
        return table.assign(p_value=adjusted_p_value(p_value, level, pointwise))

    return stack(analysis, of_pair)


def life_counts(analysis: Analysis, times: Floats) -> tuple[Ints, Ints]:
    """(all arms, times): the rows at risk at each time, and the events since the time before."""
    return analysis.blocks.total(partial(_life_counts, times))


def _life_counts(times: Floats, design: Design) -> tuple[Ints, Ints]:
    study = as_arms(design).study
    follow_up, at_risk, events = survival_of(study).follow_up, [], []
    for arm in range(study.n_arms):
        rows = study.counted & (arm == study.A)
        at_risk.append(rows.sum() - np.searchsorted(np.sort(follow_up.time[rows]), times))
        ended = np.sort(follow_up.time[rows & follow_up.event])
        events.append(np.diff(np.searchsorted(ended, times, side="right"), prepend=0))
    return np.array(at_risk), np.array(events)


def _times(analysis: Analysis) -> Floats:
    scores = analysis.scores
    if scores.curves is not None:
        return scores.curves.times
    assert scores.timeline is not None
    ends = scores.timeline.clock.ends
    return np.unique(ends[np.linspace(0, len(ends) - 1, CURVE_POINTS).round().astype(np.int64)])


def _table(risk: Means, level: float, times: Floats) -> pd.DataFrame:
    index = pd.Index(times, name="time")
    return interval_table(risk.estimate, risk.std_error, level, risk.dof, index, 1.0)


def _band_level(risk: Means, level: float, seed: int) -> float:
    """The pointwise level at which the limits hold at all the times together."""
    return simultaneous_level([root_of(risk.sandwich.toarray())], level, seed)


def _arm_risk(analysis: Analysis, arm: int, question: _Question) -> Means:
    """An arm's risk by each time. It takes a pass over the clock, so it is computed only once."""
    key = "risk", arm, question.target, None if question.target == "all" else question.pair
    return analysis.cached(key, partial(_supported_risk, analysis, arm, question))


def _supported_risk(analysis: Analysis, arm: int, question: _Question) -> Means:
    """An arm's risk p by each time, made to rise and to stay between zero and one.

    Truncation adds the variance that it does to any mean, with σ² = p (1 - p). While the arm has
    had few events, or few without one, the variance is at least that with two more of each.
    """
    support = analysis.blocks.total(partial(_support, arm, question))
    if analysis.scores.curves is not None and question.target == "all":
        risk, unreached = _saved_risk(analysis, arm), 0.0
    else:
        risk, unreached = _risk(analysis, {arm: 1.0}, question), unreached_variance(support)[0, 0]
    p = np.clip(isotonic_regression(risk.estimate).x, 0, 1)
    size = finish_support(support).size[0, 0]
    padded = (size * p + 2) / (size + 4)
    is_thin = size * np.minimum(p, 1 - p) < 4 * FEW_EVENTS
    risk = replace(risk, estimate=p, allowance=risk.allowance + unreached * p * (1 - p))
    return risk.at_least(np.sqrt(is_thin * padded * (1 - padded) / (size + 4)))


def _risk_difference(pair: Analysis, question: _Question) -> Means:
    """The treated arm's risk less the control's, with both arms' allowances."""
    difference = _risk(pair, {pair.control: -1.0, pair.treated: 1.0}, question)
    control, treated = (_arm_risk(pair, arm, question) for arm in pair.arms)
    return replace(
        difference,
        estimate=treated.estimate - control.estimate,
        allowance=control.allowance + treated.allowance,
    )


def _risk(analysis: Analysis, slopes: dict[int, float], question: _Question) -> Means:
    """Σ_a slope_a × arm a's risk, at each time."""
    if not has_differences(analysis):
        raise ValueError(
            "This model was saved with each arm's curve for the whole population, but without the "
            "hazards that other populations and the difference between curves need. Fit it again."
        )
    return means(analysis.blocks.map(partial(_risk_ratios, slopes, question)))


def _saved_risk(analysis: Analysis, arm: int) -> Means:
    curves = analysis.scores.curves
    assert curves is not None
    zeros, dof = np.zeros(len(curves.times)), means_of_arms(analysis.of_arms(arm)).dof
    covariance = sparse.csr_array(curves.covariance[arm])
    return Means(1 - curves.estimate[arm], covariance, zeros, zeros + dof)


def _risk_ratios(slopes: dict[int, float], question: _Question, block: Design) -> Grouped[Ratio]:
    """Return, for each time, the N and M that `TreatmentArms.combination` forms at the horizon."""
    design, pair, target = as_arms(block), question.pair, question.target
    study, propensity = design.study, design.propensity_for(pair, target)
    numerators = np.zeros((len(question.times), study.n), dtype=np.float32)  # to halve the memory
    for repeat, g in enumerate(propensity):
        h, u = tilt(study.A, pair, target, g)
        inverse = {arm: (arm == study.A) / g[:, arm] for arm in slopes}
        risks = survival_of(study).risks(design.scores, repeat, question.times)
        for position, step in risks:
            for arm, slope in slopes.items():
                score = aipw(step.predicted[arm], inverse[arm], step.stand_in)
                numerators[position] += slope * (h * score + u * step.predicted[arm])
    numerators /= len(propensity)
    moment = design.combination(slopes, pair, target)
    ratios = [Ratio(numerator, moment.denominator, moment.multiplier) for numerator in numerators]
    return of_everyone(ratios, study.sampling)


def _support(arm: int, question: _Question, design: Design) -> SupportTally:
    moment = as_arms(design).combination({arm: 1.0}, question.pair, question.target)
    return tally_support(moment, design.rows.sampling, np.zeros(design.rows.n, dtype=np.int64), 1)
