"""A small study that stands for the whole table: it meets the usual checks, and sets the encoding.

It is a random sample, together with the rows that a sample could miss: for each column, the first
to hold each level, the least value, the greatest, and a missing value.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import delayed

from catehal.blocks.source import Source, scrambled, stacked
from catehal.effects.grouping import MAX_VALUES
from catehal.inputs.frames import with_plain_numbers
from catehal.inputs.outcomes import OutcomeOptions
from catehal.inputs.study import Study, read_study
from catehal.inputs.vectors import read_numbers
from catehal.runtime.arrays import Ints
from catehal.runtime.notices import Notice, Option

SAMPLE_ROWS = 20_000
MAX_LEVELS = 1_000
_FAN_IN = 8


@contextmanager
def found_in(place: str) -> Iterator[None]:
    """Add to an error that it speaks of only some of the rows."""
    try:
        yield
    except (ValueError, TypeError) as error:
        error.add_note(
            f"This was found in {place}, to which any counts refer. Rows are numbered from 0 "
            "through all the partitions."
        )
        raise


def read_pilot(
    source: Source, outcome: OutcomeOptions, seed: int, most: int
) -> tuple[Study, float]:
    """The study, and its mean weight on the user's scale. `most` limits the random sample."""
    settings = source.layout.columns_of("sample_weight"), min(most, SAMPLE_ROWS), seed
    parts = [delayed(_thin)([rows], *settings) for rows in source.partitions]
    while len(parts) > 1:
        starts = range(0, len(parts), _FAN_IN)
        parts = [delayed(_thin)(parts[k : k + _FAN_IN], *settings) for k in starts]
    rows = parts[0].compute()
    with found_in(f"a sample of {len(rows):,} of the {source.n:,} rows"):
        arguments = source.layout.arguments(rows)
        study = read_study(**arguments, outcome_options=outcome)
    for column in study.covariates.encoder.columns:
        if len(column.levels) > MAX_LEVELS:
            raise ValueError(
                Notice(
                    "many_levels",
                    "Column {name!r} has more than {most:,} levels, the limit for a fit in blocks. "
                    "Merge levels, or leave it out; if it names clusters, pass it as {groups}.",
                    name=column.name,
                    most=MAX_LEVELS,
                    groups=Option("groups"),
                )
            )
    if (weights := arguments.get("sample_weight")) is None:
        return study, 1.0
    return study, float(read_numbers(weights.squeeze(), "sample_weight").mean())


def _thin(parts: list[pd.DataFrame], weights: list[int], size: int, seed: int) -> pd.DataFrame:
    """Thinning parts and then their union keeps the same rows as thinning the whole."""
    rows = stacked(parts)
    kept = [np.argsort(scrambled(rows.index.to_numpy(), seed))[:size]]
    subsets = [np.arange(len(rows))]
    if weights:  # the encoding goes by the rows that count
        subsets.append(np.flatnonzero(rows[weights[0]].ne(0).fillna(True)))
    for subset in subsets:
        kept += [subset[_witnesses(column.iloc[subset])] for _, column in rows.items()]
    return rows.iloc[np.unique(np.concatenate(kept))]


def _witnesses(column: pd.Series) -> Ints:
    values: Any = with_plain_numbers(column).reset_index(drop=True)
    missing = values.isna().to_numpy()
    places, known = [*np.flatnonzero(missing)[:1]], values[~missing]
    most = MAX_VALUES if values.dtype.kind in "iufmM" else MAX_LEVELS
    # Values that cannot be ordered need no range, and the usual checks refuse those with no hash.
    with suppress(TypeError, ValueError):
        first = known.iloc[: 4 * most].drop_duplicates()
        places += [*(first if len(first) > most else known.drop_duplicates()).index[: most + 1]]
        places += [known.index[(known == end).argmax()] for end in (known.min(), known.max())]
    return np.array(places, dtype=np.int64)
