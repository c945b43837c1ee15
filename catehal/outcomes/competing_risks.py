"""A time to one cause, which an event of another cause rules out.

A competing event is not censoring. The row's outcome is known: it never has the cause of interest.
Each cause has a separate hazard, and the stand-in is that of `incidence`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from catehal.inputs.columns import Label
from catehal.inputs.outcomes import facts_of
from catehal.inputs.study import Study
from catehal.outcomes.outcome import Loss, OutcomeWords
from catehal.outcomes.survival import Survival
from catehal.pseudo_outcome.scores import Scores
from catehal.runtime.arrays import Bools
from catehal.runtime.notices import count, listed


class CompetingRisks(Survival):
    def for_cause(self, cause: Label, scores: Scores) -> tuple[Study, Scores]:
        """The study and its scores had this cause been the one of interest, from the same fits."""
        follow_up, timeline = self.follow_up, scores.timeline
        assert timeline is not None
        order, position = list(range(follow_up.n_causes)), follow_up.causes.index(cause)
        order[0], order[position] = position, 0
        swapped = np.append(0, np.add(order, 1))  # each status's new one
        causes = tuple(follow_up.causes[k] for k in order)
        follow_up = replace(follow_up, status=swapped[follow_up.status], causes=causes)
        hazards = [of_repeat.reordered(order) for of_repeat in timeline.hazards]
        clock = replace(timeline.clock, status=swapped[timeline.clock.status])
        timeline = replace(timeline, clock=clock, hazards=tuple(hazards))
        Y = follow_up.outcome()
        facts = facts_of(Y, self.study.counted, follow_up)
        study = replace(self.study, Y=Y, outcome_facts=facts, follow_up=follow_up)
        ended = CompetingRisks(study, follow_up).at_horizon(timeline, scores.propensity)
        scores = replace(scores, outcome=ended.predicted, stand_in=ended.stand_in)
        return study, replace(scores, timeline=timeline)

    @property
    def _column(self) -> str:
        return self.study.label(self.follow_up.event_name)

    @property
    def event_name(self) -> str:
        return f"{self._column} = {self.follow_up.causes[0]}"

    @property
    def words(self) -> OutcomeWords:
        others = listed(self.follow_up.causes[1:], quote=False)
        return replace(
            super().words,
            crude="Aalen-Johansen estimates",
            caveat=f"A competing event ({self._column} = {others}) rules out this "
            "one, so a treatment can lower the risk by bringing on a competing event. Read it "
            "beside the risk of every cause.",
        )

    def loss(self, auxiliary: str = "") -> Loss:
        return replace(
            super().loss(auxiliary),
            method="Competing events were not treated as censoring. Censoring was assumed to be "
            "independent of the time and the cause of the event",
        )

    def tallies(self, rows: Bools) -> dict[str, float]:
        competing = (self.follow_up.status > 1) & (self.follow_up.time <= self.follow_up.horizon)
        return super().tallies(rows) | {"n_competing": int((rows & competing).sum())}

    def _told_events(self, tallies: Any) -> str:
        competing = count(int(tallies["n_competing"]), "competing event")
        return f"{super()._told_events(tallies)}, {competing}"
