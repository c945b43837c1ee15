"""Subgroups from a Dask series, which is dealt into blocks just as the fitted rows were."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catehal.analysis import Analysis
from catehal.blocks.source import Layout, Source, dealing_seed
from catehal.designs.arms import TreatmentArms
from catehal.effects.grouping import MAX_GROUPS, Grouping
from catehal.inputs.columns import plain_label
from catehal.inputs.rows import Rows
from catehal.runtime.arrays import Ints
from catehal.runtime.tally import RowsNeededError


def fingerprint(outcome: Any) -> int:
    """Return a hash to tell whether a block holds the same rows, in the same order, as it did."""
    return int(pd.util.hash_pandas_object(outcome).to_numpy().sum())


def grouped_by(analysis: Analysis, by: Any) -> tuple[Analysis, Grouping]:
    """The analysis with each row indexed by its label in `by`, and the groups of those labels."""
    elsewhere = analysis.elsewhere
    if elsewhere is None or elsewhere.origin is None:
        raise RowsNeededError
    fitted, arguments = elsewhere.origin
    source = Source({**arguments, "by": by})
    dealt = source.deal(analysis.record["blocks"]["number"], dealing_seed(analysis.seed))
    blocks = fitted.beside(dealt).map(partial(_indexed, source.layout))
    sizes = blocks.total(_label_counts)
    _check_count(len(sizes))
    known = pd.Series([label for label in sizes if label is not None], dtype=object)
    present = list(pd.factorize(known, sort=True)[1])
    labels = present + ["(missing)"] * (None in sizes)
    grouping = Grouping(
        pd.Index(labels, name=by.name or "group", tupleize_cols=False),
        partial(_codes, pd.Index(present, tupleize_cols=False), len(labels) - 1),
    )
    return replace(analysis, elsewhere=replace(elsewhere, blocks=blocks)), grouping


def _indexed(layout: Layout, pair: tuple[Any, pd.DataFrame]) -> TreatmentArms:
    block, arguments = pair[0], layout.arguments(pair[1])
    if fingerprint(arguments["Y"]) != block.fingerprint:
        raise ValueError(
            "The Dask frame no longer gives the rows that were fitted, in the same order, so `by` "
            "cannot be matched with them. Write the data to Parquet, and fit that."
        )
    design = block.scored.design
    return replace(design, study=replace(design.study, index=pd.Index(arguments["by"])))


def _label_counts(design: TreatmentArms) -> Counter[Any]:
    """The rows that count under each label. None stands for a missing one."""
    codes, labels = pd.factorize(design.rows.index[design.rows.counted], use_na_sentinel=False)
    _check_count(len(labels))
    plain = (None if pd.isna(label) else plain_label(label) for label in labels)
    return Counter(dict(zip(plain, np.bincount(codes).tolist(), strict=True)))


def _check_count(n_groups: int) -> None:
    if n_groups > MAX_GROUPS:
        raise ValueError(
            f"by has at least {n_groups:,} different labels, and the limit is {MAX_GROUPS:,}. "
            "Cut it into fewer groups."
        )


def _codes(present: pd.Index, last: int, rows: Rows) -> Ints:
    """A missing label joins the last group, and so does one that only rows of zero weight have."""
    codes, labels = pd.factorize(rows.index)
    places = present.get_indexer(pd.Index(list(map(plain_label, labels)), tupleize_cols=False))
    return np.append(np.where(places < 0, last, places), last)[codes]
