"""An outcome that is known in every row, and so is its own stand-in: Y* = Y."""

from functools import partial
from typing import Any

import numpy as np

from catehal.nuisance.models import outcome_model
from catehal.outcomes.outcome import Outcome, OutcomeWords
from catehal.pseudo_outcome.scores import Scores
from catehal.pseudo_outcome.scoring import Steps
from catehal.runtime.arrays import Bools, Floats, Ints


class Plain(Outcome):
    def n_models(self, learners: dict[str, Any]) -> int:
        return len(learners)

    def scores(self, steps: Steps) -> Scores:
        study = steps.study
        outcome = steps.fit(partial(outcome_model, steps.learners["outcome"], study.Y))["outcome"]
        # Only a row of zero weight can lack its outcome here.
        stand_in = np.where(study.observed, study.Y, outcome[:, np.arange(study.n), study.A])
        return Scores(study.A, outcome, steps.propensity(), stand_in)

    def crude(self, rows: Ints) -> tuple[float, Floats]:
        Y, weights, seen = self.study.Y[rows], self.study.weights[rows], self.study.observed[rows]
        mean = np.average(Y[seen], weights=weights[seen])
        return mean, np.where(seen, Y - mean, 0) / weights[seen].sum()

    @property
    def events(self) -> Bools | None:
        study = self.study
        return np.equal(study.Y, study.outcome_range[1]) if study.is_binary else None

    @property
    def words(self) -> OutcomeWords:
        study, name = self.study, self.name
        mean = "risk" if study.is_binary and study.outcome_range == (0, 1) else "mean"
        return OutcomeWords(
            measure=f"{mean} of {name}",
            mean=mean,
            title=name,
            short_title=name,
            odds_ratio="odds ratio",
            crude="those of each arm's observed outcomes",
        )
