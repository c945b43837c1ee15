"""The door for a study with an instrument: what was assigned, and what was taken."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from catehal.inputs.arms import Arms, obviously_treated, read_treatment
from catehal.inputs.columns import Label, labels_of
from catehal.inputs.covariates import learn_covariates
from catehal.inputs.frames import as_table, as_vector, check_indexes
from catehal.inputs.leaks import refuse_among_covariates
from catehal.inputs.outcomes import OutcomeOptions
from catehal.inputs.study import Study, read_study
from catehal.inputs.vectors import name_of, refuse_missing, title_of
from catehal.runtime.arrays import Floats
from catehal.runtime.notices import listed


@dataclass(frozen=True)
class InstrumentedStudy:
    study: Study  # its arms are the instrument's two values
    taken: Floats  # 1 where the treatment was taken, and else 0
    treatment: Arms


def read_instrumented(
    W: Any,
    A: Any,
    Y: Any,
    instrument: Any,
    outcome_options: OutcomeOptions,
    treated: Label | None,
    control: Label | None,
    **keywords: Any,
) -> InstrumentedStudy:
    """Check and return a study with an instrument. `keywords` are those of `read_study`."""
    table = as_table(W, "W", allow_vector=True)
    given = {"W": W, "A": A, "Y": Y, "instrument": instrument} | keywords
    check_indexes(given)
    index = table.frame.index if table.indexed else _shared_index(given.values(), table.frame.index)
    treatment, assigned = (
        as_vector(A, "A", table, "W"),
        as_vector(instrument, "instrument", table, "W"),
    )
    _require_two_values(treatment, "The treatment", "took it and those who did not")
    _require_two_values(assigned, "The instrument", "were encouraged and those who were not")
    taken, arms = read_treatment(treatment, treated, control)
    encouraged = obviously_treated(labels_of(assigned))
    if encouraged is None:
        encouraged = pd.Series(taken).groupby(assigned.to_numpy()).mean().idxmax()
    if outcome_options.missing_outcome == "adjust" and keywords.get("event") is None:
        keywords["auxiliary"] = _with_uptake(keywords.get("auxiliary"), taken, arms.name, index)
    named = assigned.rename(name_of(assigned, "instrument")).set_axis(index)
    study = read_study(
        W, named, Y, outcome_options, treated=encouraged, role="instrument", **keywords
    )
    name = name_of(treatment, "")
    refuse_among_covariates(
        study.covariates, 1.0 * taken, "treatment", name, study.sampling.n_units
    )
    if np.ptp(taken[study.counted]) == 0:
        raise ValueError(
            f"The treatment {arms.name!r} is the same in every row that has weight, so the "
            "instrument moves no one. Check the weights."
        )
    if study.follow_up is not None and not study.is_complete and (taken != study.A).any():
        uptake = as_table({arms.name: taken}, "A")
        study = replace(study, auxiliary=learn_covariates(uptake, study.counted).without_raw())
    return InstrumentedStudy(study, taken.astype(float), arms)


def _shared_index(arguments: Iterable[Any], default: pd.Index) -> pd.Index:
    """Beside a table without an index, the other arguments may still share one."""
    indexes = (each.index for each in arguments if isinstance(each, pd.Series | pd.DataFrame))
    return next((index for index in indexes if len(index) == len(default)), default)


def _require_two_values(vector: pd.Series, role: str, halves: str) -> None:
    title = title_of(role, vector)
    refuse_missing(vector, title)
    if len(labels := labels_of(vector)) != 2:
        raise ValueError(
            f"{title} must have two values, but has {len(labels):,} ({listed(labels)}). Recode it "
            f"to tell apart those who {halves}."
        )


def _with_uptake(auxiliary: Any, taken: np.ndarray, name: str, index: pd.Index) -> Any:
    """Return the auxiliary variables with uptake added.

    Those who refuse a treatment are often lost too, so uptake helps to predict drop-out.
    """
    if auxiliary is None:
        return pd.DataFrame({name: taken}, index)
    if isinstance(auxiliary, str) or np.ndim(auxiliary) == 0 or len(auxiliary) != len(taken):
        return auxiliary  # `read_study` says what is wrong with it
    frame = as_table(auxiliary, "auxiliary", allow_vector=True).frame
    frame = frame.set_axis(index) if not isinstance(auxiliary, pd.DataFrame | pd.Series) else frame
    return frame.rename(columns=str).assign(**{name: taken})
