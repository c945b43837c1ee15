"""A study's data, checked as a whole."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from catehal.inputs.arms import Arms, read_propensity, read_treatment
from catehal.inputs.covariates import Covariates, learn_covariates
from catehal.inputs.frames import UserTable, as_table, as_vector, check_indexes
from catehal.inputs.leaks import refuse_among_covariates
from catehal.inputs.options import bad_option
from catehal.inputs.outcomes import FollowUp, OutcomeOptions, read_follow_up, read_study_outcome
from catehal.inputs.rows import Rows, read_rows
from catehal.inputs.vectors import name_of
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import Notice, Option, listed


@dataclass(frozen=True, kw_only=True)
class Study(Rows):
    """Rows that each have an arm and an outcome."""

    A: Ints  # positions in `arms.labels`
    Y: Floats  # NaN where it is missing or censored
    known_propensity: Floats | None  # (n, arms)
    arms: Arms
    outcome_name: str
    follow_up: FollowUp | None = None
    auxiliary: Covariates | None = None  # needed only until the nuisances are fitted

    def with_outcome(self, Y: Floats, name: str) -> "Study":
        """The same rows and arms, with another outcome, which is known for them all."""
        return replace(self, Y=Y, outcome_name=name, follow_up=None)

    @property
    def n_arms(self) -> int:
        return len(self.arms.labels)

    @cached_property
    def observed(self) -> Bools:
        return ~np.isnan(self.Y)

    @property
    def is_complete(self) -> bool:
        """Whether every outcome that counts is known."""
        return bool(self.observed[self.counted].all())

    @cached_property
    def is_binary(self) -> bool:
        """Whether the outcome takes two values, whatever they are."""
        if self.follow_up is not None:
            return self.follow_up.measure == "probability"
        known = self.Y[self.observed]
        low, high = known.min(), known.max()
        return bool(low < high and np.isin(known, (low, high)).all())

    @cached_property
    def outcome_range(self) -> tuple[float, float]:
        """No arm's mean can lie outside this."""
        if self.is_binary:
            return float(np.nanmin(self.Y)), float(np.nanmax(self.Y))
        return (-np.inf, np.inf) if self.follow_up is None else (0.0, self.follow_up.horizon)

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
    event: Any = None,
    auxiliary: Any = None,
    role: str = "treatment",  # what A is called in a message
) -> Study:
    asked = outcome_options or OutcomeOptions()
    asked.check(event is not None, auxiliary is not None)
    table = as_table(W, "W", allow_vector=True)
    if len(table.frame) == 0:
        raise ValueError("W has no rows. Check how the data was filtered.")
    sampling = {"sample_weight": sample_weight, "groups": groups, "strata": strata}
    design = {"propensity": propensity} | sampling
    check_indexes({"W": W, "A": A, "Y": Y, "event": event, "auxiliary": auxiliary} | design)
    treatment, outcome = as_vector(A, "A", table, "W"), as_vector(Y, "Y", table, "W")
    codes, arms = read_treatment(treatment, treated, control)
    rows = read_rows(table, **sampling)
    follow_up = None
    if asked.horizon is None:
        values = read_study_outcome(outcome, asked.missing_outcome == "adjust", rows.counted)
    else:
        ended = as_vector(event, "event", table, "W")
        follow_up = read_follow_up(outcome, ended, asked.horizon, asked.survival)
        values = follow_up.outcome()
    study = Study(
        **rows.as_keywords(),
        known_propensity=read_propensity(propensity, table, arms),
        A=codes,
        Y=values,
        arms=arms,
        outcome_name=name_of(outcome, "Y"),
        follow_up=follow_up,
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
        _check_horizon(study, study.follow_up)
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


def _check_horizon(study: Study, follow_up: FollowUp) -> None:
    """Past its last time, an arm's survival is known only if none of it was censored."""
    longest = {
        int(arm): follow_up.time[study.counted & (arm == study.A)].max()
        for arm in np.unique(study.A[study.counted & follow_up.censored])
    }
    if longest and min(longest.values()) < follow_up.horizon:
        arm = min(longest, key=lambda arm: longest[arm])
        raise bad_option(
            "horizon",
            follow_up.horizon,
            f"is past the follow-up of the {study.arms.title(arm)}, "
            f"whose longest {study.outcome_name!r} is {longest[arm]:.12g}. The data supports a "
            "horizon up to that; one at which every arm still has a tenth of its rows is safer.",
        )
    times = follow_up.time[follow_up.event & study.counted]
    if not (times <= follow_up.horizon).any():
        remedy = "Check"
        if len(times):
            remedy = f"The first is at {times.min():g}: use a later horizon, or check"
        raise ValueError(
            Notice(
                "no_event_by_horizon",
                "{name!r} shows no event up to {horizon}. {remedy} that events are coded 1.",
                name=follow_up.event_name,
                horizon=Option("horizon", follow_up.horizon),
                remedy=remedy,
            )
        )


def _refuse_leaks(study: Study, a_role: str, treatment_name: str, outcome_name: str) -> None:
    n_units, follow_up = int(study.units.max()) + 1, study.follow_up
    targets = [(study.A.astype(float), a_role, treatment_name)]
    if follow_up is None:
        targets.append((study.Y, "outcome", outcome_name))
        if not study.is_complete:
            targets.append((study.observed.astype(float), "indicator of a missing outcome", ""))
    else:
        targets.append((follow_up.time, "outcome", outcome_name))
        targets.append((follow_up.event.astype(float), "event", follow_up.event_name))
    for target, role, name in targets:
        refuse_among_covariates(study.covariates, target, role, name, n_units)
