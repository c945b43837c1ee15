"""A study's data, checked as a whole."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.arms import Arms, read_propensity, read_treatment
from catehal.inputs.covariates import Covariates, learn_covariates
from catehal.inputs.follow_up import FollowUp, read_follow_up
from catehal.inputs.frames import UserTable, as_table, as_vector, check_indexes
from catehal.inputs.horizon import check_horizon
from catehal.inputs.leaks import refuse_among_covariates
from catehal.inputs.outcomes import OutcomeFacts, OutcomeOptions, facts_of, read_study_outcome
from catehal.inputs.rows import Rows, read_rows
from catehal.inputs.sites import Sites, read_sites
from catehal.inputs.vectors import name_of
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import listed


@dataclass(frozen=True, kw_only=True)
class Study(Rows):
    """Rows that each have an arm and an outcome."""

    A: Ints  # positions in `arms.labels`
    Y: Floats  # NaN where it is missing or censored
    known_propensity: Floats | None  # (n, arms)
    arms: Arms
    outcome_name: str
    outcome_facts: OutcomeFacts
    follow_up: FollowUp | None = None
    sites: Sites | None = None  # None until they are declared or proposed
    auxiliary: Covariates | None = None  # needed only until the nuisances are fitted

    @property
    def later_columns(self) -> tuple[str, ...]:
        if self.follow_up is None:
            return (self.outcome_name,)
        return self.outcome_name, self.follow_up.event_name

    @property
    def n_arms(self) -> int:
        return len(self.arms.labels)

    @cached_property
    def observed(self) -> Bools:
        return ~np.isnan(self.Y)

    @property
    def is_complete(self) -> bool:
        """Whether every outcome that counts is known."""
        return self.outcome_facts.is_complete

    @property
    def fold_strata(self) -> Ints:
        """Every fold needs outcomes in every arm."""
        if self.clusters is None and not self.is_complete:
            return 2 * self.A + self.observed
        return self.A

    @property
    def is_binary(self) -> bool:
        """Whether the outcome takes two values, whatever they are."""
        return self.outcome_facts.is_binary

    @property
    def outcome_range(self) -> tuple[float, float]:
        """No arm's mean can lie outside this."""
        return self.outcome_facts.ends

    @property
    def given_outcome(self) -> Floats:
        """The column that the user gave as Y, which for a time to an event is the time."""
        return self.Y if self.follow_up is None else self.follow_up.time

    def outline(self) -> "Study":
        """The encoding, the arms and the outcome's facts, with no row."""
        numbers, codes = np.zeros(0), np.zeros(0, dtype=np.int64)
        encoder, known = self.covariates.encoder, self.known_propensity
        return replace(
            self,
            covariates=Covariates(encoder, np.zeros((len(encoder.columns), 0))),
            index=pd.RangeIndex(0),
            weights=numbers,
            clusters=None if self.clusters is None else codes,
            cluster_labels=(),
            strata=None,
            A=codes,
            Y=numbers,
            known_propensity=None if known is None else np.zeros((0, self.n_arms)),
            follow_up=self.follow_up and replace(self.follow_up, time=numbers, status=codes),
            sites=None,
            auxiliary=None,
        )

    def with_outcome(self, Y: Floats, name: str) -> "Study":
        """The same rows and arms, with another outcome that is not a time to an event."""
        facts = facts_of(Y, self.counted)
        return replace(self, Y=Y, outcome_name=name, outcome_facts=facts, follow_up=None)

    @property
    def effect_limit(self) -> float:
        """No difference between arms can be larger than this, either way."""
        return self.outcome_range[1] - self.outcome_range[0]


def read_study(
    W: Any,
    A: Any,
    Y: Any,
    outcome_options: OutcomeOptions | None = None,
    *,
    treated: Any = None,
    control: Any = None,
    propensity: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    strata: Any = None,
    sites: Any = None,
    event: Any = None,
    cause: Any = None,
    auxiliary: Any = None,
    labels: Any = None,
    role: str = "treatment",  # what A is called in a message
) -> Study:
    asked = outcome_options or OutcomeOptions()
    asked.check(event is not None, auxiliary is not None, cause)
    table = as_table(W, "W", allow_vector=True)
    if len(table.frame) == 0:
        raise ValueError("W has no rows. Check how the data was filtered.")
    sampling = {"sample_weight": sample_weight, "groups": groups, "strata": strata}
    design = {"propensity": propensity, "sites": sites} | sampling
    check_indexes({"W": W, "A": A, "Y": Y, "event": event, "auxiliary": auxiliary} | design)
    treatment, outcome = as_vector(A, "A", table, "W"), as_vector(Y, "Y", table, "W")
    codes, arms = read_treatment(treatment, treated, control)
    rows = read_rows(table, labels=labels, **sampling)
    follow_up = None
    if asked.horizon is None:
        values = read_study_outcome(outcome, asked.missing_outcome == "adjust", rows.counted)
    else:
        ended = as_vector(event, "event", table, "W")
        follow_up = read_follow_up(outcome, ended, asked.horizon, asked.survival, cause)
        values = follow_up.outcome()
    study = Study(
        **rows.as_keywords(),
        known_propensity=read_propensity(propensity, table, arms),
        A=codes,
        Y=values,
        arms=arms,
        outcome_name=name_of(outcome, "Y"),
        outcome_facts=facts_of(values, rows.counted, follow_up),
        follow_up=follow_up,
        sites=read_sites(sites, table),
        auxiliary=_read_auxiliary(auxiliary, table, rows.counted),
    )
    _check_outcome(study)
    _refuse_leaks(study, role, name_of(treatment, ""), name_of(outcome, ""))
    return study


def _read_auxiliary(auxiliary: Any, covariates: UserTable, counted: Bools) -> Covariates | None:
    if auxiliary is None:
        return None
    if isinstance(auxiliary, str) or (
        isinstance(auxiliary, list | tuple) and len(auxiliary) != len(counted)
    ):
        raise TypeError(
            f"auxiliary={auxiliary!r:.60} must hold a value for each row, not names. Pass the "
            "columns themselves, such as data[['a', 'b']]."
        )
    table = as_table(auxiliary, "auxiliary", allow_vector=True)
    if len(table.frame) != len(counted):
        raise ValueError(
            f"auxiliary has {len(table.frame):,} rows but W has {len(counted):,}. The lengths must "
            "agree: take them from the same rows of one table."
        )
    shared = [name for name in table.names if name in covariates.names]
    if shared and table.named and covariates.named and np.ndim(auxiliary) != 1:
        raise ValueError(
            f"The column {listed(shared)} is in both W and auxiliary. If it was measured after "
            "treatment, take it out of W; otherwise take it out of auxiliary."
        )
    return learn_covariates(table, counted).without_raw()


def _check_outcome(study: Study) -> None:
    if study.follow_up is not None:
        check_horizon(study.follow_up, study.A, study.arms, study.counted)
    known = study.counted & study.observed
    for arm in np.setdiff1d(study.A[study.counted], study.A[known]):
        raise ValueError(
            f"The {study.arms.title(arm)} has no observed outcome: {study.outcome_name!r} is "
            "missing in all its rows. Check the column, or leave that arm out."
        )
    if np.ptp(study.Y[known]) == 0:
        raise ValueError(
            f"The outcome {study.outcome_name!r} is constant: {study.Y[known][0]:g} in "
            "every row. There is no effect to estimate; check that it is the right column."
        )


def _refuse_leaks(study: Study, a_role: str, treatment_name: str, outcome_name: str) -> None:
    n_units, follow_up = int(study.units.max()) + 1, study.follow_up
    targets = [
        (study.A.astype(float), a_role, treatment_name),
        (study.given_outcome, "outcome", outcome_name),
    ]
    if follow_up is not None:
        targets.append((follow_up.status.astype(float), "event", follow_up.event_name))
        if follow_up.n_causes > 1:  # a column may mark any event, or one cause alone
            marks = [follow_up.status == status for status in range(follow_up.n_causes + 1)]
            targets += [(mark.astype(float), "event", "") for mark in marks]
    elif not study.is_complete:
        targets.append((study.observed.astype(float), "indicator of a missing outcome", ""))
    for target, role, name in targets:
        refuse_among_covariates(study.covariates, target, role, name, n_units)
