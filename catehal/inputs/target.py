"""The door for a sample of another population, to which a study's effect is to be carried."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from catehal.inputs.columns import Column
from catehal.inputs.frames import as_table, check_indexes
from catehal.inputs.rows import Rows
from catehal.inputs.vectors import read_weights
from catehal.runtime.arrays import Bools, Floats
from catehal.runtime.notices import count, listed, warn

FEWEST_ROWS = 20
_FEW_GAPS = 0.05  # a share of the target


@dataclass(frozen=True)
class TargetSample:
    positions: list[int]  # of the covariates that it shares with the study
    values: Floats  # (shared covariates, rows)
    weights: Floats  # mean one; rows of zero weight are not kept


def read_target(study: Rows, new: Any, sample_weight: Any) -> TargetSample:
    """Columns are matched by name. A table without names must hold all the covariates, in order."""
    check_indexes({"new": new, "sample_weight": sample_weight})
    encoder = study.covariates.encoder
    table = as_table(new, "new", allow_vector=len(encoder.names) == 1)
    positions = [j for j, name in enumerate(encoder.names) if name in table.names and table.named]
    if table.named and encoder.named and not positions:
        raise ValueError(
            f"new has none of the study's covariates ({listed(encoder.names)}). It has "
            f"{listed(table.names)}: give the shared columns the same names."
        )
    positions = positions or list(range(len(encoder.names)))
    if table.named:
        _warn_of_near_names(
            [name for name in encoder.names if name not in table.names], table.names
        )
    weights = read_weights(sample_weight, table, "new") if len(table.frame) else np.empty(0)
    if (n := int(np.count_nonzero(weights))) < FEWEST_ROWS:
        raise ValueError(
            f"new has {count(n, 'row')}, too few to describe a population: it needs at least "
            f"{FEWEST_ROWS}. For the effect in a few profiles, use predict_interval."
        )
    shared = study.covariates.select(positions, study.counted).encoder
    values, kept = shared.read(table, "transport")[:, weights > 0], weights[weights > 0]
    if empty := [name for name, x in zip(shared.names, values, strict=True) if np.isnan(x).all()]:
        raise ValueError(f"The column {listed(empty)} of new has no values. Leave it out.")
    for column, x in zip(shared.columns, values, strict=True):
        _warn_of_gaps(column, np.isnan(x), kept)
    return TargetSample(positions, values, kept / kept.mean())


def _warn_of_gaps(column: Column, is_missing: Bools, weights: Floats) -> None:
    finding = f"The column {column.name!r} of new has {count(is_missing.sum(), 'missing value')}"
    if is_missing.any() and not column.has_gaps:
        warn(
            f"{finding}, and the study had none. Those rows were given its typical value, and "
            "count as lying outside the study. Impute them, or leave the column out."
        )
    elif np.average(is_missing, weights=weights) > _FEW_GAPS:
        warn(
            f"{finding}. Those rows were given the effect of the study's rows that lack it, which "
            "is biased if the two populations differ in it. Impute them from the target's own rows."
        )


def _warn_of_near_names(absent: list[str], given: list[str]) -> None:
    def plain(name: str) -> str:
        return "".join(filter(str.isalnum, name.casefold()))

    spelt = {plain(name): name for name in given}
    for name in absent:
        if plain(name) in spelt:
            warn(
                f"new has a column {spelt[plain(name)]!r}, which was not taken for the covariate "
                f"{name!r}. If they are the same, rename it."
            )
