"""What a design calls things, for summaries, plots and the report."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Words:
    """All are plain text. A user's column goes in by its label: `rows.label(name)`."""

    treatment: str = "the treatment"
    outcome: str = "the outcome"
    effect: str = "effect"  # a few words, such as "risk difference", for a column's heading
    population: str = "the whole study population"  # whom an average is for
    comparison: str = ""  # as in "the effect of ..."; by default, the treatment
    arms: tuple[str, ...] = ()  # a name for each of those asked about; by default, from its label
    axis: tuple[str, str] | None = None  # the two lines on an axis of effects
    is_risk_difference: bool = False  # it can be given in percentage points
    methods: str = ""  # sentences for a paper, on how the average was estimated
    assumptions: Mapping[str, str] = field(default_factory=dict)  # a sentence or two for each name
    models: Mapping[str, str] = field(default_factory=dict)  # what each role of `learners` predicts
