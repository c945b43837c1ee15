"""What a design must supply, to get every table, plot and report section, and a saved model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from catehal.designs.words import Words
from catehal.inputs import options
from catehal.inputs.columns import Label
from catehal.inputs.covariates import Covariates
from catehal.inputs.rows import Rows
from catehal.pseudo_outcome.moment import Moment
from catehal.runtime.arrays import Floats, Ints
from catehal.runtime.notices import Notice


class Design(ABC):
    """One block of a study's rows, with their cross-fitted scores. Subclasses are dataclasses.

    An effect is that of a *pair*: two positions in `labels`, the control first. A design with a
    single effect has the one pair (0, 1).
    """

    kind: ClassVar[str]  # its name in a saved model
    estimator: ClassVar[str]  # the name of the public class that fits it
    stored: ClassVar[tuple[str, ...]]  # the fields that a saved model keeps, by these names
    # For each value of `target` that it takes, the population's name in a table.
    populations: ClassVar[Mapping[str, str]] = {"all": "all"}
    # Whether a row can serve several subgroups, as a panel's unit can. See `group_moments`.
    has_overlapping_groups: ClassVar[bool] = False

    @property
    @abstractmethod
    def rows(self) -> Rows: ...

    @property
    @abstractmethod
    def labels(self) -> tuple[Label, ...]:
        """The names of the things that are compared, such as the arms."""

    @abstractmethod
    def moment(self, pair: tuple[int, ...], target: str = "all") -> Moment:
        """The pair's effect as a difference, in the `target` population."""

    @property
    def effect_limit(self) -> float:
        """No effect can be larger than this, either way."""
        return np.inf

    @property
    def parts(self) -> tuple["Design", ...]:
        """Return the two designs whose effects are N and M, if E[M] may be near zero, as a weak
        instrument's is.

        Limits then allow for that.
        """
        return ()

    def tail_variance(self, codes: Callable[[Rows], Ints], n_groups: int) -> Floats:
        """Return what each group's average must allow for rows more extreme than any in it."""
        return np.zeros(1)

    def outline(self) -> "Design":
        """The same with no rows, for what is sent away or saved without them; by default, all."""
        return self

    def check_question(self, scale: str, target: str) -> None:
        """Refuse a scale or a population that has no meaning here."""
        options.check_choice("target", target, tuple(self.populations))
        options.check_choice("scale", scale, ("difference",))

    def response(
        self, pair: tuple[int, ...], scale: str, modifiers: Covariates, seed: int
    ) -> Moment:
        """The moment whose ratio, given the modifiers, is the effect on this scale."""
        return self.moment(pair)

    def group_moments(self, codes: Ints, n_groups: int) -> list[Moment]:
        """Return each subgroup's effect as a moment of all the rows.

        Only a design with `has_overlapping_groups` is asked.
        """
        raise NotImplementedError

    def group_notices(self, codes: Ints, labels: pd.Index) -> list[str]:
        """The design's own warnings about these subgroups."""
        return []

    def words(self, pair: tuple[int, ...], scale: str, target: str) -> Words:
        """What to call the effect. `pair` may also hold several arms, after the control."""
        return Words()

    def overlap_notices(self, lacking: list[str]) -> list[Notice | str]:
        """Warnings of poor overlap. `lacking` describes subgroups in which a side has no rows."""
        return []


@dataclass(frozen=True)
class Scored:
    """What layers 1 and 2 hand on."""

    design: Design
    learners: pd.DataFrame  # by model and learner: mean weight and cv_risk over the folds
    notices: list[Any]
    record: dict[str, Any] = field(default_factory=dict)  # plain values, for a methods section
