"""The Dask arguments of a fit as one table, and how its rows are dealt into blocks.

A row's block is a hash of the seed and its cluster's label, or else of its position in the whole
table. So blocks are random however the files are sorted, and do not depend on the partitions.
"""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed, delayed

from catehal.inputs.columns import label_key
from catehal.inputs.frames import check_indexes, is_dask_frame
from catehal.inputs.options import child_seed
from catehal.runtime.arrays import Ints
from catehal.runtime.notices import BLOCK_SIZE, Notice, Option

_SAME_FRAME = "Take all the arguments from the same Dask frame, such as data['y']."
_PIECES = pd.DataFrame({"block": pd.Series(dtype="int64"), "rows": pd.Series(dtype=object)})


@dataclass(frozen=True)
class Slot:
    """Where one Dask argument lies among the table's columns."""

    argument: str
    arm: Any  # its key, if the argument is a mapping; otherwise None
    columns: list[int]
    names: list[Any]
    is_series: bool


@dataclass(frozen=True)
class Layout:
    slots: list[Slot]
    constants: dict[str, Any]  # the arguments that have no value for each row

    def columns_of(self, argument: str) -> list[int]:
        return [j for slot in self.slots if slot.argument == argument for j in slot.columns]

    def arguments(self, rows: pd.DataFrame) -> dict[str, Any]:
        """What the user would have passed for these rows alone."""
        arguments = dict(self.constants)
        for slot in self.slots:
            value = rows[slot.columns].set_axis(slot.names, axis=1)
            if slot.is_series:
                value = value.iloc[:, 0].rename(slot.names[0])
            if slot.arm is not None:
                value = {**arguments[slot.argument], slot.arm: value}
            arguments[slot.argument] = value
        return arguments


class Source:
    """The Dask arguments as one table, whose partitions have numbered columns and are indexed by
    position in the whole table.
    """

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.layout, frames = _lay_out(arguments)
        names = [slot.argument for slot in self.layout.slots]
        for name, frame in zip(names, frames, strict=True):
            if frame.npartitions != frames[0].npartitions:
                raise ValueError(
                    f"{name} has {frame.npartitions:,} partitions but {names[0]} has "
                    f"{frames[0].npartitions:,}. {_SAME_FRAME}"
                )
        # Joined before they are optimised, since Dask regroups the files that each one reads.
        self._joined = dd.map_partitions(
            _join, names, *frames, meta=_PIECES, align_dataframes=False, enforce_metadata=False
        ).to_delayed()

    @cached_property
    def lengths(self) -> list[int]:
        return list(dask.compute(*map(delayed(len), self._joined)))

    @property
    def n(self) -> int:
        return sum(self.lengths)

    @property
    def partitions(self) -> list[Delayed]:
        starts = np.cumsum([0, *self.lengths]).tolist()
        return list(map(delayed(_numbered), self._joined, starts, starts[1:]))

    def in_memory(self) -> dict[str, Any]:
        return self.layout.arguments(stacked(dask.compute(*self._joined)))

    def deal(self, n_blocks: int, seed: int) -> list[Delayed]:
        """The blocks, each in the order of the table.

        Rows travel as pickled pieces, so the shuffle has no say in their types.
        """
        groups = self.layout.columns_of("groups")
        pieces = [delayed(_cut)(rows, groups, n_blocks, seed) for rows in self.partitions]
        with dask.config.set({"dataframe.convert-string": False}):
            table = dd.from_delayed(pieces, meta=_PIECES, verify_meta=False)
            dealt = table.set_index("block", divisions=[*range(n_blocks), n_blocks - 1])
            return [delayed(_gather)(block) for block in dealt.to_delayed()]


def _lay_out(arguments: dict[str, Any]) -> tuple[Layout, list[Any]]:
    slots: list[Slot] = []
    frames, constants = [], {}
    for argument, given in arguments.items():
        constants[argument] = given
        is_by_arm = argument == "propensity" and isinstance(given, Mapping)
        if is_by_arm:
            constants[argument] = {arm: p for arm, p in given.items() if not is_dask_frame(p)}
        elif is_dask_frame(given):
            del constants[argument]
        for arm, value in given.items() if is_by_arm else [(None, given)]:
            if is_dask_frame(value):
                names = [value.name] if value.ndim == 1 else list(value.columns)
                start = sum(len(slot.columns) for slot in slots)
                columns = list(range(start, start + len(names)))
                slots.append(Slot(argument, arm, columns, names, value.ndim == 1))
                frames.append(value)
            elif np.ndim(value) > 0:
                raise TypeError(
                    f"W is a Dask frame, but {argument} is of the type {type(value).__name__}, so "
                    f"their rows cannot be matched. {_SAME_FRAME}"
                )
    return Layout(slots, constants), frames


def _join(names: list[str], *parts: Any) -> pd.DataFrame:
    for name, part in zip(names, parts, strict=True):
        if len(part) != len(parts[0]):
            raise ValueError(
                f"A partition of {name} has {len(part):,} rows where that of {names[0]} has "
                f"{len(parts[0]):,}. {_SAME_FRAME}"
            )
    check_indexes(dict(zip(names, parts, strict=True)))
    unindexed = [part.reset_index(drop=True) for part in parts]
    rows = pd.concat(unindexed, axis=1, ignore_index=True).set_axis(parts[0].index)
    return _with_plain_text(rows)


def _with_plain_text(rows: pd.DataFrame) -> pd.DataFrame:
    """Undo Dask's conversion of object columns, which a learner may select by their type.

    Which ones were strings all along cannot be told. Since 2.3.3, pandas has a type that is
    selected both as object and as string, so that neither kind of learner loses a column.
    """
    for j, dtype in rows.dtypes.items():
        if not isinstance(dtype, pd.StringDtype):
            continue
        if np.lib.NumpyVersion(pd.__version__) >= "2.3.3":
            rows[j] = rows[j].astype(pd.StringDtype(dtype.storage, na_value=np.nan))
        else:
            rows[j] = rows[j].to_numpy(dtype=object, na_value=np.nan)
    return rows


def _numbered(rows: pd.DataFrame, start: int, stop: int) -> pd.DataFrame:
    if len(rows) != stop - start:
        raise ValueError(
            f"A partition had {stop - start:,} rows when it was first read, and now has "
            f"{len(rows):,}. The data must not change: write it to Parquet, and fit that."
        )
    return rows.set_axis(pd.RangeIndex(start, stop))


def dealing_seed(seed: int) -> int:
    return child_seed(seed, 20)


def scrambled(keys: Ints, seed: int) -> Ints:
    """A random 64-bit number for each key."""
    return pd.util.hash_array(pd.util.hash_array(keys) + np.uint64(seed))


def _cut(rows: pd.DataFrame, groups: list[int], n_blocks: int, seed: int) -> pd.DataFrame:
    keys = rows.index.to_numpy()
    if groups:
        # By its text, a label is the same in a partition of integers and in one of floats.
        codes, labels = pd.factorize(rows[groups[0]])
        keys = pd.util.hash_array(np.array([*map(label_key, labels), ""], dtype=object))[codes]
    block = (scrambled(keys, seed) % np.uint64(n_blocks)).astype(np.int64)
    pieces = [(number, pickle.dumps(piece)) for number, piece in rows.groupby(block)]
    return pd.DataFrame(pieces, columns=_PIECES.columns).astype(_PIECES.dtypes)


def _gather(pieces: pd.DataFrame) -> pd.DataFrame:
    if pieces.empty:
        raise ValueError(
            Notice(
                "empty_block",
                "A block has no rows, because the clusters are too few to share out. Raise {size}; "
                "or, if treatment varies within the clusters, make them a categorical covariate "
                "and leave {groups} out.",
                size=BLOCK_SIZE,
                groups=Option("groups"),
            )
        )
    return stacked(sorted(map(pickle.loads, pieces["rows"]), key=lambda piece: piece.index[0]))


def stacked(parts: Any) -> pd.DataFrame:
    """A categorical column stays one, though each part may know only its own categories."""
    parts = [part for part in parts if len(part)] or parts[:1]
    rows = pd.concat(parts)
    for j, dtype in parts[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and rows[j].dtype != "category":
            rows[j] = rows[j].astype("category")
    return rows
