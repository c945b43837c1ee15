"""A time to an event, which may be right-censored.

All four measures come from the stand-in F* for having had the event (see `incidence`). The risk is
F* at the horizon and the time lost is its integral; survival and its restricted mean are the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from catehal.inputs.adequacy import FEW_EVENTS
from catehal.inputs.follow_up import FollowUp
from catehal.inputs.horizon import rounded_down
from catehal.nuisance.clock import make_clock
from catehal.nuisance.cross_fit import Fold
from catehal.nuisance.frailty import within_sites
from catehal.nuisance.hazards import HazardModel, Hazards, Timeline
from catehal.nuisance.models import outcome_model, with_columns
from catehal.outcomes.drop_out import chance_given_covariates
from catehal.outcomes.incidence import Step, follow
from catehal.outcomes.life_table import aalen_johansen, median_follow_up
from catehal.outcomes.outcome import Loss, Outcome, OutcomeWords, among_alike
from catehal.pseudo_outcome.scores import Observation, Scores
from catehal.pseudo_outcome.scoring import Steps
from catehal.pseudo_outcome.truncation import (
    MATERIAL_SHARE,
    Truncation,
    automatic_floor,
    is_tiny,
    tiny_chance_notices,
)
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import Notice, Option, count
from catehal.runtime.wording import significant


class AtHorizon(NamedTuple):
    """What a pass over the clock adds up to. The first three are in the measure's own terms."""

    stand_in: Floats  # Y*, (n,)
    predicted: Floats  # Q, (n, arms)
    completed: Floats  # (n,): the outcome, or after censoring its expected value
    uncensored: Floats  # (n,): the chance of being so at the horizon, in the row's own arm
    informed: Floats  # (n, arms): that chance, or for a time its mean up to the horizon
    tiny_share: Floats  # at each step: of the rows, those whose chance is too small to weight by


@dataclass(frozen=True)
class Survival(Outcome):
    follow_up: FollowUp

    def n_models(self, learners: dict[str, Any]) -> int:
        return len(learners) + self.follow_up.n_causes + 1 - self._is_from_hazards(learners)

    def _is_from_hazards(self, learners: dict[str, Any]) -> bool:
        """Whether Q follows from the hazards, and needs no model of its own."""
        return learners["outcome"] is None and not self.study.is_complete

    def scores(self, steps: Steps) -> Scores:
        study = steps.study
        timeline, truncation = self._fit_hazards(steps), steps.propensity()
        at_horizon = self.at_horizon(timeline, truncation.propensity)
        outcome = at_horizon.predicted
        if not self._is_from_hazards(steps.learners):
            completed = np.where(study.observed, study.Y, at_horizon.completed.mean(axis=0))
            model = partial(outcome_model, steps.learners["outcome"], completed)
            outcome = steps.fit_later(model)["outcome"]
        steps.notices += self._rare_event_notices()
        observation = None
        if not study.is_complete:
            uncensored = at_horizon.uncensored.mean(axis=0)
            informed = at_horizon.informed.mean(axis=0)
            if study.auxiliary is not None:
                in_arm = np.maximum(informed[np.arange(study.n), study.A], timeline.floor[study.A])
                informed = chance_given_covariates(study, 1 / in_arm, steps.fitting.seed)
            observation = Observation(uncensored, informed, timeline.floor)
            tiny_share = at_horizon.tiny_share.mean(axis=0)
            steps.notices += self._late_horizon_notices(
                timeline, truncation, uncensored, tiny_share
            )
        return Scores(study.A, outcome, truncation, at_horizon.stand_in, observation, timeline)

    def _fit_hazards(self, steps: Steps) -> Timeline:
        study, clock = steps.study, make_clock(self.follow_up, steps.study.counted)
        processes = {"event hazard": clock.ending_in(1), "censoring hazard": clock.censoring}
        for status in range(2, self.follow_up.n_causes + 1):
            processes[f"competing hazard {status - 1}"] = clock.ending_in(status)
        models = [
            HazardModel.of(role, process, len(clock.times), study)
            for role, process in processes.items()
        ]
        predicted = steps.fit(models[0], partial(_with_auxiliary, models[1]), *models[2:])
        by_repeat = []
        for repeat in range(steps.fitting.n_repeats):
            event, censoring, *competing = (
                model.hazard(study, predicted[model.role][repeat]) for model in models
            )
            fitted = Hazards((event, *competing), censoring)
            fitted, notices = within_sites(study, fitted, clock, steps.factors)
            by_repeat.append(fitted)
            steps.notices += notices
        return Timeline(clock, tuple(by_repeat), automatic_floor(study, study.observed))

    def at_horizon(self, timeline: Timeline, propensity: Floats) -> AtHorizon:
        """One pass for each repeat, so that every array gains a first axis of repeats."""
        repeats = zip(timeline.hazards, propensity, strict=True)
        passes = [self._one_pass(timeline, hazards, g) for hazards, g in repeats]
        return AtHorizon(*map(np.array, zip(*passes, strict=True)))

    def _one_pass(self, timeline: Timeline, hazards: Hazards, g: Floats) -> AtHorizon:
        study, follow_up, clock = self.study, self.follow_up, timeline.clock
        in_arm = study.A, np.arange(study.n)
        # What F* after each step counts for: until the next step, or else at the horizon alone.
        widths = np.diff(clock.times, append=follow_up.horizon)
        if not follow_up.is_time:
            widths = np.equal(clock.times, follow_up.horizon)
        stand_in, completed, weight_at_end = np.zeros((3, study.n))
        predicted, lost = np.zeros((2, study.n_arms, study.n))
        tiny_share = np.zeros(len(widths))
        # An earlier horizon would have more rows observed, and so a floor of up to this.
        highest_floor, g_of_row = automatic_floor(study, study.counted)[study.A], g.T[in_arm]
        for position, step in enumerate(follow(study, clock, hazards, g, timeline.floor)):
            stand_in += widths[position] * step.stand_in
            completed += widths[position] * step.completed
            predicted += widths[position] * step.predicted
            lost += widths[position] * (1 - step.uncensored)
            np.copyto(weight_at_end, step.weight, where=clock.step == position)
            uncensored = step.uncensored[in_arm]
            tiny = is_tiny(uncensored, g_of_row, highest_floor)
            tiny_share[position] = tiny.mean(where=study.counted)
        if follow_up.is_time:  # each event goes back from its step to its own time
            rounding = clock.times[clock.step] - follow_up.time
            stand_in += follow_up.by_horizon() * rounding * weight_at_end
        informed = 1 - lost.T / follow_up.span
        stand_in, predicted, completed = map(self._as_measure, (stand_in, predicted.T, completed))
        return AtHorizon(stand_in, predicted, completed, uncensored, informed, tiny_share)

    def _as_measure(self, of_event: Any) -> Any:
        """A risk or a time lost as the measure that was asked for."""
        return of_event if self.follow_up.is_of_event else self.follow_up.span - of_event

    def risks(self, scores: Scores, repeat: int, times: Floats) -> Iterator[tuple[int, Step]]:
        """Yield the position of each of the `times`, with the step that one repeat has reached by
        then.

        Times before the clock's first step, at which no one has had an event, are left out.
        """
        timeline = scores.timeline
        assert timeline is not None
        clock, hazards, g = timeline.clock, timeline.hazards[repeat], scores.propensity[repeat]
        reached = np.searchsorted(clock.ends, times, side="right") - 1
        for k, step in enumerate(follow(self.study, clock, hazards, g, timeline.floor)):
            for position in np.flatnonzero(reached == k):
                yield int(position), step

    def _rare_event_notices(self) -> list[str]:
        study = self.study
        rarest = int(np.bincount(study.A, self.events & study.counted).min())
        if rarest >= FEW_EVENTS or study.is_binary:  # the door warns of any rare binary outcome
            return []
        return [
            f"The event is rare: one arm has only {count(rarest, 'event')} by the horizon. "
            "Intervals may be too narrow."
        ]

    def _late_horizon_notices(
        self, timeline: Timeline, truncation: Truncation, uncensored: Floats, tiny_share: Floats
    ) -> list[Notice]:
        """Warn if too few are followed to the horizon, and name one that enough are followed to."""
        clock, remedy = timeline.clock, Notice("earlier_horizon", "Use an earlier horizon")
        # Half the share that is warned of leaves room for the hazards to change in a new fit.
        latest = rounded_down(clock.times[np.argmax(tiny_share >= MATERIAL_SHARE / 2)])
        if (self.events & (self.follow_up.time <= latest)).any() and latest > 0:
            remedy = Notice(
                "earlier_horizon",
                "Use an earlier horizon, such as {earlier}",
                earlier=Option("horizon", latest),
            )
        staying = Notice(
            "being_uncensored",
            "being uncensored up to {horizon}",
            horizon=Option("horizon", self.follow_up.horizon),
        )
        return tiny_chance_notices(
            self.study, truncation, uncensored, timeline.floor, staying, remedy
        )

    def crude(self, rows: Ints) -> tuple[float, Floats]:
        lost, slopes = aalen_johansen(self.follow_up, rows, self.study.weights[rows])
        return self._as_measure(lost), slopes if self.follow_up.is_of_event else -slopes

    @property
    def events(self) -> Bools:
        return self.follow_up.by_horizon()

    @property
    def no_event(self) -> float:
        return self._as_measure(0.0)

    @property
    def settings(self) -> dict[str, Any]:
        return {"horizon": self.follow_up.horizon, "survival": self.follow_up.measure}

    @property
    def event_name(self) -> str:
        return "the event"

    @property
    def curve_name(self) -> str:
        return "cumulative incidence" if self.follow_up.is_of_event else "survival"

    @property
    def words(self) -> OutcomeWords:
        horizon = f"{self.name} = {self.follow_up.horizon:,.10g}"
        measure, mean = {
            "rmst": (f"restricted mean survival time (RMST) up to {horizon}", "RMST"),
            "probability": (f"probability of surviving past {horizon}", "survival"),
            "risk": (f"risk of {self.event_name} by {horizon}", "risk"),
            "time_lost": (f"mean time lost to {self.event_name} by {horizon}", "time lost"),
        }[self.follow_up.measure]
        is_of_event = self.follow_up.is_of_event
        return OutcomeWords(
            measure=measure,
            mean=mean,
            title=measure,
            short_title=mean if is_of_event else "survival",
            odds_ratio="odds ratio" if is_of_event else "odds ratio of survival",
            crude="Kaplan-Meier estimates",
            is_column=False,
        )

    def loss(self, auxiliary: str = "") -> Loss:
        return Loss(
            name="censoring",
            staying="staying uncensored",
            note="Observed rows had an event by the horizon or were followed that long; the others "
            "were censored before it. The median follow-up is the reverse Kaplan-Meier estimate. "
            "The chance is the estimated probability of staying uncensored up to the horizon.",
            assumption="independent censoring",
            meaning=f"{among_alike(auxiliary)}, those who were censored were no more or less "
            "likely to have an event later than those who stayed",
            method="Censoring was assumed to be independent of the time of the event",
            adjustment="by weighting" if auxiliary else Loss.adjustment,
        )

    def tallies(self, rows: Bools) -> dict[str, float]:
        return super().tallies(rows) | {
            "n_censored": int((rows & self.follow_up.censored).sum()),
            "n_events": int((rows & self.events).sum()),
            "median_follow_up": median_follow_up(self.follow_up, np.flatnonzero(rows)),
        }

    def told(self, tallies: Any) -> str:
        text = (
            f"{super().told(tallies)} ({self._told_events(tallies)}) and "
            f"{tallies['n_censored']:,.0f} censored before the horizon"
        )
        if np.isnan(median := tallies["median_follow_up"]):
            return text
        return f"{text}; median follow-up {significant(median, 3)}"

    def _told_events(self, tallies: Any) -> str:
        return count(int(tallies["n_events"]), "event")


def _with_auxiliary(censoring: HazardModel, fold: Fold) -> dict[str, Floats]:
    """Censoring may also depend on what followed assignment, which is an instrument's uptake.

    The causes' hazards must not: they give Q, which stands for the row in every arm.
    """
    if (auxiliary := fold.study.auxiliary) is None:
        return censoring(fold)
    X = with_columns(fold.study.covariates, list(auxiliary.values))
    return censoring(replace(fold, study=replace(fold.study, covariates=X)))
