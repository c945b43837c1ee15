"""What a kind of outcome must supply, so that no other code needs to know which kind it has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from catehal.inputs.study import Study
from catehal.pseudo_outcome.scores import Scores
from catehal.pseudo_outcome.scoring import Steps
from catehal.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Loss:
    """How to speak of the outcomes that are unknown."""

    name: str  # such as "censoring"
    staying: str  # what the chance of a known outcome is the chance of
    note: str  # for the table of follow-up
    assumption: str  # its name in the field
    meaning: str  # what the assumption says
    method: str  # the assumption, as the start of a sentence for a methods section
    adjustment: str = "doubly robustly"  # how that section says that it was adjusted for


def among_alike(auxiliary: str) -> str:
    """The start of a `Loss.meaning`. `auxiliary` lists any auxiliary columns."""
    if auxiliary:
        return f"among people with the same arm, covariates and auxiliary variables ({auxiliary})"
    return "among people with the same arm and covariates"


@dataclass(frozen=True)
class OutcomeWords:
    """How to speak of an outcome. The user's names are in these as they were given."""

    measure: str  # what an arm's mean is, such as "risk of stroke"
    mean: str  # the same in a word or two, such as "risk"
    title: str  # what the treatment acts on: the column's name, unless that is only a time
    short_title: str  # the same, where there is little room
    odds_ratio: str
    crude: str  # what the crude values are
    is_column: bool = True  # whether the measure is the mean of the column itself
    caveat: str = ""  # a sentence without which the effect would be misread


@dataclass(frozen=True)
class Outcome(ABC):
    """The words and the settings need none of the study's rows."""

    study: Study

    @abstractmethod
    def n_models(self, learners: dict[str, Any]) -> int:
        """How many nuisance models `scores` cross-fits, for a progress bar."""

    @abstractmethod
    def scores(self, steps: Steps) -> Scores:
        """Fit the nuisance models, and form each row's stand-in Y*."""

    @abstractmethod
    def crude(self, rows: Ints) -> tuple[float, Floats]:
        """The unadjusted mean of these rows, and its derivative in each row's weight."""

    @property
    @abstractmethod
    def events(self) -> Bools | None:
        """The rows that had the event, or None if the outcome is not an event."""

    @property
    @abstractmethod
    def words(self) -> OutcomeWords: ...

    @property
    def name(self) -> str:
        """The outcome's column, by its label if it has one."""
        return self.study.label(self.study.outcome_name)

    @property
    def no_event(self) -> float:
        """The value that a two-valued outcome has where there was no event."""
        return self.study.outcome_range[0]

    @property
    def settings(self) -> dict[str, Any]:
        """The estimator's options that define this outcome."""
        return {}

    def loss(self, auxiliary: str = "") -> Loss | None:
        """The words for unknown outcomes, if there can be any. `auxiliary` lists those columns."""
        return None

    def tallies(self, rows: Bools) -> dict[str, float]:
        """What became of these rows, as their line in the table of follow-up."""
        return {"n": int(rows.sum()), "n_observed": int((rows & self.study.observed).sum())}

    def told(self, tallies: Any) -> str:
        """A line of that table, in words."""
        return f"{tallies['n_observed']:,.0f} observed"
