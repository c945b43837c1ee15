"""A checked table of covariates."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from catehal.inputs.columns import Column, describe
from catehal.inputs.encoder import Encoder, make_encoder
from catehal.inputs.frames import UserTable
from catehal.runtime.arrays import Bools, Floats, Ints
from catehal.runtime.notices import MAKE_MISSING, Notice, count, listed

View = Literal["encoded", "matrix"]


@dataclass(frozen=True)
class Covariates:
    encoder: Encoder
    values: Floats  # (columns, n): see `columns`
    raw: pd.DataFrame | None = None  # the user's own table, for the user's own learners

    def __len__(self) -> int:
        return self.values.shape[1]

    def take(self, rows: Ints) -> "Covariates":
        raw = None if self.raw is None else self.raw.iloc[rows]
        return Covariates(self.encoder, self.values.take(rows, axis=1), raw)

    def select(self, positions: list[int], counted: Bools) -> "Covariates":
        """Some of the columns, in the given order."""
        if positions == list(range(len(self.values))):
            return self.without_raw()
        columns, values = [self.encoder.columns[j] for j in positions], self.values[positions]
        return Covariates(make_encoder(columns, values, counted, self.encoder.named), values)

    def without_raw(self) -> "Covariates":
        return replace(self, raw=None)

    def view(self, view: View) -> Any:
        """Encoded numbers: a data frame if the user gave one, unless `view` is 'matrix'."""
        if not self.encoder.features:  # learners need a column, though nothing varies
            return np.zeros((len(self), 1))
        matrix = self.encoder.encode(self.values).T
        if view == "matrix" or not self.encoder.named:
            return matrix
        names = distinct_names([self.encoder.feature_name(f) for f in self.encoder.features])
        return pd.DataFrame(matrix, getattr(self.raw, "index", None), names, copy=False)

    def users_table(self, wanted: Floats) -> pd.DataFrame:
        """A copy of the user's table, changed in the cells where `wanted` differs from `values`."""
        assert self.raw is not None
        frame = self.raw.copy()
        changed = (wanted != self.values) & ~np.isnan(wanted)
        for j in np.flatnonzero(changed.any(axis=1)):
            series, column = frame.iloc[:, j], self.encoder.columns[j]
            frame.isetitem(j, _rewritten(series, column, self.values[j], wanted[j], changed[j]))
        return frame


def distinct_names(names: list[str]) -> list[str]:
    """The names, lengthened where two would be the same. LightGBM takes a space for '_'."""
    distinct: dict[str, str] = {}
    for name in names:
        while name.replace(" ", "_") in distinct:
            name += "_"
        distinct[name.replace(" ", "_")] = name
    return list(distinct.values())


def _rewritten(
    series: pd.Series, column: Column, values: Floats, wanted: Floats, changed: Bools
) -> pd.Series:
    """The user's column with the `wanted` values in the `changed` rows, and its dtype if it can."""
    if column.kind == "empty":
        return pd.Series(0.0, series.index)
    cells = series.to_numpy(dtype=object, copy=True)
    for value in np.unique(wanted[changed]):
        distance = np.where(changed, np.inf, np.nan_to_num(np.abs(values - value), nan=np.inf))
        # Another row's cell has the user's own type, be it a period, an interval or a zoned time.
        borrow = distance.min() < np.inf if column.kind == "date" else distance.min() == 0
        cell = cells[distance.argmin()] if borrow else column.show(np.array([value]))[0]
        cells[changed & (wanted == value)] = cell
    result = pd.Series(cells, series.index, dtype=object)
    with suppress(TypeError, ValueError):
        if not isinstance(series.dtype, pd.CategoricalDtype):
            return result.astype(series.dtype)
        if result.dropna().isin(series.dtype.categories).all():
            return result.astype(series.dtype)
    return result.infer_objects()


def learn_covariates(table: UserTable, counted: Bools, has_sites: bool = False) -> Covariates:
    """Check training covariates. Ranges and fills come from the `counted` rows.

    `has_sites` says that a category too large to encode may be adjusted for by fixed effects.
    """
    values = np.empty(table.frame.shape[::-1])
    columns = []
    for j, (name, (_, series)) in enumerate(zip(table.names, table.frame.items(), strict=True)):
        column, values[j] = describe(name, series, counted)
        columns.append(column)
    encoder = make_encoder(columns, values, counted, table.named, has_sites)
    return Covariates(encoder, values, table.frame)


def covariate_notices(covariates: Covariates, noun: str = "row") -> list[Notice | str]:
    """What was changed in the training covariates."""
    empty, gaps, wild = [], [], []
    for column, values in zip(covariates.encoder.columns, covariates.values, strict=True):
        if column.kind == "empty":
            empty.append(column.name)
        elif column.has_gaps and np.isnan(values).any():  # a block may lack what its table has
            gaps.append(f"{column.name!r} ({count(np.isnan(values).sum(), noun)})")
        if column.has_wild and column.is_wild(values).any():
            outliers = values[column.is_wild(values)]
            worst = outliers[np.abs(outliers - column.fill).argmax()]
            shown = f"{worst:.12g}" if column.kind == "number" else column.text(worst)
            how_many = count(len(outliers), f"such {noun}")
            wild.append(
                f"{column.name!r} has {shown} ({how_many}) but otherwise "
                f"runs from {column.text(column.low)} to {column.text(column.high)}"
            )
    notices: list[Notice | str] = []
    if empty:
        notices.append(
            f"The column {listed(empty)} is missing in every row, so it was not adjusted for. "
            "Check how the data was read, or leave it out."
        )
    if gaps:
        notices.append(
            Notice(
                "missing_covariates",
                "Missing values in {columns} were kept: a number gets its median and a "
                "missing-value indicator, and a category a level of its own. No row was dropped.",
                about="data",
                columns=listed(gaps, most=12, quote=False),
            )
        )
    if wild:
        notices.append(
            Notice(
                "extreme_covariates",
                "Extreme values: {columns}. These outliers were treated as the nearest ordinary "
                "value. If they are codes for 'unknown', {remedy}.",
                about="data",
                columns=listed(wild, most=4, quote=False),
                remedy=MAKE_MISSING,
            )
        )
    if unencoded := [covariates.encoder.names[j] for j in covariates.encoder.unencoded]:
        notices.append(
            f"The covariate {listed(unencoded)} has too many levels to be an effect modifier in so "
            "many rows. It was adjusted for by fixed effects, and predicted effects do not vary "
            "with it. To let them, add a coarser grouping of its levels."
        )
    return notices
