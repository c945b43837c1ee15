"""Intervals at the rows of a Dask frame, computed where each partition lies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta
from dask.delayed import delayed

from catehal.analysis import Analysis
from catehal.blocks.surfaces import Regression
from catehal.hal.inference.intervals import Request
from catehal.inputs.columns import Label
from catehal.inputs.frames import UserTable
from catehal.runtime.notices import Notice, Option


@dataclass(frozen=True)
class Predictor:
    """All that the workers are sent. It holds no training row."""

    regressions: dict[Label, Regression]  # by arm
    request: Request
    only_estimates: bool

    def answer(self, rows: pd.DataFrame) -> Any:
        """`rows` holds the modifiers, in order. Dask has no outer index level for the arm."""
        encoder = next(iter(self.regressions.values())).surfaces[0].encoder
        values = encoder.read(UserTable(rows, named=False, indexed=True), "CATEEstimator")
        tables = {
            arm: regression.intervals(values, self.request, rows.index)
            for arm, regression in self.regressions.items()
        }
        if len(tables) == 1:
            (table,) = tables.values()
            return table["estimate"] if self.only_estimates else table
        if self.only_estimates:
            estimates = {arm: table["estimate"].to_numpy() for arm, table in tables.items()}
            return pd.DataFrame(estimates, rows.index)
        arm = pd.Categorical.from_codes(np.repeat(range(len(tables)), len(rows)), list(tables))
        by_row = np.arange(len(arm)).reshape(len(tables), -1).T.ravel()  # keeps the index sorted
        return pd.concat(tables.values()).assign(arm=arm).iloc[by_row]


def check_lazy(request: Request) -> None:
    if request.simultaneous or request.selector != "auto":
        option = (
            Option("simultaneous", True)
            if request.simultaneous
            else Option("selector", request.selector)
        )
        needs = "all the new rows at once" if request.simultaneous else "the training rows"
        raise ValueError(
            Notice(
                "not_lazy",
                "{option} needs {needs}, so it cannot be used with a Dask frame. Leave it out, or "
                "pass a pandas frame.",
                option=option,
                needs=needs,
            )
        )


def predict_lazily(analysis: Analysis, new: Any, predictor: Predictor) -> Any:
    new = new.to_frame() if new.ndim == 1 else new
    analysis.read(make_meta(new))  # so that a missing column is refused now
    encoder, names = analysis.modifiers.encoder, [str(name) for name in new.columns]
    if set(encoder.names) <= set(names):
        new = new[[new.columns[names.index(name)] for name in encoder.names]]
    elif len(names) == len(analysis.study.covariates.encoder.columns):
        new = new[list(new.columns[analysis.positions])]
    shared = delayed(predictor, traverse=False)  # one copy in the graph, and not one in each task
    return new.map_partitions(_answer, shared, meta=predictor.answer(make_meta(new)))


def _answer(rows: pd.DataFrame, predictor: Predictor) -> Any:
    return predictor.answer(rows)
