"""A time to one cause, which an event of another cause rules out.

A competing event is not censoring. The row's outcome is known: it never has the cause of interest.
Each cause has a hazard of its own, and the stand-in is that of `incidence`.
"""

from dataclasses import replace
from typing import Any

from catehal.outcomes.outcome import Loss, OutcomeWords
from catehal.outcomes.survival import Survival
from catehal.runtime.arrays import Bools
from catehal.runtime.notices import count, listed


class CompetingRisks(Survival):
    @property
    def event_name(self) -> str:
        return f"{self.follow_up.event_name} = {self.follow_up.causes[0]}"

    @property
    def words(self) -> OutcomeWords:
        others = listed(self.follow_up.causes[1:], quote=False)
        return replace(
            super().words,
            crude="Aalen-Johansen estimates",
            caveat=f"A competing event ({self.follow_up.event_name} = {others}) rules out this "
            "one, so a treatment can lower the risk by bringing on a competing event. Read it "
            "beside the risk of every cause.",
        )

    def loss(self, auxiliary: str = "") -> Loss:
        return replace(
            super().loss(),
            method="Competing events were not treated as censoring. Censoring was assumed to be "
            "independent of the time and the cause of the event",
        )

    def tallies(self, rows: Bools) -> dict[str, float]:
        competing = (self.follow_up.status > 1) & (self.follow_up.time <= self.follow_up.horizon)
        return super().tallies(rows) | {"n_competing": int((rows & competing).sum())}

    def _told_events(self, tallies: Any) -> str:
        competing = count(int(tallies["n_competing"]), "competing event")
        return f"{super()._told_events(tallies)}, {competing}"
