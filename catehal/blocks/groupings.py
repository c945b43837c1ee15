"""Subgroups that mean the same in every block."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catehal.blocks.store import Block
from catehal.effects.grouping import MAX_GROUPS, MAX_VALUES
from catehal.inputs.columns import Column, plain_label
from catehal.inputs.study import Study
from catehal.runtime.arrays import Floats, Ints


@dataclass(frozen=True)
class Grouping:
    """By the covariate at `position`: by its values, or between `cuts`. With neither, one group."""

    position: int | None = None
    cuts: tuple[float, ...] | None = None

    def keys(self, study: Study) -> Floats:
        if self.position is None:
            return np.zeros(study.n)
        values = study.covariates.values[self.position]
        if self.cuts is None:
            return values
        filled = study.covariates.encoder.columns[self.position].filled(values)
        return np.where(np.isnan(values), np.nan, np.searchsorted(self.cuts, filled))

    def spans(self, study: Study, codes: Ints) -> Floats | None:
        """(groups, 2): the least and the greatest value, where a group is a range."""
        if self.position is None or self.cuts is None:
            return None
        column = study.covariates.encoder.columns[self.position]
        values = pd.Series(column.filled(study.covariates.values[self.position]))
        return values[study.counted].groupby(codes[study.counted]).agg(["min", "max"]).to_numpy()


def by_column(pilot: Study, position: int) -> Grouping:
    """A number with many values is cut at the pilot sample's quartiles."""
    column = pilot.covariates.encoder.columns[position]
    values = pilot.covariates.values[position, pilot.counted]
    known = values[~np.isnan(values)]
    if column.kind == "category" or len(np.unique(known)) <= MAX_VALUES:
        return Grouping(position)
    cuts = np.quantile(column.filled(known), [0.25, 0.5, 0.75], method="lower")
    return Grouping(position, tuple(np.unique(cuts)))


def coded(study: Study, keys: Any) -> tuple[Ints, list[Any]]:
    """Each row's group, and the groups' keys, with None for missing. Only counted rows make one."""
    own, distinct = pd.factorize(keys[study.counted], use_na_sentinel=False)
    check_count(len(distinct))
    codes = np.zeros(study.n, dtype=np.int64)
    codes[study.counted] = own
    return codes, [None if pd.isna(key) else plain_label(key) for key in distinct]


def check_count(n_groups: int) -> None:
    if n_groups > MAX_GROUPS:
        raise ValueError(
            f"by has at least {n_groups:,} different labels, and the limit is {MAX_GROUPS:,}. "
            "Cut it into fewer groups."
        )


def fingerprint(outcome: Any) -> int:
    return int(pd.util.hash_pandas_object(outcome).to_numpy().sum())


def labels_in(block: Block, arguments: dict[str, Any]) -> pd.Series:
    """The user's labels for this block's rows, which were dealt anew beside the outcome."""
    if fingerprint(arguments["Y"]) != block.fingerprint:
        raise ValueError(
            "The Dask frame no longer gives the rows that were fitted, in the same order, so `by` "
            "cannot be matched with them. Write the data to Parquet, and fit that."
        )
    return arguments["by"]


def shown(column: Column, keys: list[Any], spans: Floats | None) -> list[Any]:
    """The labels of a column's groups, as the user knows them."""
    if spans is None:
        return list(column.show(np.array(keys, dtype=float)))
    return [" to ".join(dict.fromkeys(map(column.text, span))) for span in spans[: len(keys)]]
