"""A checked table of covariates."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from catehal.arrays import Bools, Floats, Ints
from catehal.inputs.columns import describe
from catehal.inputs.encoder import Encoder, make_encoder
from catehal.inputs.frames import UserTable
from catehal.notices import count, listed

View = Literal["raw", "filled", "encoded", "matrix"]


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
        """The rows for a learner: a data frame if the user gave one, unless `view` is 'matrix'."""
        if view in ("raw", "filled") and self.raw is not None:
            frame = self.raw if view == "raw" else self._filled(self.raw)
            return frame if self.encoder.named else frame.to_numpy()
        matrix = self.encoder.encode(self.values).T
        if not self.encoder.features:  # learners need a column, though nothing varies
            return np.zeros((len(self), 1))
        if view == "matrix" or not self.encoder.named:
            return matrix
        brackets = str.maketrans("[]<", "()‹")  # XGBoost refuses these in names
        names = [self.encoder.feature_name(f).translate(brackets) for f in self.encoder.features]
        return pd.DataFrame(matrix, getattr(self.raw, "index", None), names, copy=False)

    def _filled(self, raw: pd.DataFrame) -> pd.DataFrame:
        frame = raw.copy()
        for j, (column, own) in enumerate(zip(self.encoder.columns, self.values, strict=True)):
            if np.isnan(own).any() and not np.isnan(own).all():
                typical = frame.iloc[np.nanargmin(np.abs(own - column.fill)), j]
                frame.iloc[np.flatnonzero(np.isnan(own)), j] = typical
        return frame


def learn_covariates(table: UserTable, counted: Bools) -> Covariates:
    """Check training covariates. Ranges and fills come from the `counted` rows."""
    values = np.empty(table.frame.shape[::-1])
    columns = []
    for j, name in enumerate(table.names):
        column, values[j] = describe(name, table.frame.iloc[:, j], counted)
        columns.append(column)
    return Covariates(make_encoder(columns, values, counted, table.named), values, table.frame)


def covariate_notices(covariates: Covariates) -> list[str]:
    """What was changed in the training covariates."""
    gaps, wild = [], []
    for column, values in zip(covariates.encoder.columns, covariates.values, strict=True):
        if column.has_gaps:
            gaps.append(f"{column.name!r} ({count(np.isnan(values).sum(), 'row')})")
        if column.has_wild:
            found = values[column.is_wild(values)]
            worst = found[np.abs(found - column.fill).argmax()]
            wild.append(
                f"{column.name!r} has {f'{worst:.12g}' if column.kind == 'number' else column.text(worst)} "
                f"({count(len(found), 'such row')}) but otherwise runs from "
                f"{column.text(column.low)} to {column.text(column.high)}"
            )
    notices = []
    if gaps:
        notices.append(
            f"Missing values in {listed(gaps, most=12, quote=False)} were filled in, and an "
            "indicator of the gap was added for each column. No row was dropped."
        )
    if wild:
        notices.append(
            f"Extreme values: {listed(wild, most=4, quote=False)}. They were treated as the "
            "nearest ordinary value. If they are codes for 'unknown', make them missing values."
        )
    return notices
